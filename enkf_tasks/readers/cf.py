"""NetCDF files that follow the CF conventions: points, time series, profiles and grids."""

import re
from collections.abc import Collection
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import gsw
import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.observations import Accepted, TableConfig
from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, VERTICAL
from enkf_tasks.grids.metadata import describe, role_of
from enkf_tasks.grids.vertical import is_sea_pressure, stated_direction
from enkf_tasks.readers.arrays import DEPTH, PRESSURE, Array, Contents, array_times, to_table
from enkf_tasks.readers.interface import TIME, InputFile, Reader, ReadRequest, Table
from enkf_tasks.units import convert, convertible

_BAD_FLAG = re.compile(
    r"(?<!not_)(?<!no_)(bad|fail|suspect|reject|invalid|erroneous|doubtful|questionable|worst)"
)


def _attribute(variable: Any, attribute: str) -> str:
    """Return an attribute as text, which is empty if the variable lacks it."""
    return str(variable.getncattr(attribute)).strip() if attribute in variable.ncattrs() else ""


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


def _role(variable: Any) -> tuple[str | None, bool | None]:
    """Return the coordinate that a variable seems to be, and whether it counts downwards."""
    about = describe(variable)
    units, standard_name = about.get("units", ""), about.get("standard_name", "")
    if about.get("axis") == "T" or standard_name == TIME or (" since " in units and not standard_name):
        return TIME, None
    role = role_of(variable.name, about)
    if role != VERTICAL:
        return (role if role in (LONGITUDE, LATITUDE, "x", "y") else None), None
    if convertible(units, "Pa"):
        return PRESSURE, None
    way = stated_direction(variable.name, about)
    return (DEPTH, way < 0) if way else (None, None)


def _good_flags(variable: Any) -> Accepted:
    """Return the `flag_values` whose meanings do not speak against a measurement, and the missing flag.

    The list is empty if no meaning is bad, since such a flag rejects nothing.
    """
    meanings = _attribute(variable, "flag_meanings").lower().split()
    if "flag_values" not in variable.ncattrs() or "flag_masks" in variable.ncattrs():
        return []
    given = variable.getncattr("flag_values")
    values = re.findall(r"-?\w+", given) if isinstance(given, str) else np.ravel(given).tolist()
    good = [value for value, meaning in zip(values, meanings, strict=False) if not _BAD_FLAG.search(meaning)]
    return [*good, ""] if len(good) < len(values) == len(meanings) else []


def _array(variable: Any, letters: bool, path: Path) -> Array:
    """Describe a variable as an Array.

    With `letters`, each character is a value of its own, and does not spell a word along the last dimension.
    """
    joined = variable.dtype == "S1" and bool(variable.ndim) and not letters
    dimensions = tuple(map(_path_of, variable.get_dims()))
    group, prefix = variable.group(), _path_of(variable).removesuffix(variable.name)
    ancillary = [
        group[name] for name in _attribute(variable, "ancillary_variables").split() if name in group.variables
    ]
    ancillary = [each for each in ancillary if set(each.dimensions) <= set(variable.dimensions)]
    errors = (each for each in ancillary if _attribute(each, "standard_name").endswith(" standard_error"))
    role, downward = _role(variable)

    @cache
    def read() -> np.ndarray:
        values = _read_variable(variable, joined, path)
        # A time of 0.1 stored as float32 means 0.1, not 0.10000000149.
        plain_time = variable.name == TIME or role == TIME
        if plain_time and variable.dtype == np.float32 and " since " not in _attribute(variable, "units"):
            return values.astype("f4").astype(str).astype(float)
        return values

    return Array(
        _path_of(variable),
        dimensions[:-1] if joined else dimensions,
        read,
        _attribute(variable, "units"),
        (variable.name, _attribute(variable, "standard_name")),
        role,
        _attribute(variable, "calendar") or "standard",
        downward,
        tuple(prefix + name for name in _attribute(variable, "coordinates").split()),
        next(map(_path_of, errors), None),
        {_path_of(each): good for each in ancillary if (good := _good_flags(each))},
    )


def _owners(
    variables: dict[str, Any], arrays: dict[str, Array], sizes: dict[str, int], path: Path
) -> dict[str, tuple[str, np.ndarray]]:
    """Return `Contents.owners` for contiguous and indexed ragged arrays (CF conventions, section 9.3).

    An unused sample has the index -1.
    """
    owners = {}
    for name, variable in variables.items():
        prefix = name.removesuffix(variable.name)
        sample, instance = (
            _attribute(variable, "sample_dimension"),
            _attribute(variable, "instance_dimension"),
        )
        if not (sample or instance):
            continue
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


def _with_depth(contents: Contents) -> Contents:
    """Add a depth, by TEOS-10 for an ocean at rest, if the file has sea pressure and no depth."""
    arrays = contents.arrays.values()
    pressures = [
        a
        for a in arrays
        if a.role == PRESSURE and ("sea_water_pressure" in a.aliases or is_sea_pressure(a.units))
    ]
    latitude = next((array for array in arrays if array.role == LATITUDE), None)
    if not pressures or not latitude or any(array.role == DEPTH for array in arrays):
        return contents
    pressure = pressures[0]

    def read() -> np.ndarray:
        dbar, lat = pressure.read(), latitude.read()
        index: dict[str, np.ndarray] = dict(
            zip(pressure.dimensions, np.indices(dbar.shape, sparse=True), strict=True)
        )
        for _ in contents.owners:
            index |= {to: owner[index[of]] for of, (to, owner) in contents.owners.items() if of in index}
        # Levels that all profiles share lie at the mean of their latitudes.
        lat = (
            lat[tuple(index[d] for d in latitude.dimensions)]
            if set(latitude.dimensions) <= set(index)
            else np.nanmean(np.abs(lat))
        )
        # A sensor at the surface may read a little below zero.
        return np.asarray(-gsw.z_from_p(np.maximum(convert(dbar, pressure.units, "dbar"), 0), lat))

    depth = Array(DEPTH, pressure.dimensions, read, "m", role=DEPTH, downward=True)
    return replace(contents, arrays={DEPTH: depth} | contents.arrays)


def netcdf_contents(file: InputFile, letter_dimensions: Collection[str] = ()) -> Contents:
    """Return every variable of a NetCDF file as an Array, none of them read yet.

    Characters spell a word along their last dimension, unless numbers also use that dimension or it is among
    `letter_dimensions`. A dialect of NetCDF adjusts the arrays, and passes them on to `netcdf_table`.
    """
    variables, path = file.variables or {}, file.path
    sizes = {_path_of(each): len(each) for variable in variables.values() for each in variable.get_dims()}
    along = {d for v in variables.values() if v.dtype != "S1" for d in v.dimensions}.union(letter_dimensions)
    arrays = {name: _array(v, bool(set(v.dimensions[-1:]) & along), path) for name, v in variables.items()}
    return Contents(arrays, sizes, _owners(variables, arrays, sizes, path))


def netcdf_table(contents: Contents, path: Path, request: ReadRequest) -> Table:
    """Make the table from a NetCDF file's arrays, with a depth if the file has only sea pressure."""
    return to_table(_with_depth(contents), path, request)


def _read_cf(file: InputFile, request: ReadRequest) -> Table:
    return netcdf_table(netcdf_contents(file), file.path, request)


READER = Reader(recognises=lambda file: file.variables is not None, read=_read_cf)


def read_times(
    numbers: np.ndarray, variable: Any, clock: Clock, path: Path, key: str, config: TableConfig
) -> np.ndarray:
    """Put numbers in the units of a time `variable` on the clock. A day that its calendar lacks gives NaN."""
    array = _array(variable, False, path)
    if variable.dtype == np.float32 and not clock.calendar:
        numbers = numbers.astype("f4").astype(str).astype(float)
    request = ReadRequest(key, {}, frozenset(), clock, config)
    return array_times(numbers.ravel(), array, path, request).values.reshape(numbers.shape)
