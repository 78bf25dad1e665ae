"""What the formats of plain arrays share: the shapes, order and coordinates that the config describes."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import numpy as np

from enkf_tasks.ensemble.header import RawVariable
from enkf_tasks.ensemble.interface import WholeFileFormat
from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import FileFormat, PlainArray


def coordinates_of(described: FileFormat) -> dict[str, RawVariable]:
    """Return the coordinates that a description gives its dimensions."""
    variables = {}
    for each in described.dimensions:
        if each.values or each.step:
            coordinate = each.values or each.first + each.step * np.arange(each.size)
            variables[each.name] = RawVariable(np.array(coordinate, float), [each.name])
    return variables


class PlainArrays(WholeFileFormat):
    """Arrays that follow each other in a file, as `described`."""

    suffix: str
    """The ending of a file that is made anew."""

    def __init__(self, described: FileFormat) -> None:
        self.described = described
        self.sizes = {dimension.name: dimension.size for dimension in described.dimensions}
        self.order: Literal["C", "F"] = "F" if described.order == "F" else "C"

    def recognises(self, path: Path) -> bool:
        return False

    @abstractmethod
    def read_arrays(self, path: str) -> dict[str, np.ndarray]:
        """Return each array in its shape, and raise unless the whole file is as described."""

    @abstractmethod
    def create(self, path: Path, values: np.ndarray) -> None:
        """Make a file that holds one array and nothing else."""

    def load(self, path: str) -> dict[str, RawVariable]:
        found, variables = self.read_arrays(path), {}
        missing = {"missing_value": np.array(self.described.missing)} if self.described.missing else {}
        for array in self.described.arrays:
            values = found[array.name]
            dimensions = array.dimensions or (None if values.ndim else ())
            variables[array.name] = RawVariable(
                values, dimensions, {} if array.name in self.sizes else missing
            )
        return variables | coordinates_of(self.described)

    def shape(self, array: PlainArray) -> tuple[int, ...]:
        return tuple(self.sizes[name] for name in array.dimensions)

    def slowest_first(self, array: PlainArray) -> tuple[str, ...]:
        return array.dimensions[::-1] if self.order == "F" else array.dimensions

    def parts(self, array: PlainArray) -> tuple[int, int]:
        """Return in how many parts the file holds an array, each with a header, and the size of one."""
        names = self.slowest_first(array)
        cut = names.index(array.per) + 1 if array.per else 0
        count, size = (math.prod(self.sizes[name] for name in each) for each in (names[:cut], names[cut:]))
        return count, size

    def shaped(self, array: PlainArray, flat: np.ndarray) -> np.ndarray:
        """Give an array's numbers, which are in the file's order, their shape."""
        return flat.reshape(self.shape(array), order=self.order)

    def flat(self, values: np.ndarray) -> np.ndarray:
        """Return an array's numbers in the file's order."""
        return np.ravel(values, self.order)

    def changed_arrays(self, changed: Mapping[str, np.ndarray]) -> list[PlainArray]:
        return [array for array in self.described.arrays if array.name in changed]

    def label(self, array: PlainArray) -> str:
        """Return an array's name with its sizes, for a message."""
        sizes = ", ".join(f"{name} {self.sizes[name]}" for name in array.dimensions)
        return f"'{array.name}' ({sizes or 'one number'})"

    def mismatch(self, path: str, problem: str, keys: str) -> EnkfError:
        """Return the error for a file that is not as described. `keys` are those that may be at fault."""
        return EnkfError(
            f"{path} is not as {self.described.key} describes it: {problem}. Check that the file is whole,"
            f" and check {keys}."
        )
