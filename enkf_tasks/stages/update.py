"""The analysis: A @ X5, with inflation."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from enkf_tasks.analysis.apply import Change, Transformation
from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.ensemble.access import Access, current_access
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.interpolation import Stencil
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.inflation import inflate, inflate_observed, observed_factor, relax
from enkf_tasks.maths.update import anomalies, deviation, increment, mix, times
from enkf_tasks.parallel.graph import Workers
from enkf_tasks.plan import Inflation, MemberFile
from enkf_tasks.store.atomic import read_arrays, write_json
from enkf_tasks.store.folder import CycleFolder
from enkf_tasks.store.weights import Weights


def _plus(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    own += other
    return own


def _increment_with_auto(A: np.ndarray, D: np.ndarray, factor: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """What A @ X5 and then `inflate_observed` add to A, in half the passes over the values."""
    deviations = anomalies(A)
    before, moved = deviation(deviations), times(deviations, D)
    deviations += moved
    deviations -= deviations.mean(axis=-1, keepdims=True)
    deviations *= observed_factor(before[..., None], deviation(deviations)[..., None], factor, chance) - 1
    return _plus(moved, deviations)


@dataclass(frozen=True)
class Update:
    """One cycle's weights and inflation. `static` has the weights on a static ensemble's anomalies."""

    weights: Weights
    static: Weights | None
    factor: np.ndarray
    chance: np.ndarray
    settings: Inflation

    @classmethod
    def of(cls, folder: CycleFolder) -> "Update":
        stored, weights = read_arrays(folder.inflation), Weights.of(folder)
        settings = Inflation(*(stored[name].item() for name in ("method", "value", "apply_to", "everywhere")))
        static = replace(weights, path=folder.static_x5) if folder.static_x5.exists() else None
        return cls(weights, static, stored["factor"], stored.get("chance", 0 * stored["factor"]), settings)

    def at(self, places: Stencil, members: int, in_place: bool = False) -> Change:
        """The change to points that lie among these places. Only `in_place` may it overwrite their values."""
        D, shared = self.weights.at(places), self.weights.shared
        D_static = self.static.at(places) if self.static else None
        factors = 1 + ((self.factor[places.index] - 1) * places.weight).sum(axis=1)[:, None, None]
        chances = (self.chance[places.index] * places.weight).sum(axis=1)[:, None, None]
        inflating = bool((factors != 1).any())
        method, plain = self.settings.method, shared is None and not self.static
        one_step = plain and method != "relaxation" and (method == "auto" or not inflating)

        def change(variable: Variable, A: np.ndarray) -> np.ndarray:
            A, static = A[..., :members], A[..., members:]
            factor, chance = factors.astype(A.dtype, copy=False), chances.astype(A.dtype, copy=False)
            if variable.is_state and one_step and D is not None:
                step = _increment_with_auto(A, D, factor, chance) if inflating else increment(A, D)
                return _plus(A, step) if in_place and not variable.transform else _plus(step, A)
            if shared is not None and not (alive := shared.any(axis=1)).all():
                # So that the lost members' placeholders do not shift the mean that inflation turns on.
                A = np.where(alive, A, A[..., alive].mean(axis=-1, keepdims=True))
            if variable.is_state and inflating and self.settings.apply_to == "forecast":
                A = inflate(A, factor)
            forecast = mix(A, shared)
            analysis = forecast if D is None else _plus(increment(A, D), forecast)
            if D_static is not None and static.size:
                analysis = _plus(increment(static, D_static), analysis)
            # The noise renews its own variance and parameters have their own guard, so neither is inflated.
            if not variable.is_state:
                analysis = analysis if D is None else variable.guarded(analysis, forecast)
            elif method == "relaxation":
                analysis = relax(analysis, forecast, self.settings.value)
            elif inflating and method == "auto":
                analysis = inflate_observed(analysis, forecast, factor, chance)
            elif inflating and self.settings.apply_to == "analysis":
                analysis = inflate(analysis, factor)
            return np.concatenate([analysis, static], axis=-1) if static.size else analysis

        return change


def _transformation(
    run: Assimilation,
    files: Sequence[MemberFile],
    targets: Sequence[Path],
    folder: CycleFolder,
    access: Access,
    complete: Collection[str],
) -> Transformation:
    update, members = Update.of(folder), sum(file.count for file in files)
    places = update.weights.places

    def prepare(grid: Grid, points: np.ndarray) -> Change:
        return update.at(places.around(grid, points), members, in_place=True)

    return Transformation(
        files, targets, run.variables, places, prepare, run.static, run.memory, access, complete
    )


def update_members(
    run: Assimilation,
    files: Sequence[MemberFile],
    targets: Sequence[Path],
    folder: CycleFolder,
    workers: Workers,
    complete: Collection[str] = (),
) -> None:
    """`complete` names the variables of which every member is known to have every cell."""
    clipped = workers.run(partial(_transformation, run, files, targets, folder, current_access(), complete))
    write_json(
        folder.updated, {"clipped": {variable.name: clipped[variable.name] for variable in run.variables}}
    )
