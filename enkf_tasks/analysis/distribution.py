"""Statistics of the members in each cell: their quantiles, and the probability of exceeding a threshold."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np

from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.ensemble.templates import new_file
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.scores import quantile
from enkf_tasks.maths.update import spread
from enkf_tasks.parallel.chunks import cell_blocks
from enkf_tasks.plan import Product
from enkf_tasks.store.folder import EnsembleFolder

PREFIX = "statistics_"
USUAL_QUANTILES = (0.05, 0.5, 0.95)


@dataclass(frozen=True)
class Statistic:
    """One number of the members' distribution. `level` is a quantile's probability, or a threshold."""

    kind: Literal["mean", "spread", "quantile", "above"]
    level: float = 0.0

    @property
    def suffix(self) -> str:
        """The end of its name in a file, such as q05, q97p5 or above_minus2."""
        words = {"quantile": f"q{100 * self.level:02.10g}", "above": f"above_{self.level:.15g}"}
        return words.get(self.kind, self.kind).replace(".", "p").replace("-", "minus").replace("+", "")

    def of(self, A: np.ndarray) -> np.ndarray:
        """Return it for members that are sorted along the last axis. It is NaN in masked cells."""
        if self.kind == "quantile":
            return quantile(A, self.level)
        if self.kind == "above":
            return np.where(np.isnan(A[..., -1]), np.nan, (self.level < A).mean(axis=-1))
        return A.mean(axis=-1) if self.kind == "mean" else spread(A)


Wanted = tuple[tuple[Variable, tuple[Statistic, ...]], ...]
"""Variables, each with its statistics."""


def _asked(product: Product, variable: Variable, quantiles: Sequence[float]) -> tuple[Statistic, ...]:
    above = (Statistic("above", level) for level in product.thresholds.get(variable.name, ()))
    return (*(Statistic("quantile", level) for level in quantiles), *above)


def of_estimates(product: Product, variables: Sequence[Variable]) -> Wanted:
    """Return what estimates.nc holds besides the means and the spreads, which may be nothing."""
    asked = ((v, _asked(product, v, product.quantiles)) for v in variables if not v.is_noise)
    return tuple(pair for pair in asked if pair[1])


def of_forecasts(product: Product, variables: Sequence[Variable]) -> Wanted:
    """Return what forecasts.nc holds."""
    moments, quantiles = (Statistic("mean"), Statistic("spread")), product.quantiles or USUAL_QUANTILES
    return tuple((v, moments + _asked(product, v, quantiles)) for v in variables if v.is_state)


@lru_cache(maxsize=64)
def stored_as(wanted: Wanted) -> tuple[tuple[Variable, ...], str]:
    """Return a variable for each statistic, and the name of the file, which changes with what it holds."""
    each = tuple(replace(v, name=f"{v.name}_{s.suffix}", attributes={}) for v, own in wanted for s in own)
    return each, f"{PREFIX}{zlib.crc32(' '.join(v.name for v in each).encode()):08x}.nc"


def write_statistics(folder: EnsembleFolder, wanted: Wanted, alive: np.ndarray) -> Path:
    """Store the statistics of the members that are `alive`, beside their files, and return the path.

    `alive` is (members,), or (members, leads) if the leads are the variables' first axis.
    """
    variables, name = stored_as(wanted)
    with (
        Ensemble(folder.files(len(alive))) as ensemble,
        new_file(folder.path / name, variables, durable=folder.durable) as stored,
    ):
        for variable, statistics in wanted:
            blocks = cell_blocks(variable.grid, len(alive))
            if alive.ndim > 1 and not alive.all():
                blocks = [(slice(j, j + 1), *b[1:]) for b in blocks for j in range(b[0].start, b[0].stop)]
            for block in blocks:
                counted = alive[:, block[0].start] if alive.ndim > 1 else alive
                A = np.sort(np.moveaxis(ensemble.read(variable, block)[counted], 0, -1), axis=-1)
                for each in statistics:
                    stored[f"{variable.name}_{each.suffix}"][block or ...] = each.of(A)
    return folder.path / name


def store_distribution(
    folder: EnsembleFolder, product: Product, variables: Sequence[Variable], members: int
) -> None:
    """Store the quantiles and probabilities of one stage of a cycle, if the product asks for any."""
    if wanted := of_estimates(product, variables):
        write_statistics(folder, wanted, ~np.isin(np.arange(1, members + 1), folder.failed()))
