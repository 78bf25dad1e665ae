"""What members predict for the observations."""

from collections.abc import Mapping, Sequence

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.window import Compare, Window
from enkf_tasks.settings import Source


def weighted_sum(corners: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Corner by corner, so that the rounding does not depend on how many members are in `corners`."""
    total = np.zeros(corners.shape[:-1])
    for corner in range(weight.shape[1]):
        # A dry corner has no weight, but its NaN would still spread.
        total += np.where(weight[:, corner] > 0, corners[..., corner], 0) * weight[:, corner]
    return total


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


class Operators:
    """How each source is predicted."""

    def __init__(self, sources: Sequence[Source], variables: Sequence[Variable], clock: Clock) -> None:
        self._sources, self._variables, self._clock = sources, variables, clock

    def needs(self, window: Window) -> list[Variable]:
        """The variables that a predictor of this window must see."""
        names = set(window.variable[window.usable])
        return [variable for variable in self._variables if variable.name in names]

    def predictor(self, window: Window, times: np.ndarray, members: int) -> Predictor:
        return Predictor(window, times, members)
