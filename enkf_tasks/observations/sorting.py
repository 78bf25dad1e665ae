"""Sorting observations into their cycles."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.positions import locating_axes
from enkf_tasks.observations.window import Status, Window, column_name, count_statuses

MAX_PER_CYCLE = 20_000_000


def cycle_of(time: np.ndarray, clock: Clock) -> np.ndarray:
    """Cycle k takes (end of cycle k-1, end of cycle k]; 0 is for what belongs to no cycle."""
    cycle = np.searchsorted(clock.ends() + clock.tolerance, time)
    return np.where(cycle > clock.cycles, 0, cycle)


def sort_into_windows(everything: Window, clock: Clock) -> list[Window]:
    """Window k is cycle k's. Window 0 takes what belongs to no cycle."""
    ends, cycle = clock.ends(), cycle_of(everything.time, clock)
    outside = (cycle == 0) & np.isfinite(everything.time) & (everything.status != Status.MISSING)
    status = np.where(outside, Status.OUTSIDE_PERIOD, everything.status).astype(np.int8)
    at_end = (cycle > 0) & (np.abs(everything.time - ends[cycle]) <= clock.tolerance)
    everything = replace(everything, status=status, time=np.where(at_end, ends[cycle], everything.time))
    counts = np.bincount(cycle, minlength=clock.cycles + 1)
    if counts[1:].max() > MAX_PER_CYCLE:
        raise EnkfError(
            f"Cycle {counts[1:].argmax() + 1} has {counts[1:].max():,} observations, and the limit is "
            f"{MAX_PER_CYCLE:,}. Shorten cycles.every, or read fewer with `select`."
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
    axes = {column_name(axis): axis for variable in variables for axis in locating_axes(variable.grid)}
    for name in everything.coordinates.dtype.names or ():
        grid = f", grid {span(axes[name].values)}" if name in axes else ""
        lines.append(f"{name}: observations {span(everything.coordinates[name])}{grid}")
    counts = count_statuses(np.concatenate([window.status for window in windows]))
    reasons = ", ".join(f"{count} {name}" for name, count in counts.items()) or "the tables have no rows"
    raise EnkfError(
        f"No observation is usable ({reasons}). Check the files, their columns and `cycles` against these"
        " ranges:\n  " + "\n  ".join(lines)
    )
