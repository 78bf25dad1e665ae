"""Storing the variables with their grids, and the places."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.grids.grid import Axis, Grid
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.storage.atomic import read_arrays, write_arrays


def _pack(grids: Sequence[Grid]) -> dict[str, Any]:
    described = [[vars(replace(axis, coordinate=None)) for axis in grid.axes] for grid in grids]
    coordinates = {
        f"coordinate_{g}_{a}": axis.coordinate
        for g, grid in enumerate(grids)
        for a, axis in enumerate(grid.axes)
        if axis.coordinate is not None
    }
    return {"grids": json.dumps(described), **coordinates}


def _unpack(arrays: dict[str, np.ndarray]) -> list[Grid]:
    return [
        Grid(
            tuple(
                Axis(**axis | {"coordinate": arrays.get(f"coordinate_{g}_{a}")})
                for a, axis in enumerate(axes)
            )
        )
        for g, axes in enumerate(json.loads(str(arrays["grids"])))
    ]


def write_variables(path: Path, variables: Sequence[Variable]) -> None:
    grids = list(dict.fromkeys(variable.grid for variable in variables))
    described = [vars(variable) | {"grid": grids.index(variable.grid)} for variable in variables]
    write_arrays(path, {"variables": json.dumps(described), **_pack(grids)})


def read_variables(path: Path) -> list[Variable]:
    """Variables on one grid share one Grid object."""
    arrays = read_arrays(path)
    grids = _unpack(arrays)
    return [Variable(**item | {"grid": grids[item["grid"]]}) for item in json.loads(str(arrays["variables"]))]


def pack_places(places: Places) -> dict[str, Any]:
    return {"needed": places.needed, **_pack([places.lattice] if places.lattice else [])}


def unpack_places(arrays: dict[str, np.ndarray]) -> Places:
    return Places(next(iter(_unpack(arrays)), None), arrays["needed"])


def write_places(path: Path, places: Places) -> None:
    write_arrays(path, pack_places(places))


def read_places(path: Path) -> Places:
    return unpack_places(read_arrays(path))
