"""report.html: one file, which needs no network."""

import base64
import io
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jinja2
import netCDF4
import xarray as xr
from matplotlib.figure import Figure

import enkf_tasks
from enkf_tasks.bundled import bundled
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.window import Window
from enkf_tasks.report import figures
from enkf_tasks.report.events import accepted_line, lost_name
from enkf_tasks.report.tables import parameter_lines, score_table, status_line
from enkf_tasks.settings import Plan
from enkf_tasks.storage.atomic import read_array
from enkf_tasks.storage.folder import RunFolder

_MOST_LOST = 50


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def render_page(
    folder: RunFolder,
    plan: Plan,
    variables: Sequence[Variable],
    diagnostics: xr.Dataset,
    summary: dict[str, Any],
    unfinished: bool = False,
) -> str:
    clock = replace(plan.clock, cycles=summary["cycles"])
    window = Window.read(folder.cycle(clock.cycles).window)
    window = replace(window, status=read_array(folder.cycle(clock.cycles).diagnostics, "observation/status"))
    states = []
    with netCDF4.Dataset(folder.estimates) as estimates:
        for variable in (variable for variable in variables if not variable.is_noise):
            if variable.grid.size == 1:
                last, where = figures.history_figure(estimates, diagnostics, variable), ""
            else:
                last, where = figures.last_cycle_figure(estimates, variable, window)
            states.append(
                {
                    "name": variable.name,
                    "over_time": _embedded(figures.state_figure(diagnostics, variable)),
                    "last": _embedded(last),
                    "where": where,
                    "axes": 2 if variable.grid.mesh else sum(size > 1 for size in variable.grid.shape),
                    "clipped": summary["variables"][variable.name]["clipped"],
                }
            )
    sources = [
        {
            "name": name,
            "status": status_line(source["status"]),
            "figure": (
                _embedded(figures.source_figure(diagnostics, name, source["units"]))
                if source["count"]
                else None
            ),
        }
        for name, source in summary["sources"].items()
    ]
    inflated = (diagnostics["inflation_max"] != 1).any()
    template = (bundled("resources") / "report.html.j2").read_text(encoding="utf-8")
    return jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        name=folder.path.name,
        plan=plan,
        start=clock.label(clock.end(0)),
        end=clock.label(clock.end(clock.cycles)),
        summary=summary,
        unfinished=unfinished,
        accepted=[accepted_line(each) for each in summary["accepted_changes"]],
        lost=[(lost_name(each), each["why"]) for each in summary["failed_members"][-_MOST_LOST:]],
        scores=score_table(summary),
        parameters=parameter_lines(summary),
        states=states,
        sources=sources,
        inflation=_embedded(figures.inflation_figure(diagnostics)) if inflated else None,
        version=enkf_tasks.__version__,
    )
