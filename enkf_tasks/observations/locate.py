"""Placing observations on the grid and in their cycles, with a status for each that cannot be placed."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import VERTICAL, Axis, Variable
from enkf_tasks.grids.interpolation import keep_wet, stencil
from enkf_tasks.observations.window import Compare, Status, Window, column_name, count_statuses, named_columns

MAX_PER_CYCLE = 20_000_000
_PRESSURE_UNITS = ("pa", "hpa", "mb", "mbar", "millibar", "millibars")


@dataclass(frozen=True)
class Records:
    """A source as read: one array per column, with `coordinates` by the name of the grid's axis."""

    time: np.ndarray
    value: np.ndarray
    error: np.ndarray
    coordinates: dict[str, np.ndarray]
    missing: np.ndarray


def _from_surface(axis: Axis, x: np.ndarray) -> np.ndarray:
    """Between the surface and the level nearest to it, take that level."""
    values = axis.values
    if axis.role != VERTICAL or axis.attributes.get("units", "").lower() in _PRESSURE_UNITS:
        return x
    nearest = values[np.abs(values).argmin()]
    one_sided = (values > 0).all() or (values < 0).all()
    return np.where(one_sided & (x * nearest >= 0) & (np.abs(x) < abs(nearest)), nearest, x)


def _below_deepest(axis: Axis, x: np.ndarray) -> np.ndarray:
    if axis.role != VERTICAL or axis.attributes.get("units", "").lower() in _PRESSURE_UNITS:
        return np.zeros(len(x), bool)
    if axis.values.max() <= 0:
        return x < axis.values.min()
    named = "depth" in (axis.name + axis.attributes.get("standard_name", "")).lower()
    return (x > axis.values.max()) & (named or axis.attributes.get("positive") == "down")


def locate(
    source: str, records: Records, variable: Variable, wet: np.ndarray, use: Status, compare: Compare
) -> Window:
    grid, count = variable.grid, len(records.time)
    points = [_from_surface(axis, records.coordinates[axis.name]) for axis in grid.axes]
    corners = stencil(grid, points, count)
    operator = keep_wet(corners, wet)
    column = stencil(grid.surface, [points[i] for i in grid.horizontal], count)
    over_water = keep_wet(column, np.asarray(wet.any(axis=grid.levels))).inside
    too_deep = np.zeros(count, bool)
    for axis, x in zip(grid.axes, points, strict=True):
        too_deep |= _below_deepest(axis, x)
    columns = pd.DataFrame(
        {"time": records.time, "value": records.value}
        | {f"at {k}": v for k, v in records.coordinates.items()}
    )
    reasons = {
        Status.MISSING: records.missing,
        Status.DUPLICATE: columns.duplicated().to_numpy() & np.isfinite(records.value),
        Status.OUTSIDE_GRID: ~column.inside | (~corners.inside & ~too_deep),
        Status.ON_LAND: ~over_water,
        Status.BELOW_BOTTOM: ~operator.inside | ~corners.inside,
    }
    status = np.select(list(reasons.values()), list(reasons), use).astype(np.int8)
    return Window(
        source=np.full(count, source),
        variable=np.full(count, variable.name),
        time=records.time,
        value=records.value,
        error=records.error,
        status=status,
        compare=np.full(count, compare, np.int8),
        index=operator.index.astype(np.int64),
        weight=operator.weight,
        coordinates=named_columns({column_name(a): records.coordinates[a.name] for a in grid.axes}, count),
    )


def sort_into_windows(everything: Window, clock: Clock) -> list[Window]:
    """Window k takes (end of cycle k-1, end of cycle k]. Window 0 takes what belongs to no cycle."""
    ends = clock.ends()
    cycle = np.searchsorted(ends + clock.tolerance, everything.time)
    cycle[cycle > clock.cycles] = 0
    outside = (cycle == 0) & (everything.status != Status.MISSING)
    status = np.where(outside, Status.OUTSIDE_PERIOD, everything.status).astype(np.int8)
    at_end = (cycle > 0) & (np.abs(everything.time - ends[cycle]) <= clock.tolerance)
    everything = replace(everything, status=status, time=np.where(at_end, ends[cycle], everything.time))
    counts = np.bincount(cycle, minlength=clock.cycles + 1)
    if counts[1:].max() > MAX_PER_CYCLE:
        raise EnkfError(
            f"Cycle {counts[1:].argmax() + 1} has {counts[1:].max():,} observations, and the limit is "
            f"{MAX_PER_CYCLE:,}. Thin them, or shorten cycles.every."
        )
    return [
        everything.take(rows) for rows in np.split(np.argsort(cycle, kind="stable"), np.cumsum(counts)[:-1])
    ]


def require_usable(
    everything: Window, windows: list[Window], variables: list[Variable], clock: Clock
) -> None:
    """If there are sources, some observation must be usable. The message shows both sides' ranges."""
    if any(window.usable.any() for window in windows):
        return

    def span(values: np.ndarray, show: Callable[[float], str] = "{:g}".format) -> str:
        values = values[np.isfinite(values)]
        return f"{show(values.min())} to {show(values.max())}" if len(values) else "nothing"

    lines = [
        f"time: observations {span(everything.time, clock.label)}, cycles {span(clock.ends(), clock.label)}"
    ]
    axes = {column_name(axis): axis for variable in variables for axis in variable.grid.axes}
    for name in everything.coordinates.dtype.names or ():
        lines.append(
            f"{name}: observations {span(everything.coordinates[name])}, grid {span(axes[name].values)}"
        )
    counts = count_statuses(np.concatenate([window.status for window in windows]))
    reasons = ", ".join(f"{count} {name}" for name, count in counts.items()) or "the tables have no rows"
    raise EnkfError(
        f"No observation is usable ({reasons}). Check the files, their columns and `cycles` against these"
        " ranges:\n  " + "\n  ".join(lines)
    )
