"""Reading a source's files into records that have the state's units and the grid's coordinates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.observations import SourceConfig
from enkf_tasks.errors import EnkfError, Problems, suggest
from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, VERTICAL, Axis
from enkf_tasks.grids.variable import Variable
from enkf_tasks.grids.vertical import direction, is_pressure
from enkf_tasks.observations.positions import locating_axes
from enkf_tasks.observations.quality_control import find_duplicates, find_out_of_range
from enkf_tasks.observations.window import Status, column_name
from enkf_tasks.readers.formats import READERS, check_options, read
from enkf_tasks.readers.interface import (
    ERROR,
    FRACTION_OF_PERIOD,
    MAX_ROWS,
    TIME,
    VALUE,
    Reader,
    ReadRequest,
    Table,
    normal_name,
    split_units,
)
from enkf_tasks.units import convert, is_salinity, is_unit

_ALIASES = {LONGITUDE: ["lon", "longitude", "long"], LATITUDE: ["lat", "latitude"]}
_WEST_OR_SOUTH = re.compile(r"(?i)(°|deg(rees?)?)[ _]?(w(est)?|s(outh)?)")


@dataclass(frozen=True)
class Records:
    """A source as it was read, before it is placed on the grid: one array for each column.

    `coordinates` go by the names of the grid's axes. `unfit` marks, by reason, the rows that are left out
    although nothing in them is `missing`. `notes` are shown to the user, and `enkf check` shows the lines
    that say how the source was `understood`.
    """

    time: np.ndarray
    value: np.ndarray
    error: np.ndarray
    coordinates: dict[str, np.ndarray]
    missing: np.ndarray
    unfit: dict[Status, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    understood: tuple[str, ...] = ()

    def left_out(self) -> dict[Status, np.ndarray]:
        """Return, by reason, the rows that are left out whatever the grid. The first reason counts."""
        return {Status.MISSING: self.missing, **self.unfit}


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


def in_grid_units(table: Table, axis: Axis) -> np.ndarray:
    """Return a table's coordinate along an axis, in the units of that axis."""
    values, units = table.columns[axis.name], table.units.get(axis.name, "")
    wanted = axis.attributes.get("units", "")
    if units == FRACTION_OF_PERIOD:
        return _from_fraction_of_period(values, table, axis)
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


def _by_column(given: dict, names: dict[str, list[str]], key: str) -> dict[str, str]:
    """Return the key that a mapping in the config has for each column, whichever name the user took."""
    column_of = {name: column for column, each in names.items() for name in each}
    for word in given:
        if word not in column_of:
            raise EnkfError(
                f"{key}: '{word}' is not a column that this source has. {suggest(word, column_of)}"
            )
    return {column_of[word]: word for word in given}


@dataclass(frozen=True)
class _SourceColumns:
    """The columns that a source needs from its files, and the way from them to records.

    `fixed` and `renamed` hold the keys under which the config's `at` and `columns` give a column.
    """

    key: str
    config: SourceConfig
    variable: Variable
    axes: tuple[Axis, ...]
    request: ReadRequest
    fixed: dict[str, str]
    renamed: dict[str, str]

    @classmethod
    def of(
        cls, key: str, config: SourceConfig, variable: Variable, clock: Clock, timed: bool
    ) -> "_SourceColumns":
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
        names |= {VALUE: [VALUE], ERROR: [ERROR]} | ({TIME: [TIME]} if timed else {})
        renamed = _by_column(config.columns, names, f"{key}.columns")
        names[VALUE] += filter(None, [variable.name, variable.attributes.get("standard_name")])
        names[TIME] = [TIME, "date", "datetime", "date_time", "timestamp"]
        names |= {column: [config.columns[word] or ""] for column, word in renamed.items()}
        optional = {ERROR, *(axis.name for axis in axes if axis.size == 1)} - set(renamed)
        if not timed:
            optional.add(TIME)
            if unused := config.given("time_columns", "time_format", "time_zone", "time_shift"):
                raise EnkfError(
                    f"{key}.{unused[0]} would have no effect on an analysis with no cycles. Remove it."
                )
        if config.units and not variable.units:
            raise EnkfError(
                f"{key}.units: '{variable.name}' has no units to convert to. Add them, or remove this key."
            )
        names = {column: each for column, each in names.items() if each != [""]}
        no_levels = not variable.grid.levels and config.position == "point"
        request = ReadRequest(key, names, frozenset(optional), clock, config, config.flags, hints, no_levels)
        return cls(key, config, variable, axes, request, fixed, renamed)

    def _converted(self, values: np.ndarray, units: str | None, table: Table) -> np.ndarray:
        """Convert values to the state's units. The many units of salinity all mean one scale."""
        wanted = self.variable.units
        about = (
            f"{self.variable.name} {self.variable.attributes.get('standard_name')} {table.headers[VALUE]}"
            f" {units} {wanted}"
        )
        salinity = re.search(r"(?i)sal|psu|pss", about) and is_salinity(units or "") and is_salinity(wanted)
        if not units or not wanted or units == wanted or salinity:
            return values
        try:
            return convert(values, units, wanted)
        except ValueError:
            raise EnkfError(
                f"{table.path} is in '{units}', which cannot be converted to the '{wanted}' of "
                f"'{self.variable.name}'. Set {self.key}.units to what the values are really in."
            ) from None

    def _units(self, table: Table) -> str | None:
        return self.config.units or table.units.get(VALUE)

    def scale(self, table: Table, units: str | None = None) -> tuple[float, float]:
        """Return what the file's 0 is in the state's units, and the size of its unit."""
        zero, one = self._converted(np.arange(2.0), units or self._units(table), table)
        return zero, abs(one - zero)

    def _error(self, table: Table) -> np.ndarray:
        """Return each row's error, which a change of units scales but does not shift."""
        units = table.units.get(ERROR, "")
        if units == "%" and self._units(table) != "%":
            size = np.abs(table.columns[VALUE]) / 100 * self.scale(table)[1]
        else:
            size = self.scale(table, units if is_unit(units) and not self.config.units else None)[1]
        own = table.columns.get(ERROR, np.full(len(table.rows), np.nan)) * size
        return np.where(np.isnan(own), (self.config.error or np.nan) * self.scale(table)[1], own)

    def _coordinate(self, table: Table, axis: Axis) -> np.ndarray:
        if axis.name in table.columns:
            word = self.renamed.get(axis.name, table.headers[axis.name])
            return in_grid_units(table, axis) * vertical_sign(axis, word, table.downward.get(axis.name))
        given = self.fixed.get(axis.name)
        return np.full(
            len(table.rows), self.config.at[given] * vertical_sign(axis, given) if given else axis.values[0]
        )

    def records(self, table: Table) -> Records:
        """Turn one file's table into records, and refuse usable rows that have no positive error."""
        given = table.columns[VALUE]
        with np.errstate(over="ignore", invalid="ignore"):
            columns = [
                table.columns.get(TIME, np.zeros(len(given))),
                self._converted(given, self._units(table), table),
            ]
            columns += [self._error(table), *(self._coordinate(table, axis) for axis in self.axes)]
        time, value, error, *coordinates = (np.where(np.isfinite(each), each, np.nan) for each in columns)
        timed = TIME not in self.request.optional
        missing = np.isnan([value, *coordinates]).any(axis=0) | (
            np.isnan(time) & ~table.not_in_calendar & timed
        )
        unfit = {
            Status.FLAGGED: table.flagged,
            Status.OUT_OF_RANGE: find_out_of_range(given, *(self.config.range or (None, None))),
            Status.NOT_IN_CALENDAR: table.not_in_calendar & timed,
        }
        if (bad := np.flatnonzero(~np.any([missing, *unfit.values(), error > 0], axis=0))).size:
            more = f" (and {len(bad) - 1:,} more rows lack a positive one)" if bad[1:].size else ""
            raise EnkfError(
                f"{table.where(bad[0])}: the error is"
                f" {'absent' if np.isnan(error[bad[0]]) else error[bad[0]]}{more}. Every observation needs a"
                f" positive standard deviation, from an `error` column or from {self.key}.error."
            )
        names = (axis.name for axis in self.axes)
        return Records(time, value, error, dict(zip(names, coordinates, strict=True)), missing, unfit)

    def depth_notes(self, tables: list[Table]) -> tuple[str, ...]:
        """Tell the user of depths that are ignored, lest a whole profile pass for the surface."""
        for table in tables:
            for name, values in table.unused_depths.items():
                if deepest := np.abs(values[np.isfinite(values)]).max(initial=0):
                    return (
                        (
                            f"{self.key}: '{self.config.variable}' has no levels, so every row counts,"
                            f" whatever its '{name}', which reaches {deepest:g} in {table.path.name}. To"
                            f" choose rows by it, add select: {{{name}: {{max: 5}}}}."
                        ),
                    )
        return ()

    def refuse_mixed_units(self, tables: list[Table]) -> None:
        """Refuse files in different units if `error` or `range`, which are in those units, is given."""
        first, config = tables[0], self.config
        for table in tables[1:]:
            same_zero, same_size = np.isclose(self.scale(first), self.scale(table), rtol=1e-6, atol=0)
            if (config.error and not same_size) or (config.range and not (same_zero and same_size)):
                raise EnkfError(
                    f"{self.key}.{'range' if config.range else 'error'} could be in the units of {first.path}"
                    f" or in those of {table.path}, which differ. Make a source for each."
                )


def read_source(
    key: str,
    config: SourceConfig,
    files: list[Path],
    variable: Variable,
    clock: Clock,
    timed: bool,
    readers: Sequence[Reader] = READERS,
) -> Records:
    """Read all the files of a source, and report their mistakes together.

    Unless `timed`, every observation is put at the end of cycle 1, and times only tell rows apart.
    """
    source, problems = _SourceColumns.of(key, config, variable, clock, timed), Problems()
    tables, parts, count = [], [], 0
    for path in files:
        with problems.gathering():
            tables.append(read(path, source.request, readers))
            count += len(tables[-1].rows)
            parts.append(source.records(tables[-1]))
        if count > MAX_ROWS:
            raise EnkfError(
                f"{key} has over {MAX_ROWS:,} rows. Cut its files down to the run's period and region."
            )
    if len(tables) == len(files):
        with problems.gathering():
            check_options(key, config, tables)
        with problems.gathering():
            source.refuse_mixed_units(tables)
    problems.raise_any()
    time, value, error, missing = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("time", "value", "error", "missing")
    )
    coordinates = {a.name: np.concatenate([part.coordinates[a.name] for part in parts]) for a in source.axes}
    unfit = {status: np.concatenate([part.unfit[status] for part in parts]) for status in parts[0].unfit}
    usable = ~np.any([missing, *unfit.values()], axis=0)
    repeated = find_duplicates(time, value, coordinates, usable, source.axes, bool(clock.calendar))
    time = time if timed else np.full(count, clock.end(1))
    unfit |= {Status.DUPLICATE: repeated}
    notes = (*dict.fromkeys(note for table in tables for note in table.notes), *source.depth_notes(tables))
    return Records(time, value, error, coordinates, missing, unfit, notes)
