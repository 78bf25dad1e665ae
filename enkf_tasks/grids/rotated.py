"""Grids with a rotated pole."""

import re
from collections.abc import Sequence

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.catalogue import Catalogue, Entry
from enkf_tasks.grids.grid import DEGREES, LATITUDE, LONGITUDE, Mesh, lon_lat, positions
from enkf_tasks.grids.names import describe, listed, role_of_entry


def _rotated_axes(file: Catalogue, dimensions: Sequence[str], mapped: bool) -> dict[str, str]:
    """The dimensions of rotated longitude (x) and latitude (y). Under a mapping, any are rotated."""
    found = {}
    for entry in (file.entries[name] for name in dimensions if name in file.entries):
        named = re.fullmatch(r"(?:s?r|grid_|rot_?)(lon|lat)\w*", entry.name.lower())
        if mapped or named or describe(entry).get("standard_name", "").startswith("grid_l"):
            role = str(named[1] if named else role_of_entry(entry))
            found[{LONGITUDE: "x", LATITUDE: "y"}.get(role, role)] = entry.name
    return {role: name for role, name in found.items() if role in ("x", "y")}


def rotated_mesh(
    file: Catalogue, variable: Entry, dimensions: Sequence[str]
) -> tuple[Mesh, list[str]] | None:
    """The true positions of a grid with a rotated pole (CF conventions, appendix F)."""
    every = [
        entry
        for entry in file.entries.values()
        if entry.attributes.get("grid_mapping_name") == "rotated_latitude_longitude"
    ]
    own = [e for e in every if e.name in [word.rstrip(":") for word in listed(variable, "grid_mapping")]]
    if not (axes := _rotated_axes(file, dimensions, bool(own))):
        return None
    try:
        (mapping,) = own or every
        pole_lon, pole_lat = (float(mapping.attributes[f"grid_north_pole_{w}itude"]) for w in ("long", "lat"))
        turn = float(mapping.attributes.get("north_pole_grid_longitude", 0))
        lon, lat = (file.entries[axes[role]].read().astype(float) for role in ("x", "y"))
    except (KeyError, TypeError, ValueError):
        raise EnkfError(
            f"{file.path}: '{variable.name}' is on a rotated grid, but nothing says where that lies. Give it"
            " both rotated axes and a grid_mapping with grid_north_pole_longitude and"
            " grid_north_pole_latitude, or 2-D longitudes and latitudes."
        ) from None
    # Where the rotated frame's three axes point: the first to the meridian of the true pole.
    frame = positions(
        {LONGITUDE: pole_lon + np.array([180, 270, 0]), LATITUDE: np.array([90 - pole_lat, 0, pole_lat])}
    )
    x, y = lon_lat(positions({LONGITUDE: lon - turn, LATITUDE: lat[:, None]}) @ frame)
    along = [name for name in dimensions if name in axes.values()]
    # Staggered grids need names of their own.
    rivals = [name for name in file.sizes if name not in along and _rotated_axes(file, [name], False)]
    plain = not rivals and not {LONGITUDE, LATITUDE} & {*file.entries, *file.sizes}
    called = [role if plain else "_".join([role, *along]) for role in (LONGITUDE, LATITUDE)]
    x, y = (each if along[0] == axes["y"] else each.T.copy() for each in (x, y))
    return Mesh(called, DEGREES, x, y), along
