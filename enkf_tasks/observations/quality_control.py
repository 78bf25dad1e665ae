"""The outlier check."""

from collections.abc import Callable

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.positions import locating_axes
from enkf_tasks.observations.window import Window, column_name, count_statuses

# With fewer observations than this, "most of them" is no evidence against the forecast.
_QUORUM = 5
_MEDIAN_OF_HALF_NORMAL = 0.6745


def find_outliers(distance: np.ndarray, threshold: float, doubted_before: bool) -> tuple[np.ndarray, bool]:
    """Which of a source's observations to leave out, and whether most were beyond the threshold.

    `distance` is the absolute innovation in its expected standard deviations. When most are far, the
    forecast is at fault, and leaving them out would lock the filter out for good. Then only those far from
    the rest go. A source with few observations must show this twice running, as `doubted_before` says.
    """
    far = distance > threshold
    doubted = bool(far.sum() > len(far) / 2)
    if doubted and (len(far) >= _QUORUM or doubted_before):
        far = distance > threshold * max(np.median(distance) / _MEDIAN_OF_HALF_NORMAL, 1)
        far &= distance > np.median(distance)
    return far, doubted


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
