"""Making a table from named arrays along dimensions, as NetCDF and DART files hold them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from enkf_tasks.config.observations import Accepted
from enkf_tasks.errors import EnkfError, Problems, suggest
from enkf_tasks.readers.cells import Cells
from enkf_tasks.readers.dates import parse_times
from enkf_tasks.readers.interface import (
    ERROR,
    MAX_ROWS,
    TIME,
    VALUE,
    ReadRequest,
    SelectMatches,
    Table,
    accepts,
    find_header,
    normal_name,
)
from enkf_tasks.readers.times import Times, days_since, numbers_on_clock, on_clock, read_times_if_any

DEPTH, PRESSURE = "depth", "pressure"


@dataclass(frozen=True)
class Array:
    """One variable of a file. `read` returns words, or float64 with NaN for what is missing.

    It is found by its name, then by its `aliases`, and then by the `role` (time, longitude, ...) that it
    seems to have. If it is the observed value, the file may give it `coordinates`, an `error` and `flags`
    with their good values. Each of these is the name of another array.
    """

    name: str
    dimensions: tuple[str, ...]
    read: Callable[[], np.ndarray]
    units: str = ""
    aliases: tuple[str, ...] = ()
    role: str | None = None
    calendar: str = "standard"
    downward: bool | None = None
    coordinates: tuple[str, ...] = ()
    error: str | None = None
    flags: Mapping[str, Accepted] = field(default_factory=dict)


@dataclass(frozen=True)
class Contents:
    """The arrays of a file by name, and the sizes of its dimensions.

    In a ragged file, `owners` gives each sample dimension its instance dimension, and the index of the
    instance (a station or a profile, say) that each sample belongs to.
    """

    arrays: dict[str, Array]
    sizes: dict[str, int]
    owners: dict[str, tuple[str, np.ndarray]] = field(default_factory=dict)


def _arrays_called(names: Sequence[str], arrays: Sequence[Array]) -> list[Array]:
    """Return the arrays that have the first of `names` that any has, or else those with such a role."""
    for name in names:
        own = find_header([name], [array.name for array in arrays])
        fits = [array for array in arrays if array.name in own]
        if fits := fits or [
            array for array in arrays if normal_name(name) in map(normal_name, array.aliases)
        ]:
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


class _RowIndex:
    """The table's rows: one for each element of the value, with its index along each dimension."""

    def __init__(self, contents: Contents, value: Array, path: Path) -> None:
        self._contents, self._value, self._path = contents, value, path
        shape = [contents.sizes[dimension] for dimension in value.dimensions]
        if math.prod(shape) > MAX_ROWS:
            raise EnkfError(
                f"{path}: '{value.name}' has {math.prod(shape):,} values, and the limit is {MAX_ROWS:,}. Cut"
                " it down to the period and the region of the run."
            )
        self.numbers = np.arange(math.prod(shape))
        self._index = dict(
            zip(value.dimensions, np.unravel_index(self.numbers, shape) if shape else (), strict=True)
        )
        # Instances may belong to instances in turn, as profiles do to stations, so this is repeated.
        for _ in contents.owners:
            for sample, (instance, owner) in contents.owners.items():
                if sample in self._index and instance not in self._index:
                    self._index[instance] = owner[self._index[sample]]
        # Room that a ragged file keeps for later samples belongs to no instance.
        for dimension in list(self._index):
            if (self._index[dimension] < 0).any():
                self.keep(self._index[dimension] >= 0)

    @property
    def ragged(self) -> bool:
        return len(self._index) > len(self._value.dimensions)

    def covers(self, array: Array) -> bool:
        """Tell whether each row has exactly one element of an array."""
        return all(each in self._index or self._contents.sizes[each] == 1 for each in array.dimensions)

    def keep(self, chosen: np.ndarray) -> None:
        self.numbers = self.numbers[chosen]
        self._index = {dimension: index[chosen] for dimension, index in self._index.items()}

    def spread(self, array: Array, values: np.ndarray) -> np.ndarray:
        """Return an array's `values` for each row, repeating what rows share, such as a station's place."""
        if not self.covers(array):
            raise EnkfError(
                f"{self._path}: '{array.name}' does not lie along the dimensions of '{self._value.name}',"
                f" {self._value.dimensions}. Name another variable."
            )
        picked = values[tuple(self._index.get(dimension, 0) for dimension in array.dimensions)]
        return np.array(np.broadcast_to(np.asarray(picked, values.dtype), self.numbers.shape))

    def of(self, array: Array) -> np.ndarray:
        """Read an array, and return its element for each row."""
        return self.spread(array, array.read())


def _index_array(dimension: str, contents: Contents) -> Array:
    """Return an array that counts along a dimension from 0."""
    return Array(dimension, (dimension,), lambda: np.arange(contents.sizes[dimension], dtype=float))


def _find_columns(
    contents: Contents, value: Array, rows: _RowIndex, request: ReadRequest, path: Path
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


def _array_for_option(
    option: str, name: str, contents: Contents, rows: _RowIndex, request: ReadRequest, path: Path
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
    contents: Contents, value: Array, used: list[Array], rows: _RowIndex, key: str, path: Path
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
    contents: Contents, rows: _RowIndex, used: list[Array], request: ReadRequest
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


def array_times(values: np.ndarray, array: Array, path: Path, request: ReadRequest) -> Times:
    """Put the flat `values` of an array of times on the run's clock."""
    dated = values.dtype == object or " since " in array.units
    if dated != bool(request.clock.calendar):
        raise EnkfError(
            f"{path}: '{array.name}' has units '{array.units}', but cycles.start is a "
            f"{'date' if request.clock.calendar else 'number'}. Use dates (units such as 'days since"
            " 2000-01-01') in both, or plain numbers in both."
        )
    if values.dtype == object:
        return parse_times(
            Cells.of(path, array.name, values, np.arange(len(values))), None, None, [], request
        )
    if dated:
        return on_clock(
            *days_since(values, array.units, array.calendar, f"{path}: the times in '{array.name}'"), request
        )
    return numbers_on_clock(values, request)


def to_table(contents: Contents, path: Path, request: ReadRequest) -> Table:
    """Find the wanted columns among a file's arrays, apply `select` and `flags`, and read the rest."""
    headers = list(contents.arrays)
    if not (fits := _arrays_called(request.names[VALUE], list(contents.arrays.values()))):
        replace(request, names={VALUE: request.names[VALUE]}).require([], headers, path)
    value = _only(fits, VALUE, request, path)
    rows = _RowIndex(contents, value, path)
    found = _find_columns(contents, value, rows, request, path)
    request.require(found, headers, path)
    select = [
        (_array_for_option("select", n, contents, rows, request, path), a)
        for n, a in request.config.select.items()
    ]
    # An optional coordinate has one value on the grid, and so tells no rows apart.
    used = [
        array for column, array in found.items() if column not in {VALUE, ERROR, *request.optional} - {TIME}
    ]
    _refuse_unplaced(contents, value, used + [array for array, _ in select], rows, request.key, path)
    offered = [SelectMatches.of(array.name, accepted, rows.of(array)) for array, accepted in select]
    for array, accepted in select:
        rows.keep(accepts(accepted, rows.of(array)))

    rules = {name: (contents.arrays[name], accepted) for name, accepted in value.flags.items()}
    for name, accepted in request.flags.items():
        array = _array_for_option("flags", name, contents, rows, request, path)
        rules[array.name] = array, accepted
    flagged = np.zeros(len(rows.numbers), bool)
    for array, accepted in rules.values():
        flagged |= ~accepts(accepted, rows.of(array))

    problems, columns = Problems(), {}
    times = Times(np.empty(0), np.zeros(len(rows.numbers), bool))
    for column, array in found.items():
        with problems.gathering():
            if column == TIME:
                if read := read_times_if_any(partial(array_times, rows.of(array), array, path), request):
                    times, columns[TIME] = read, read.values
            elif (values := rows.of(array)).dtype == object:
                raise EnkfError(
                    f"{path}: '{array.name}' does not hold numbers. Name another variable in"
                    f" {request.key}.columns."
                )
            else:
                columns[column] = values
    problems.raise_any()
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
        unused_depths=_unused_depths(contents, rows, [*found.values(), *(a for a, _ in select)], request),
    )
