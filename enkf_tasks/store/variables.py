"""Storing the variables with their grids, and the places at which a local analysis computes X5."""

import json
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.grids.grid import Axis, Grid, Mesh, Terrain
from enkf_tasks.grids.matching import difference
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.reading import read_arrays

# These fields of a grid are stored only if they are set, so that release 0.1.0 can read all other grids.
_RARE_FIELDS = ("areas", "altitudes", "optional", "labels", "zoned", "anchors")


def _pack(grids: Sequence[Grid]) -> dict[str, Any]:
    """Return the grids as arrays to store. One is a JSON description, which refers to the others by name."""
    arrays: dict[str, np.ndarray] = {}

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            name = f"array_{len(arrays)}"
            arrays[name] = item
            return {"array": name}
        values = {each: getattr(item, each.name) for each in fields(item)}
        return {f.name: v for f, v in values.items() if f.name not in _RARE_FIELDS or v is not f.default}

    return {"grids": json.dumps(list(grids), default=plain), **arrays}


def _unpack(arrays: dict[str, np.ndarray]) -> list[Grid]:
    """Return the grids that `_pack` stored."""
    described = json.loads(
        str(arrays["grids"]), object_hook=lambda item: arrays[item["array"]] if "array" in item else item
    )
    return [
        Grid(
            tuple(Axis(**axis) for axis in grid["axes"]),
            grid["mesh"] and Mesh(**grid["mesh"]),
            grid["terrain"] and Terrain(**grid["terrain"]),
            grid.get("zoned", False),
        )
        for grid in described
    ]


def _with_unique_coordinates(grids: Sequence[Grid], variables: Sequence[Variable]) -> list[Grid]:
    """Return the grids, with a mesh's coordinates renamed where their names clash with others.

    The results hold all grids in one file, whereas NEMO's files of T, U and V each have a different nav_lon.
    """
    taken = {variable.name for variable in variables}
    taken |= {name for grid in grids if not grid.mesh for name in grid.dimensions}
    owners: dict[str, Grid] = {}
    renamed = []
    for grid in grids:
        if mesh := grid.mesh:
            others = (owners.setdefault(name, grid.surface) for name in mesh.names)
            if taken & set(mesh.names) or any(difference(other, grid.surface) for other in others):
                first = next(variable.name for variable in variables if variable.grid is grid)
                grid = replace(grid, mesh=replace(mesh, names=[f"{name}_of_{first}" for name in mesh.names]))
        renamed.append(grid)
    return renamed


def write_variables(path: Path, variables: Sequence[Variable], durable: bool = True) -> None:
    grids = list(dict.fromkeys(variable.grid for variable in variables))
    described = [vars(variable) | {"grid": grids.index(variable.grid)} for variable in variables]
    write_arrays(
        path,
        {"variables": json.dumps(described), **_pack(_with_unique_coordinates(grids, variables))},
        durable,
    )


def read_variables(path: Path) -> list[Variable]:
    """Return the stored variables. Those on the same grid share one Grid object."""
    arrays = read_arrays(path)
    grids = _unpack(arrays)
    return [Variable(**item | {"grid": grids[item["grid"]]}) for item in json.loads(str(arrays["variables"]))]


def pack_places(places: Places) -> dict[str, Any]:
    own = {"nodes": places.nodes, "needed": places.needed, "levels": places.levels}
    return own | {"signs": json.dumps(places.signs)} | _pack([places.lattice] if places.lattice else [])


def unpack_places(arrays: dict[str, np.ndarray]) -> Places:
    lattice, signs = next(iter(_unpack(arrays)), None), json.loads(str(arrays["signs"]))
    return Places(lattice, arrays["nodes"], arrays["needed"], arrays["levels"], signs)


def write_places(path: Path, places: Places, durable: bool = True) -> None:
    write_arrays(path, pack_places(places), durable)


def read_places(path: Path) -> Places:
    return unpack_places(read_arrays(path))
