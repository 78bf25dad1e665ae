"""An experiment in words, before it runs."""

import os

import numpy as np
from rich.filesize import decimal

from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.window import count_statuses
from enkf_tasks.report.tables import status_line
from enkf_tasks.storage.inspection import Coverage
from enkf_tasks.survey import Experiment


def _disk(experiment: Experiment) -> int:
    """Bytes of states, estimates, restart files and weights, if an observation reaches every place."""
    plan, variables = experiment.plan, experiment.variables
    sizes = {variable: variable.grid.size * np.dtype(variable.dtype).itemsize for variable in variables}
    precision = max(np.dtype(variable.dtype).itemsize for variable in variables)
    weights = int(experiment.places.needed.sum()) * plan.members**2 * precision
    if not plan.model:
        return plan.members * sum(sizes.values()) + weights
    stage = plan.members * sum(sizes.values()) + 4 * sum(size for v, size in sizes.items() if not v.is_noise)
    smoothed = bool(plan.smoother)
    restart = sum(map(os.path.getsize, plan.model.command.restart.paths)) if plan.model.command else 0
    runs = plan.members * (1 + plan.free_run) + bool(plan.twin)
    per_cycle = (2 + smoothed + plan.free_run) * stage + weights + runs * restart
    return (1 + smoothed) * stage + 2 * plan.members * restart + plan.clock.cycles * per_cycle


def _variable_line(variable: Variable, coverage: Coverage) -> str:
    name, grid = f"{'Parameter' if variable.is_parameter else 'State'} {variable.name}", variable.grid
    if not grid.axes:
        return f"{name}: one value"
    axes = ", ".join(f"{axis.name} {axis.size}" + " periodic" * bool(axis.period) for axis in grid.axes)
    line = f"{name} ({axes}): {coverage.wet[variable.name].sum():,} wet cells"
    unplaced = int((~grid.mesh.placed).sum()) if grid.mesh else 0
    return line + f"; {unplaced:,} columns have no position, and are left alone" * bool(unplaced)


def overview(experiment: Experiment) -> list[str]:
    plan, clock, windows = experiment.plan, experiment.plan.clock, experiment.windows
    span = f"{clock.cycles} cycles from {clock.label(clock.end(0))} to {clock.label(clock.end(clock.cycles))}"
    lines = [f"{plan.members} members, {span if plan.model else 'one analysis'}"]
    lines += [_variable_line(v, experiment.coverage) for v in experiment.variables if not v.is_noise]
    lines += [f"Forcing {forcing.name}: {forcing.described}" for forcing in plan.forcing]
    where = f"local at {experiment.places.needed.sum():,} places" if experiment.places.local else "global"
    lines.append(f"Analysis: {plan.analysis.scheme}, {where}, inflation {plan.analysis.inflation.method}")
    for source in plan.sources:
        counts = count_statuses(
            np.concatenate([window.status[window.source == source.name] for window in windows])
        )
        future = {"assimilated": "to assimilate", "verified": "to verify"}
        lines.append(
            f"{source.name}: {status_line({future.get(name, name): n for name, n in counts.items()})}"
        )
    return [
        *lines,
        f"Disk: about {decimal(_disk(experiment))}",
        *(f"Note: {note}" for note in experiment.notes),
    ]
