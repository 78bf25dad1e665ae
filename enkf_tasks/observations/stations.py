"""Placing the rows of a table by the names of their stations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

import numpy as np
import pandas as pd

from enkf_tasks.errors import EnkfError, some_names
from enkf_tasks.grids.grid import INDEX, LATITUDE, LONGITUDE, Axis, Grid, short_way
from enkf_tasks.grids.labels import further_names, station_axis
from enkf_tasks.readers.interface import Table
from enkf_tasks.readers.station_names import KnownNames, NameColumn, as_whole_number

# Positions that agree to about 10 m, or to the rounding of float32, are one place.
_SAME_DEGREES, _SAME_FRACTION = 1e-4, 1e-6


@dataclass(frozen=True)
class Stations:
    """Stations that are `known` by name, with some or all of their `coordinates` in the grid's units.

    On a mesh, each may have its own `column`. Those of the state lie along its `axis`. Those of a table come
    with the `headers` of its columns, with `notes`, and with words on how it was `understood`.
    """

    known: KnownNames
    coordinates: dict[str, np.ndarray]
    column: np.ndarray | None = None
    axis: Axis | None = None
    headers: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    understood: str = ""

    @classmethod
    def of_grid(cls, grid: Grid) -> "Stations | None":
        """Return the stations along a grid's axis of names, if it has one."""
        if not (axis := station_axis(grid)) or axis.labels is None:
            return None
        names, numbered = axis.labels.astype(str).tolist(), axis.labels.dtype.kind in "iu"
        known = KnownNames(f"the state's axis '{axis.name}'", names, numbered)
        if axis.role != INDEX or not grid.mesh:
            return cls(known, {axis.name: axis.values}, axis=axis)
        coordinates = {name: values.astype(float) for name, (values, _) in grid.mesh.variables.items()}
        return cls(known, coordinates, np.arange(axis.size), axis)


@dataclass(frozen=True)
class Placed:
    """The `coordinates` that a table's rows have so far, and their `names`.

    Rows are `unknown` if their name should place them and does not. `column` is as in `Stations`, with -1 for
    none. `by` says what has placed the rows by name.
    """

    coordinates: dict[str, np.ndarray]
    names: NameColumn | None
    unknown: np.ndarray
    column: np.ndarray | None = None
    by: str = ""
    notes: tuple[str, ...] = ()

    def noting(self, note: str) -> "Placed":
        return replace(self, notes=(*self.notes, note))


def differ(ours: np.ndarray, theirs: np.ndarray, axis: Axis) -> np.ndarray:
    """Tell where two coordinates along an axis are both known, and are different places."""
    with np.errstate(invalid="ignore"):
        apart = np.abs(short_way(ours - theirs) if axis.role == LONGITUDE else ours - theirs)
    if axis.role in (LONGITUDE, LATITUDE):
        return apart > _SAME_DEGREES
    return apart > (0 if axis.labels is not None else _SAME_FRACTION * np.abs(ours))


def _words_in(names: NameColumn, rows: np.ndarray) -> list[str]:
    return list(dict.fromkeys(names.words[code] for code in pd.unique(names.codes[rows])))


def _unknown_note(key: str, table: Table, lacking: list[str], known: KnownNames) -> str:
    by_number = {as_whole_number(name): name for name in known.names}
    by_letters = {name.casefold(): name for name in known.names}
    if same := by_number.get(as_whole_number(lacking[0])):
        hint = f" Names are text, so '{lacking[0]}' is not '{same}'."
    elif near := get_close_matches(lacking[0].casefold(), by_letters, n=1, cutoff=0.8):
        hint = f" The nearest to '{lacking[0]}' is '{by_letters[near[0]]}'."
    else:
        hint = f" It has {some_names(known.names)}."
    return (
        f"{key}: the rows of {some_names(lacking, 10)} in {table.path.name} are left out, because"
        f" {known.origin} has no such station.{hint} Correct the names, or choose rows with {key}.select."
    )


def _look_up(
    placed: Placed, names: NameColumn, stations: Stations, table: Table, axes: Sequence[Axis], key: str
) -> Placed:
    """Give the rows the coordinates of the `stations` that they name, and refuse rows that have others."""
    index = stations.known.find(names.words)[names.codes]
    unknown = (index < 0) & np.array([bool(word) for word in names.words], bool)[names.codes]
    coordinates, nowhere = dict(placed.coordinates), np.zeros(len(index), bool)
    for axis in (axis for axis in axes if axis.name in stations.coordinates):
        listed = np.append(stations.coordinates[axis.name], np.nan)[index]
        own = coordinates.get(axis.name, listed)
        if (rows := np.flatnonzero(differ(own, listed, axis))).size:
            raise EnkfError(
                f"{table.where(rows[0])}: the station '{names.words[names.codes[rows[0]]]}' has '{axis.name}'"
                f" {own[rows[0]]:.10g}, but {stations.known.origin} gives it {listed[rows[0]]:.10g}. Correct"
                " the one that is wrong, or give this coordinate in only one of them."
            )
        coordinates[axis.name] = np.where(np.isnan(listed), own, listed)
        nowhere |= np.isnan(coordinates[axis.name]) & (index >= 0) & ~placed.unknown
    column = placed.column if stations.column is None else np.append(stations.column, -1)[index]
    found = replace(
        placed,
        coordinates=coordinates,
        unknown=placed.unknown | unknown,
        column=column,
        by=stations.known.origin,
    )
    if (unknown & ~placed.unknown).any():
        found = found.noting(_unknown_note(key, table, _words_in(names, unknown), stations.known))
    if nowhere.any():
        found = found.noting(
            f"{key}: the rows of {some_names(_words_in(names, nowhere), 10)} are left out, because"
            f" {stations.known.origin} gives no whole position for them."
        )
    return found


def _are_coordinates(
    labels: NameColumn, numbers: np.ndarray, state: Stations, table: Table, key: str
) -> bool:
    """Tell whether a column of numbers along an axis of stations holds its coordinate, and not names."""
    axis, finite = state.axis, np.isfinite(numbers)
    assert axis
    if further_names(axis) is None:
        return bool((numbers[finite] % 1).any())
    words = _words_in(labels, finite)
    named = state.known.find(words) >= 0
    inside = (numbers[finite] >= axis.values.min()) & (numbers[finite] <= axis.values.max())
    padded = any(word[:1] == "0" and word[1:2].isdigit() for word in words)
    if named.all() or padded or not (inside.all() if named.any() else inside.any()):
        return False
    cell = replace(state.known, numbered=True).find(labels.words)[labels.codes[finite]]
    if (cell >= 0).all() and (wrong := np.flatnonzero(axis.values[cell] != numbers[finite])).size:
        row = np.flatnonzero(finite)[wrong[0]]
        raise EnkfError(
            f"{table.where(row)}: {labels.words[labels.codes[row]]} in '{labels.header}' could be the station"
            f" '{state.known.names[cell[wrong[0]]]}', or a position along '{axis.name}'. Write the names as"
            f" the state has them, zeros included, in the files of {key}."
        )
    return True


def _along_axis(placed: Placed, names: NameColumn, state: Stations, table: Table, key: str) -> Placed:
    """Place rows along a rectilinear axis of stations, by a column of their `names` or their coordinates."""
    axis = state.axis
    assert axis
    numbers = placed.coordinates.get(axis.name)
    names_rows = table.stations is None or table.stations.header == names.header
    if axis.size == 1 and (state.known.find(names.words) < 0).all():
        others = [word for word in names.words if word]
        return (
            placed
            if not others[1:]
            else placed.noting(
                f"{key}: the rows of {some_names(others)} are all compared with the state's one station,"
                f" '{state.known.names[0]}'. Choose its own rows with {key}.select."
            )
        )
    if numbers is not None and _are_coordinates(names, numbers, state, table, key):
        if further_names(axis) is None:
            return replace(placed, names=None) if names_rows else placed
        if names_rows:
            cell = pd.Index(axis.values).get_indexer(numbers)
            placed = replace(
                placed, names=NameColumn(names.header, [*state.known.names, ""], cell % (axis.size + 1))
            )
        if axis.coordinate is not None:
            return placed
        return placed.noting(
            f"{key}: the numbers in '{names.header}' are not names on {state.known.origin}, and are taken as"
            f" positions along it, counted from 0. To settle that, write names such as"
            f" '{state.known.names[0]}'."
        )
    others_given = {name: values for name, values in placed.coordinates.items() if name != axis.name}
    placed = replace(placed, coordinates=others_given, names=names if names_rows else placed.names)
    if numbers is None or further_names(axis) is not None:
        return _look_up(placed, names, state, table, [axis], key)
    # The stations' numbers are the axis's coordinate, so a number beyond them all is outside the grid.
    lacking = np.isfinite(numbers) & ~np.isin(numbers, axis.values)
    between = lacking & (numbers > axis.values.min()) & (numbers < axis.values.max())
    placed = replace(
        placed,
        coordinates=others_given | {axis.name: numbers},
        unknown=between if axis.size > 1 else lacking,
        by=state.known.origin,
    )
    return (
        placed.noting(_unknown_note(key, table, _words_in(names, lacking), state.known))
        if lacking.any()
        else placed
    )


def place_by_name(
    table: Table,
    given: dict[str, np.ndarray],
    state: Stations | None,
    listed: Stations | None,
    axes: Sequence[Axis],
    key: str,
) -> Placed:
    """Complete the coordinates that a table has `given`, from the `state`'s stations and the `listed` ones.

    Rows that have their own positions on a mesh keep them, whatever their names.
    """
    placed = Placed(given, table.stations, np.zeros(len(table.rows), bool))
    if state:
        wanting = set(state.coordinates) - set(given) - set(listed.coordinates if listed else ())
        names = table.labels or (table.stations if wanting else None)
        if names and state.column is None:
            placed = _along_axis(placed, names, state, table, key)
        elif names:
            placed = _look_up(placed, names, state, table, axes, key)
    if listed and placed.names:
        placed = _look_up(placed, placed.names, listed, table, axes, key)
    return placed


def stations_line(tables: Sequence[Table], placed: Sequence[Placed], listed: Stations | None) -> list[str]:
    """Return a line on the names that were read and on what places them, or no line if there are none."""
    named = [(table, each, each.names) for table, each in zip(tables, placed, strict=True) if each.names]
    every = (word for _, _, names in named for word in _words_in(names, np.ones(len(names.codes), bool)))
    if not (words := list(filter(None, dict.fromkeys(every)))):
        return []
    where = dict.fromkeys("the columns' headers" if t.wide else f"'{names.header}'" for t, _, names in named)
    by = dict.fromkeys(
        f"placed by {each.by}" if each.by else "not used to place the rows" for _, each, _ in named
    )
    how = listed.understood if listed else ""
    return [f"Stations: {len(words):,} in {' or '.join(where)} ({some_names(words)}), {' or '.join(by)}{how}"]
