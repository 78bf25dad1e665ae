"""What the values of a vertical axis mean."""

import re
from collections.abc import Sequence

import numpy as np

from enkf_tasks.grids.catalogue import Entry
from enkf_tasks.grids.grid import Axis
from enkf_tasks.grids.names import LENGTH_UNITS, describe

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
