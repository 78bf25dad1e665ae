"""NetCDF files that follow the CF conventions: points, time series, profiles and grids."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.observations import TableConfig
from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, VERTICAL
from enkf_tasks.grids.labels import identifies_stations
from enkf_tasks.grids.metadata import role_of
from enkf_tasks.grids.vertical import stated_direction
from enkf_tasks.readers.array_times import array_times, unknown_zone
from enkf_tasks.readers.arrays import to_table
from enkf_tasks.readers.cf_flags import attribute_flags, scale_of
from enkf_tasks.readers.contents import DEPTH, PRESSURE, Array, Contents
from enkf_tasks.readers.interface import TIME, InputFile, Reader, ReadRequest, Table
from enkf_tasks.readers.seawater import with_depth
from enkf_tasks.units import convertible

# CF has no way to mark the time of each pixel after a swath's reference time, so it is known by its name.
_TIME_OFFSET = re.compile(r"(?i)(\w+_)?dtime|time_offset|delta_time")


def _text(attributes: Mapping[str, Any], name: str) -> str:
    """Return an attribute as text, which is empty if it is absent."""
    return str(attributes.get(name, "")).strip()


def _numbers(attributes: Mapping[str, Any], name: str) -> np.ndarray:
    """Return the numbers of an attribute, of which there are none if it is absent or text."""
    given = np.ravel(attributes.get(name, []))
    return given if given.dtype.kind in "iuf" else np.empty(0)


def _path_of(owner: Any) -> str:
    """Return the name of a variable or a dimension, with the groups that it is in."""
    return f"{owner.group().path}/{owner.name}".lstrip("/")


def _read_variable(variable: Any, joined: bool, path: Path) -> np.ndarray:
    """Return unpacked numbers, or words. If `joined`, characters spell words along the last dimension."""
    try:
        if np.issubdtype(variable.dtype, np.number):
            return Encoding.of(variable).decode(np.atleast_1d(variable[...])).reshape(variable.shape)
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        raw = np.asarray(variable[...])
        if raw.dtype.kind == "S":
            if joined:
                raw = np.ascontiguousarray(raw).view(f"S{raw.shape[-1]}")[..., 0]
            raw = np.strings.decode(raw, "utf-8", "replace")
        return np.asarray(np.strings.strip(raw.astype(str))).astype(object)
    except (OSError, RuntimeError, ValueError, TypeError) as error:
        raise EnkfError(
            f"{path}: '{variable.name}' cannot be read ({error}). Check that the file is whole."
        ) from None


def _role(name: str, attributes: Mapping[str, Any]) -> tuple[str | None, bool | None]:
    """Return the coordinate that a variable seems to be, and whether it counts downwards."""
    about = {key: value for key, value in attributes.items() if isinstance(value, str)}
    units, standard_name = about.get("units", ""), about.get("standard_name", "")
    if about.get("axis") == "T" or standard_name == TIME or (" since " in units and not standard_name):
        return TIME, None
    role = role_of(name, about)
    if role != VERTICAL:
        return (role if role in (LONGITUDE, LATITUDE, "x", "y") else None), None
    if convertible(units, "Pa"):
        return PRESSURE, None
    way = stated_direction(name, about)
    return (DEPTH, way < 0) if way else (None, None)


def _ancillary(variable: Any, attributes: Mapping[str, Any]) -> list[Any]:
    """Return the ancillary variables, which may be in a group above or have a path (CF, section 2.7).

    Altimetry products name a variable's flags in an attribute of their own, `quality_flag`.
    """
    found = []
    names = f"{_text(attributes, 'ancillary_variables')} {_text(attributes, 'quality_flag')}"
    for name in names.replace(",", " ").split():
        *steps, last = name.split("/")
        group = variable.group()
        while group.parent is not None and (name.startswith("/") or not (steps or last in group.variables)):
            group = group.parent
        for step in filter(None, steps):
            if group is not None:
                group = group.parent if step == ".." else group.groups.get(step)
        if group is not None and last in group.variables:
            found.append(group.variables[last])
    return found


def _valid_range(attributes: Mapping[str, Any], dtype: Any) -> tuple[float, float]:
    """Return the range of values that a variable declares. Limits of its own type are packed as it is."""
    if _text(attributes, "_Unsigned").lower() == "true":
        return -np.inf, np.inf
    both = _numbers(attributes, "valid_range")
    scale, offset = _numbers(attributes, "scale_factor"), _numbers(attributes, "add_offset")
    limits = []
    for name, in_range, absent in (("valid_min", both[:1], -np.inf), ("valid_max", both[1:], np.inf)):
        given = in_range if len(both) == 2 else _numbers(attributes, name)
        limit = float(given[0]) if given.size else absent
        if given.dtype.kind in "iu" or given.dtype == dtype or not given.size:
            limit = limit * float((*scale, 1)[0] or 1) + float((*offset, 0)[0])
        limits.append(limit)
    return min(limits), max(limits)


def _time_zone(attributes: Mapping[str, Any]) -> str:
    """Return what the attributes other than `units` say of a time's zone."""
    if stated := _text(attributes, "time_zone") or _text(attributes, "timezone"):
        return stated
    words = re.findall(r"[a-z]+", _text(attributes, "long_name").lower())
    return "local" if "local" in words and "utc" not in words else ""


def _array(variable: Any, attributes: Mapping[str, Any], letters: bool, path: Path) -> Array:
    """Describe a variable as an Array. The library is slow to give its `attributes`, so they are passed in.

    With `letters`, each character is a value of its own, and does not spell a word along the last dimension.
    """
    name, full_name, dtype = variable.name, _path_of(variable), variable.dtype
    dimensions = tuple(map(_path_of, variable.get_dims()))
    joined = dtype == "S1" and bool(dimensions) and not letters
    units, standard_name = _text(attributes, "units"), _text(attributes, "standard_name")
    errors = (
        each
        for each in _ancillary(variable, attributes)
        if str(getattr(each, "standard_name", "")).strip().endswith(" standard_error")
        and set(each.dimensions) <= set(variable.dimensions)
    )
    scale = scale_of(name, dtype, attributes)
    # A flag is no coordinate, although a name such as `depth_qc` begins like one.
    role, downward = (None, None) if scale and dimensions != (full_name,) else _role(name, attributes)

    @cache
    def read() -> np.ndarray:
        values = _read_variable(variable, joined, path)
        # The files of IOOS leave a single station's variable empty, and have its name in an attribute.
        if identifies_stations(attributes) and not values.ndim and str(values) in ("", "nan"):
            return np.array(_text(attributes, "short_name") or _text(attributes, "ioos_code"), object)
        # A time of 0.1 stored as float32 means 0.1, not 0.10000000149.
        if TIME in (name, role) and dtype == np.float32 and " since " not in units:
            return values.astype("f4").astype(str).astype(float)
        if (multiplier := _numbers(attributes, "standard_error_multiplier")).size and values.dtype != object:
            return values / float(multiplier[0])
        return values

    return Array(
        full_name,
        dimensions[:-1] if joined else dimensions,
        read,
        units,
        (name, standard_name),
        role,
        _text(attributes, "calendar") or _text(attributes, "calendar_type") or "standard",
        downward,
        tuple(full_name.removesuffix(name) + each for each in _text(attributes, "coordinates").split()),
        next(map(_path_of, errors), None),
        scale=scale,
        quantity=standard_name,
        valid_range=partial(_valid_range, attributes, dtype),
        time_zone=_time_zone(attributes),
        coarse=dtype == np.float32,
        names_stations=identifies_stations(attributes),
    )


def _owners(
    variables: dict[str, Any],
    attributes: Mapping[str, Mapping[str, Any]],
    arrays: dict[str, Array],
    sizes: dict[str, int],
    path: Path,
) -> dict[str, tuple[str, np.ndarray]]:
    """Return `Contents.owners` for contiguous and indexed ragged arrays (CF conventions, section 9.3).

    An unused sample has the index -1.
    """
    owners = {}
    for name, variable in variables.items():
        sample, instance = (_text(attributes[name], f"{kind}_dimension") for kind in ("sample", "instance"))
        if not (sample or instance):
            continue
        prefix = name.removesuffix(variable.name)
        other = (
            prefix + (sample or instance) if prefix + (sample or instance) in sizes else sample or instance
        )
        numeric = variable.ndim == 1 and np.issubdtype(variable.dtype, np.number)
        numbers = np.nan_to_num(arrays[name].read(), nan=0 if sample else -1) if numeric else np.empty(0)
        if sample and numeric and numbers.min(initial=0) >= 0 and numbers.sum() <= sizes.get(other, -1):
            owner = np.repeat(np.arange(len(numbers)), numbers.astype(int))
            owners[other] = (
                arrays[name].dimensions[0],
                np.pad(owner, (0, sizes[other] - len(owner)), constant_values=-1),
            )
        elif instance and numeric and numbers.max(initial=0) < sizes.get(other, -1):
            owners[arrays[name].dimensions[0]] = other, np.maximum(numbers, -1).astype(int)
        else:
            raise EnkfError(
                f"{path}: the {'counts' if sample else 'indices, which start at 0,'} in '{name}' do not fit"
                f" the dimension '{other}'. Check how the file was written."
            )
    return owners


def _positions_along_time(arrays: dict[str, Array], sizes: dict[str, int]) -> dict[str, Array]:
    """Lay a moving platform's positions, and their flags, along its times.

    OceanSITES and Copernicus in situ files give these dimensions of their own, which are as long as the time
    and which no field lies along.
    """
    times = {a.dimensions[0] for a in arrays.values() if a.role == TIME and len(a.dimensions) == 1}
    gridded = {dimension for a in arrays.values() if a.dimensions[1:] for dimension in a.dimensions}
    moved = dict(arrays)
    for own in sizes.keys() - gridded:
        as_long = tuple(time for time in times if sizes[time] == sizes[own])
        if len(as_long) == 1 and own.rpartition("/")[2].lower() in ("latitude", "longitude", "position"):
            moved |= {n: replace(a, dimensions=as_long) for n, a in arrays.items() if a.dimensions == (own,)}
    return moved


def netcdf_contents(file: InputFile, letter_dimensions: Collection[str] = ()) -> Contents:
    """Return every variable of a NetCDF file as an Array, none of them read yet.

    Characters spell a word along their last dimension, unless numbers also use that dimension or it is among
    `letter_dimensions`. A dialect of NetCDF adjusts the arrays, and passes them on to `netcdf_table`.
    """
    variables, path = file.variables or {}, file.path
    sizes = {_path_of(each): len(each) for variable in variables.values() for each in variable.get_dims()}
    along = {d for v in variables.values() if v.dtype != "S1" for d in v.dimensions}.union(letter_dimensions)
    attributes = {name: variable.__dict__ for name, variable in variables.items()}
    arrays = {
        name: _array(v, attributes[name], bool(set(v.dimensions[-1:]) & along), path)
        for name, v in variables.items()
    }
    flags, general, stray = attribute_flags(
        [name for name, array in arrays.items() if array.scale],
        {name: [_path_of(each) for each in _ancillary(v, attributes[name])] for name, v in variables.items()},
        {name: array.role for name, array in arrays.items()},
    )
    arrays |= {name: replace(arrays[name], flags=tuple(own)) for name, own in flags.items() if own}
    offsets = (name for name in arrays if _TIME_OFFSET.fullmatch(name.rpartition("/")[2]))
    return Contents(
        _positions_along_time(arrays, sizes),
        sizes,
        _owners(variables, attributes, arrays, sizes, path),
        tuple(general),
        tuple(stray),
        tuple(name for name in offsets if " since " not in arrays[name].units),
    )


def netcdf_table(contents: Contents, path: Path, request: ReadRequest) -> Table:
    """Make the table from a NetCDF file's arrays, with a depth if the file has only sea pressure."""
    return to_table(with_depth(contents), path, request)


def _read_cf(file: InputFile, request: ReadRequest) -> Table:
    return netcdf_table(netcdf_contents(file), file.path, request)


READER = Reader(recognises=lambda file: file.variables is not None, read=_read_cf)


def read_times(
    numbers: np.ndarray, variable: Any, clock: Clock, path: Path, key: str, config: TableConfig
) -> np.ndarray:
    """Put numbers in the units of a time `variable` on the clock. A day that its calendar lacks gives NaN."""
    array = _array(variable, variable.__dict__, False, path)
    if variable.dtype == np.float32 and not clock.calendar:
        numbers = numbers.astype("f4").astype(str).astype(float)
    request = ReadRequest(key, {}, frozenset(), clock, config)
    times = array_times(numbers.ravel(), array, path, request)
    if config.time_zone and "time_zone" not in times.used:
        raise EnkfError(f"{key}.time_zone would have no effect on '{array.name}' in {path}. Remove it.")
    if zone := unknown_zone(array, request):
        raise EnkfError(f"{path}: '{zone}' in '{array.name}' is not a known time zone. Set {key}.time_zone.")
    return times.values.reshape(numbers.shape)
