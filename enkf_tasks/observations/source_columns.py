"""The columns that a source needs from its files, and turning their coordinates into those of the grid."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.observations import SourceConfig, SourceCoordinateConfig
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, VERTICAL, Axis
from enkf_tasks.grids.variable import Variable
from enkf_tasks.grids.vertical import direction, is_pressure
from enkf_tasks.observations.positions import locating_axes
from enkf_tasks.observations.source_units import SourceUnits
from enkf_tasks.observations.stations import Placed, Stations, place_by_name
from enkf_tasks.observations.window import column_name
from enkf_tasks.readers.interface import (
    ERROR,
    FRACTION_OF_PERIOD,
    TIME,
    VALUE,
    ReadRequest,
    Table,
    find_header,
    normal_name,
    split_units,
)
from enkf_tasks.readers.station_names import SPELLINGS, STATION, AnyName, StationRequest
from enkf_tasks.units import convert, convertible, is_unit

_ALIASES = {LONGITUDE: ["lon", "longitude", "long"], LATITUDE: ["lat", "latitude"]}
_WEST_OR_SOUTH = re.compile(r"(?i)(°|deg(rees?)?)[ _]?(w(est)?|s(outh)?)")
_DEGREES = re.compile(r"(?i)(°|º|(decimal.)?deg).*|[enxy]|dd|wgs.?84|north|east")


def _counts_down(axis: Axis) -> bool | None:
    """Tell whether a vertical axis grows downwards. Return None for a pressure, and if nothing says."""
    return None if is_pressure(axis) or not direction(axis) else direction(axis) < 0


def names_of(axis: Axis) -> list[str]:
    """Return the names that a coordinate may have in a file or in the config."""
    aliases = _ALIASES.get(axis.role, [])
    if axis.role in ("x", "y") and axis.coordinate is not None and "units" not in axis.attributes:
        # Coordinates with no units may be degrees. On metres or bare indices a longitude would be misplaced.
        aliases = _ALIASES[LONGITUDE if axis.role == "x" else LATITUDE]
    if axis.role == VERTICAL:
        above_ground = _counts_down(axis) is False and bool(axis.values.max() > 0)
        if is_pressure(axis):
            aliases = ["pressure", "pres", "depth"]
        else:
            aliases = ["height", "altitude", "depth"] if above_ground else ["depth"]
    return list(dict.fromkeys([axis.name, column_name(axis), *aliases]))


def vertical_sign(axis: Axis, word: str, downward: bool | None = None) -> float:
    """Return -1 if a vertical coordinate counts the other way than the grid's, and otherwise 1.

    Its direction is the one that the file states in `downward`, or else the one that its name `word` implies.
    """
    name = normal_name(split_units(word)[0])
    if downward is None and name != normal_name(axis.name):
        downward = {"depth": True, "height": False, "altitude": False}.get(name)
    if axis.role != VERTICAL or downward is None or _counts_down(axis) is None:
        return 1.0
    return 1.0 if downward == _counts_down(axis) else -1.0


def _from_fraction_of_period(values: np.ndarray, table: Table, axis: Axis) -> np.ndarray:
    """Turn positions on a circle from 0 to 1, as DART gives them, into an axis's coordinate."""
    if axis.period:
        return np.asarray(axis.values.min() + values * axis.period)
    if axis.values.min() >= 0 and axis.values.max() <= 1:
        return values
    raise EnkfError(
        f"{table.path} places its observations on a circle from 0 to 1, but '{axis.name}' is not periodic."
        " List it in grid.periodic."
    )


def in_grid_units(table: Table, axis: Axis, key: str) -> np.ndarray:
    """Return a table's coordinate along an axis, in the units of that axis."""
    values, units = table.columns[axis.name], table.units.get(axis.name, "")
    wanted = axis.attributes.get("units", "")
    if units == FRACTION_OF_PERIOD:
        return _from_fraction_of_period(values, table, axis)
    if axis.role in (LONGITUDE, LATITUDE):
        if _WEST_OR_SOUTH.fullmatch(units):
            return -values
        if _DEGREES.fullmatch(units):
            return values
        wanted = "degrees"
    if units == wanted or not is_unit(units) or not is_unit(wanted):
        return values
    try:
        return convert(values, units, wanted)
    except ValueError:
        raise EnkfError(
            f"{table.path}: '{table.headers[axis.name]}' is in '{units}', and the grid's '{axis.name}' in"
            f" '{wanted}'. Give the coordinate in the grid's units, or set what it is really in with"
            f" {key}.coordinates, as {{{axis.name}: {{units: UNITS}}}}."
        ) from None


def _not_metres(units: str) -> bool:
    """Tell whether units are a length other than the metre, in which bare depths and heights usually come."""
    return convertible(units, "m") and convert(np.ones(1), units, "m")[0] != 1


def _check_coordinate(key: str, given: SourceCoordinateConfig, axis: Axis) -> None:
    """Refuse units or a direction for a source's coordinate, if they could not be honoured."""
    if given.positive and (axis.role != VERTICAL or _counts_down(axis) is None):
        raise EnkfError(
            f"{key}.positive would have no effect, because the grid's '{axis.name}' is neither a depth nor a"
            " height. Remove it."
        )
    degrees = axis.role in (LONGITUDE, LATITUDE)
    if given.units and not is_unit(given.units) and not (degrees and _DEGREES.fullmatch(given.units)):
        raise EnkfError(f"{key}.units: '{given.units}' is not a known unit. Give one such as cm or radians.")
    if given.units and not degrees and not is_unit(axis.attributes.get("units", "")):
        raise EnkfError(f"{key}.units: the grid's '{axis.name}' has no units to convert to. Remove this key.")


def _by_column(given: dict, names: dict[str, list[str]], key: str) -> dict[str, str]:
    """Return the key that a mapping in the config has for each column, whichever name the user took."""
    column_of = {name: column for column, each in names.items() for name in each}
    for word in given:
        if word not in column_of:
            raise EnkfError(
                f"{key}: '{word}' is not a column that this source has. {suggest(word, column_of)}"
            )
    return {column_of[word]: word for word in given}


def _station_request(
    config: SourceConfig, names: dict[str, list[str]], of_state: Stations | None, listed: Stations | None
) -> StationRequest:
    """Say how the names of stations are to be found, and which of the wanted columns they can stand for."""
    axis = of_state.axis.name if of_state and of_state.axis else None
    along = axis if axis in names else None
    chosen = config.columns.get(STATION)
    if STATION in config.columns and not chosen:
        return StationRequest(axis=along)
    usual = (*SPELLINGS, axis) if axis and not along else SPELLINGS
    # With a table of stations, the config's name may be meant for that table alone.
    spellings = (chosen, *usual) if chosen and listed else (chosen,) if chosen else usual
    required = bool(listed or (chosen and (STATION not in names or along == STATION)))
    supply = frozenset(name for each in (of_state, listed) if each for name in each.coordinates)
    known = next((each.known for each in (listed, of_state) if each), None)
    if config.output and not known:
        # The stations are whichever the model's output turns out to have.
        known = AnyName.but([*config.time_columns, *config.select, *config.flags])
    return StationRequest(spellings, bool(chosen), required, supply, known, along)


@dataclass(frozen=True)
class SourceColumns:
    """The columns that a source needs from its files, and the way from them to the grid's coordinates.

    `fixed`, `renamed` and `described` hold the keys under which the config's `at`, `columns` and
    `coordinates` give a column. Names may place a row among the stations `of_state`, or among those that are
    `listed` in the source's own table of them.
    """

    key: str
    config: SourceConfig
    variable: Variable
    axes: tuple[Axis, ...]
    request: ReadRequest
    fixed: dict[str, str]
    renamed: dict[str, str]
    described: dict[str, str]
    of_state: Stations | None
    listed: Stations | None

    @classmethod
    def of(
        cls,
        key: str,
        config: SourceConfig,
        variable: Variable,
        clock: Clock,
        timed: bool,
        listed: Stations | None = None,
    ) -> "SourceColumns":
        axes = locating_axes(variable.grid)
        names = {axis.name: names_of(axis) for axis in axes}
        hints = {
            axis.name: (
                f" The levels along '{axis.name}' have no known depths, so `depth` cannot place an"
                f" observation. Give the level as '{axis.name}', or give the levels their depths in"
                " grid.file."
            )
            for axis in axes
            if axis.nominal and axis.role != VERTICAL
        }
        if hints and "depth" not in names and "depth" in {*config.at, *config.columns}:
            raise EnkfError(f"{key}:{''.join(hints.values())}")
        fixed = _by_column(config.at, names, f"{key}.at")
        names = {column: each for column, each in names.items() if column not in fixed}
        described = _by_column(config.coordinates, names, f"{key}.coordinates")
        for axis in (axis for axis in axes if axis.name in described):
            _check_coordinate(
                f"{key}.coordinates.{described[axis.name]}", config.coordinates[described[axis.name]], axis
            )
        names |= {VALUE: [VALUE], ERROR: [ERROR], TIME: [TIME]}
        # A state's axis may itself be called `station`, and the key then names that coordinate too.
        given = {word: name for word, name in config.columns.items() if name or word != STATION}
        renamed = _by_column(given, {STATION: [STATION]} | names, f"{key}.columns")
        if STATION not in names:
            renamed.pop(STATION, None)
        names[VALUE] += filter(None, [variable.name, variable.attributes.get("standard_name")])
        names[TIME] = [TIME, "date", "datetime", "date_time", "timestamp"]
        names |= {column: [config.columns[word] or ""] for column, word in renamed.items()}
        optional = {ERROR, *(axis.name for axis in axes if axis.size == 1)}
        optional = (optional | {VALUE} if config.synthetic else optional) - {*renamed, *described}
        if not timed:
            optional.add(TIME)
            if unused := config.given("time_format", "time_zone", "time_shift"):
                raise EnkfError(
                    f"{key}.{unused[0]} would have no effect on an analysis with no cycles. Remove it."
                )
        if config.units and not variable.units and not config.output:
            raise EnkfError(
                f"{key}.units: '{variable.name}' has no units to convert to. Add them, or remove this key."
            )
        names = {column: each for column, each in names.items() if each != [""]}
        no_levels = not variable.grid.levels and config.position == "point"
        of_state = Stations.of_grid(variable.grid)
        if of_state and set(of_state.coordinates) <= set(fixed):
            of_state = None
        for axis in axes if listed else ():
            hints[axis.name] = f"{hints.get(axis.name, '')} The table of stations has no such column either."
        stations = _station_request(config, names, of_state, listed)
        request = ReadRequest(
            key,
            names,
            frozenset(optional),
            clock,
            config,
            config.flags,
            hints,
            no_levels,
            variable,
            axes,
            stations,
        )
        return cls(key, config, variable, axes, request, fixed, renamed, described, of_state, listed)

    @property
    def units(self) -> SourceUnits:
        return SourceUnits(self.key, self.config, self.variable)

    def with_described_coordinates(self, table: Table) -> Table:
        """Give a table's coordinates the units and directions that the config states."""
        units, downward = dict(table.units), dict(table.downward)
        for column, word in self.described.items():
            given = self.config.coordinates[word]
            if given.units:
                units[column] = given.units
            if given.positive:
                downward[column] = given.positive == "down"
        return replace(table, units=units, downward=downward)

    def with_directions(self, tables: list[Table]) -> list[Table]:
        """Give each table the direction of its vertical coordinate, where it states none.

        That is the one that its name implies, or else the grid's. But a coordinate such as z, which would so
        lie mostly above a grid that is all below the surface, counts upwards. If it is itself called a depth,
        it keeps its direction and gets a note.
        """
        for axis in (axis for axis in self.axes if axis.role == VERTICAL and _counts_down(axis) is not None):
            values = [
                t.columns[axis.name] for t in tables if axis.name in t.columns.keys() - t.downward.keys()
            ]
            # Fill values such as -999 say nothing of the direction.
            negative = sum(int(np.sign(each[each > -999]).sum()) for each in values) < 0
            depths = axis.values if _counts_down(axis) else -axis.values
            tables = [self._with_direction(table, axis, negative and depths.min() >= 0) for table in tables]
        return tables

    def _with_direction(self, table: Table, axis: Axis, above_as_depths: bool) -> Table:
        if axis.name not in table.columns or axis.name in table.downward:
            return table
        header, notes = table.headers[axis.name], table.notes
        downward = (vertical_sign(axis, self.renamed.get(axis.name, header)) > 0) == _counts_down(axis)
        if downward and above_as_depths and re.search(r"(?i)depth|tiefe|diepte|prof", header):
            notes += (
                f"{self.key}: '{header}' is mostly negative, which as a depth is above the surface. Say which"
                f" way it counts in {self.key}.coordinates, as {{{axis.name}: {{positive: up}}}}.",
            )
        elif above_as_depths:
            downward = False
        return replace(table, downward=table.downward | {axis.name: downward}, notes=notes)

    def _coordinate(self, table: Table, axis: Axis) -> np.ndarray:
        if axis.name in table.columns:
            sign = vertical_sign(axis, table.headers[axis.name], table.downward.get(axis.name))
            return in_grid_units(table, axis, self.key) * sign
        given = self.fixed[axis.name]
        return np.full(len(table.rows), self.config.at[given] * vertical_sign(axis, given))

    def place(self, table: Table, key: str) -> Placed:
        """Return the coordinates that a table, `at` and the names of stations give. Messages cite `key`."""
        axes = [axis for axis in self.axes if axis.name in table.columns or axis.name in self.fixed]
        with np.errstate(over="ignore", invalid="ignore"):
            given = {axis.name: self._coordinate(table, axis) for axis in axes}
            return place_by_name(table, given, self.of_state, self.listed, self.axes, key)

    def completed(self, placed: Placed) -> Placed:
        """Add the coordinates that need not be given, since the grid has a single value of them."""
        lacking = (axis for axis in self.axes if axis.name not in placed.coordinates)
        single = {axis.name: np.full(len(placed.unknown), axis.values[0]) for axis in lacking}
        return replace(placed, coordinates=placed.coordinates | single)

    def refuse_unused(self, tables: Sequence[Table]) -> None:
        """Refuse a name or a description of a column that no table has, although stations stand in for it."""
        headers = self.listed.headers if self.listed else {}
        had = {column for table in tables for column in table.headers}
        chosen = {
            axis.name: self.config.columns[self.renamed[axis.name]]
            for axis in self.axes
            if axis.name in self.renamed
        }
        if not self.config.files:
            headers, had = tables[0].headers, set()
        if self.config.stations and (name := self.config.columns.get(STATION)):
            chosen[STATION] = name
        named = [table.stations.header for table in tables if table.stations]
        for column, name in chosen.items():
            if column not in had and not find_header([name or ""], [*headers.values(), *named]):
                raise EnkfError(f"{self.key}.columns: no table has a column '{name}'. Correct or remove it.")
        for column, word in self.described.items():
            if column not in had and column not in headers:
                raise EnkfError(f"{self.key}.coordinates.{word}: no table has such a column. Remove it.")

    def coordinate_notes(self, table: Table) -> list[str]:
        """Return notes on coordinates whose units are not known."""
        notes, key = [], self.key
        for axis in self.axes:
            units, wanted = table.units.get(axis.name, ""), axis.attributes.get("units", "")
            if axis.role in (LONGITUDE, LATITUDE):
                wanted = units if _DEGREES.fullmatch(units) else "degrees"
            if units not in ("", wanted, FRACTION_OF_PERIOD) and is_unit(wanted) and not is_unit(units):
                notes.append(
                    f"{key}: '{units}', the units of '{table.headers[axis.name]}' in {table.path.name},"
                    f" are not known, and are taken for '{wanted}'. Set them in {key}.coordinates, as"
                    f" {{{axis.name}: {{units: {wanted}}}}}."
                )
            elif axis.role == VERTICAL and axis.name in table.columns and not units and _not_metres(wanted):
                notes.append(
                    f"{key}: '{table.headers[axis.name]}' in {table.path.name} has no units, and is taken"
                    f" to be in the grid's '{wanted}'. Set them in {key}.coordinates, as"
                    f" {{{axis.name}: {{units: m}}}}."
                )
        return notes
