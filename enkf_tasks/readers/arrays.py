"""Making a table from named arrays along dimensions, as NetCDF and DART files hold them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from enkf_tasks.config.observations import SourceConfig
from enkf_tasks.errors import EnkfError, Problems, suggest
from enkf_tasks.readers.array_times import array_times, time_offsets, zone_of
from enkf_tasks.readers.cf_flags import FlagScale, GoodValues
from enkf_tasks.readers.contents import DEPTH, PRESSURE, Array, Contents, RowIndex
from enkf_tasks.readers.interface import (
    ERROR,
    TIME,
    VALUE,
    ReadRequest,
    SelectMatches,
    Table,
    accepts,
    find_header,
    first_values,
    normal_name,
)
from enkf_tasks.readers.seawater import as_state_quantity
from enkf_tasks.readers.station_names import NameColumn
from enkf_tasks.readers.times import Times, read_times_if_any


# The many files of a source have the same names, so each is matched only once.
@lru_cache(maxsize=256)
def _headers_called(name: str, headers: tuple[str, ...]) -> list[str]:
    return find_header([name], headers)


@lru_cache(maxsize=8192)
def _is_among(name: str, aliases: tuple[str, ...]) -> bool:
    return normal_name(name) in map(normal_name, aliases)


def _arrays_called(names: Sequence[str], arrays: Sequence[Array]) -> list[Array]:
    """Return the arrays that have the first of `names` that any has, or else those with such a role."""
    for name in names:
        own = _headers_called(name, tuple(array.name for array in arrays))
        fits = [array for array in arrays if array.name in own]
        if fits := fits or [array for array in arrays if _is_among(name, array.aliases)]:
            return fits
    return [array for array in arrays if array.role in names]


def _only(fits: list[Array], column: str, request: ReadRequest, path: Path) -> Array:
    """Return the one array that fits a column, and refuse several."""
    if fits[1:]:
        raise EnkfError(
            f"{path}: both '{fits[0].name}' and '{fits[1].name}' could be the {column}. Name one in"
            f" {request.key}.columns."
        )
    return fits[0]


def _index_array(dimension: str, contents: Contents) -> Array:
    """Return an array that counts along a dimension from 0."""
    return Array(dimension, (dimension,), lambda: np.arange(contents.sizes[dimension], dtype=float))


def _find_columns(
    contents: Contents, value: Array, rows: RowIndex, request: ReadRequest, path: Path
) -> dict[str, Array]:
    """Return the array that serves each wanted column, preferring the value's own coordinates."""
    others = [array for array in contents.arrays.values() if array is not value]
    found = {VALUE: value}
    for column, names in request.names.items():
        fits = _arrays_called(names, [array for array in others if rows.covers(array)]) or _arrays_called(
            names, others
        )
        fits = [a for a in fits if a.name in value.coordinates + value.dimensions] or fits
        if column == ERROR and column in request.optional and value.error:
            fits = [contents.arrays[value.error]]
        if column in request.optional:
            fits = [array for array in fits if rows.covers(array)][: 1 if column == TIME else None]
        if column != VALUE and fits:
            found[column] = _only(fits, column, request, path)
        elif column in ("x", "y") and names[0] in value.dimensions:
            found[column] = _index_array(names[0], contents)
    return found


@lru_cache(maxsize=8192)
def _may_be_among(aliases: tuple[str, ...], names: tuple[str, ...]) -> bool:
    return not set(map(normal_name, aliases)).isdisjoint(map(normal_name, names))


def _holds_names(array: Array) -> bool:
    """Tell whether an array holds words or whole numbers, and not the measurements of a gauge, say."""
    return array.units in ("", "1") and (array.read().dtype == object or not (array.read() % 1 > 0).any())


def _station_array(
    contents: Contents, found: dict[str, Array], rows: RowIndex, request: ReadRequest
) -> Array | None:
    """Return the array with the rows' names: the one that the config or the file says, or one so called."""
    wanted = request.stations
    taken = {array.name for column, array in found.items() if column != wanted.axis}
    free = [a for a in contents.arrays.values() if a.name not in taken and rows.covers(a)]
    if wanted.chosen and (fits := _arrays_called(wanted.spellings[:1], free)):
        return fits[0]
    if not wanted.spellings[1:]:
        return None
    if not (fits := [array for array in free if array.names_stations]):
        free = [a for a in free if _may_be_among((a.name, *a.aliases), wanted.spellings) and _holds_names(a)]
        # A variable `station` may only count the stations, beside one that names them.
        fits = [each for skip in (0, 1) if free for each in _arrays_called(wanted.spellings[skip:], free)[:1]]
    return next((each for each in fits if each.read().dtype == object), fits[0]) if fits else None


def _only_counts(array: Array, station: Array, request: ReadRequest) -> bool:
    """Tell whether a file's own axis of stations gives way to names that the state has too."""
    known = request.stations.known
    if not known or array.dimensions != (array.name,):
        return False
    return any(name in known for name in NameColumn.of(station.name, station.read()).words)


def _names(array: Array | None, rows: RowIndex) -> NameColumn | None:
    if array is None:
        return None
    column = NameColumn.of(array.name, array.read())
    return replace(column, codes=rows.spread(array, column.codes))


def _array_for_option(
    option: str, name: str, contents: Contents, rows: RowIndex, request: ReadRequest, path: Path
) -> Array:
    """Return the array or the dimension that `select` or `flags` names, or refuse the name."""
    arrays = list(contents.arrays.values())
    if fits := _arrays_called([name], [array for array in arrays if rows.covers(array)]) or _arrays_called(
        [name], arrays
    ):
        return fits[0]
    if name in contents.sizes:
        return _index_array(name, contents)
    raise EnkfError(
        f"{request.key}.{option}: {path} has no variable '{name}'. {suggest(name, contents.arrays)}"
    )


def _refuse_unplaced(
    contents: Contents, value: Array, used: list[Array], rows: RowIndex, key: str, path: Path
) -> None:
    """Refuse a value that varies along a dimension which no coordinate or selection accounts for.

    Otherwise a whole profile would pass for the surface, or every station for the one that is meant.
    """
    arrays = [array for array in contents.arrays.values() if array is not value and rows.covers(array)]
    placed = {each for array in used + [a for a in arrays if a.role == TIME] for each in array.dimensions}
    for dimension in (each for each in value.dimensions if each not in placed and contents.sizes[each] > 1):
        vertical = [a for a in arrays if a.role in (DEPTH, PRESSURE) and dimension in a.dimensions]
        if vertical or rows.ragged or value.dimensions[1:]:
            example = f"{vertical[0].name}: {{max: 5}}" if vertical else f"{dimension}: 0"
            raise EnkfError(
                f"{path}: '{value.name}' has {contents.sizes[dimension]} values along '{dimension}', which"
                f" the state's coordinates do not tell apart. Choose among them in {key}.select, as"
                f" {{{example}}}."
            )


def _unused_depths(
    contents: Contents, rows: RowIndex, used: list[Array], request: ReadRequest
) -> dict[str, np.ndarray]:
    """Return the file's depths if the variable has no levels and nothing else uses them."""
    if not request.no_levels or any(array.role in (DEPTH, PRESSURE) for array in used):
        return {}
    depths = (
        a
        for a in contents.arrays.values()
        if normal_name(a.name) == DEPTH or (a.role == DEPTH and a.downward)
    )
    found = {a.name: rows.of(a) for a in depths if rows.covers(a) and not any(a is each for each in used)}
    return {name: values for name, values in found.items() if values.dtype != object}


def _flag_scales(
    contents: Contents, used: list[Array], rows: RowIndex, request: ReadRequest, path: Path
) -> list[tuple[Array, FlagScale]]:
    """Return the flags on the `used` arrays with their scales, which the config's `flags` override."""
    general = (name for name in contents.general_flags if not any(name == array.name for array in used))
    names = [*(name for array in used for name in array.flags), *general]
    flags = (contents.arrays[name] for name in names)
    scales = {flag.name: (flag, flag.scale or FlagScale()) for flag in flags if rows.covers(flag)}
    for name, accepted in request.flags.items():
        flag = _array_for_option("flags", name, contents, rows, request, path)
        scales[flag.name] = flag, GoodValues(accepted)
    return list(scales.values())


def _apply_flags(
    contents: Contents,
    used: list[Array],
    usable: np.ndarray,
    rows: RowIndex,
    request: ReadRequest,
    path: Path,
) -> tuple[np.ndarray, tuple[str, ...], list[str]]:
    """Return the rows that have a bad flag, the flags that were applied, and notes on those that were not.

    A flag gets a note only if it may speak against a row that is `usable`, and that no other flag rejects.
    A flag by which the config selects rows gets none.
    """
    scales = _flag_scales(contents, used, rows, request, path)
    verdicts = [scale.judge(rows.of(flag)) for flag, scale in scales]
    flagged = np.any([np.zeros(len(usable), bool), *(bad for bad, _ in verdicts)], axis=0)
    kept, selecting = usable & ~flagged, {array.name for array in used}
    notes = [
        f"{request.key}: rows are used whatever the flag '{flag.name}' may say against them, since"
        f" {scale.doubt()}. List its good values in {request.key}.flags, as {{{flag.name}: VALUES}}."
        for (flag, scale), (_, unclear) in zip(scales, verdicts, strict=True)
        if (unclear & kept).any() and flag.name not in selecting
    ]
    applied = {flag.name for flag, _ in scales}
    unapplied = (contents.arrays[name] for name in contents.stray_flags if name not in applied | selecting)
    if stray := [
        flag.name
        for flag in unapplied
        if flag.scale and rows.covers(flag) and (np.any(flag.scale.judge(rows.of(flag)), axis=0) & kept).any()
    ]:
        notes.append(
            f"{request.key}: these flags are not applied, since the file does not say whether they are about"
            f" '{used[0].name}': {', '.join(first_values(np.array(stray, object)))}. To apply one, list its"
            f" good values in {request.key}.flags, as {{{stray[0]}: VALUES}}."
        )
    notes += [
        f"{request.key}: the flag '{name}' on '{array.name}' is not applied, since it lies along other"
        f" dimensions than the values. To apply it, read the file with {request.key}.reader."
        for array in used
        for name in array.flags
        if name not in applied
    ]
    return flagged, tuple(f"{flag.name} ({scale.rule()})" for flag, scale in scales if scale.rule()), notes


def _valid_range_notes(value: Array, values: np.ndarray, request: ReadRequest) -> list[str]:
    """Tell the user of values outside the file's valid range, which is too often stale to be applied."""
    low, high = value.valid_range() if value.valid_range else (-np.inf, np.inf)
    outside = values[(values < low - 1e-6 * abs(low)) | (values > high + 1e-6 * abs(high))]
    config = request.config
    if not isinstance(config, SourceConfig) or config.range or accepts(list(config.missing), outside).all():
        return []
    limits = ", ".join(f"{each:g}" if np.isfinite(each) else "null" for each in (low, high))
    return [
        f"{request.key}: '{value.name}' has values outside the valid range that its file declares, and they"
        f" are used. To leave them out, set {request.key}.range to [{limits}]."
    ]


def to_table(contents: Contents, path: Path, request: ReadRequest) -> Table:
    """Find the wanted columns among a file's arrays, apply `select` and `flags`, and read the rest."""
    headers = list(contents.arrays)
    if not (fits := _arrays_called(request.names[VALUE], list(contents.arrays.values()))):
        # The values say what the rows are, and so are needed even where they are to be replaced.
        replace(request, names={VALUE: request.names[VALUE]}, optional=frozenset()).require(
            [], headers, path, True
        )
    value = _only(fits, VALUE, request, path)
    rows = RowIndex(contents, value, path)
    found = _find_columns(contents, value, rows, request, path)
    station, axis = _station_array(contents, found, rows, request), request.stations.axis
    if (
        axis in found
        and station
        and station is not found[axis]
        and _only_counts(found[axis], station, request)
    ):
        del found[axis]
    request.require(found, headers, path, bool(station or axis in found))
    select = [
        (_array_for_option("select", n, contents, rows, request, path), a)
        for n, a in request.config.select.items()
    ]
    # An optional coordinate has one value on the grid, and so tells no rows apart.
    used = [
        array for column, array in found.items() if column not in {VALUE, ERROR, *request.optional} - {TIME}
    ]
    if station and request.stations.supply - set(found):
        used.append(station)
    _refuse_unplaced(contents, value, used + [array for array, _ in select], rows, request.key, path)
    offered = [SelectMatches.of(array.name, accepted, rows.of(array)) for array, accepted in select]
    for array, accepted in select:
        rows.keep(accepts(accepted, rows.of(array)))

    problems, columns, notes, zone = Problems(), {}, [], ""
    times = Times(np.empty(0), np.zeros(len(rows.numbers), bool))
    for column, array in found.items():
        with problems.gathering():
            if column == TIME:
                offsets, time_notes = time_offsets(contents, array, value, rows, request)
                read_times = partial(array_times, rows.of(array), array, path, offsets=offsets)
                if read := read_times_if_any(read_times, request):
                    times, columns[TIME] = read, read.values
                    zone, zone_notes = zone_of(array, request)
                    if TIME not in request.optional:
                        notes += time_notes + zone_notes
            elif column == axis and array.read().dtype == object:
                continue
            elif (values := rows.of(array)).dtype == object:
                raise EnkfError(
                    f"{path}: '{array.name}' does not hold numbers. Name another variable in"
                    f" {request.key}.columns."
                )
            else:
                columns[column] = values
    problems.raise_any()

    in_use = [*found.values(), *(array for array, _ in select)]
    usable = np.isfinite(columns[VALUE])
    flagged, flags_applied, flag_notes = _apply_flags(contents, in_use, usable, rows, request, path)
    usable &= ~flagged
    notes += flag_notes + _valid_range_notes(value, columns[VALUE][usable], request)
    columns[VALUE], quantity_notes = as_state_quantity(contents, found, columns, usable, rows, request)
    return Table(
        path,
        columns,
        {column: array.name for column, array in found.items()},
        rows.numbers,
        "index",
        {column: array.units for column, array in found.items() if array.units},
        flagged,
        times.not_in_calendar,
        times.used,
        offered,
        {column: array.downward for column, array in found.items() if array.downward is not None},
        unused_depths=_unused_depths(contents, rows, in_use, request),
        flags_applied=flags_applied,
        time_zone=zone or times.zone,
        notes=(*notes, *quantity_notes),
        stations=_names(station, rows),
        labels=_names(found.get(axis or ""), rows),
    )
