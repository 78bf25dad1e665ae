"""What the values of a vertical axis mean."""

import re
from collections.abc import Sequence

import numpy as np

from enkf_tasks.grids.catalogue import Catalogue, Entry
from enkf_tasks.grids.grid import VERTICAL, Axis, Grid, Terrain
from enkf_tasks.grids.names import LENGTH_UNITS, describe, read_along, spanned

_PRESSURE_UNITS = ("pa", "hpa", "mb", "mbar", "millibar", "millibars")


def is_pressure(axis: Axis) -> bool:
    return axis.attributes.get("units", "").lower() in _PRESSURE_UNITS


def is_nominal(dimension: str, coordinate: Entry | None) -> bool:
    """Whether a vertical axis merely numbers its levels, or is a fraction of the column, as sigma is."""
    if coordinate is None:
        return True
    attributes, name = describe(coordinate), coordinate.name.lower()
    units, standard_name = attributes.get("units", "").lower(), attributes.get("standard_name", "")
    if "formula_terms" in coordinate.attributes or re.search(r"_coordinate|level_number", standard_name):
        return True
    if re.fullmatch(LENGTH_UNITS, units) or units in (*_PRESSURE_UNITS, "dbar", "decibar"):
        return False
    values = coordinate.read()
    numbered = len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    return bool(
        re.fullmatch(r"s_(rho|w)|sig\w*", name)
        or re.fullmatch(r"1|(sigma_)?levels?|layers?|nondimensional|kg.*", units)
        or (numbered and not re.match(r"z|depth", dimension.lower()))
    )


def direction(axis: Axis) -> int:
    """1 if the values rise upwards, -1 if downwards, and 0 if nothing says."""
    positive = axis.attributes.get("positive", "").lower()
    named = (axis.name + axis.attributes.get("standard_name", "")).lower()
    if axis.values.max() <= 0 and axis.values.min() < 0:
        return 1
    if positive in ("up", "down"):
        return 1 if positive == "up" else -1
    return -1 if re.search(r"depth|nav_lev", named) else int(bool(re.search(r"height|altitude", named)))


def signs(axes: Sequence[Axis]) -> dict[str, float]:
    """By name, the factor that makes vertical axes comparable: -1 for depths that stand beside heights."""
    heights = any(direction(axis) > 0 for axis in axes)
    below = any(axis.values.max() <= 0 and axis.values.min() < 0 for axis in axes)
    return {
        axis.name: -1.0 if (direction(axis) or (-1 if below else 1)) < 0 and heights else 1.0 for axis in axes
    }


def _on_columns(file: Catalogue, entry: Entry, grid: Grid, member: str | None) -> np.ndarray | None:
    """A field at a grid's columns. Those of ROMS's velocities lie between the field's, and are one fewer."""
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


def find_terrain(file: Catalogue, grid: Grid, member: str | None) -> Terrain | None:
    """From the `formula_terms` of an ocean sigma or s-coordinate, if the file has all that they name."""
    axis = next((axis for axis in grid.axes if axis.role == VERTICAL and axis.name in file.entries), None)
    if axis is None or not grid.horizontal:
        return None
    formula = re.findall(r"(\w+):\s*(\S+)", str(file.entries[axis.name].attributes.get("formula_terms", "")))
    terms = {term: file.entries[name] for term, name in formula if name in file.entries}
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
    metres = re.fullmatch(r"(m|met(er|re)s?)?", describe(terms["depth"]).get("units", "").lower())
    if bottom is None or not metres or s.max() > 0 or not (bottom > 0).any():
        return None
    return Terrain(axis.name, 2 if kind.endswith("g2") else 1, bottom, s, stretching, critical)
