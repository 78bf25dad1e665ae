"""Observation operators: what the members predict for the observations.

`Operators` is the way in. It interpolates a variable, or calls a user's own function through `UsersOperator`,
which hands that function an `Observations`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError, some_names, suggest
from enkf_tasks.grids.grid import VERTICAL
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.bias import bias_at
from enkf_tasks.observations.outputs import predict_outputs
from enkf_tasks.observations.sampling import Sampler, unknown_variable
from enkf_tasks.observations.window import Compare, Window
from enkf_tasks.plan import Source
from enkf_tasks.store.outputs import Tables
from enkf_tasks.user_code import UsersFunction

# Takes some rows of a window, a state and its time, and returns the predictions (members, rows).
Predict = Callable[[np.ndarray, Mapping[str, np.ndarray], float], np.ndarray]


class _SharedByMembers:
    """What is known of the observations, worked out once for the calls of all members."""

    def __init__(self, source: Source, window: Window, sampler: Sampler, clock: Clock) -> None:
        self.source, self.window, self.sampler, self.clock = source, window, sampler, clock
        self.timed = bool(source.operator and source.operator.timed)

    @cached_property
    def time(self) -> np.ndarray:
        if not self.timed:
            raise EnkfError("`enkf analyse` reads no times. Pass the time in the operator's `options`.")
        return self.clock.moments(self.window.time)

    @cached_property
    def coordinates(self) -> dict[str, np.ndarray]:
        columns = self.window.coordinate_columns
        return {name: values for name, values in columns.items() if not np.isnan(values).all()}

    def coordinate(self, name: str) -> np.ndarray:
        known = dict(self.coordinates)
        for axis in self.sampler.variable(self.source.variable).grid.axes:
            # As in a table, `depth` always works, and counts downwards.
            if axis.role == VERTICAL and not axis.nominal and axis.name in known:
                known.setdefault("depth", -known[axis.name] if axis.values.max() <= 0 else known[axis.name])
        if name == "station" and name not in known:
            raise EnkfError("the names of stations are no coordinate. Use observations.station.")
        if name not in known:
            raise EnkfError(f"the observations have no coordinate '{name}'. {suggest(str(name), known)}")
        return known[name]

    def describe(self, row: int) -> str:
        words = [f"time {self.clock.label(self.window.time[row])}"] if self.timed else []
        words += [f"{name} {values[row]:g}" for name, values in self.coordinates.items()]
        if name := self.window.station[row]:
            words = [f"station '{name}'", *(word for word in words if not word.startswith("station "))]
        return f"the observation at {', '.join(words)}" if words else "an observation"


class Observations:
    """The m observations that a user's operator is to predict in one call.

    Every array that it returns is a copy, which the operator may change.
    """

    def __init__(self, rows: _SharedByMembers, member: slice) -> None:
        self._rows, self._member = rows, member

    def __len__(self) -> int:
        return len(self._rows.window)

    def __getitem__(self, coordinate: str) -> np.ndarray:
        """Return a coordinate of the observations, such as observations["lat"], shaped (m,)."""
        return self._rows.coordinate(coordinate).copy()

    @property
    def time(self) -> np.ndarray:
        """The times (m,): numbers or datetime64, as in `cycles`, or cftime dates on other calendars."""
        return self._rows.time.copy()

    @property
    def station(self) -> np.ndarray:
        """The names of the stations (m,), as text. An observation that has none has the empty word."""
        return self._rows.window.station.copy()

    def interpolate(self, name: str) -> np.ndarray:
        """Interpolate a variable from the active cells of its own grid, as (members, m)."""
        return self._rows.sampler.at_points(name)[self._member].copy()

    def column(self, name: str) -> np.ndarray:
        """Interpolate every level of a variable, as (members, m, levels).

        The levels are in the order of the file, and masked ones are NaN.
        """
        return self._rows.sampler.in_columns(name)[self._member].copy()

    def levels(self, name: str) -> np.ndarray:
        """Return the coordinate along the last axis of `column`."""
        grid = self._rows.sampler.variable(name).grid
        if not grid.levels:
            raise EnkfError(f"'{name}' has no levels. Use observations.interpolate('{name}').")
        return grid.axes[grid.levels[-1]].values.copy()


class _State(dict[str, np.ndarray]):
    """The variables that an operator gets. Asking for another one raises an error that says why."""

    source: Source

    def __missing__(self, name: str) -> NoReturn:
        raise unknown_variable(name, self.source)


class UsersOperator:
    """A source's `operator`: loads the user's function, calls it, and checks what it returns."""

    def __init__(self, source: Source) -> None:
        assert source.operator
        self._source, self._options, operator = source, source.operator.options, source.operator
        self._key, self._what = f"observations.{source.name}", f"The operator of '{source.name}'"
        self._code = UsersFunction(
            operator.module, operator.function, operator.directory, f"{self._key}.operator", self._what
        )

    def check_options(self) -> None:
        self._code.check_call(["state", "observations"], self._options, self._key)

    def predict(
        self, state: Mapping[str, np.ndarray], window: Window, sampler: Sampler, clock: Clock, time: float
    ) -> np.ndarray:
        """Return the predictions (members, m) from the state at `time`.

        The function gets one member at a time. So its rounding cannot depend on `jobs`, even through a matrix
        product, and it cannot mix members by a forgotten axis.
        """
        rows = _SharedByMembers(self._source, window, sampler, clock)
        doing = f"on the state at {clock.label(time)}" if rows.timed else "on the members"
        names = list(dict.fromkeys(filter(None, window.station.tolist()))) if window.named else []
        at_stations = f", for the station{'s' if names[1:] else ''} {some_names(names)}" if names else ""

        def call(member: int) -> Any:
            one = slice(member, member + 1)
            own = _State({name: state[name][one].copy() for name in self._source.reads})
            own.source = self._source
            return self._code.function(own, Observations(rows, one), **self._options)

        predicted = np.empty((len(state[self._source.variable]), len(window)))
        for member in range(len(predicted)):
            with self._code.running(doing + at_stations), np.errstate(all="ignore"):
                returned = call(member)
                numbers = _as_numbers(returned)
            predicted[member] = self._checked(numbers, returned, rows)
        if not np.isfinite(predicted).all():
            member, row = (int(each) for each in np.argwhere(~np.isfinite(predicted))[0])
            raise EnkfError(
                f"{self._what} returned {predicted[member, row]} {doing}, for {rows.describe(row)}."
                + self._cause(lambda: call(member), *sampler.lacking(member, row))
            )
        return predicted

    def _checked(self, numbers: np.ndarray | None, returned: Any, rows: _SharedByMembers) -> np.ndarray:
        # Observations with no position differ only in time, so one number may serve them all.
        count, shared = len(rows.window), [] if rows.coordinates else [(1,), (1, 1)]
        if numbers is not None and numbers.shape in [(1, count), *shared]:
            return numbers.ravel()
        kind = getattr(returned, "dtype", type(returned).__name__)
        found = kind if numbers is None else f"an array of shape {numbers.shape}"
        raise EnkfError(
            f"{self._what} returned {found}.{self._code.definition}\n"
            f"Return real numbers of shape (members, observations), here (1, {count})."
        )

    def _cause(self, again: Callable[[], Any], absent: list[str], partly_masked: list[str]) -> str:
        """Explain why a prediction is not finite, with the user's line and the way out."""
        if absent:
            return (
                f"{self._code.definition}\n'{absent[0]}' has no value there: the cells are masked, or the"
                f" observation is off that variable's grid. List it in {self._key}.reads, and such"
                " observations are left out."
            )
        place, advice = self._code.definition, "Make it give a number for every state, or set bounds."
        try:
            with self._code.running("again"), np.errstate(all="raise", under="ignore"):
                again()
        except EnkfError as error:
            if isinstance(error.__cause__, FloatingPointError):
                return f" NumPy met: {error.__cause__}{self._code.line_of(error.__cause__)}\n{advice}"
        if partly_masked:
            advice = f"The masked levels of '{partly_masked[0]}' are NaN. Skip them, as np.nansum does."
        return f"{place}\n{advice} Masked cells reach the operator as NaN."


def _as_numbers(returned: Any) -> np.ndarray | None:
    values = np.asanyarray(returned)
    if values.dtype.kind not in "fiub":
        return None
    return values.astype(float).filled(np.nan) if hasattr(values, "filled") else np.asarray(values, float)


def weighted_sum(corners: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Sum corner by corner, so that the rounding does not depend on how many members are in `corners`."""
    total = np.zeros(corners.shape[:-1])
    for corner in range(weight.shape[1]):
        # A masked corner has no weight, but its NaN would still spread.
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
        """Add the share that the state at one of the `times` has in each prediction."""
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
    """The observation operators of all sources."""

    def __init__(self, sources: Sequence[Source], variables: Sequence[Variable], clock: Clock) -> None:
        self._sources, self._clock = {source.name: source for source in sources}, clock
        self._named = {variable.name: variable for variable in variables}
        self._loaded: dict[str, UsersOperator] = {}

    def needs(self, window: Window) -> list[Variable]:
        """Return the variables that a predictor of this window must see."""
        names = set(window.variable[window.usable])
        names.update(name for source in self._indirect(window) for name in source.reads)
        names.update(source.bias for source, _ in self._biased(window))
        return [variable for name, variable in self._named.items() if name in names]

    @property
    def observed(self) -> list[Variable]:
        """The variables that a predictor of any window may have to see."""
        names = {name for source in self._sources.values() for name in (source.variable, *source.reads)}
        names.update(source.bias for source in self._sources.values())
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
        for source, rows in self._biased(window):
            groups.append((rows, partial(bias_at, window, self._named[source.bias])))
        return Predictor(window, times, members, groups)

    def predict(
        self, window: Window, times: np.ndarray, states: Iterable[Mapping[str, np.ndarray]], members: int
    ) -> np.ndarray:
        """Return the predictions (members, m) from the states at these times."""
        predictor = self.predictor(window, times, members)
        for step, state in enumerate(states):
            predictor.see(step, state)
        return predictor.predicted

    def _indirect(self, window: Window) -> list[Source]:
        """Return the sources in a window that have layers or a user's operator."""
        names = np.unique(window.source[window.usable & ~window.direct])
        return [source for name in names if not (source := self._sources[str(name)]).output]

    def _biased(self, window: Window) -> list[tuple[Source, np.ndarray]]:
        """Return the sources in a window that have a bias, each with its usable rows."""
        biased = (source for source in self._sources.values() if source.bias)
        found = (
            (source, np.flatnonzero(window.usable & (window.source == source.name))) for source in biased
        )
        return [(source, rows) for source, rows in found if len(rows)]

    def from_outputs(
        self, predicted: np.ndarray, member: int, window: Window, cycle: int, tables: Tables
    ) -> None:
        """Fill in a member's predictions (m,) from the model's own tables, or raise Unpredicted.

        Until then those rows hold only their bias, as `predict` gives it. What a table lacks becomes NaN.
        """
        ends = np.array([self._clock.end(cycle - 1), self._clock.end(cycle)])
        rows, sources = self.of_outputs(window), list(self._sources.values())
        bias, predicted[rows] = predicted[rows], np.nan
        try:
            predict_outputs(predicted, member, window, ends, tables, sources, self._clock)
        finally:
            predicted[rows] += bias

    def of_outputs(self, window: Window) -> np.ndarray:
        """Mark the rows that the model's own tables predict, and the state therefore does not."""
        return np.isin(window.source, [source.name for source in self._sources.values() if source.output])

    def _predict(
        self, window: Window, source: Source, rows: np.ndarray, state: Mapping[str, np.ndarray], time: float
    ) -> np.ndarray:
        sampler = Sampler(source, self._named, window.extra[rows], state)
        if not source.operator:
            return sampler.at_points(source.variable)
        if source.name not in self._loaded:
            self._loaded[source.name] = UsersOperator(source)
        return self._loaded[source.name].predict(state, window.take(rows), sampler, self._clock, time)
