"""The analysis: A @ X5, with inflation."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.interpolation import Stencil
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.inflation import inflate, relax
from enkf_tasks.maths.update import transform
from enkf_tasks.settings import Inflation, MemberFile
from enkf_tasks.stages.transform import Change, transform_members
from enkf_tasks.storage.atomic import read_arrays, write_json
from enkf_tasks.storage.folder import CycleFolder
from enkf_tasks.storage.weights import Weights


@dataclass(frozen=True)
class Update:
    """One cycle's weights and inflation."""

    weights: Weights
    factor: np.ndarray
    settings: Inflation

    @classmethod
    def of(cls, folder: CycleFolder) -> "Update":
        stored = read_arrays(folder.inflation)
        settings = Inflation(*(stored[name].item() for name in ("method", "value", "apply_to", "everywhere")))
        return cls(Weights.of(folder), stored["factor"], settings)

    def at(self, places: Stencil) -> Change:
        """The change to points that lie among these places."""
        D = self.weights.at(places)
        factor = 1 + ((self.factor[places.index] - 1) * places.weight).sum(axis=1)[:, None, None]

        def change(variable: Variable, A: np.ndarray) -> np.ndarray:
            # The noise renews its own variance and parameters have their own guard, so neither is inflated.
            if not variable.is_state:
                return A if D is None else variable.guarded(transform(A, D), A)
            inflating = bool((factor != 1).any())
            forecast = inflate(A, factor) if inflating and self.settings.apply_to == "forecast" else A
            analysis = forecast if D is None else transform(forecast, D)
            if self.settings.method == "relaxation":
                return relax(analysis, forecast, self.settings.value)
            return (
                inflate(analysis, factor) if inflating and self.settings.apply_to == "analysis" else analysis
            )

        return change


def update_members(
    files: Sequence[MemberFile],
    targets: Sequence[Path],
    folder: CycleFolder,
    variables: Sequence[Variable],
    threads: int,
) -> None:
    update = Update.of(folder)
    places = update.weights.places

    def prepare(grid: Grid, points: np.ndarray) -> Change:
        return update.at(places.around(grid, points))

    clipped = transform_members(files, targets, variables, places, prepare, threads)
    write_json(folder.updated, {"clipped": clipped})
