"""What members predict for the observations."""

from collections.abc import Mapping, Sequence

import numpy as np

from enkf_tasks.grids.grid import Variable, positions
from enkf_tasks.observations.window import Compare, Window, column_name


def weighted_sum(corners: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Corner by corner, so that the rounding does not depend on how many members are in `corners`."""
    total = np.zeros(corners.shape[:-1])
    for corner in range(weight.shape[1]):
        # A dry corner has no weight, but its NaN would still spread.
        total += np.where(weight[:, corner] > 0, corners[..., corner], 0) * weight[:, corner]
    return total


def observed_positions(window: Window, variables: Sequence[Variable]) -> np.ndarray:
    """(m, D), as `grid.positions` gives them; NaN for observations of a variable that has none."""
    found = np.full((len(window), 0), np.nan)
    for variable in (variable for variable in variables if variable.grid.horizontal):
        rows = window.variable == variable.name
        axes = variable.grid.surface.axes
        at = positions(
            {a.role: window.coordinates[column_name(a)][rows] if rows.any() else np.empty(0) for a in axes}
        )
        if not found.shape[1]:
            found = np.full((len(window), at.shape[1]), np.nan)
        found[rows] = at
    return found


class Predictor:
    """Builds up the predictions (members, m) as the model passes the `times` that bound its steps.

    The state is taken to vary linearly between steps. Rows that are left out stay NaN.
    """

    def __init__(self, window: Window, times: np.ndarray, members: int) -> None:
        self._window, self._last = window, len(times) - 1
        self._rows = {
            str(name): np.flatnonzero(window.usable & (window.variable == name))
            for name in np.unique(window.variable)
        }
        self._at = np.interp(window.time, times, np.arange(len(times)))
        self._at[window.compare == Compare.AT_END] = self._last
        lengths = np.diff(times) / (times[-1] - times[0])
        self._share_of_mean = (np.append(lengths, 0) + np.append(0, lengths)) / 2
        self.predicted = np.tile(np.where(window.usable, 0.0, np.nan), (members, 1))

    def see(self, step: int, state: Mapping[str, np.ndarray]) -> None:
        window = self._window
        nearness = np.maximum(1 - np.abs(self._at - step), 0)
        share = np.where(window.compare == Compare.WINDOW_MEAN, self._share_of_mean[step], nearness)
        for name, rows in self._rows.items():
            rows = rows[share[rows] > 0]
            corners = state[name].reshape(len(self.predicted), -1)[:, window.index[rows]]
            self.predicted[:, rows] += share[rows] * weighted_sum(corners, window.weight[rows])
