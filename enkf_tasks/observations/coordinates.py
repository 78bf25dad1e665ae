"""From a table's coordinates to the grid's: their names, units and directions."""

import re

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, VERTICAL, Axis
from enkf_tasks.grids.levels import direction, is_pressure
from enkf_tasks.observations.window import column_name
from enkf_tasks.readers.table import FRACTION_OF_PERIOD, Table, plain, split_units
from enkf_tasks.units import convert, is_unit

_ALIASES = {LONGITUDE: ["lon", "longitude", "long"], LATITUDE: ["lat", "latitude"]}
_WEST_OR_SOUTH = re.compile(r"(?i)(°|deg(rees?)?)[ _]?(w(est)?|s(outh)?)")


def _counts_down(axis: Axis) -> bool | None:
    """None for a pressure, and if nothing says."""
    return None if is_pressure(axis) or not direction(axis) else direction(axis) < 0


def names_of(axis: Axis) -> list[str]:
    """What the coordinate may be called, in a file or in the config."""
    aliases = _ALIASES.get(axis.role, [])
    if axis.role in ("x", "y") and axis.coordinate is not None and "units" not in axis.attributes:
        # Nothing says that these are not degrees. Metres or bare indices would misplace a longitude.
        aliases = _ALIASES[LONGITUDE if axis.role == "x" else LATITUDE]
    if axis.role == VERTICAL:
        above_ground = _counts_down(axis) is False and bool(axis.values.max() > 0)
        aliases = ["pressure", "pres"] if is_pressure(axis) else ["height", "altitude"] * above_ground
        aliases = [*aliases, "depth"]
    return list(dict.fromkeys([axis.name, column_name(axis), *aliases]))


def sign_on(axis: Axis, word: str, downward: bool | None = None) -> float:
    """-1 if a vertical coordinate counts the other way than the grid's, by its file or else by its name."""
    name = plain(split_units(word)[0])
    if downward is None and name != plain(axis.name):
        downward = {"depth": True, "height": False, "altitude": False}.get(name)
    if axis.role != VERTICAL or downward is None or _counts_down(axis) is None:
        return 1.0
    return 1.0 if downward == _counts_down(axis) else -1.0


def _of_period(values: np.ndarray, table: Table, axis: Axis) -> np.ndarray:
    if axis.period:
        return np.asarray(axis.values.min() + values * axis.period)
    if axis.values.min() >= 0 and axis.values.max() <= 1:
        return values
    raise EnkfError(
        f"{table.path} places its observations on a circle from 0 to 1, but '{axis.name}' is not periodic."
        " List it in grid.periodic."
    )


def in_grid_units(table: Table, axis: Axis) -> np.ndarray:
    values, units = table.columns[axis.name], table.units.get(axis.name, "")
    wanted = axis.attributes.get("units", "")
    if units == FRACTION_OF_PERIOD:
        return _of_period(values, table, axis)
    if axis.role in (LONGITUDE, LATITUDE):
        if _WEST_OR_SOUTH.fullmatch(units):
            return -values
        if re.fullmatch(r"(?i)(°|º|(decimal.)?deg).*|[en]", units):
            return values
        wanted = "degrees"
    if units == wanted or not is_unit(units) or not is_unit(wanted):
        return values
    try:
        return convert(values, units, wanted)
    except ValueError:
        raise EnkfError(
            f"{table.path}: '{table.headers[axis.name]}' is in '{units}', and the grid's '{axis.name}' in"
            f" '{wanted}'. Give the coordinate in the grid's units."
        ) from None
