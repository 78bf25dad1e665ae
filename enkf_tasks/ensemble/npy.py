"""NumPy's .npy files, which state the shape and the type of their array themselves."""

import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np
from numpy.lib import format as numpy_format

from enkf_tasks.ensemble.plain import PlainArrays
from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import PlainArray

_Stored = tuple[PlainArray, tuple[int, ...], np.dtype, Literal["C", "F"]]


def is_npy(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(numpy_format.MAGIC_PREFIX)) == numpy_format.MAGIC_PREFIX


class Npy(PlainArrays):
    """One array, or several that were saved to the same open file."""

    name = "a .npy file"
    suffix = ".npy"

    def _check_shape(self, array: PlainArray, shape: tuple[int, ...], path: str) -> None:
        names = array.dimensions
        if names and (
            len(names) != len(shape)
            or any(self.sizes.get(name, size) != size for name, size in zip(names, shape, strict=True))
        ):
            wanted = ", ".join(f"{name} {self.sizes.get(name, 'of any size')}" for name in names)
            raise self.mismatch(path, f"'{array.name}' has the shape {shape}, not ({wanted})", "`dimensions`")

    def _stored(self, file: BinaryIO, path: str) -> Iterator[_Stored]:
        """Yield each array with its shape, type and order, while the file stands at its first number."""
        size = os.fstat(file.fileno()).st_size
        for array in self.described.arrays:
            if file.tell() == size:
                raise self.mismatch(path, f"it ends before '{array.name}'", "`arrays`")
            is_first_version = numpy_format.read_magic(file) == (1, 0)
            read = (
                numpy_format.read_array_header_1_0 if is_first_version else numpy_format.read_array_header_2_0
            )
            shape, is_fortran, dtype = read(file)
            if dtype.kind not in "iuf":
                raise EnkfError(
                    f"{path} holds the type {dtype}, and not plain real numbers. Give the functions `read`"
                    f" and `write` in {self.described.key}."
                )
            self._check_shape(array, shape, path)
            if (end := file.tell() + math.prod(shape) * dtype.itemsize) > size:
                raise EnkfError(f"{path} is truncated: it is shorter than its header says. Copy it again.")
            yield array, shape, dtype, "F" if is_fortran else "C"
            file.seek(end)
        if file.tell() < size:
            raise self.mismatch(path, f"{size - file.tell():,} bytes follow '{array.name}'", "`arrays`")

    def read_arrays(self, path: str) -> dict[str, np.ndarray]:
        with open(path, "rb") as file:
            return {
                array.name: np.fromfile(file, dtype, math.prod(shape))
                .astype(dtype.newbyteorder("="), copy=False)
                .reshape(shape, order=order)
                for array, shape, dtype, order in self._stored(file, path)
            }

    def save(self, path: str, changed: Mapping[str, np.ndarray]) -> None:
        with open(path, "r+b") as file:
            for array, _, dtype, order in self._stored(file, path):
                if array.name in changed:
                    file.write(changed[array.name].astype(dtype).tobytes(order))

    def create(self, path: Path, values: np.ndarray) -> None:
        with path.open("wb") as file:
            np.save(file, np.ascontiguousarray(values))
