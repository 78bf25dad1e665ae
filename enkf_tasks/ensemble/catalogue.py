"""Listing what a user's file holds."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import netCDF4
import numpy as np

from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.ensemble.selection import as_key, state_parts, walk
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.metadata import Catalogue, FileVariable, describe, is_time
from enkf_tasks.plan import Cut, Stored


def _values(variable: Any, key: Any) -> np.ndarray:
    """In the file's own type where that loses nothing, since coordinates are written out again."""
    encoding = Encoding.of(variable)
    raw = np.asarray(variable[key])
    values = encoding.decode(raw)
    return raw if np.array_equal(raw, values) else values


def _entry(
    name: str, variable: Any, dimensions: Sequence[str], cuts: Sequence[Cut]
) -> tuple[FileVariable, dict[str, int]]:
    parts = state_parts(variable, dimensions, cuts)
    sizes = {dimension: len(part) for dimension, part in parts.items() if isinstance(part, range)}
    return (
        FileVariable(
            name, tuple(sizes), dict(variable.__dict__), cache(partial(_values, variable, as_key(parts)))
        ),
        sizes,
    )


def catalogue(dataset: netCDF4.Dataset, cuts: Sequence[Cut] = (), group: Any = None) -> Catalogue:
    """Where names repeat, `group` and the groups above it win, as in CF's search by proximity."""
    nearest = [group or dataset]
    while nearest[-1].parent:
        nearest.append(nearest[-1].parent)
    dimensions = {name: each for scope in reversed(nearest) for name, each in scope.dimensions.items()}
    lengths = {name: len(each) for name, each in dimensions.items()}
    entries: dict[str, FileVariable] = {}
    sizes = dict(lengths)
    for each in [*(v for scope in nearest for v in scope.variables.values()), *(v for _, v in walk(dataset))]:
        usable = not each.dimensions or (isinstance(each.dtype, np.dtype) and each.dtype.kind in "iuf")
        if usable and each.name not in entries and len(set(each.dimensions)) == each.ndim:
            own = dict(zip(each.dimensions, each.shape, strict=True))
            if all(lengths.setdefault(name, size) == size for name, size in own.items()):
                entries[each.name], own = _entry(each.name, each, each.dimensions, cuts)
                sizes |= own
    unlimited = frozenset(name for name, each in dimensions.items() if each.isunlimited())
    return Catalogue(dataset.filepath(), sizes, unlimited, entries)


def cuts_for(grid_file: netCDF4.Dataset, sizes: dict[str, int], cuts: Sequence[Cut]) -> list[Cut]:
    """A grid file may have the ghost cells or lack them. `sizes` are those of the state, without."""
    lengths = {d: n for _, each in walk(grid_file) for d, n in zip(each.dimensions, each.shape, strict=True)}
    ghosted = (cut for cut in cuts if cut.index is None and cut.dimension in sizes)
    return [cut for cut in ghosted if lengths.get(cut.dimension) == sizes[cut.dimension] + sum(cut.ghosts)]


def state_catalogue(
    dataset: netCDF4.Dataset, stored: Stored, cuts: Sequence[Cut], grid_file: netCDF4.Dataset | None
) -> Catalogue:
    """All that can say where one state variable lies. It is listed under the config's name for it."""
    variable = dataset[stored.name]
    own = catalogue(dataset, cuts, variable.group())
    entry, sizes = _entry(stored.variable, variable, stored.dimensions or variable.dimensions, cuts)
    new_names = dict(zip(variable.dimensions, stored.dimensions or variable.dimensions, strict=True))
    entries = {
        name: each
        for name, each in own.entries.items()
        if all(
            new_names.get(d, d) == d and sizes.get(d, own.sizes[d]) == own.sizes[d] for d in each.dimensions
        )
    }
    own = replace(
        own, sizes=own.sizes | sizes, unlimited=frozenset(new_names.get(d, d) for d in own.unlimited)
    )
    if grid_file:
        other = catalogue(grid_file, cuts_for(grid_file, sizes, cuts))
        clashing = {d for d, size in other.sizes.items() if own.sizes.get(d, size) != size}
        if wrong := [d for d in sizes if d in clashing and not is_time(other, d)]:
            raise EnkfError(
                f"grid.file: '{wrong[0]}' has {other.sizes[wrong[0]]} points in {other.path}, and"
                f" {sizes[wrong[0]]} in {own.path}. Check the file, state.{stored.variable}.dimensions and"
                " grid.ghost_cells."
            )
        if namesake := other.entries.get(stored.variable):
            entry = replace(entry, attributes=describe(namesake) | entry.attributes)
        entries |= {name: each for name, each in other.entries.items() if not clashing & set(each.dimensions)}
        own = replace(
            own, sizes=other.sizes | own.sizes, unlimited=own.unlimited | (other.unlimited - set(own.sizes))
        )
    return replace(own, entries=entries | {stored.variable: entry})
