"""Finding the grid of a NetCDF variable: from CF attributes first, then from names."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.catalogue import Catalogue, Entry
from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, OTHER, VERTICAL, Axis, Grid

_DESCRIPTIVE = ("units", "standard_name", "long_name", "axis", "positive")
_VERTICAL_NAMES = ("depth", "height", "altitude", "air_pressure", "sea_water_pressure", "model_level_number")
_ROLE_BY_NAME = {
    LONGITUDE: r"(nav_|x)?lon(g|s|gitude)?(_?[a-z]|_\w+)?",
    LATITUDE: r"(nav_|x|y)?lat(s|itude)?(_?[a-z]|_\w+)?",
    VERTICAL: r"n?z(_?[a-z]|_\w+)?|depth\w*|p?lev(els?)?|layers?|height|altitude|pressure|sigma",
    "x": r"n?x(_?[a-z]|_\w+)?",
    "y": r"n?y(_?[a-z]|_\w+)?",
}


def describe(variable: Any) -> dict[str, str]:
    """The attributes that say what a NetCDF variable is."""
    given = variable.attributes if isinstance(variable, Entry) else variable.__dict__
    return {name: str(given[name]) for name in _DESCRIPTIVE if name in given}


def role_of(name: str, attributes: dict[str, str]) -> str | None:
    """The direction in which a coordinate runs, if anything says."""
    units, standard_name = attributes.get("units", "").lower(), attributes.get("standard_name", "")
    if re.fullmatch(r"degrees?[_ ]?e(ast)?", units) or standard_name == "longitude":
        return LONGITUDE
    if re.fullmatch(r"degrees?[_ ]?n(orth)?", units) or standard_name == "latitude":
        return LATITUDE
    axis = attributes.get("axis", "").lower()
    if axis == "z" or "positive" in attributes or standard_name in _VERTICAL_NAMES:
        return VERTICAL
    named = next((role for role, names in _ROLE_BY_NAME.items() if re.fullmatch(names, name.lower())), None)
    if named in (LONGITUDE, LATITUDE) and (not units or units.startswith("deg")):
        return named
    if axis in ("x", "y"):
        return axis
    return None if named in (LONGITUDE, LATITUDE) else named


def is_time(file: Catalogue, dimension: str) -> bool:
    attributes = describe(file.entries[dimension]) if dimension in file.entries else {}
    return (
        dimension.lower() in ("time", "time_counter", "ocean_time", "record")
        or attributes.get("axis") == "T"
        or " since " in attributes.get("units", "")
    )


def _coordinate(file: Catalogue, dimension: str) -> Any:
    """The dimension's own variable, or else the one longitude, latitude or depth that runs along it."""
    numeric = {name: v for name, v in file.entries.items() if v.dimensions == (dimension,)}
    geographic = [v for name, v in numeric.items() if role_of(name, describe(v)) in (LONGITUDE, LATITUDE)]
    if len(geographic) == 1:
        return geographic[0]
    if dimension in numeric:
        return numeric[dimension]
    vertical = [v for name, v in numeric.items() if role_of(name, describe(v)) == VERTICAL]
    return vertical[0] if len(vertical) == 1 else None


def _axis(file: Catalogue, dimension: str) -> Axis:
    size = file.sizes[dimension]
    variable = _coordinate(file, dimension)
    if variable is None:
        role = role_of(dimension, {})
        # Without values, a dimension called lon is just an index.
        return Axis(dimension, size, {LONGITUDE: "x", LATITUDE: "y"}.get(str(role), role or OTHER))
    attributes = describe(variable)
    role = role_of(variable.name, attributes) or role_of(dimension, attributes) or OTHER
    axis = Axis(dimension, size, role, variable.read(), attributes=attributes)
    values = axis.values
    steps = np.diff(values)
    where = f"{file.path}: the coordinate '{variable.name}'"
    if not (np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all())):
        raise EnkfError(f"{where} neither rises nor falls steadily. Sort the file along it.")
    if role == LATITUDE and np.abs(values).max() > 90.001:
        raise EnkfError(f"{where} goes beyond 90 degrees. If it is no latitude, give it its true units.")
    if role == LONGITUDE and size > 1 and 1e-3 < 360 - np.ptp(values) < 1.5 * np.abs(steps).max():
        return replace(axis, period=360.0)
    return axis


def _make_periodic(axis: Axis) -> Axis:
    if axis.period:
        return axis
    steps = np.abs(np.diff(axis.values))
    if axis.role == LONGITUDE:
        problem = "these longitudes do not go once round the Earth"
    elif axis.role == LATITUDE or not axis.horizontal:
        problem = "only a Cartesian horizontal axis can be periodic"
    elif axis.size < 2 or not np.allclose(steps, steps.mean(), rtol=1e-3, atol=0):
        problem = "a periodic axis must be evenly spaced"
    else:
        return replace(axis, period=axis.size * float(np.ptp(axis.values)) / (axis.size - 1))
    raise EnkfError(f"grid.periodic names '{axis.name}', but {problem}. Remove it from the list.")


def _refuse_curvilinear(file: Catalogue, name: str, grid: Grid) -> None:
    """Distances along the index axes of such a grid would be wrong without a word."""
    rotated = any(axis.attributes.get("standard_name", "").startswith("grid_l") for axis in grid.axes)
    located = any(
        role_of(other.name, describe(other)) in (LONGITUDE, LATITUDE)
        for other in file.entries.values()
        if other.name != name and other.dimensions and set(other.dimensions) <= set(grid.dimensions)
    )
    projected = all("units" in axis.attributes for axis in grid.surface.axes)
    if rotated or (located and not grid.spherical and not projected):
        raise EnkfError(
            f"{file.path}: '{name}' is on a curvilinear, rotated or unstructured grid. Only "
            "rectilinear grids are supported: each of longitude and latitude must be an axis of its own."
        )


def read_grid(file: Catalogue, name: str, member: str | None, periodic: list[str]) -> Grid:
    """The grid of a variable, without its member dimension or a record dimension of length 1."""
    axes = []
    for dimension in file.entries[name].dimensions:
        size, unlimited = file.sizes[dimension], dimension in file.unlimited
        if dimension == member or (size == 1 and (unlimited or is_time(file, dimension))):
            continue
        if is_time(file, dimension) or size == 0:
            raise EnkfError(
                f"{file.path}: '{name}' has {size} records along '{dimension}'. "
                "A member is one moment; save one record."
            )
        axes.append(_axis(file, dimension))
    if not any(axis.horizontal for axis in axes):
        axes = [replace(axis, role=axis.name) if axis.role == OTHER else axis for axis in axes]
    if Grid(tuple(axes)).spherical:
        geographic = (LONGITUDE, LATITUDE, VERTICAL)
        axes = [axis if axis.role in geographic else replace(axis, role=OTHER) for axis in axes]
    roles = [axis.role for axis in axes if axis.horizontal]
    axes = [replace(axis, role=axis.name) if roles.count(axis.role) > 1 else axis for axis in axes]
    grid = Grid(tuple(_make_periodic(a) if a.name in periodic or a.role in periodic else a for a in axes))
    _refuse_curvilinear(file, name, grid)
    return grid
