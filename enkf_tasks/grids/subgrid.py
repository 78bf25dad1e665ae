"""Meshes with several columns at one position, as land models have for the surface types in a grid cell."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.grid import Grid, Mesh
from enkf_tasks.grids.metadata import Catalogue, listed, read_along, spanned


def _shares_positions(mesh: Mesh) -> bool:
    """Tell whether scattered columns share positions. Cells and faces tell such columns apart themselves."""
    if mesh.x.ndim != 1 or mesh.faces is not None:
        return False
    x, y = mesh.x[mesh.placed].astype(float), mesh.y[mesh.placed].astype(float)
    # Sorting one real number for each column is much quicker, and settles it for nearly every mesh.
    if np.diff(np.sort(x + np.pi * y)).all():
        return False
    return len(np.unique(x + 1j * y)) < len(x)


def _usual_names(file: Catalogue, name: str, mesh: Mesh) -> list[str]:
    """Return the area in CF's `cell_measures`, and then CLM's names for the fractions of a grid cell."""
    measures = listed(file.entries[name], "cell_measures")
    areas = [area for key, area in pairwise(measures) if key == "area:"]
    level = mesh.names[0].rpartition("_")[0]
    return [*areas, f"{level}_wtxy", f"{level}_wtgcell"]


def with_areas(
    file: Catalogue, name: str, grid: Grid, member: str | None, given: str | None, notes: list[str]
) -> Grid:
    """Give the columns their areas, if several share a position. `state.NAME.area` is `given`."""
    key, mesh = f"state.{name}.area", grid.mesh
    if not (mesh and _shares_positions(mesh)):
        if given:
            raise EnkfError(
                f"{key} would have no effect: no columns of '{name}' share a position. Remove it."
            )
        return grid
    along = list(grid.surface.dimensions)
    fitting = [other for other, entry in file.entries.items() if spanned(file, entry, along, member) == along]
    if given and given not in fitting:
        raise EnkfError(
            f"{key}: neither {file.path} nor a grid.file has '{given}' along '{along[0]}' alone."
            f" {suggest(given, fitting)}"
        )
    if not (chosen := given or next((n for n in _usual_names(file, name, mesh) if n in fitting), None)):
        notes.append(
            f"Several columns of '{name}' share a position, and an observation there sees their plain mean."
            f" To weight them, name their areas or fractions in {key}."
        )
        return replace(grid, mesh=replace(mesh, areas=np.ones(mesh.x.shape)))
    areas = np.nan_to_num(read_along(file.entries[chosen], along).astype(float))
    if areas.min() < 0 or not areas.any():
        raise EnkfError(
            f"{file.path}: '{chosen}' is negative in places or nowhere positive, and so cannot weight the"
            f" columns of '{name}' that share a position. Name their areas or fractions in {key}."
        )
    return replace(grid, mesh=replace(mesh, areas=areas))
