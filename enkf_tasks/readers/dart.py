"""DART's observation sequences (`obs_seq`), in ASCII."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from enkf_tasks.config.observations import LimitsConfig, SourceConfig
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, VERTICAL, Axis
from enkf_tasks.readers.arrays import to_table
from enkf_tasks.readers.cf_flags import GoodValues
from enkf_tasks.readers.contents import DEPTH, PRESSURE, Array, Contents
from enkf_tasks.readers.interface import (
    ERROR,
    FRACTION_OF_PERIOD,
    TIME,
    VALUE,
    InputFile,
    Reader,
    ReadRequest,
    Table,
    accepts,
    find_header,
    first_values,
    normal_name,
)
from enkf_tasks.units import convertible, is_salinity

_MISSING = -888888.0
# For the incoming flag this is DART's usual threshold. For its own, 0 to 3 mean that it used the observation.
_SCALE = GoodValues([LimitsConfig(max=3)])
_SURFACE, _LEVEL, _PRESSURE, _HEIGHT = -1, 1, 2, 3
_LEVEL_COLUMN = "level"
_SEA_TEMPERATURE = re.compile(
    r"(ARGO|ADCP|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|[TX]?CTD|STD|[MXD]BT|APB|FERRYBOX|\w*SEA_SURFACE)"
    r"_TEMPERATURE|\w+_SST"
)
_LOCATION_SIZES = {"loc1d": 1, "loc3d": 4}
_HEADER = re.compile(
    r"\s*obs_sequence\s+obs_(?:type|kind)_definitions\s+\d+(?P<types>(?:\s+\d+[ \t]+\S+)*)"
    r"\s+num_copies:\s*(?P<copies>\d{1,9})\s+num_qc:\s*(?P<flags>\d{1,9})\s+num_obs:\s*(?P<count>\d{1,12})[^\n]*\n"
    r"(?P<names>(?:[^\n]*\n)*?)[ \t]*first:"
)


def _is_binary(file: InputFile) -> bool:
    return b"obs_sequence" in file.head[:24] and b"\0" in file.head[:8]


def _is_dart(file: InputFile) -> bool:
    return _is_binary(file) or bool(re.match(r"\s*obs_sequence\s", file.text))


@dataclass(frozen=True)
class _Sequence:
    """The content of an obs_seq file.

    `numbers` has a row for each observation: its copies, its flags, `location` numbers for its location, and
    then its type, seconds, days and error variance.
    """

    types: dict[int, str]
    copies: list[str]
    flags: list[str]
    location: int
    numbers: np.ndarray


def _parse_observation(words: list[str], leading: int) -> list[float]:
    """Return one row of `_Sequence.numbers`, for an observation with `leading` copies and flags.

    Some types have metadata of their own between the type and the time, which is skipped.
    """
    # After the observation's number, its copies and its flags come three links to other observations.
    at = 1 + leading + 3
    if words[at + 1] not in _LOCATION_SIZES and words[at + 1].startswith("loc"):
        raise ValueError(f"only loc1d and loc3d can be read, not {words[at + 1][:20]}")
    kind = at + 2 + _LOCATION_SIZES.get(words[at + 1], 0)
    if words[at] != "obdef" or words[kind] != "kind" or len(words) < kind + 5:
        raise ValueError("it lacks a part, or has one too many")
    numbers = [float(word) for word in (*words[1 : 1 + leading], *words[at + 2 : kind], words[-1])]
    return [*numbers[:-1], *(float(int(word)) for word in (words[kind + 1], *words[-3:-1])), numbers[-1]]


def _parse(text: str, path: Path) -> _Sequence:
    head, *blocks = re.split(r"\n[ \t]*OBS\b(?=[ \t]*\d)", text)
    match = _HEADER.match(head)
    names = [name.strip() for name in match["names"].splitlines() if name.strip()] if match else []
    if not match or len(names) != int(match["copies"]) + int(match["flags"]):
        raise EnkfError(f"{path} begins like a DART obs_seq file, but its header is damaged. Write it again.")
    if len(blocks) != int(match["count"]):
        raise EnkfError(
            f"{path} has {len(blocks)} observations, and its header says {match['count']}. Check that it is"
            " whole."
        )
    rows: list[list[float]] = []
    for number, block in enumerate(blocks, 1):
        try:
            rows.append(_parse_observation(block.replace(",", " ").split(), len(names)))
            if len(rows[-1]) != len(rows[0]):
                raise ValueError("its location is of another kind than the first")
        except (ValueError, IndexError, OverflowError) as error:
            cause = "it ends too soon" if isinstance(error, IndexError) else error
            raise EnkfError(
                f"{path}, observation {number} cannot be read: {cause}. Check the file."
            ) from None
    words = match["types"].split()
    types = {int(code[:9]): name for code, name in zip(words[::2], words[1::2], strict=True)}
    numbers = np.array(rows) if rows else np.empty((0, len(names) + 8))
    numbers[numbers == _MISSING] = np.nan
    copies = int(match["copies"])
    return _Sequence(types, names[:copies], names[copies:], numbers.shape[1] - len(names) - 4, numbers)


def _column(name: str, values: np.ndarray, units: str = "", role: str | None = None) -> Array:
    return Array(name, ("observation",), lambda: values, units, role=role)


def _location_arrays(location: np.ndarray) -> list[Array]:
    """Turn loc1d into x, and loc3d into longitude, latitude and a column for each kind of vertical."""
    if location.shape[1] == 1:
        return [_column("x", location[:, 0], FRACTION_OF_PERIOD)]
    lon, lat, vertical, kind = location.T

    def where(code: int) -> np.ndarray:
        return np.where(kind == code, vertical, np.nan)

    # Ocean models give depths as heights, with either sign. At the surface the number is the ground's height.
    depth = np.where(kind == _SURFACE, 0, np.abs(where(_HEIGHT)))
    height = np.where(kind == _SURFACE, vertical, where(_HEIGHT))
    return [
        _column("lon", np.degrees(lon), "degrees_east", LONGITUDE),
        _column("lat", np.degrees(lat), "degrees_north", LATITUDE),
        _column(PRESSURE, where(_PRESSURE), "Pa"),
        _column(_LEVEL_COLUMN, where(_LEVEL)),
        replace(_column(DEPTH, depth, "m"), downward=True),
        replace(_column("height", height, "m"), downward=False),
    ]


def _units_and_quantity(
    values: np.ndarray, types: set[str], request: ReadRequest
) -> tuple[str, str, list[str]]:
    """Return the units and the CF standard name of observations of these `types`, and any note.

    An obs_seq file states no units, and converters differ. So units are given only where the type and the
    size of the `values` leave no doubt, and where the state has units that they can be converted to.
    """
    known = values[np.isfinite(values)]
    if not known.size or not request.variable:
        return "", "", []
    size, wanted = np.median(known), request.variable.units
    units = quantity = ""
    if all(re.fullmatch(r"(\w+_)?SALINITY|\w+_SSS", each) for each in types):
        quantity = "sea_water_practical_salinity"
        units = "kg/kg" if 0 < size < 0.05 else "g/kg" if size > 1 else ""
    elif all(_SEA_TEMPERATURE.fullmatch(each) for each in types):
        quantity, units = "sea_water_temperature", "K" if size > 150 else "degC"
    elif all(each.endswith("TEMPERATURE") for each in types) and size > 150:
        units = "K"
    elif all(each.endswith("_PRESSURE") for each in types) and size > 20_000:
        units = "Pa"
    notes, config = [], request.config
    if units == "kg/kg" and not wanted and isinstance(config, SourceConfig) and not config.operator:
        notes.append(
            f"{request.key}: the salinities are in kg/kg, about 0.035 for seawater, and are used as they are,"
            f" since '{request.variable.name}' has no units. Give them in"
            f" state.{request.variable.name}.units, as psu or kg/kg."
        )
    if not (convertible(units, wanted) or (units == "kg/kg" and is_salinity(wanted))):
        units = ""
    return units, quantity, notes


def _chosen_rows(types: np.ndarray, request: ReadRequest, path: Path) -> np.ndarray:
    """Tell which observations have a type that the config selects. Several types need such a choice."""
    if chosen := find_header(["type"], list(request.config.select)):
        return accepts(request.config.select[chosen[0]], types)
    if len(set(types)) > 1:
        raise EnkfError(
            f"{path} has several types of observation: {', '.join(first_values(types))}. Choose in"
            f" {request.key}.select, as {{type: {types[0]}}}."
        )
    return np.ones(len(types), bool)


def _vertical_names(request: ReadRequest) -> ReadRequest:
    """Let the model level place observations on numbered levels, and on those alone.

    An axis of pressures or depths may happen to be called `level`, and numbered levels may have any name.
    """
    names = dict(request.names)
    renamed = request.config.columns.values() if isinstance(request.config, SourceConfig) else ()
    for axis in (axis for axis in request.axes if axis.name in names):
        if any(name in renamed for name in names[axis.name]):
            continue
        if axis.nominal and axis.size > 1:
            names[axis.name] = [_LEVEL_COLUMN]
        elif axis.role == VERTICAL and names[axis.name][1:]:
            names[axis.name] = [name for name in names[axis.name] if normal_name(name) != _LEVEL_COLUMN]
    return replace(request, names=names)


def _level_on_axis(levels: np.ndarray, axis: Axis) -> np.ndarray:
    """Turn DART's model levels, which count from 1, into an axis's coordinate."""
    values = axis.values
    if axis.size == 1 or (values.min() >= 1 and (np.abs(np.diff(values)) == 1).all()):
        # The coordinate holds the model's own numbers, though perhaps for only some of its levels.
        return levels if axis.coordinate is not None else levels - 1
    # A level that the axis lacks is extrapolated, and so lies outside the grid.
    below = np.clip(np.floor(np.nan_to_num(levels)) - 1, 0, axis.size - 2).astype(int)
    share = levels - 1 - below
    return np.asarray((1 - share) * values[below] + share * values[below + 1])


def _with_levels_placed(table: Table, request: ReadRequest) -> Table:
    """Put model levels on the grid's axis, and tell of rows that have another kind of vertical coordinate."""
    columns, notes = dict(table.columns), list(table.notes)
    for axis in request.axes:
        if (header := table.headers.get(axis.name)) == _LEVEL_COLUMN:
            columns[axis.name] = _level_on_axis(columns[axis.name], axis)
        if header in (_LEVEL_COLUMN, PRESSURE, DEPTH, "height") and np.isnan(columns[axis.name]).any():
            notes.append(
                f"{request.key}: some observations have another vertical coordinate than the {header} that"
                f" places them along '{axis.name}', and count as missing. To read only the others, add"
                f" {{{header}: {{min: 0}}}} to {request.key}.select."
            )
    return replace(table, columns=columns, notes=tuple(notes))


def _read(file: InputFile, request: ReadRequest) -> Table:
    """Read an obs_seq file. In a run without dates, its times are in days."""
    path = file.path
    if _is_binary(file):
        raise EnkfError(f"{path} is a binary obs_seq file. Turn it into ASCII with DART's obs_sequence_tool.")
    sequence = _parse(file.text, path)
    names = sequence.copies + sequence.flags
    kind, seconds, days, variance = sequence.numbers[:, -4:].T
    # A negative type is the index of an element of the state, observed directly.
    types = np.array(
        [sequence.types.get(code, "identity" if code < 0 else f"{code:g}") for code in kind], object
    )
    chosen = _chosen_rows(types, request, path)
    observed = [name for name in sequence.copies if "observation" in name.lower()] or sequence.copies[:1]
    arrays = [_column(name, sequence.numbers[:, i]) for i, name in enumerate(names)]
    units = quantity = ""
    notes: list[str] = []
    if observed:
        values = sequence.numbers[chosen, names.index(observed[0])]
        units, quantity, notes = _units_and_quantity(values, set(types[chosen]), request)
    arrays = [
        replace(a, flags=tuple(sequence.flags), aliases=(VALUE,) if a.name in observed else ())
        for a in arrays
    ]
    arrays = [
        replace(a, scale=_SCALE) if a.name in sequence.flags else replace(a, units=units, quantity=quantity)
        for a in arrays
    ]
    with np.errstate(invalid="ignore", over="ignore"):
        arrays += [
            _column("type", types),
            _column(
                TIME, days + seconds / 86400, "days since 1601-01-01" if request.clock.calendar else "", TIME
            ),
            _column(ERROR, np.sign(variance) * np.sqrt(np.abs(variance))),
            *_location_arrays(sequence.numbers[:, len(names) : len(names) + sequence.location]),
        ]
    contents = Contents({each.name: each for each in arrays}, {"observation": len(types)})
    table = _with_levels_placed(to_table(contents, path, _vertical_names(request)), request)
    return replace(table, rows=table.rows + 1, row_word="observation", notes=(*table.notes, *notes))


READER = Reader(recognises=_is_dart, read=_read)
