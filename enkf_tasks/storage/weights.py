"""One cycle's weights on disk: D = X5 - I at each place that an observation reached."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from enkf_tasks.grids.interpolation import Stencil
from enkf_tasks.grids.places import Places
from enkf_tasks.storage.atomic import read_arrays, read_npy, write_arrays, writing
from enkf_tasks.storage.folder import CycleFolder
from enkf_tasks.storage.layout import pack_places, unpack_places


@contextmanager
def new_matrices(
    path: Path, shape: tuple[int, int, int], dtype: str
) -> Iterator[Callable[[int, np.ndarray], None]]:
    """Yields a function that stores matrices from a given row on. Threads may call it at once."""
    with writing(path) as partial, partial.open("wb", buffering=0) as file:
        header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        start = file.tell()

        def store(row: int, matrices: np.ndarray) -> None:
            data = memoryview(np.ascontiguousarray(matrices, dtype).tobytes())
            offset = start + row * shape[1] * shape[2] * np.dtype(dtype).itemsize
            while data:
                written = os.pwrite(file.fileno(), data, offset)
                data, offset = data[written:], offset + written

        yield store


@dataclass(frozen=True)
class Weights:
    """Row i of the file at `path` belongs to place `reached[i]`. D is zero at every other place.

    X5 is D plus what all places have `shared`: a rotation, or the replacement of lost members. None is I.
    """

    path: Path
    places: Places
    reached: np.ndarray
    shared: np.ndarray | None = None

    @classmethod
    def of(cls, cycle: CycleFolder) -> "Weights":
        arrays = read_arrays(cycle.weights, "place/")
        return cls(cycle.x5, unpack_places(arrays), arrays["reached"], arrays.get("shared"))

    def describe(
        self, cycle: CycleFolder, by_place: Mapping[str, np.ndarray], others: Mapping[str, np.ndarray]
    ) -> None:
        """Write all but the matrices, as `of` reads it, along with more arrays."""
        own = pack_places(self.places) | {"reached": self.reached, **by_place}
        own |= {} if self.shared is None else {"shared": self.shared}
        write_arrays(cycle.weights, {**others} | {f"place/{name}": values for name, values in own.items()})

    def rows(self, rows: np.ndarray | slice) -> np.ndarray:
        # Mapped anew for each call, so that pages already read do not stay in this process's memory.
        return np.array(read_npy(self.path)[rows], dtype=float)

    def x5(self, rows: np.ndarray | slice) -> np.ndarray:
        D = self.rows(rows)
        return D + (np.eye(D.shape[-1]) if self.shared is None else self.shared)

    def at(self, places: Stencil) -> np.ndarray | None:
        """D (n, N, N), interpolated to n points; None where it is zero at all of them."""
        if not len(self.reached):
            return None
        row = np.minimum(np.searchsorted(self.reached, places.index), len(self.reached) - 1)
        used = (self.reached[row] == places.index) & (places.weight > 0)
        if not used.any():
            return None
        if len(row) == 1:
            return np.tensordot(places.weight[used], self.rows(row[used]), 1)[None]
        from scipy.sparse import csr_array

        rows, column = np.unique(row[used], return_inverse=True)
        matrices = self.rows(rows)
        interpolation = csr_array((places.weight[used], (np.nonzero(used)[0], column)), (len(row), len(rows)))
        return (interpolation @ matrices.reshape(len(rows), -1)).reshape(len(row), *matrices.shape[1:])
