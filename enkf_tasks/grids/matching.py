"""Whether two files are on one grid, and how to flip or roll the axes of one to match the other's."""

from collections.abc import Mapping

import numpy as np

from enkf_tasks.grids.grid import DEGREES, LONGITUDE, Axis, Grid, short_way

Turn = tuple[int, int]
"""The direction in which to read an axis, 1 or -1, and by how much to roll it then."""


def _same(expected: np.ndarray, found: np.ndarray, cell: float, longitudes: bool) -> bool:
    """Tell whether coordinates agree to the rounding of float32, or to a thousandth of a cell."""
    apart = found.astype(float) - expected
    if longitudes:
        apart = short_way(apart)
    near = np.abs(apart) <= 1e-3 * cell + 2e-7 * np.maximum(np.abs(expected), np.abs(found))
    return bool((near | (np.isnan(expected) & np.isnan(found))).all())


def _mesh_difference(expected: Grid, found: Grid) -> str | None:
    ours, theirs = expected.mesh, found.mesh
    assert ours and theirs
    order = [found.surface.dimensions.index(name) for name in expected.surface.dimensions]
    for name, role, one, other in zip(
        ours.names, ours.roles, (ours.x, ours.y), (theirs.x, theirs.y), strict=True
    ):
        other = other.transpose(order)
        if np.array_equal(one, other, equal_nan=True):
            continue
        # This is a tenth of the mean cell, since meshes are refined in places.
        cell = np.ptp(ours.y[ours.placed]) / np.sqrt(one.size) / 10
        if not _same(one, other, cell, role == LONGITUDE):
            return f"other values of the coordinate '{name}'"
    if ours.faces is not None and theirs.faces is not None and not np.array_equal(ours.faces, theirs.faces):
        return "other faces between its nodes"
    return None


def _kind(grid: Grid) -> str:
    if not grid.mesh:
        return "a rectilinear grid"
    words = "longitudes and latitudes" if grid.mesh.units == DEGREES else "x and y"
    return f"{words} along ({', '.join(sorted(grid.surface.dimensions))})"


def difference(expected: Grid, found: Grid) -> str | None:
    """Say how `found` differs from `expected`, or return None. The order of the dimensions does not count."""
    if dict(zip(expected.dimensions, expected.shape, strict=True)) != {a.name: a.size for a in found.axes}:
        return (
            f"dimensions {found.dimensions} of size {found.shape}, not {expected.dimensions} of"
            f" {expected.shape}"
        )
    if _kind(expected) != _kind(found):
        return f"{_kind(found)}, not {_kind(expected)}"
    others = {axis.name: axis.values for axis in found.axes}
    for axis in expected.axes:
        values = axis.values
        cell = np.abs(np.diff(values)).min() if axis.size > 1 else abs(values[0]) / 100
        if not _same(values, others[axis.name], cell, axis.role == LONGITUDE):
            return f"other values of the coordinate '{axis.name}'"
        names = [axis.labels, next(each.labels for each in found.axes if each.name == axis.name)]
        if len({tuple(each.astype(str).tolist()) for each in names if each is not None}) > 1:
            return f"other names of stations along '{axis.name}', or the same in another order"
    if (ours := expected.terrain) and (theirs := found.terrain):
        order = [found.surface.dimensions.index(name) for name in expected.surface.dimensions]
        terms = theirs.terms if theirs.form else theirs.terms.transpose(0, *(1 + i for i in order))
        same_bottom = _same(ours.bottom, theirs.bottom.transpose(order), 1.0, False)
        if not (ours.form == theirs.form and same_bottom and _same(ours.terms, terms, 1e-3, False)):
            return f"other depths of the levels along '{ours.axis}'"
    return _mesh_difference(expected, found) if expected.mesh else None


def alike(ours: np.ndarray, theirs: np.ndarray, longitudes: bool) -> bool:
    """Tell whether coordinates agree loosely: a file that goes with the state may round them or have gaps."""
    apart = short_way(theirs - ours) if longitudes else theirs - ours
    slack = 1e-3 * (np.nanmax(ours) - np.nanmin(ours)) / max(ours.shape) + 1e-6 * np.abs(ours)
    return not (np.abs(apart) > slack).any()


def turn_onto(axis: Axis, values: np.ndarray) -> Turn | None:
    """Return the turn that makes a file's coordinate the axis's own, or None. Only longitudes are rolled."""
    longitudes = axis.role == LONGITUDE
    for way in (1, -1) if len(values) == axis.size else ():
        apart = np.nan_to_num(np.abs(short_way(values[::way] - axis.values[0])), nan=np.inf)
        shift = -int(apart.argmin()) if longitudes else 0
        if alike(axis.values, np.roll(values[::way], shift), longitudes):
            return way, shift
    return None


def turned(values: np.ndarray, turns: Mapping[int, Turn]) -> np.ndarray:
    """Flip and roll an array by `turns`, whose keys are the indices of its axes."""
    for axis, (way, shift) in turns.items():
        values = np.flip(values, axis) if way < 0 else values
        values = np.roll(values, shift, axis) if shift else values
    return values
