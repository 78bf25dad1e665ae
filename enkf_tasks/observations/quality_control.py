"""Quality control: the range check, duplicates, fill values and outliers."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import LONGITUDE, Axis
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.positions import locating_axes
from enkf_tasks.observations.window import Window, column_name, count_statuses

# With either sign, these customarily mark a missing value, as does any value from _HUGE on.
_NINES = [(10**digits - 1) / 10**decimals for digits in range(2, 11) for decimals in range(digits - 1)]
_MARKERS = np.array([*_NINES, 9.99, 9.999, 7777, 8888, 32767, 32768, 65535, 2**31], "f4")
_HUGE = 1e19
# A value is no measurement if it comes so often, or if it comes twice and lies so many thresholds away.
_REPEATS, _VERY_FAR = 5, 10
_MEDIAN_OF_HALF_NORMAL = 0.6745


def find_out_of_range(values: np.ndarray, low: float | None, high: float | None) -> np.ndarray:
    """Mark the values that lie beyond either limit, of which each may be None."""
    return (values < (-np.inf if low is None else low)) | (values > (np.inf if high is None else high))


def find_duplicates(
    time: np.ndarray,
    value: np.ndarray,
    coordinates: Mapping[str, np.ndarray],
    usable: np.ndarray,
    axes: Sequence[Axis],
    dated: bool,
    station: np.ndarray | None = None,
) -> np.ndarray:
    """Mark the usable rows that repeat an earlier usable one, to the precision that any format keeps.

    Rows of different stations repeat nothing, but a row with no name may be any station's.
    """
    # Imported here, since the jobs of an analysis import this module and start faster without pandas.
    import pandas as pd

    with np.errstate(over="ignore", invalid="ignore"):
        keys = [np.round(time, 2) if dated else time, value.astype("f4")]
        for axis in axes:
            values = coordinates[axis.name]
            keys.append(np.round(values % 360, 4) % 360 if axis.role == LONGITUDE else values.astype("f4"))
    repeated = np.zeros(len(time), bool)
    table = pd.DataFrame({i: key[usable] for i, key in enumerate(keys)})
    repeated[usable] = table.duplicated()
    if station is not None and repeated.any():
        alike = table.duplicated(keep=False).to_numpy()
        rows, group = np.flatnonzero(usable)[alike], table[alike].groupby(list(table), dropna=False).ngroup()
        name = pd.Series(np.unique(station[rows], return_inverse=True)[1], group.index).where(
            station[rows] != ""
        )
        name = name.fillna(name.groupby(group).transform("first"))
        repeated[rows] = pd.DataFrame({"group": group, "name": name}).duplicated()
    return repeated


def find_fill_values(
    values: np.ndarray, distance: np.ndarray, threshold: float, last: float, bounds: Sequence[float | None]
) -> np.ndarray:
    """Mark those of a source's observations beyond the threshold whose value is no measurement.

    `distance` is the absolute innovation, in its expected standard deviations. Such a value is a customary
    marker, or most of the far observations repeat it, or it is very far and repeats the `last` far value of
    an earlier cycle. A value on one of the variable's `bounds` is exempt, since no rain is always exactly 0.
    """
    far = (distance > threshold) & ~np.isin(values, [bound for bound in bounds if bound is not None])
    if not far.any():
        return far
    distinct, which, counts = np.unique(values[far], return_inverse=True, return_counts=True)
    size = np.abs(distinct)
    fill = (size >= _HUGE) | np.isin(np.minimum(size, _HUGE).astype("f4"), _MARKERS)
    fill |= (counts >= _REPEATS) & (2 * counts > len(which))
    repeated = (counts[which] > 1) & (2 * counts[which] > len(which)) | (values[far] == last)
    far[far] = fill[which] | (repeated & (distance[far] > _VERY_FAR * threshold))
    return far


def find_far_from_the_rest(distance: np.ndarray, threshold: float) -> np.ndarray:
    """Mark a source's outliers where the forecast is at fault, by the typical distance of its own rows."""
    typical = np.median(distance)
    return (distance > threshold * max(typical / _MEDIAN_OF_HALF_NORMAL, 1)) & (distance > typical)


def require_usable(
    everything: Window, windows: list[Window], variables: list[Variable], clock: Clock
) -> None:
    """Refuse a run in which no observation is usable, and show the ranges of the observations and the run."""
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
