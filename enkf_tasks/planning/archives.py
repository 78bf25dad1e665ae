"""Reading an `archive` of past errors or states, from which a random field takes its patterns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import netCDF4
import numpy as np

from enkf_tasks.ensemble.netcdf import is_netcdf, open_input, walk
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.metadata import describe, names_time
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models.parameters import laid_out
from enkf_tasks.planning.field_values import factor_to_units
from enkf_tasks.planning.members import MEMBER_NAMES


@dataclass(frozen=True)
class Archive:
    """The records of `name` in some files, on the grid of a `variable`. They are read one at a time."""

    key: str
    paths: Sequence[Path]
    name: str
    variable: Variable
    active: np.ndarray
    notes: list[str]

    def _record_axis(self, dataset: netCDF4.Dataset, path: Path) -> int | None:
        """Return the axis along which a file holds several records, and raise unless they fit the grid."""
        numeric = [name for name, each in walk(dataset) if np.issubdtype(each.dtype, np.number)]
        if self.name not in numeric:
            raise EnkfError(
                f"{self.key}: {path} has no variable '{self.name}'. {suggest(self.name, numeric)} Name it as"
                " {files: FILES, variable: NAME}."
            )
        stored = dataset[self.name]
        found, wanted = (
            {name: size for name, size in zip(each.dimensions, each.shape, strict=True) if size != 1}
            for each in (stored, self.variable.grid)
        )
        others = [name for name in found if name not in self.variable.grid.dimensions]
        if others[1:] or {name: found[name] for name in found if name not in others} != wanted:
            raise EnkfError(
                f"{self.key}: '{self.name}' in {path} has the dimensions {found}. Give it {wanted}, and"
                " at most one more for the records."
            )
        for name in others:
            said = describe(dataset[name]) if name in dataset.variables else {}
            note = f"{self.key}: the records of the archive are taken to lie along '{name}'."
            if not (names_time(name, said) or re.fullmatch(MEMBER_NAMES, name.lower()) or note in self.notes):
                self.notes.append(note)
        return stored.dimensions.index(others[0]) if others else None

    def _records(self) -> Iterator[np.ndarray]:
        """Yield each record in the variable's units, with 0 in the masked cells."""
        for path in self.paths:
            if not is_netcdf(path):
                raise EnkfError(f"{self.key}: {path} is not a NetCDF file. Convert it, or leave it out.")
            with open_input(str(path)) as dataset:
                axis, stored = self._record_axis(dataset, path), dataset[self.name]
                factor = factor_to_units(stored, self.variable, self.key)
                for number in range(1 if axis is None else stored.shape[axis]):
                    part = ... if axis is None else (*[slice(None)] * axis, slice(number, number + 1))
                    try:
                        values = laid_out(dataset, stored, self.variable.grid, part)
                    except EnkfError as error:
                        raise EnkfError(f"{self.key}: {error}") from None
                    if lacking := int((self.active & ~np.isfinite(values)).sum()):
                        raise EnkfError(
                            f"{self.key}: record {number + 1} of '{self.name}' in {path} has no value in"
                            f" {lacking} of the active cells. Fill them, or leave the record out."
                        )
                    yield np.where(self.active, factor[0] * values.astype(float) + factor[1], 0.0)

    @cached_property
    def moments(self) -> tuple[int, np.ndarray, np.ndarray]:
        """The number of records, and their mean and standard deviation, by Welford's method."""
        count, mean, squares = 0, np.zeros(self.variable.grid.shape), np.zeros(self.variable.grid.shape)
        for count, values in enumerate(self._records(), start=1):
            change = values - mean
            mean = mean + change / count
            squares = squares + change * (values - mean)
        if not squares.any():
            raise EnkfError(
                f"{self.key}: '{self.name}' does not vary among the archive's {count} records, so it has no"
                " patterns. Give a longer archive."
            )
        return count, mean, np.asarray(np.sqrt(squares / (count - 1)))

    def patterns(self) -> Iterator[np.ndarray]:
        """Yield the anomalies, scaled so that their squares sum to 1 in each cell that varies at all."""
        count, mean, std = self.moments
        scale = np.where(std > 0, std, np.inf) * np.sqrt(count - 1)
        for values in self._records():
            yield np.asarray((values - mean) / scale)
