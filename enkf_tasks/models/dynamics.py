"""A model together with its forcing and its red noise, which carries members through a cycle.

The red noise of a variable is q, a random field of unit variance that is correlated in time (Evensen 2003).
It is part of each member's state, so an analysis updates it too.
"""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from enkf_tasks.clock import MAX_CYCLES, Clock, Duration
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.random_fields import Maker
from enkf_tasks.grids.variable import noise_name
from enkf_tasks.maths import blow_up
from enkf_tasks.maths import noise as red_noise
from enkf_tasks.maths.noise import stream
from enkf_tasks.models.adapter import Adapter, Call, MemberFailure, State
from enkf_tasks.models.failures import one_by_one
from enkf_tasks.models.forcing import ForcingSupply
from enkf_tasks.models.parameters import first_values
from enkf_tasks.models.random_fields import Size, maker_of
from enkf_tasks.parallel.chunks import member_groups
from enkf_tasks.plan import EnsembleRun, Plan, RandomField
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.outputs import Tables

if TYPE_CHECKING:
    from enkf_tasks.models.increments import Increment

# For a small model, drawing the noise takes longer than the step. These keep at most 16 MB of it.
_MOST_KEPT_VALUES, _MOST_KEPT_DRAWS = 2**15, 64

WhiteNoise = Callable[[int, range, int], Iterable[State]]
"""Gives the white noise of a cycle for some members, step by step for so many steps."""


def spin_up_steps(clock: Clock, step: Duration | None, length: Duration) -> Iterator[tuple[int, int]]:
    """Return the cycles, up to 0, that a spin-up runs through, each with the step at which it enters them."""
    cycles = clock.nominal(length) / clock.nominal(clock.every)
    if cycles > MAX_CYCLES:
        raise EnkfError(
            f"ensemble.spin_up lasts {cycles:.3g} cycles, and the limit is {MAX_CYCLES:,}. Shorten it."
        )
    begin = clock.after(-length.amount, length.in_months)
    # Months differ in length, so the search starts a few days' worth of cycles late.
    slack = 3 if clock.every.in_months or not length.in_months else 3 + 4 * 86400 / clock.every.amount
    first = min(math.ceil(slack + cycles * 1e-3 - cycles), 0)
    while clock.end(first - 1) > begin + clock.tolerance:
        first -= 1
    at = np.flatnonzero(np.abs(clock.steps(first, step) - begin) <= clock.tolerance)
    if not len(at):
        raise EnkfError("ensemble.spin_up is not a whole number of model steps. Change it, or model.step.")
    return ((cycle, int(at[0]) if cycle == first else 0) for cycle in range(first, 1))


class Trajectory:
    """The states of some members through a cycle, from the first on. The model runs as this is iterated.

    It can be iterated once, so that memory does not grow with the number of steps. `peaks` (members, 2, state
    variables) holds each variable's largest magnitude at the start, and in all the model's states so far.
    `tables` has what each call so far has given for the model's `outputs`.
    """

    def __init__(
        self, first: State, later: Iterator[State], peaks: np.ndarray, tables: Sequence[Tables] = ()
    ) -> None:
        self._latest, self._later, self.peaks, self.tables = first, later, peaks, tables

    def __iter__(self) -> Iterator[State]:
        yield self._latest
        for state in self._later:
            self._latest = state
            yield state

    def finish(self) -> State:
        """Run any steps that are left, and return the state at the end of the cycle."""
        deque(self, maxlen=0)
        return self._latest


class Dynamics:
    """The model, forcing and noise of one ensemble run. Its states hold every variable, q included."""

    def __init__(self, adapter: Adapter, folder: RunFolder, plan: Plan, run: EnsembleRun) -> None:
        self.adapter, self._plan, self._is_truth = adapter, plan, run.is_truth
        self._physical = {variable.name: variable for variable in adapter.variables if not variable.is_noise}
        biases = {source.bias for source in plan.sources}
        self._for_model = [name for name in self._physical if name not in biases]
        self._state_names = [variable.name for variable in adapter.variables if variable.is_state]
        self._grids = {variable.name: variable.grid for variable in adapter.variables}
        noise, forcing, self._folder = plan.noise, plan.forcing, folder
        if plan.twin and run.is_truth:
            noise = plan.twin.noise
            forcing = tuple(each if each.noise_in_truth else replace(each, noise=None) for each in forcing)
        self._noise = [(each, self._field_maker(each)) for each in noise]
        self._sizes = {each.variable: Size.of(each, folder) for each in noise}
        self._forcing_noise = [(each.noise, self._field_maker(each.noise)) for each in forcing if each.noise]
        self._noise_cells = sum(variable.grid.size for variable in adapter.variables if variable.is_noise)
        self._given_noise: WhiteNoise | None = None
        self._drawn: dict[tuple[int, range, int], list[State]] = {}
        self._forcing = ForcingSupply(forcing, folder, plan.clock)

    def issued_from(self, cycle: int) -> "Dynamics":
        """Return the dynamics of an extended forecast from a cycle, which has the forcing known by then."""
        dynamics = copy.copy(self)
        dynamics._forcing = self._forcing.known_at(self._plan.clock.end(cycle))
        return dynamics

    def with_white_noise(self, given: WhiteNoise) -> "Dynamics":
        """Return the dynamics of a run whose white noise is given, as a calibration has updated it."""
        dynamics = copy.copy(self)
        dynamics._given_noise = given
        return dynamics

    def times(self, cycle: int) -> np.ndarray:
        """Return the times that bound the model's steps in a cycle, from its start to its end."""
        return self._plan.clock.steps(cycle, self.adapter.model.step)

    def groups(self, members: range) -> list[range]:
        """Return the groups of members that go through the model together, each small enough for memory."""
        if self.adapter.reads_files or self.adapter.model.outputs:
            return one_by_one(members)
        return member_groups(members, sum(grid.size for grid in self._grids.values()) + self._forcing.cells)

    def _field_maker(self, field: RandomField) -> Maker:
        grid = self._grids.get(field.variable) or self._grids[noise_name(field.variable)]
        return maker_of(field, grid, self._folder)

    def _streams(
        self, purpose: str, field: RandomField, cycle: int, members: range
    ) -> list[np.random.Generator]:
        seed = self._plan.truth_seed if self._is_truth else self._plan.seed
        cycle += self._plan.initial.cycles_before
        return [
            stream(seed, f"{purpose} {field.drawn_with or field.variable}", cycle, member)
            for member in members
        ]

    def _draw(self, purpose: str, field: RandomField, members: range) -> np.ndarray:
        maker = self._field_maker(field)
        return np.stack([maker.draw(each) for each in self._streams(purpose, field, 0, members)])

    def start(self, given: State, members: range, perturb: Sequence[RandomField]) -> State:
        """Return the first state: `given` perturbed, with draws of any parameters and q that it lacks."""
        state = dict(given)
        for field in perturb:
            std = Size.of(field, self._folder).at(state[field.variable])
            state[field.variable] = state[field.variable] + std * self._draw("perturb", field, members)
        for each in (each for each in self._plan.parameters if each.name not in given):
            streams = self._streams("parameter", each.scatter, 0, members)
            values = first_values(
                each, self._physical[each.name], members, streams, self._folder, self._is_truth
            )
            state[each.name] = np.where(np.isnan(state[each.like]), np.nan, values) if each.like else values
        state = {name: variable.clip(state[name]) for name, variable in self._physical.items()}
        noise = {
            v.name: np.zeros((len(members), *v.grid.shape)) for v in self.adapter.variables if v.is_noise
        }
        for field, maker in self._noise + self._forcing_noise:
            q = np.stack([maker.draw(each) for each in self._streams("initial noise", field, 0, members)])
            noise[noise_name(field.variable)] = np.where(np.isnan(state.get(field.variable, 0)), np.nan, q)
        return state | {name: given.get(name, q) for name, q in noise.items()}

    def spin_up(self, state: State, members: range, length: Duration, log: Path) -> Trajectory:
        """Return the trajectory to the start of the run, from the state `length` before it."""
        peaks = self._first_peaks(state, members)

        def steps(state: State) -> Iterator[State]:
            for cycle, first_step in spin_up_steps(self._plan.clock, self.adapter.model.step, length):
                later = self._steps(state, members, cycle, log, first_step, peaks[:, 1], [])
                yield (state := Trajectory(state, later, peaks).finish())

        return Trajectory(state, steps(state), peaks)

    def run(
        self, state: State, members: range, cycle: int, log: Path, increment: "Increment | None" = None
    ) -> Trajectory:
        """Return the members' trajectory through a cycle. Masked cells stay NaN, whatever the model does.

        With an `increment` they start from its background, and reach the analysed `state` only bit by bit.
        """
        peaks = self._first_peaks(state, members)
        state = state | increment.background if increment else state
        tables: list[Tables] = []
        later = self._steps(state, members, cycle, log, 0, peaks[:, 1], tables, increment)
        return Trajectory(state, later, peaks, tables)

    def _first_peaks(self, state: State, members: range) -> np.ndarray:
        peaks = np.zeros((len(members), 2, len(self._state_names)))
        for number, name in enumerate(self._state_names):
            peaks[:, 0, number] = blow_up.peaks(state[name])
        return peaks

    def draw_white_noise(self, cycle: int, members: range, steps: int) -> Iterator[State]:
        """Yield for each of a cycle's steps the white noise that drives each q, under the name of that q."""
        noise = self._noise + self._forcing_noise
        generators = [self._streams("noise", field, cycle, members) for field, _ in noise]
        for _ in range(steps):
            yield {
                noise_name(field.variable): np.stack([maker.draw(each) for each in streams])
                for (field, maker), streams in zip(noise, generators, strict=True)
            }

    def _white_noise(self, cycle: int, members: range, steps: int) -> Iterable[State]:
        """Return the same. The free run and each extended forecast need it again, so a little is kept."""
        key = cycle, members, steps
        if steps * len(members) * self._noise_cells > _MOST_KEPT_VALUES:
            return self.draw_white_noise(*key)
        if key not in self._drawn:
            if len(self._drawn) >= _MOST_KEPT_DRAWS:
                del self._drawn[next(iter(self._drawn))]
            self._drawn[key] = list(self.draw_white_noise(*key))
        return self._drawn[key]

    def _steps(
        self,
        state: State,
        members: range,
        cycle: int,
        log: Path,
        first_step: int,
        reached: np.ndarray,
        tables: list[Tables],
        increment: "Increment | None" = None,
    ) -> Iterator[State]:
        """Yield the state after each step, add to `tables`, and raise `reached` (members, variables)."""
        times, clock = self.times(cycle), self._plan.clock
        step = clock.nominal(self.adapter.model.step or clock.every)
        noise = self._noise + self._forcing_noise
        whites = iter((self._given_noise or self._white_noise)(cycle, members, len(times) - 1 - first_step))
        masked = {name: np.isnan(state[name]) for name in self._physical}
        check = partial(self._check_finite, masked)
        for done, (start, end) in enumerate(zip(times[first_step:-1], times[first_step + 1 :], strict=True)):
            # q moves on first, so that the one which is stored and analysed is the one that had the effect.
            state = dict(state)
            white = next(whites)
            for field, _ in noise:
                name = noise_name(field.variable)
                state[name] = red_noise.advance(state[name], white[name], red_noise.memory(step, field.time))
            call = Call(members, cycle, start, end, check=check, log=log, first=start == times[first_step])
            call = replace(call, increment=increment.of_step(done)) if increment else call
            state = state | self._call_model(state, call)
            tables += [call.tables] if call.tables else []
            if call.increment and not self.adapter.adds_increments:
                state |= {name: state[name] + share for name, share in call.increment.items()}
            # This comes before the bounds are applied, which would hide a value that has blown up.
            for number, name in enumerate(self._state_names):
                active = np.where(masked[name], np.nan, state[name])
                np.maximum(reached[:, number], blow_up.peaks(active), out=reached[:, number])
            for field, _ in self._noise:
                std = self._sizes[field.variable].at(state[field.variable])
                size = std * red_noise.amplitude(len(times) - 1, red_noise.memory(step, field.time))
                state[field.variable] = state[field.variable] + size * state[noise_name(field.variable)]
            for name, variable in self._physical.items():
                state[name] = np.where(masked[name], np.nan, variable.clip(state[name]))
            yield state

    def _call_model(self, state: State, call: Call) -> State:
        """Return the state variables and the parameters after one call of the model, with its forcing."""
        given = {name: state[name] for name in self._for_model}
        if self.adapter.reads_files:
            call = replace(
                call, write_forcing=partial(self._forcing.write, state, call.members[0], call.start, call.end)
            )
        else:
            given |= self._forcing.arrays(state, call.members, call.start, call.end)
        return {name: v for name, v in self.adapter.step(given, call).items() if name in self._physical}

    def _check_finite(self, masked: State, state: State) -> None:
        for name in self._for_model:
            variable = self._physical[name]
            bad = ~((np.abs(state[name]) <= np.finfo(variable.dtype).max) | masked[name])
            if bad.any():
                message = (
                    f"it gave NaN or overflowed in {bad.sum()} cells of '{name}'. If it is unstable, shorten"
                    " its time step, lower the noise or the inflation, or set bounds."
                )
                if masked[name].any():
                    message += " Masked cells reach the model as NaN, which must not spread to active cells."
                raise MemberFailure(message)
