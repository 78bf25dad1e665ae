"""Filling `{name}` and `{name:format}` in a command and its templates.

Other braces, and the shell's `${name}`, stay as they are. `{{name}}` gives `{name}`.
"""

import json
import re
import shlex
import sys
from collections.abc import Mapping
from typing import Any

from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.models import shell
from enkf_tasks.models.adapter import Call
from enkf_tasks.plan import Model, Resources

INCREMENT, INCREMENT_FILE = "increment", "increment.nc"

_NAME = r"([A-Za-z_]\w*)(?::([^{}\s][^{}\n]*))?"
_PLACEHOLDER = re.compile(rf"(?<!\$)\{{{_NAME}\}}|\{{(\{{{_NAME}\}})\}}")


def _tidy(number: float, digits: int) -> float | int:
    """Round a number for a text file: 3, since Fortran refuses 3.0 for an integer, and 0.3 for 0.1 + 0.2."""
    number = float(f"{number:.{digits}g}")
    return int(number) if number.is_integer() else number


def numbered(word: str, part: int) -> str:
    """Return the placeholder for one of a member's files, counted from 0: input, input2, input3 and so on."""
    return f"{word}{part + 1 if part else ''}"


def standard_values(model: Model, clock: Clock, call: Call) -> dict[str, Any]:
    """Return the values of all placeholders except the options, the parameters and the forcing."""
    assert model.command
    resources, seconds = model.resources or Resources(), call.end - call.start
    values: dict[str, Any] = {"member": call.members[0], "cycle": call.cycle, "seconds": _tidy(seconds, 12)}
    for name, time in (("start", call.start), ("end", call.end)):
        values[name] = clock.moment(time) if clock.calendar else _tidy(time, 15)
    if clock.calendar:
        values |= {"hours": _tidy(seconds / 3600, 12), "days": _tidy(seconds / 86400, 12)}
    for word, names in (("input", model.command.inputs), ("output", model.command.outputs)):
        values |= {numbered(word, part): name for part, name in enumerate(names)}
    values |= {INCREMENT: INCREMENT_FILE} if model.command.adds_increments else {}
    values |= {"history": model.command.history} if model.command.history else {}
    return values | {
        "threads": resources.threads,
        "tasks": resources.tasks,
        "here": model.directory,
        "python": sys.executable,
    }


def used_in(text: str) -> set[str]:
    """Return the names of the placeholders in a text."""
    return {match[1] for match in _PLACEHOLDER.finditer(text) if match[1]}


def formats_in(text: str, name: str) -> list[str]:
    """Return the formats, such as `.2f`, that a text gives to one placeholder."""
    return [match[2] for match in _PLACEHOLDER.finditer(text) if match[1] == name and match[2]]


def _text(match: re.Match[str], values: Mapping[str, Any], origin: str) -> str:
    name, form = match[1], match[2]
    if name is None:
        return match[3]
    if name not in values:
        raise EnkfError(
            f"{origin}: {match[0]} is not a placeholder. {suggest(name, values)} To keep the braces, write"
            f" {{{match[0]}}}."
        )
    value = values[name]
    if hasattr(value, "strftime"):
        if form and "%" not in form:
            raise EnkfError(f"{origin}: {match[0]} is a date. Give it a format such as {{{name}:%Y%m%d}}.")
        return value.strftime(form) if form else value.isoformat()
    try:
        return format(value, form) if form else value if isinstance(value, str) else json.dumps(value)
    except (ValueError, TypeError):
        raise EnkfError(
            f"{origin}: {match[0]} cannot format {value!r}. Use a Python format that suits it, such as 03d or"
            " .6e."
        ) from None


def fill(text: str, values: Mapping[str, Any], origin: str) -> str:
    """Return a text with its placeholders filled. `origin` says in a message where the text is from."""
    return _PLACEHOLDER.sub(lambda match: _text(match, values, origin), text)


def fill_command(line: str, values: Mapping[str, Any]) -> tuple[str, dict[str, str]]:
    """Return a command with its placeholders filled, and the environment variables that it then needs.

    A value that is not a plain word is passed in a variable, so that the shell never takes it for code.
    """
    variables: dict[str, str] = {}
    delimiters = shell.delimiters(line)

    def replace(match: re.Match[str]) -> str:
        text = _text(match, values, "model.command")
        # Even a plain word is code if it ends a here-document, or numbers a file descriptor as in `2>`.
        is_code = any(text in each for each in delimiters) or line.startswith(("<", ">"), match.end())
        if match[1] is None or (shlex.quote(text) == text and not is_code):
            return text
        name = f"ENKF_{len(variables)}_{match[1].upper()}".encode("ascii", "ignore").decode()
        variables[name] = text
        return shell.slot(name)

    code = _PLACEHOLDER.sub(replace, line)
    return shell.with_references(code, variables) if variables else code, variables
