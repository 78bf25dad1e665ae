"""One cycle's weights on disk: D = X5 - I at each place that an observation reached."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from enkf_tasks.grids.interpolation import Stencil
from enkf_tasks.grids.places import Places
from enkf_tasks.maths.packing import parts, unpack
from enkf_tasks.maths.update import SmootherStep
from enkf_tasks.store.atomic import write_arrays, writing
from enkf_tasks.store.folder import CycleFolder
from enkf_tasks.store.groups import Group, Kind, group_number, pack_groups, unpack_groups
from enkf_tasks.store.reading import read_arrays, read_npy
from enkf_tasks.store.variables import pack_places, unpack_places


@contextmanager
def new_matrices(
    path: Path, shape: tuple[int, ...], dtype: str, durable: bool
) -> Iterator[Callable[[int, np.ndarray], None]]:
    """Create an .npy file, and yield a function that stores matrices in it from a given row on.

    Several threads may call that function at once.
    """
    with writing(path, durable) as partial, partial.open("wb", buffering=0) as file:
        header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        start = file.tell()

        def store(row: int, matrices: np.ndarray) -> None:
            data = np.ascontiguousarray(matrices, dtype).reshape(-1).view("u1").data
            offset = start + row * math.prod(shape[1:]) * np.dtype(dtype).itemsize
            while data:
                written = os.pwrite(file.fileno(), data, offset)
                data, offset = data[written:], offset + written

        yield store


@dataclass(frozen=True)
class Weights:
    """One cycle's weights, which are read from the file at `path` as they are needed.

    Row i of the file holds D for the place `reached[i]`, and D is zero at every other place. X5 is D plus the
    matrix `shared`, which is the same at all places. It holds a rotation or the replacement of failed
    members, and None stands for the identity. A file with two axes instead of three holds its matrices
    packed, as docs/results.md describes.

    If the variables fall into `groups`, each group has the places to itself, and `reached` counts on from one
    group's places to the next. The methods that interpolate then serve the `group` that `of_variable` chose.
    """

    path: Path
    places: Places
    reached: np.ndarray
    shared: np.ndarray | None = None
    groups: tuple[Group, ...] = ()
    group: int = 0

    @classmethod
    def of(cls, cycle: CycleFolder) -> "Weights":
        """Open the weights that are stored for a cycle."""
        arrays = read_arrays(cycle.statuses_and_places, "place/")
        return cls(
            cycle.x5, unpack_places(arrays), arrays["reached"], arrays.get("shared"), unpack_groups(arrays)
        )

    def of_group(self, number: int) -> "Weights":
        return replace(self, group=number, shared=self.groups[number].shared) if self.groups else self

    def of_variable(self, name: str) -> "Weights":
        return self.of_group(group_number(self.groups, name))

    @property
    def kind(self) -> Kind:
        return self.groups[self.group].kind if self.groups else Kind.AT_PLACES

    @property
    def changes_nothing(self) -> bool:
        """Whether the group's variables must stay exactly as they are."""
        return self.kind == Kind.HELD and self.shared is None

    @property
    def first_place(self) -> int:
        """The number that the group's first place has in `reached`."""
        return self.group * len(self.places.needed)

    @property
    def all_places(self) -> int:
        """The number of places in all groups together."""
        return max(len(self.groups), 1) * len(self.places.needed)

    def write(
        self, cycle: CycleFolder, by_place: Mapping[str, np.ndarray], others: Mapping[str, np.ndarray]
    ) -> None:
        """Write the cycle's `statuses_and_places`, which is all that `of` reads apart from the matrices.

        The arrays `by_place` are stored with the places, and the `others` under their own names.
        """
        own = pack_places(self.places) | {"reached": self.reached, **by_place} | pack_groups(self.groups)
        if self.shared is not None:
            own["shared"] = self.shared
        write_arrays(
            cycle.statuses_and_places,
            {**others} | {f"place/{name}": values for name, values in own.items()},
            cycle.durable,
        )

    def _stored(self, rows: np.ndarray | slice) -> np.ndarray:
        # The file is mapped anew for each call, so that pages already read do not stay in memory.
        stored = np.asarray(read_npy(self.path))
        if isinstance(rows, slice):
            return stored[rows]
        consecutive = len(rows) > 1 and rows[-1] - rows[0] == len(rows) - 1 and (np.diff(rows) == 1).all()
        return stored[rows[0] : rows[-1] + 1] if consecutive else stored[rows]

    def rows(self, rows: np.ndarray | slice, dtype: DTypeLike | None = float) -> np.ndarray:
        """Return D (n, N, N) for some rows of the file. With no `dtype`, it is as precise as it is stored."""
        stored = self._stored(rows)
        return np.array(stored, dtype) if stored.ndim == 3 else unpack(np.asarray(stored, dtype))

    def x5(self, rows: np.ndarray | slice, dtype: DTypeLike | None = float) -> np.ndarray:
        """Return X5 (n, N, N) for some rows of the file."""
        X5 = self.rows(rows, dtype)
        if self.shared is None:
            np.einsum("...ii->...i", X5)[...] += 1
        else:
            X5 += self.shared.astype(X5.dtype, copy=False)
        return X5

    def at(self, places: Stencil) -> np.ndarray | None:
        """Return D (n, N, N) interpolated to n points, in its stored precision, or None if it is all zero."""
        found = self._interpolated(places)
        return None if found is None else _unpacked(found)

    def step_at(self, places: Stencil) -> SmootherStep:
        """Return D as `at` does, but a packed D as its two parts, with which the smoother is faster."""
        found = self._interpolated(places)
        return found if found is None or found.ndim == 3 else parts(found)

    def _interpolated(self, places: Stencil) -> np.ndarray | None:
        if not len(self.reached):
            return None
        point, corner = np.nonzero(places.weight > 0)
        place, count = self.first_place + places.index[point, corner], len(places.index)
        row = np.minimum(np.searchsorted(self.reached, place), len(self.reached) - 1)
        if not (used := self.reached[row] == place).all():
            point, corner, row = point[used], corner[used], row[used]
        if not len(row):
            return None
        weight = places.weight[point, corner]
        if len(row) == count and (weight == 1).all():
            return self._stored(row)
        if count == 1:
            stored = self._stored(row)
            return np.tensordot(weight.astype(stored.dtype), stored, 1)[None]
        from scipy.sparse import csr_array

        rows, column = np.unique(row, return_inverse=True)
        stored = self._stored(rows)
        # Unpacking costs more than interpolating, so it is done on the side that has fewer matrices.
        stored = _unpacked(stored) if 2 * len(rows) < count else stored
        interpolation = csr_array((weight.astype(stored.dtype), (point, column)), (count, len(rows)))
        return (interpolation @ stored.reshape(len(rows), -1)).reshape(count, *stored.shape[1:])


def _unpacked(matrices: np.ndarray) -> np.ndarray:
    return matrices if matrices.ndim == 3 else unpack(matrices)
