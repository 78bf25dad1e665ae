"""The variables of a user's file, and what each one is: by its CF attributes first, and then by its name."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, VERTICAL

_DESCRIPTIVE = ("units", "standard_name", "long_name", "axis", "positive")
_VERTICAL_NAMES = (
    r"depth|height|altitude|air_pressure|sea_water_pressure|model_level_number"
    r"|(ocean|atmosphere)_\w+_coordinate(_g[12])?"
)
_BEFORE, _AFTER = r"(nav_|[xytuvc]|geo|(\w+_)?(node|face|edge)_)?", r"(cell|edge|vertex|_?[a-z]|_\w+)?"
_ROLE_BY_NAME = {
    LONGITUDE: rf"{_BEFORE}lon(g|s|gitude)?{_AFTER}|glam[tuvf]",
    LATITUDE: rf"{_BEFORE}lat(s|itude)?{_AFTER}|gphi[tuvf]",
    VERTICAL: (
        r"n?z(_?[a-z]|_\w+)?|depth\w*|(nav_|p)?lev(els?)?|layers?|height|altitude|pressure|sigma"
        r"|gdep[tw]_(1d|0)|s_(rho|w)|sigl(ay|ev)|bottom_top(_stag)?|nvertlevels"
    ),
    "x": r"n?x(_?[a-z]|_\w+|cell)?|(\w+_)?(node|face|edge)_x",
    "y": r"n?y(_?[a-z]|_\w+|cell)?|(\w+_)?(node|face|edge)_y",
}
LENGTH_UNITS = r"[ck]?m|(centi|kilo)?met(er|re)s?|ft|feet"
# NEMO's names for what lies on its U, V and W points. Its files often have no other way to say so.
_ON_POINT = {
    "u": r"u[bnou]?|u_?(ice|vel\w*|oce)|ssu(_m)?|vozocrtx|sozotaux",
    "v": r"v[bnov]?|v_?(ice|vel\w*|oce)|ssv(_m)?|vomecrty|sometauy",
    "w": r"w[bnow]?|w_?(vel\w*|oce)|vovecrtz",
}


@dataclass(frozen=True)
class FileVariable:
    """A numeric variable of a file, or one that only carries attributes, such as a grid mapping.

    `read` unpacks it, with NaN where values are missing. A state variable goes by the config's name, and may
    have another name `in_file`. Its `position` names the two coordinates that the config gives it. The
    attributes that are `configured` come from `grid.coordinates`, and are never doubted.
    """

    name: str
    dimensions: tuple[str, ...]
    attributes: dict[str, Any]
    read: Callable[[], np.ndarray]
    in_file: str = ""
    position: tuple[str, ...] = ()
    configured: tuple[str, ...] = ()


@dataclass(frozen=True)
class Catalogue:
    """A member file's variables, with groups flattened, ghost cells cut off and `grid.file` merged in.

    Arrays of text are kept apart, in `texts`. They are read as whole words.
    """

    path: str
    sizes: dict[str, int]
    unlimited: frozenset[str]
    entries: dict[str, FileVariable]
    texts: dict[str, FileVariable] = field(default_factory=dict)


def with_attributes(file: Catalogue, given: Mapping[str, Mapping[str, str]]) -> Catalogue:
    """Set attributes of the entries that are `given`, in place of what the file says."""
    changed = {
        name: replace(entry, attributes={**entry.attributes, **given[name]}, configured=tuple(given[name]))
        for name, entry in file.entries.items()
        if name in given
    }
    return replace(file, entries=file.entries | changed)


def describe(variable: Any) -> dict[str, str]:
    """Return the attributes that say what a variable is. It may be one of netCDF4's, or of a Catalogue."""
    given = variable.attributes if isinstance(variable, FileVariable) else variable.__dict__
    return {name: str(given[name]) for name in _DESCRIPTIVE if name in given}


def role_of(name: str, attributes: dict[str, str]) -> str | None:
    """Return the direction in which a coordinate runs, or None if neither its attributes nor its name say."""
    units, standard_name = attributes.get("units", "").lower(), attributes.get("standard_name", "")
    if rotated := {"grid_longitude": "x", "grid_latitude": "y"}.get(standard_name):
        return rotated
    if re.fullmatch(r"degrees?[_ ]?e(ast)?", units) or standard_name == "longitude":
        return LONGITUDE
    if re.fullmatch(r"degrees?[_ ]?n(orth)?", units) or standard_name == "latitude":
        return LATITUDE
    axis = attributes.get("axis", "").lower()
    if axis == "z" or "positive" in attributes or re.fullmatch(_VERTICAL_NAMES, standard_name):
        return VERTICAL
    named = next((role for role, names in _ROLE_BY_NAME.items() if re.fullmatch(names, name.lower())), None)
    if named in (LONGITUDE, LATITUDE) and (not units or units.startswith(("deg", "rad"))):
        return named
    if projected := re.fullmatch(r"projection_([xy])_coordinate", standard_name):
        return projected[1]
    if axis in ("x", "y"):
        return axis
    return None if named in (LONGITUDE, LATITUDE) else named


def role_of_entry(entry: FileVariable) -> str | None:
    return role_of(entry.name, describe(entry))


def names_time(name: str, attributes: dict[str, str]) -> bool:
    """Tell whether a name or its attributes are those of a time coordinate."""
    return (
        name.lower() in ("time", "time_counter", "ocean_time", "record")
        or attributes.get("axis") == "T"
        or " since " in attributes.get("units", "")
    )


def is_time(file: Catalogue, dimension: str) -> bool:
    return names_time(dimension, describe(file.entries[dimension]) if dimension in file.entries else {})


def listed(entry: FileVariable, attribute: str = "coordinates") -> list[str]:
    """Return the names in an attribute such as `coordinates`."""
    return str(entry.attributes.get(attribute, "")).replace(",", " ").split()


def point_of(variable: FileVariable) -> str:
    """Return the point of an Arakawa C grid on which a variable's name puts it: t, u, v or w."""
    name = (variable.in_file or variable.name).rpartition("/")[2].lower()
    return next((point for point, names in _ON_POINT.items() if re.fullmatch(names, name)), "t")


def spanned(
    file: Catalogue, entry: FileVariable, dimensions: Sequence[str], member: str | None
) -> list[str] | None:
    """Return those of `dimensions` that an entry runs along.

    The result is None if it also runs along another one, apart from `member` and dimensions of length 1.
    """
    others = (name for name in entry.dimensions if name not in dimensions and name != member)
    if any(file.sizes[name] != 1 for name in others):
        return None
    return [name for name in dimensions if name in entry.dimensions]


def read_along(entry: FileVariable, dimensions: Sequence[str]) -> np.ndarray:
    """Read an entry with just these dimensions, in this order, taking the first record along any other."""
    values = entry.read()[tuple(slice(None) if name in dimensions else 0 for name in entry.dimensions)]
    kept = [name for name in entry.dimensions if name in dimensions]
    return np.transpose(values, [kept.index(name) for name in dimensions])


def may_be_radians(lon: np.ndarray, lat: np.ndarray) -> bool:
    """Tell whether longitudes and latitudes lie within the range of radians, and are not round numbers."""
    if (np.abs(lat) > np.pi / 2 + 1e-6).any() or (np.abs(lon) > 2 * np.pi + 1e-6).any():
        return False
    return any((np.abs(each - each.round(3)) > 1e-6).any() for each in (lon, lat))


def in_degrees(entry: FileVariable, values: np.ndarray) -> np.ndarray:
    """Convert an entry's values to degrees if its units are radians."""
    radians = describe(entry).get("units", "").lower().startswith("rad")
    return np.degrees(values.astype(float)) if radians else values
