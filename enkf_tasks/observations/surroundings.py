"""The cells around a source's observations on the grid of every variable that it reads.

Finding them can take scipy, so they are found once and kept in `Window.extra`. Dry cells are among them, and
are passed over when values are read.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from enkf_tasks.grids.grid import Grid

# Wet cells with less weight than this in all are too far off to stand for a place.
_LEAST_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Corners:
    """Flat `index` and `weight`, both (m, corners). A row outside the grid has no weight."""

    index: np.ndarray
    weight: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Corners":
        return Corners(self.index[rows], self.weight[rows])

    @property
    def any_weight(self) -> np.ndarray:
        return self.weight.sum(axis=1) > _LEAST_WEIGHT

    def equals(self, other: "Corners") -> bool:
        return np.array_equal(self.index, other.index) and np.array_equal(self.weight, other.weight)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(members, m, corners, ...) averaged over its wet corners; NaN where there are none.

        Corner by corner, so that the rounding does not depend on the number of members.
        """
        total, share = np.zeros((2, *values.shape[:2], *values.shape[3:]))
        for corner in range(self.weight.shape[1]):
            here = values[:, :, corner]
            weight = self.weight[:, corner].reshape(-1, *[1] * (here.ndim - 2)) * np.isfinite(here)
            total += np.where(weight > 0, here, 0) * weight
            share += weight
        return total / np.where(share > _LEAST_WEIGHT, share, np.nan)


@dataclass(frozen=True)
class Surroundings:
    """The `columns` around each observation, and the `cells`; None where its coordinates do not say.

    In layers, `cells` are those of the columns that reach the observation's depth.
    """

    columns: Corners | None
    cells: Corners | None


def whole_columns(values: np.ndarray, grid: Grid, index: np.ndarray) -> np.ndarray:
    """From (members, *grid), the columns with this `index`, as (members, *index.shape, *levels)."""
    if not grid.horizontal:
        return values[:, None][:, index]
    by_column = values.transpose(0, *(1 + axis for axis in (*grid.horizontal, *grid.levels)))
    key: tuple[slice | np.ndarray, ...] = (slice(None), *np.unravel_index(index, grid.surface.shape))
    return by_column[key]


def pack(depth: np.ndarray, found: Sequence[Surroundings]) -> np.ndarray:
    """One row of numbers per observation: its depth, then each set of corners after a heading.

    The heading is the number of corners; 0 for no set; or -n for the same as the n-th set that was stored,
    since most variables share their grid.
    """
    parts, stored = [depth[:, None]], list[Corners]()
    for corners in (each for around in found for each in (around.columns, around.cells)):
        same = [n for n, earlier in enumerate(stored, start=1) if corners and corners.equals(earlier)]
        if corners is None or same:
            parts.append(np.full((len(depth), 1), -same[0] if same else 0))
        else:
            parts += [np.full((len(depth), 1), corners.index.shape[1]), corners.index, corners.weight]
            stored.append(corners)
    return np.concatenate(parts, axis=1, dtype=float)


def unpack(extra: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, dict[str, Surroundings]]:
    """The inverse of `pack`, for one or more of its rows. Sets that were equal are one object."""
    sets, stored, at = list[Corners | None](), list[Corners](), 1
    for _ in range(2 * len(names)):
        count, at = int(extra[0, at]), at + 1
        if count > 0:
            index, weight = extra[:, at : at + count], extra[:, at + count : at + 2 * count]
            stored.append(Corners(index.astype(np.intp), weight))
            at += 2 * count
        sets.append(stored[-1] if count > 0 else stored[-count - 1] if count else None)
    return extra[:, 0], {name: Surroundings(*sets[2 * n : 2 * n + 2]) for n, name in enumerate(names)}
