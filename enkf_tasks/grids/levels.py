"""What the values of a vertical axis mean."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from enkf_tasks.grids.catalogue import Entry
from enkf_tasks.grids.grid import Axis
from enkf_tasks.grids.names import LENGTH_UNITS, describe


def _in_pressure(units: str) -> bool:
    # Imported here, since a member's job imports this module and has no use for the units library.
    from enkf_tasks.units import convertible

    return units.lower() == "pa" or convertible(units, "Pa")


def is_sea_pressure(units: str) -> bool:
    return units.lower() in ("dbar", "decibar", "dbars", "decibars")


def is_pressure(axis: Axis) -> bool:
    return _in_pressure(axis.attributes.get("units", ""))


def is_air_pressure(axis: Axis) -> bool:
    """Unlike a depth or the pressure of the sea, it does not count from the surface."""
    return is_pressure(axis) and not is_sea_pressure(axis.attributes["units"])


def is_nominal(dimension: str, coordinate: Entry | None) -> bool:
    """Whether a vertical axis merely numbers its levels, or is a fraction of the column, as sigma is."""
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
    """1 if a coordinate rises upwards, -1 if downwards, and 0 if neither its attributes nor its name say."""
    if (positive := attributes.get("positive", "").lower()) in ("up", "down"):
        return 1 if positive == "up" else -1
    words = f"{name} {attributes.get('standard_name', '')}".lower()
    return -1 if re.search(r"depth|nav_lev", words) else int(bool(re.search(r"height|altitude", words)))


def _negative(axis: Axis) -> bool:
    return bool(axis.values.max() <= 0 and axis.values.min() < 0)


def direction(axis: Axis) -> int:
    """As `stated_direction`, but negative values are heights whatever they are called."""
    return 1 if _negative(axis) else stated_direction(axis.name, axis.attributes)


def signs(axes: Sequence[Axis]) -> dict[str, float]:
    """By name, the factor that makes vertical axes comparable: -1 for depths that stand beside heights."""
    heights = any(direction(axis) > 0 for axis in axes)
    below = any(map(_negative, axes))
    return {
        axis.name: -1.0 if (direction(axis) or (-1 if below else 1)) < 0 and heights else 1.0 for axis in axes
    }
