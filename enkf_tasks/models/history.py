"""The states at times inside a cycle, read from the history files that a command model writes."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from enkf_tasks.clock import Clock, parse_duration
from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.ensemble.netcdf import find_variable, open_input, stored_array, time_variable, walk
from enkf_tasks.ensemble.subset import StoredArray
from enkf_tasks.ensemble.times import readings_on_clock
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import LONGITUDE, Grid
from enkf_tasks.grids.matching import Turn, alike, turn_onto, turned
from enkf_tasks.grids.metadata import describe, role_of
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models.adapter import Outputs, State
from enkf_tasks.plan import DimensionCut, MemberFile


@dataclass(frozen=True)
class _HistoryField:
    """A variable of a history file, with how to reverse or roll its axes, and the conversion of its units."""

    array: StoredArray
    turns: dict[int, Turn]
    conversion: tuple[float, float]


@dataclass(frozen=True)
class _HistoryRecord:
    """One time of a field, at `index` along the file's time dimension."""

    time: float
    field: _HistoryField
    index: int


def _refusal(dataset: netCDF4.Dataset, problem: str) -> EnkfError:
    return EnkfError(f"model.history: {dataset.filepath()} {problem}")


def _time_along(dataset: netCDF4.Dataset, dimension: str, clock: Clock) -> Any:
    """Return the variable that holds the times along a dimension; failing that, its own coordinate."""
    along = [v for _, v in walk(dataset) if v.dimensions == (dimension,)]
    own = (v for v in along if v.name == dimension and np.issubdtype(v.dtype, np.number))
    found = time_variable(along, [dimension], bool(clock.calendar))
    return next(own, None) if found is None else found


def _times(dataset: netCDF4.Dataset, variable: Any, clock: Clock, start: float, end: float) -> np.ndarray:
    """Return a file's times as the clock's.

    Times that name no origin count from the clock's origin or from the start of the step, whichever fits.
    Dates are in the file's own calendar, unless only another puts all of the records inside the step.
    """
    values, units = Encoding.of(variable).decode(variable[...]), str(getattr(variable, "units", ""))
    try:
        if not clock.calendar:
            readings = [values, start + values]
        elif " since " in units:
            readings = readings_on_clock(values, variable.__dict__, clock)
        else:
            seconds = values * clock.nominal(parse_duration(f"1 {units}"))
            readings = [seconds, start + seconds]
    except (ValueError, TypeError, OverflowError):
        raise _refusal(
            dataset, f"has times in '{units}'. They need a unit such as 'hours since 2020-01-01'."
        ) from None
    slack = max(clock.tolerance, 1e-6 * (end - start))

    def inside(times: np.ndarray) -> np.ndarray:
        return (times >= start - slack) & (times <= end + slack)

    own = readings[0]
    fitting = [times for times in readings if inside(times).all()]
    if " since " in units and clock.calendar:
        if not fitting and np.isnan(own).any():
            raise _refusal(
                dataset,
                f"has a record at a date that the {clock.calendar} calendar lacks. Set cycles.calendar to"
                " the model's calendar.",
            )
        candidates = [*fitting, own]
    else:
        candidates = [own, *fitting]
    for times in candidates:
        if (times[inside(times)] > start + slack).any():
            return times
    raise _refusal(
        dataset,
        f"has no record after {clock.label(start)} and up to {clock.label(end)}: its times are"
        f" {values[:3].tolist()}... {units}. Check that the model runs for as long as a step, and"
        " writes records timed like `cycles`.",
    )


def _turns(
    dataset: netCDF4.Dataset, grid: Grid, own: dict[str, str], cuts: list[DimensionCut]
) -> dict[int, Turn]:
    """Return how to reverse or roll the file's axes onto the grid, and raise if its coordinates differ.

    `own` gives the file's name for each of the state's dimensions.
    """

    def values(variable: Any, dimensions: Sequence[str]) -> np.ndarray:
        ours = {theirs: name for name, theirs in own.items()}
        stored = stored_array(variable, [ours.get(d, d) for d in variable.dimensions], cuts, None, dimensions)
        return stored.encoding.decode(stored.read(slice(1), (slice(None),) * len(dimensions))[0])

    numeric = [v for _, v in walk(dataset) if np.issubdtype(v.dtype, np.number)]
    turns, wrong = {}, []
    for number, axis in enumerate(grid.axes):
        along = [v for v in numeric if v.dimensions == (own[axis.name],)]
        same = [
            v
            for v in along
            if role_of(v.name, describe(v)) == axis.role
            and describe(v).get("units") == axis.attributes.get("units")
        ]
        same = [v for v in along if v.name == own[axis.name]] + same
        found = [values(v, [axis.name]) for v in same] if axis.coordinate is not None else []
        if fitting := [turn for each in found if (turn := turn_onto(axis, each))]:
            turns[number] = max(fitting)
        elif found:
            wrong.append(same[0].name)
    surface = grid.surface.dimensions
    for name, (ours, _) in grid.mesh.variables.items() if grid.mesh else ():
        for each in (v for v in numeric if v.name == name and {own[d] for d in surface} <= set(v.dimensions)):
            across = {grid.horizontal.index(i): turn for i, turn in turns.items() if i in grid.horizontal}
            theirs = turned(values(each, surface), across)
            if not alike(ours, theirs, role_of(name, describe(each)) == LONGITUDE):
                wrong.append(name)
    if wrong:
        raise _refusal(
            dataset, f"has other values of '{wrong[0]}' than the state. It must be on the same grid."
        )
    return turns


def _unit_conversion(dataset: netCDF4.Dataset, units: str, variable: Variable) -> tuple[float, float]:
    """Return the factor and the offset that convert `units` to the state's, if both units are known."""
    if not units or not variable.units or units == variable.units:
        return 1.0, 0.0
    from enkf_tasks.units import convert, is_salinity, is_unit

    if not (is_unit(units) and is_unit(variable.units)) or (
        is_salinity(units) and is_salinity(variable.units)
    ):
        return 1.0, 0.0
    try:
        zero, one = convert(np.array([0.0, 1.0]), units, variable.units)
    except ValueError:
        raise _refusal(
            dataset, f"has '{variable.name}' in '{units}', which cannot be converted to '{variable.units}'."
        ) from None
    return one - zero, zero


def _records(
    dataset: netCDF4.Dataset, variable: Variable, restart: MemberFile, clock: Clock, start: float, end: float
) -> list[_HistoryRecord]:
    """Return a variable's records strictly between `start` and `end`, or none if the file lacks it.

    If it has none between them, a record at `end` stands in, to show that the variable was found.
    """
    where, grid = restart.where(variable.name), variable.grid
    names = (where.name, where.name.rpartition("/")[2], variable.name)
    if (path := next(filter(None, (find_variable(dataset, name) for name in names)), None)) is None:
        return []
    found = dataset[path]
    dimensions = found.dimensions
    if (
        where.dimensions
        and not set(grid.dimensions) <= set(dimensions)
        and found.ndim - len(where.dimensions) in (0, 1)
    ):
        dimensions = (*dimensions[: found.ndim - len(where.dimensions)], *where.dimensions)
    sizes = dict(zip(dimensions, found.shape, strict=True))
    timed = {
        d: _time_along(dataset, own, clock)
        for d, own in zip(dimensions, found.dimensions, strict=True)
        if d not in grid.dimensions
    }
    if (record := next((d for d, time in timed.items() if time is not None), None)) is None:
        raise _refusal(dataset, f"has no times along a dimension of '{path}'. Have the model write them.")
    wanted = dict(zip(grid.dimensions, grid.shape, strict=True))
    cuts = [
        c
        for c in restart.cuts
        if c.dimension != record and sizes.get(c.dimension) != wanted.get(c.dimension, 1)
    ]
    inner = sizes | {
        c.dimension: 1 if c.index is not None else sizes[c.dimension] - sum(c.ghosts)
        for c in cuts
        if c.dimension in sizes
    }
    if {d: size for d, size in inner.items() if d in wanted or (size != 1 and d != record)} != wanted:
        raise _refusal(
            dataset,
            f"has '{path}' on {sizes}, and the state has it on {wanted}. It must hold the whole field. If the"
            " restart has a halo that it lacks, set grid.ghost_cells.",
        )
    own = dict(zip(dimensions, found.dimensions, strict=True))
    turns = _turns(dataset, grid, own, cuts)
    # If the restart file states the same units, they are the state's, even where the config corrects them.
    units = "" if (stated := str(getattr(found, "units", ""))) == where.units else stated.strip()
    field = _HistoryField(
        stored_array(found, dimensions, cuts, record, grid.dimensions),
        turns,
        _unit_conversion(dataset, units, variable),
    )
    times = _times(dataset, timed[record], clock, start, end)
    inside = (times > start + clock.tolerance) & (times < end - clock.tolerance)
    return [_HistoryRecord(float(times[i]), field, int(i)) for i in np.flatnonzero(inside)] or [
        _HistoryRecord(end, field, -1)
    ]


def _read_record(record: _HistoryRecord, variable: Variable, masked: np.ndarray, clock: Clock) -> np.ndarray:
    """Return a record as the state of one member, in the state's units, with NaN in the masked cells."""
    array, (factor, offset) = record.field.array, record.field.conversion
    values = array.encoding.decode(array.read(slice(record.index, record.index + 1), variable.grid.whole))
    values = factor * turned(values[0], record.field.turns)[None] + offset
    if not (np.isfinite(values) | masked).all():
        raise EnkfError(
            f"model.history: '{variable.name}' is NaN or missing in active cells at"
            f" {clock.label(record.time)}. Have the model write the whole field."
        )
    return np.where(masked, np.nan, values)


@contextmanager
def read_history(
    histories: Sequence[Sequence[Path]],
    steps: np.ndarray,
    states: Sequence[State],
    needed: Sequence[Variable],
    restart: MemberFile,
    clock: Clock,
) -> Iterator[Outputs]:
    """Open the times of the `steps` and of all history records between them, and the state at each.

    `histories` has the files of each step, and `states` are those at the steps. Each variable is
    interpolated linearly between the times at which it is known.
    """
    with ExitStack() as stack:
        known: dict[str, dict[float, _HistoryRecord | np.ndarray]] = {
            variable.name: {} for variable in needed
        }
        for paths, start, end in zip(histories, steps[:-1], steps[1:], strict=True):
            for dataset in (stack.enter_context(open_input(str(path))) for path in paths):
                for variable in (variable for variable in needed if variable.is_state):
                    known[variable.name] |= {
                        r.time: r for r in _records(dataset, variable, restart, clock, start, end)
                    }
        if any(variable.is_state for variable in needed) and not any(known.values()):
            names = ", ".join(variable.name for variable in needed if variable.is_state)
            raise EnkfError(
                f"model.history: {histories[0][0]} holds none of the observed variables ({names}). Have the"
                " model write them, or remove the key."
            )
        for name, each in known.items():
            each |= {float(time): state[name] for time, state in zip(steps, states, strict=True)}
        times = np.unique([*steps, *(time for each in known.values() for time in each)])

        def at(variable: Variable, time: float) -> np.ndarray:
            def load(when: float) -> np.ndarray:
                found, masked = known[variable.name][when], np.isnan(states[0][variable.name])
                return (
                    _read_record(found, variable, masked, clock)
                    if isinstance(found, _HistoryRecord)
                    else found
                )

            if time in known[variable.name]:
                return load(time)
            before = max(each for each in known[variable.name] if each < time)
            after = min(each for each in known[variable.name] if each > time)
            first = load(before)
            return first + (time - before) / (after - before) * (load(after) - first)

        yield times, ({variable.name: at(variable, float(time)) for variable in needed} for time in times)
