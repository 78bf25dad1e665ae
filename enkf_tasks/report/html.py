"""Filling the templates in resources/report."""

from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup, escape

import enkf_tasks
from enkf_tasks.bundled import bundled


def _with_code(text: str) -> Markup:
    """What stands in backticks becomes code."""
    parts = [escape(part) for part in text.split("`")]
    return Markup("").join(
        Markup("<code>%s</code>") % each if i % 2 else each for i, each in enumerate(parts)
    )


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(bundled("resources") / "report")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"with_code": _with_code, "grouped": "{:,}".format}
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(f"{template}.html.j2").render(version=enkf_tasks.__version__, **values)
