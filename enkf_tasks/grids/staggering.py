"""The positions of staggered points, for a file that gives only those of other points of the same grid."""

import re
from collections.abc import Sequence

import numpy as np

from enkf_tasks.grids.grid import DEGREES, LATITUDE, LONGITUDE, Mesh, lon_lat
from enkf_tasks.grids.metadata import Catalogue, FileVariable, role_of_entry

# SGRID relates two dimensions as in "xi_rho: xi_psi (padding: both)".
_PADDING = re.compile(r"(\w+)\s*:\s*(\w+)\s*\(\s*padding\s*:\s*(\w+)\s*\)")

Indices = tuple[str, np.ndarray]
"""A dimension, and where its points lie along another dimension, as fractional indices."""


def by_padding(file: Catalogue, topology: FileVariable, known: str, wanted: Sequence[str]) -> Indices | None:
    """Return which of the `wanted` dimensions runs along the nodes' dimension `known`, as SGRID says."""
    if known in wanted:
        return known, np.arange(file.sizes[known], dtype=float)
    relations = " ".join(str(text) for key, text in topology.attributes.items() if key.endswith("dimensions"))
    for dimension, of_nodes, padding in _PADDING.findall(relations):
        if dimension in wanted and of_nodes == known:
            return dimension, np.arange(file.sizes[dimension]) + (-0.5 if padding in ("low", "both") else 0.5)
    return None


def _own_coordinate(file: Catalogue, dimension: str) -> FileVariable | None:
    """Return a dimension's own variable, if that is a longitude or a latitude."""
    entry = file.entries.get(dimension)
    geographic = entry and entry.dimensions == (dimension,) and role_of_entry(entry) in (LONGITUDE, LATITUDE)
    return entry if geographic else None


def by_nominal_axes(file: Catalogue, known: str, wanted: Sequence[str]) -> Indices | None:
    """Return which of the `wanted` dimensions is `known`, or is staggered against it by their coordinates."""
    if not (theirs := _own_coordinate(file, known)) or (size := file.sizes[known]) < 2:
        return None
    for dimension in wanted:
        ours = _own_coordinate(file, dimension)
        if not ours or role_of_entry(ours) != role_of_entry(theirs) or abs(file.sizes[dimension] - size) > 1:
            continue
        given, values = theirs.read().astype(float), ours.read().astype(float)
        if given[0] > given[-1]:
            given, values = -given, -values
        if not (np.diff(given) > 0).all():
            return None
        lower = np.clip(np.searchsorted(given, values) - 1, 0, size - 2)
        indices = lower + (values - given[lower]) / (given[lower + 1] - given[lower])
        if (np.abs(indices - np.arange(len(indices))) < 1).all():
            return dimension, indices
    return None


def at_indices(mesh: Mesh, indices: Sequence[Indices]) -> Mesh:
    """Interpolate a curvilinear mesh to fractional indices along both its axes, and extrapolate at the edges.

    On the Earth this is done in three dimensions, where there is no seam and no pole.
    """
    points = mesh.points(mesh.x, mesh.y)
    for axis, (_, index) in enumerate(indices):
        points = np.moveaxis(points, axis, 0)
        lower = np.clip(np.floor(index).astype(int), 0, len(points) - 2)
        share = (index - lower)[:, None, None]
        points = np.moveaxis((1 - share) * points[lower] + share * points[lower + 1], 0, axis)
    x, y = lon_lat(points) if mesh.units == DEGREES else np.moveaxis(points, -1, 0)
    names = ["_".join([name, *(dimension for dimension, _ in indices)]) for name in mesh.names]
    return Mesh(names, mesh.units, x.copy(), y.copy())
