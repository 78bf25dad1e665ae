"""The model with its forcing and its red noise: what carries members through a cycle."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from enkf_tasks.clock import Clock, Duration
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.random_fields import FieldMaker
from enkf_tasks.grids.variable import Variable, noise_name
from enkf_tasks.maths import noise as red_noise
from enkf_tasks.maths.noise import stream
from enkf_tasks.models.adapter import Adapter, Call, MemberFailure, State
from enkf_tasks.models.forcing import ForcingSupply
from enkf_tasks.models.parameters import first_values
from enkf_tasks.plan import Plan, RandomField
from enkf_tasks.store.folder import RunFolder


def spin_up_steps(clock: Clock, step: Duration | None, length: Duration) -> Iterator[tuple[int, int]]:
    """The cycles up to 0 that a spin-up runs through, each with the step at which it begins."""
    begin = clock.after(-length.amount, length.in_months)
    first = 0
    while clock.end(first - 1) > begin + clock.tolerance:
        first -= 1
    at = np.flatnonzero(np.abs(clock.steps(first, step) - begin) <= clock.tolerance)
    if not len(at):
        raise EnkfError("ensemble.spin_up is not a whole number of model steps. Change it, or model.step.")
    return ((cycle, int(at[0]) if cycle == first else 0) for cycle in range(first, 1))


class Dynamics:
    """A state here holds each variable of `variables`, the noise q among them, member first."""

    def __init__(
        self, model: Adapter, folder: RunFolder, plan: Plan, variables: Sequence[Variable], of_truth: bool
    ) -> None:
        assert plan.model
        self.model, self.variables, self.clock, self.seed = model, variables, plan.clock, plan.seed
        self.step, self._parameters, self._of_truth = plan.model.step, plan.parameters, of_truth
        self.folder, self.cycles_before = folder, plan.initial.cycles_before
        self.allowed = 0 if of_truth else plan.failures.allowed
        noise = plan.twin.noise if plan.twin and of_truth else plan.noise
        self._physical = {variable.name: variable for variable in variables if not variable.is_noise}
        self._grids = {variable.name: variable.grid for variable in variables}
        self._noise = [(each, self.field_maker(each)) for each in noise]
        forcing = [f if f.noise_in_truth or not of_truth else replace(f, noise=None) for f in plan.forcing]
        self._forcing_noise = [(f.noise, self.field_maker(f.noise)) for f in forcing if f.noise]
        self._supply = ForcingSupply(forcing, folder, plan.clock.tolerance)

    @property
    def cells(self) -> int:
        """How many values of each member are in memory during a step."""
        return sum(grid.size for grid in self._grids.values()) + self._supply.cells

    def field_maker(self, field: RandomField) -> FieldMaker:
        grid = self._grids.get(field.variable) or self._grids[noise_name(field.variable)]
        return FieldMaker(grid, field.length, field.vertical_length)

    def streams(
        self, purpose: str, field: RandomField, cycle: int, members: range
    ) -> list[np.random.Generator]:
        cycle += self.cycles_before
        return [stream(self.seed, f"{purpose} {field.variable}", cycle, member) for member in members]

    def _draw(self, purpose: str, field: RandomField, members: range) -> np.ndarray:
        maker = self.field_maker(field)
        return np.stack([maker.draw(each) for each in self.streams(purpose, field, 0, members)])

    def start(self, given: State, members: range, perturb: Sequence[RandomField]) -> State:
        """The state variables perturbed. Parameters and q, at unit variance, are drawn unless `given`."""
        state = dict(given)
        for field in perturb:
            state[field.variable] = state[field.variable] + field.std * self._draw("perturb", field, members)
        for each in (each for each in self._parameters if each.name not in given):
            draws = self._draw("parameter", each.scatter, members)
            values = first_values(each, self._physical[each.name], draws, self._of_truth)
            state[each.name] = np.where(np.isnan(state[each.like]), np.nan, values) if each.like else values
        state = {name: variable.clip(state[name]) for name, variable in self._physical.items()}
        noise = {v.name: np.zeros((len(members), *v.grid.shape)) for v in self.variables if v.is_noise}
        for field, maker in self._noise + self._forcing_noise:
            q = np.stack([maker.draw(each) for each in self.streams("initial noise", field, 0, members)])
            noise[noise_name(field.variable)] = np.where(np.isnan(state.get(field.variable, 0)), np.nan, q)
        return state | {name: given.get(name, q) for name, q in noise.items()}

    def _advance(self, state: State, call: Call) -> State:
        """The state variables and the parameters after one call of the model."""
        given = {name: state[name] for name in self._physical}
        if self.model.reads_files:
            call = replace(call, write_forcing=partial(self._supply.write, state, call.start, call.end))
        else:
            given |= self._supply.arrays(state, len(call.members), call.start, call.end)
        return {name: v for name, v in self.model.step(given, call).items() if name in self._physical}

    def run(
        self, state: State, members: range, cycle: int, log: Path, first_step: int = 0
    ) -> Iterator[State]:
        """The state after each step of a cycle. Land stays NaN, whatever the model does there."""
        times = self.clock.steps(cycle, self.step)
        step = self.clock.nominal(self.step or self.clock.every)
        noise = self._noise + self._forcing_noise
        generators = [self.streams("noise", field, cycle, members) for field, _ in noise]
        land = {name: np.isnan(state[name]) for name in self._physical}
        check = partial(self._check_finite, land)
        for start, end in zip(times[first_step:-1], times[first_step + 1 :], strict=True):
            # q moves on first, so that the one which is stored and analysed is the one that had the effect.
            state = dict(state)
            for (field, maker), streams in zip(noise, generators, strict=True):
                name, w = noise_name(field.variable), np.stack([maker.draw(each) for each in streams])
                state[name] = red_noise.advance(state[name], w, red_noise.memory(step, field.time))
            call = Call(members, cycle, start, end, check=check, log=log, first=start == times[first_step])
            state = state | self._advance(state, call)
            for field, _ in self._noise:
                size = field.std * red_noise.amplitude(len(times) - 1, red_noise.memory(step, field.time))
                state[field.variable] = state[field.variable] + size * state[noise_name(field.variable)]
            for name, variable in self._physical.items():
                state[name] = np.where(land[name], np.nan, variable.clip(state[name]))
            yield state

    def _check_finite(self, land: State, state: State) -> None:
        for name, variable in self._physical.items():
            bad = ~((np.abs(state[name]) <= np.finfo(variable.dtype).max) | land[name])
            if bad.any():
                leak = (
                    " Land reaches the model as NaN, and must not leak into wet cells."
                    * land[name].any().item()
                )
                raise MemberFailure(
                    f"it gave NaN or overflowed in {bad.sum()} cells of '{name}'. If it is unstable, shorten"
                    f" its time step, lower the noise or the inflation, or set bounds.{leak}"
                )
