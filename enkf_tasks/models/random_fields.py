"""A planned random field as a job uses it: the maker of its patterns of unit variance, and its size."""

from dataclasses import dataclass

import numpy as np

from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.random_fields import ArchiveMaker, FieldMaker, Maker, SumMaker
from enkf_tasks.plan import RandomField
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.random_fields import read_rows


def maker_of(field: RandomField, grid: Grid, folder: RunFolder) -> Maker:
    """Return what draws a field's patterns, which have unit variance."""
    if field.drawn_with:
        return ArchiveMaker(read_rows(folder, field.stored)[1:])
    if field.scales:
        return SumMaker(grid, field.scales)
    return FieldMaker(grid, field.length, field.vertical_length)


@dataclass(frozen=True)
class Size:
    """A standard deviation: `std` for each cell or for all, or the fraction `relative` of a value if more."""

    std: float | np.ndarray
    relative: float

    @classmethod
    def of(cls, field: RandomField, folder: RunFolder) -> "Size":
        return cls(read_rows(folder, field.stored)[0] if field.stored else field.std, field.relative)

    def at(self, values: np.ndarray) -> float | np.ndarray:
        """Return the standard deviation of the perturbation of these values."""
        return np.maximum(self.relative * np.abs(values), self.std) if self.relative else self.std
