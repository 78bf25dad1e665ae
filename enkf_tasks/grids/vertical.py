"""Vertical coordinates: what their values mean, and levels whose depth differs from column to column."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import HYBRID_HEIGHT, VERTICAL, Axis, Grid, Terrain
from enkf_tasks.grids.metadata import (
    LENGTH_UNITS,
    Catalogue,
    FileVariable,
    describe,
    is_time,
    listed,
    point_of,
    read_along,
    role_of_entry,
    spanned,
)


def _in_pressure(units: str) -> bool:
    # Imported here, since a member's job imports this module and has no use for the units library.
    from enkf_tasks.units import convertible

    return units.lower() == "pa" or convertible(units, "Pa")


def is_sea_pressure(units: str) -> bool:
    return units.lower() in ("dbar", "decibar", "dbars", "decibars")


def is_pressure(axis: Axis) -> bool:
    return _in_pressure(axis.attributes.get("units", ""))


def is_air_pressure(axis: Axis) -> bool:
    """Tell whether an axis is air pressure, which unlike sea pressure does not count from the surface."""
    return is_pressure(axis) and not is_sea_pressure(axis.attributes["units"])


def is_nominal(dimension: str, coordinate: FileVariable | None) -> bool:
    """Tell whether a vertical axis merely numbers its levels, or is a fraction of the column, as sigma is."""
    if coordinate is None:
        return True
    attributes, name = describe(coordinate), coordinate.name.lower()
    units, standard_name = attributes.get("units", "").lower(), attributes.get("standard_name", "")
    if "formula_terms" in coordinate.attributes or re.search(r"_coordinate|level_number", standard_name):
        return True
    if re.fullmatch(LENGTH_UNITS, units) or is_sea_pressure(units) or _in_pressure(units):
        return False
    values = coordinate.read()
    numbered = len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    return bool(
        re.fullmatch(r"s_(rho|w)|sig\w*", name)
        or re.fullmatch(r"1|(sigma_)?levels?|layers?|nondimensional|kg.*", units)
        or (numbered and not re.match(r"z|depth", dimension.lower()))
    )


def stated_direction(name: str, attributes: Mapping[str, str]) -> int:
    """Return 1 if a coordinate grows upwards, -1 if downwards, and 0 if no attribute or name says."""
    if (positive := attributes.get("positive", "").lower()) in ("up", "down"):
        return 1 if positive == "up" else -1
    words = f"{name} {attributes.get('standard_name', '')}".lower()
    return -1 if re.search(r"depth|nav_lev", words) else int(bool(re.search(r"height|altitude", words)))


def _negative(axis: Axis) -> bool:
    return bool(axis.values.max() <= 0 and axis.values.min() < 0)


def direction(axis: Axis) -> int:
    """Return `stated_direction`, except that negative values are heights whatever they are called."""
    return 1 if _negative(axis) else stated_direction(axis.name, axis.attributes)


def with_true_direction(axis: Axis, entry: FileVariable, notes: list[str]) -> Axis:
    """Correct or note the attribute `positive` of a vertical axis, where its values or its names belie it."""
    positive, key = axis.attributes.get("positive", "").lower(), f"grid.coordinates.{entry.name}.positive"
    if axis.role != VERTICAL or axis.nominal:
        return axis
    if "positive" in entry.configured:
        if positive == "down" and _negative(axis):
            raise EnkfError(
                f"{key}: '{entry.name}' is nowhere above 0, so its values are heights. Write `up`."
            )
        return axis
    if positive == "down" and _negative(axis):
        notes.append(
            f"'{entry.name}' has positive = down, but its values are negative, and are taken as heights. To"
            f" confirm that, set {key} to `up`."
        )
    if positive != "up" or axis.values.min() < 0 or axis.values.max() == 0 or is_pressure(axis):
        return axis
    words = " ".join(
        [entry.name, *(axis.attributes.get(k, "") for k in ("standard_name", "long_name"))]
    ).lower()
    if re.search(r"height|altitude|elevation|above", words):
        return axis
    if "depth" in words:
        notes.append(
            f"'{entry.name}' has positive = up, but is called a depth and has positive values, so it is taken"
            f" to count downwards. To settle that, set {key}."
        )
        return replace(axis, attributes=axis.attributes | {"positive": "down"})
    if re.search(r"layer|interface", words):
        notes.append(
            f"'{entry.name}' has positive = up and positive values, so its layers are taken to lie above the"
            f" surface. To settle that, set {key}."
        )
    return axis


def signs(axes: Sequence[Axis]) -> dict[str, float]:
    """Return by name the factor that makes vertical axes comparable: -1 for depths beside heights."""
    heights = any(direction(axis) > 0 for axis in axes)
    below = any(map(_negative, axes))
    return {
        axis.name: -1.0 if (direction(axis) or (-1 if below else 1)) < 0 and heights else 1.0 for axis in axes
    }


def _in_metres(entry: FileVariable) -> bool:
    return bool(re.fullmatch(r"(m|met(er|re)s?)?", describe(entry).get("units", "").lower()))


def _on_columns(file: Catalogue, entry: FileVariable, grid: Grid, member: str | None) -> np.ndarray | None:
    """Return a field's values at a grid's columns, or None if it does not fit them.

    The columns of ROMS's velocities lie between those of the field, and are one fewer.
    """
    surface = grid.surface
    if spanned(file, entry, surface.dimensions, member) == list(surface.dimensions):
        return read_along(entry, surface.dimensions).astype(float)
    along = [name for name in entry.dimensions if name != member and file.sizes[name] > 1]
    if len(along) != 2 or len(surface.axes) != 2:
        return None
    values = read_along(entry, along).astype(float)
    for i, axis in enumerate(surface.axes):
        if axis.name.partition("_")[0] != along[i].partition("_")[0]:
            return None
        if values.shape[i] == axis.size + 1:
            values = (np.delete(values, 0, i) + np.delete(values, -1, i)) / 2
        elif along[i] != axis.name and not axis.name.endswith(("eta_u", "xi_v")):
            return None
    return values if values.shape == surface.shape else None


def _formula_terms(file: Catalogue, entry: FileVariable) -> dict[str, FileVariable]:
    formula = re.findall(r"(\w+):\s*(\S+)", str(entry.attributes.get("formula_terms", "")))
    return {term: file.entries[name] for term, name in formula if name in file.entries}


def _from_hybrid_height(
    file: Catalogue, variable: FileVariable, grid: Grid, member: str | None
) -> Terrain | None:
    """Build the terrain from altitude = a + b * orog (CF conventions, appendix D), if no term is lacking."""
    if grid.vertical is None or not grid.horizontal or not (axis := grid.axes[grid.vertical]).nominal:
        return None
    for entry in (file.entries[name] for name in (axis.name, *listed(variable)) if name in file.entries):
        terms = _formula_terms(file, entry)
        hybrid = describe(entry).get("standard_name") == "atmosphere_hybrid_height_coordinate"
        if not (hybrid and axis.size > 1 and {"a", "b", "orog"} <= set(terms)):
            continue
        a, b, orography = terms["a"], terms["b"], terms["orog"]
        on_levels = all(spanned(file, each, [axis.name], member) for each in (a, b))
        ground = _on_columns(file, orography, grid, member)
        if on_levels and ground is not None and _in_metres(a) and _in_metres(orography):
            values = np.stack([read_along(each, [axis.name]).astype(float) for each in (a, b)])
            return Terrain(axis.name, -ground, values, HYBRID_HEIGHT, altitudes=True, optional=True)
    return None


def _from_sigma_of_cells(file: Catalogue, grid: Grid, member: str | None) -> Terrain | None:
    """Build the terrain from an ocean sigma coordinate that has a value for every cell, as FVCOM's has."""
    if grid.vertical is None or not grid.horizontal or grid.shape[grid.vertical] < 2:
        return None
    name = grid.dimensions[grid.vertical]
    entry, along = file.entries.get(name), [name, *grid.surface.dimensions]
    if entry is None or not describe(entry).get("standard_name", "").startswith("ocean_sigma"):
        return None
    depth = _formula_terms(file, entry).get("depth")
    if depth is None or spanned(file, entry, along, member) != along or not _in_metres(depth):
        return None
    sigma, bottom = read_along(entry, along), _on_columns(file, depth, grid, member)
    if bottom is None or (sigma > 0).any() or not (bottom > 0).any():
        return None
    return Terrain(name, bottom, -sigma * bottom, optional=True)


def _from_formula(file: Catalogue, grid: Grid, member: str | None) -> Terrain | None:
    """Build the terrain from the `formula_terms` of an ocean sigma or s-coordinate, if none is lacking."""
    axis = next((axis for axis in grid.axes if axis.role == VERTICAL and axis.name in file.entries), None)
    if axis is None or not grid.horizontal:
        return None
    terms = _formula_terms(file, file.entries[axis.name])
    kind = axis.attributes.get("standard_name", "")
    s = axis.values
    try:
        bottom = _on_columns(file, terms["depth"], grid, member)
        if kind == "ocean_sigma_coordinate":
            stretching, critical = s, 0.0
        elif kind == "ocean_s_coordinate":
            a, b, critical = (float(read_along(terms[term], ())) for term in ("a", "b", "depth_c"))
            middle = np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5 if a else s
            stretching = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * middle if a else s
        elif kind in ("ocean_s_coordinate_g1", "ocean_s_coordinate_g2"):
            stretching = read_along(terms["C"], [axis.name]).astype(float)
            critical = float(read_along(terms["depth_c"], ()))
        else:
            return None
    except (KeyError, ValueError):
        return None
    if bottom is None or not _in_metres(terms["depth"]) or s.max() > 0 or not (bottom > 0).any():
        return None
    return Terrain(axis.name, bottom, np.stack([s, stretching]), 2 if kind.endswith("g2") else 1, critical)


def _cell_depths(
    file: Catalogue, variable: FileVariable, grid: Grid, member: str | None
) -> tuple[FileVariable, int] | None:
    """Find a vertical coordinate with a value for every cell, and the index of the axis of its levels."""
    nemo = "gdepw_0" if point_of(variable) == "w" else "gdept_0"
    for name in (name for name in (*listed(variable), nemo) if name in file.entries):
        entry = file.entries[name]
        along = spanned(file, entry, grid.dimensions, member) or []
        levels = [i for i in grid.levels if grid.dimensions[i] in along]
        if role_of_entry(entry) == VERTICAL and len(levels) == 1 and len(along) == len(grid.horizontal) + 1:
            return entry, levels[0]
    return None


def _from_table(axis: str, values: np.ndarray, attributes: dict[str, str]) -> Terrain | None:
    """Build the terrain from the depth of every cell, shaped (level, *surface).

    The bottom is taken to lie half a step below the deepest level.
    """
    known = values[np.isfinite(values)]
    upwards = attributes.get("positive") == "up" or attributes.get("standard_name") in ("height", "altitude")
    if not known.size or len(values) < 2 or (upwards and known.mean() > 0):
        return None
    depths = values.astype(np.result_type(values, np.float32)) * (1 if known.mean() > 0 else -1)
    ordered = np.sort(np.nan_to_num(depths, nan=-np.inf), axis=0)[-2:]
    with np.errstate(invalid="ignore"):
        bottom = ordered[1] + np.nan_to_num(ordered[1] - ordered[0], posinf=0) / 2
    return Terrain(axis, np.where(np.isfinite(bottom), bottom, np.nan), depths)


def with_terrain(file: Catalogue, variable: FileVariable, grid: Grid, member: str | None) -> Grid:
    """Add its terrain to a grid, if it has one.

    Where depths differ between columns but cannot be worked out, the levels become nominal.
    """
    if terrain := (
        _from_formula(file, grid, member)
        or _from_hybrid_height(file, variable, grid, member)
        or _from_sigma_of_cells(file, grid, member)
    ):
        return replace(grid, terrain=terrain)
    if not grid.horizontal or not (found := _cell_depths(file, variable, grid, member)):
        return grid
    entry, i = found
    axis = grid.axes[i]
    values = read_along(entry, [axis.name, *grid.surface.dimensions])
    if axis.role == VERTICAL and not axis.nominal and axis.size > 1:
        # Partial steps move a level by less than its thickness, and it is still a level of one depth.
        off = np.abs(np.abs(values).reshape(axis.size, -1) - np.abs(axis.values[:, None]))
        if not (off > np.abs(np.gradient(axis.values))[:, None]).any():
            return grid
    moves = entry.name in listed(variable) and any(d == member or is_time(file, d) for d in entry.dimensions)
    # FVCOM's sigma has a value for every cell too, and no units.
    fraction = "formula_terms" in entry.attributes or not (np.abs(values) > 1).any()
    terrain = (
        None
        if moves or fraction or not _in_metres(entry)
        else _from_table(axis.name, values, describe(entry))
    )
    axes = (*grid.axes[:i], replace(axis, role=VERTICAL, nominal=True), *grid.axes[i + 1 :])
    return replace(grid, axes=axes, terrain=terrain)
