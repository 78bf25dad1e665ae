"""What members predict for the observations."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.sampling import Sampler
from enkf_tasks.observations.users_operator import UsersOperator
from enkf_tasks.observations.window import Compare, Window
from enkf_tasks.plan import Source

# Predicts (members, rows) for some rows of a window, from a state and its time.
Predict = Callable[[np.ndarray, Mapping[str, np.ndarray], float], np.ndarray]


def weighted_sum(corners: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Corner by corner, so that the rounding does not depend on how many members are in `corners`."""
    total = np.zeros(corners.shape[:-1])
    for corner in range(weight.shape[1]):
        # A dry corner has no weight, but its NaN would still spread.
        total += np.where(weight[:, corner] > 0, corners[..., corner], 0) * weight[:, corner]
    return total


class Predictor:
    """Builds up the predictions (members, m) as the model passes the `times` that bound its steps.

    Predictions are taken to vary linearly between steps. `groups` are the usable rows, each with the way to
    predict them. Rows that are left out stay NaN.
    """

    def __init__(
        self, window: Window, times: np.ndarray, members: int, groups: Sequence[tuple[np.ndarray, Predict]]
    ) -> None:
        self._window, self._times, self._groups = window, times, groups
        self._at = np.interp(window.time, times, np.arange(len(times)))
        self._at[window.compare == Compare.AT_END] = len(times) - 1
        lengths = np.diff(times) / (times[-1] - times[0])
        self._share_of_mean = (np.append(lengths, 0) + np.append(0, lengths)) / 2
        self.predicted = np.tile(np.where(window.usable, 0.0, np.nan), (members, 1))

    def see(self, step: int, state: Mapping[str, np.ndarray]) -> None:
        window = self._window
        nearness = np.maximum(1 - np.abs(self._at - step), 0)
        share = np.where(window.compare == Compare.WINDOW_MEAN, self._share_of_mean[step], nearness)
        for rows, predict in self._groups:
            if len(rows := rows[share[rows] > 0]):
                self.predicted[:, rows] += share[rows] * predict(rows, state, self._times[step])


def _interpolate(
    window: Window, name: str, rows: np.ndarray, state: Mapping[str, np.ndarray], _: float
) -> np.ndarray:
    corners = state[name].reshape(len(state[name]), -1)[:, window.index[rows]]
    return weighted_sum(corners, window.weight[rows])


class Operators:
    """How each source is predicted."""

    def __init__(self, sources: Sequence[Source], variables: Sequence[Variable], clock: Clock) -> None:
        self._sources, self._clock = {source.name: source for source in sources}, clock
        self._named = {variable.name: variable for variable in variables}
        self._loaded: dict[str, UsersOperator] = {}

    def needs(self, window: Window) -> list[Variable]:
        """The variables that a predictor of this window must see."""
        names = set(window.variable[window.usable])
        names.update(name for source in self._indirect(window) for name in source.reads)
        return [variable for name, variable in self._named.items() if name in names]

    def predictor(self, window: Window, times: np.ndarray, members: int) -> Predictor:
        direct = window.usable & window.direct
        groups: list[tuple[np.ndarray, Predict]] = [
            (np.flatnonzero(direct & (window.variable == name)), partial(_interpolate, window, str(name)))
            for name in np.unique(window.variable[direct])
        ]
        for source in self._indirect(window):
            rows = np.flatnonzero(window.usable & (window.source == source.name))
            groups.append((rows, partial(self._predict, window, source)))
        return Predictor(window, times, members, groups)

    def _indirect(self, window: Window) -> list[Source]:
        return [self._sources[str(name)] for name in np.unique(window.source[window.usable & ~window.direct])]

    def _predict(
        self, window: Window, source: Source, rows: np.ndarray, state: Mapping[str, np.ndarray], time: float
    ) -> np.ndarray:
        sampler = Sampler(source, self._named, window.extra[rows], state)
        if not source.operator:
            return sampler.at_points(source.variable)
        if source.name not in self._loaded:
            self._loaded[source.name] = UsersOperator(source)
        return self._loaded[source.name].predict(state, window.take(rows), sampler, self._clock, time)
