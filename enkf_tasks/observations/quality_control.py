"""Quality control: the range check, duplicates, and the background check for outliers."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import LONGITUDE, Axis
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.positions import locating_axes
from enkf_tasks.observations.window import Window, column_name, count_statuses

# With fewer observations than this, "most of them" is no evidence against the forecast.
_ENOUGH_OBSERVATIONS = 5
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
) -> np.ndarray:
    """Mark the usable rows that repeat an earlier usable one, to the precision that any format keeps."""
    # Imported here, since the jobs of an analysis import this module and start faster without pandas.
    import pandas as pd

    with np.errstate(over="ignore", invalid="ignore"):
        keys = [np.round(time, 2) if dated else time, value.astype("f4")]
        for axis in axes:
            values = coordinates[axis.name]
            keys.append(np.round(values % 360, 4) % 360 if axis.role == LONGITUDE else values.astype("f4"))
    repeated = np.zeros(len(time), bool)
    repeated[usable] = pd.DataFrame({i: key[usable] for i, key in enumerate(keys)}).duplicated()
    return repeated


def find_outliers(distance: np.ndarray, threshold: float, most_far_before: bool) -> tuple[np.ndarray, bool]:
    """Return which of a source's observations to leave out, and whether most were beyond the threshold.

    `distance` is the absolute innovation, in its expected standard deviations. When most are far, the
    forecast is at fault, and leaving them out would lock the filter out for good. Then only those that are
    far from the rest are left out. A source with few observations must show this in two cycles running, which
    `most_far_before` tells.
    """
    far = distance > threshold
    most_far = bool(far.sum() > len(far) / 2)
    if most_far and (len(far) >= _ENOUGH_OBSERVATIONS or most_far_before):
        far = distance > threshold * max(np.median(distance) / _MEDIAN_OF_HALF_NORMAL, 1)
        far &= distance > np.median(distance)
    return far, most_far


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
