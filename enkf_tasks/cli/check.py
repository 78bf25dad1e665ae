"""`enkf check`: describing an experiment, and the disk space that it needs, before it runs."""

from dataclasses import replace

import numpy as np
from rich.filesize import decimal

from enkf_tasks.analysis.distribution import of_estimates
from enkf_tasks.analysis.groups import group_variables
from enkf_tasks.analysis.solver import packs
from enkf_tasks.cli.check_forecasts import forecast_bytes, forecast_lines, statistics_bytes
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.driver.segments import segment_cycles
from enkf_tasks.ensemble.coverage import Coverage
from enkf_tasks.errors import some_names
from enkf_tasks.grids.grid import DEGREES, INDEX, LATITUDE, LONGITUDE, VERTICAL, Axis, Grid, Mesh
from enkf_tasks.grids.variable import Variable
from enkf_tasks.grids.vertical import direction, is_pressure
from enkf_tasks.maths.packing import packed_size
from enkf_tasks.models import adapter_for
from enkf_tasks.observations.window import count_statuses
from enkf_tasks.plan import Keep
from enkf_tasks.planning.experiment import Experiment, plan_experiment
from enkf_tasks.report.wording import status_line
from enkf_tasks.store.groups import Kind
from enkf_tasks.store.retention import cycles_needed

# A NetCDF file, or a cycle's file of statistics, takes about so many bytes besides its values.
_HEADER_BYTES = 8_000
# Under `keep`, the members of so many more cycles are on disk as the run goes: the forecast runs a cycle
# ahead of the diagnostics, and those drop what lies two cycles behind them.
_UNDER_WAY = 3
_DEGREES = {LONGITUDE: "degrees east", LATITUDE: "degrees north"}


def _disk_bytes(experiment: Experiment, under_way: int = 0, waiting: int = 0) -> int:
    """Estimate the bytes on disk at the end of the run, or while so many cycles are `under_way`.

    Besides those, so many cycles are `waiting` for their extended forecasts.
    The estimate assumes that there are observations within the radius of every place.
    """
    plan, variables = experiment.plan, experiment.variables
    sizes = {variable: variable.grid.size * np.dtype(variable.dtype).itemsize for variable in variables}
    state, physical = sum(sizes.values()), sum(size for v, size in sizes.items() if not v.is_noise)
    precision = max(np.dtype(variable.dtype).itemsize for variable in variables)
    static = static.size if (static := plan.analysis.static) else 0
    needed, N = experiment.places.needed, plan.members
    weights_per_place = packed_size(N) if packs(plan.analysis, len(needed), N) else N * N
    weights = int(needed.sum()) * (weights_per_place + N * static) * precision
    groups = group_variables(plan.analysis, plan.sources, variables)
    weights *= sum(group.kind == Kind.AT_PLACES for group in groups) if groups else 1
    if not plan.model:
        return (plan.members + static) * state + weights
    cycles, twin, smoothed = plan.clock.cycles, bool(plan.twin), bool(plan.smoother)
    stages, runs = 1 + smoothed + len(plan.member_runs()), plan.members * len(plan.member_runs()) + twin
    observed = sum(len(window) for window in experiment.windows[1:]) // cycles
    restart = adapter_for(plan.model, plan.clock).restart_bytes()
    ensemble = plan.members * state + len(plan.member_batches()) * _HEADER_BYTES
    # The mean and the spread are each stored twice: with their cycle, and in estimates.nc.
    statistics = stages * (4 * physical + _HEADER_BYTES + 16 * observed) + twin * (
        state + physical + _HEADER_BYTES
    )
    statistics += (
        _HEADER_BYTES + sum(a.nbytes for w in experiment.windows for a in vars(w).values()) // cycles
    )
    statistics += 2 * stages * statistics_bytes(of_estimates(plan.product, variables))
    statistics += plan.product.increments * physical
    # `keep` may drop a cycle's forecast and other ensembles while the smoother still needs its analysis.
    analysis = ensemble + weights + 8 * runs * observed
    other_ensembles = (stages - 1) * ensemble + runs * restart
    lag = cycles_needed(plan) or cycles
    analyses = sum(k > cycles - lag or plan.keep.holds(k, lag) for k in range(1, cycles + 1))
    whole_cycles = sum(k == cycles or plan.keep.holds(k) for k in range(1, cycles + 1))
    start = (1 + smoothed) * (ensemble + 2 * physical) + 2 * plan.members * restart + static * state
    analyses, whole_cycles = (min(count + under_way + waiting, cycles) for count in (analyses, whole_cycles))
    members = analyses * analysis + whole_cycles * other_ensembles
    return start + cycles * statistics + members + forecast_bytes(experiment, under_way)


def _disk_line(experiment: Experiment) -> str:
    plan, line = experiment.plan, f"Disk: about {decimal(_disk_bytes(experiment))}"
    if not plan.keep.drops:
        return line
    everything = _disk_bytes(replace(experiment, plan=replace(plan, keep=Keep())))
    # An analysis stays until its extended forecast is issued, which may be only when its segment has ended.
    schedule = plan.extended_forecast
    waiting = segment_cycles(plan) // schedule.every if schedule and schedule.every else 0
    line += (
        f" at the end, and up to {decimal(_disk_bytes(experiment, _UNDER_WAY, waiting))} meanwhile"
        f" ({decimal(everything)} without `keep`)"
    )
    if cycles_needed(plan) is None:
        line += ". A smoother over all cycles needs every analysis and its weights, so those stay"
    return line


def _variable_line(variable: Variable, coverage: Coverage) -> str:
    name, grid = f"{'Parameter' if variable.is_parameter else 'State'} {variable.name}", variable.grid
    if not grid.axes:
        return f"{name}: one value"
    axes = ", ".join(f"{axis.name} {axis.size}{' periodic' if axis.period else ''}" for axis in grid.axes)
    line = f"{name} ({axes}): {coverage.active[variable.name].sum():,} active cells"
    if grid.mesh and (unplaced := int((~grid.mesh.placed).sum())):
        line += f"; {unplaced:,} columns have no position, and are left alone"
    return line


def _span(first: float, last: float, units: str = "") -> str:
    # Adding 0 takes the sign off a negative zero.
    numbers = f"{first + 0:.6g}" if first == last else f"{first + 0:.6g} to {last + 0:.6g}"
    return f"{numbers} {units}".strip()


def _mesh_words(mesh: Mesh) -> list[str]:
    x, y = mesh.x[mesh.placed], mesh.y[mesh.placed]
    units = (mesh.units, mesh.units)
    if mesh.units == DEGREES:
        units = (_DEGREES[LONGITUDE], _DEGREES[LATITUDE])
        # A region across the seam of one convention is shown in the other.
        x = min((x, x % 360, (x + 180) % 360 - 180), key=lambda each: round(float(np.ptp(each)) / 90))
    words = [
        f"{name} {_span(values.min(), values.max(), unit)}"
        for name, values, unit in zip(mesh.names, (x, y), units, strict=True)
    ]
    return words if mesh.areas is None else [*words, "columns at one position are averaged"]


def _station_words(axis: Axis) -> str:
    assert axis.labels is not None
    return f"{axis.name} named {some_names(axis.labels.astype(str).tolist())}"


def _axis_words(axis: Axis, grid: Grid) -> str:
    if (terrain := grid.terrain) and terrain.axis == axis.name:
        columns = np.arange(terrain.bottom.size)
        depths = np.array([terrain.depth(columns, level) for level in terrain.downwards[[0, -1]]])
        values = -depths if terrain.altitudes else depths
        reach = _span(np.nanmin(values), np.nanmax(values), "m")
        return f"{axis.name} follows the terrain, at {terrain.coordinate} {reach}"
    if axis.labels is not None:
        return _station_words(axis)
    first, last = axis.values[[0, -1]]
    if axis.coordinate is None:
        return f"{axis.name} numbered {_span(first, last)}"
    words = f"{axis.name} {_span(first, last, _DEGREES.get(axis.role, axis.units))}"
    if axis.role != VERTICAL or is_pressure(axis):
        return words
    if axis.nominal:
        return f"{words}, not a depth or height"
    return f"{words}, " + {1: "positive up", -1: "positive down", 0: "direction not stated"}[direction(axis)]


def _variable_lines(experiment: Experiment) -> list[str]:
    """Describe each variable: its size, and then its units and how its coordinates were understood."""
    lines, first_on = [], dict[Grid, str]()
    for variable in (each for each in experiment.variables if not each.is_noise):
        grid, words = variable.grid, [f"in {variable.units}"] if variable.units else []
        if grid.axes and first_on.setdefault(grid, variable.name) != variable.name:
            words.append(f"on the grid of {first_on[grid]}")
        else:
            words += [
                _axis_words(axis, grid) for axis in grid.axes if axis.role != INDEX or axis.labels is not None
            ]
            words += _mesh_words(grid.mesh) if grid.mesh else []
        lines.append(_variable_line(variable, experiment.coverage))
        if words:
            lines.append(f"  {'; '.join(words)}")
    return lines


def overview(experiment: Experiment) -> list[str]:
    """Return the lines that `enkf check` prints."""
    plan, clock, windows = experiment.plan, experiment.plan.clock, experiment.windows
    cycles = f"{clock.cycles} cycle{'s' if clock.cycles > 1 else ''}"
    span = f"{cycles} from {clock.label(clock.end(0))} to {clock.label(clock.end(clock.cycles))}"
    lines = [f"{plan.members} members, {span if plan.model else 'one analysis'}"]
    lines += _variable_lines(experiment)
    lines += [f"Forcing {forcing.name}: {forcing.described}" for forcing in plan.forcing]
    where = f"local at {experiment.places.needed.sum():,} places" if experiment.places.local else "global"
    lines.append(f"Analysis: {plan.analysis.scheme}, {where}, inflation {plan.analysis.inflation.method}")
    for source in plan.sources:
        counts = count_statuses(
            np.concatenate([window.status[window.source == source.name] for window in windows])
        )
        planned = {"assimilated": "to assimilate", "verified": "to verify"}
        lines.append(
            f"{source.name}: {status_line({planned.get(name, name): n for name, n in counts.items()})}"
        )
        lines += [f"  {line}" for line in experiment.understood.get(source.name, ())]
    return [
        *lines,
        *forecast_lines(plan),
        _disk_line(experiment),
        *(f"Note: {note}" for note in experiment.notes),
    ]


def check(file: ConfigFile) -> None:
    cycling = bool(file.config.model or file.config.cycles)
    print("\n".join(overview(plan_experiment(file, cycling=cycling))))
