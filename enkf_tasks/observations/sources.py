"""From a source's settings and files to its records."""

from pathlib import Path

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.sources import SourceConfig
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, VERTICAL, Axis
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.netcdf import is_netcdf
from enkf_tasks.observations.positions import locating_axes
from enkf_tasks.observations.reading import read_table
from enkf_tasks.observations.records import Records
from enkf_tasks.observations.table import ERROR, TIME, VALUE, Table
from enkf_tasks.observations.window import column_name
from enkf_tasks.units import convert, is_unit

_ALIASES = {LONGITUDE: ["lon", "longitude", "long"], LATITUDE: ["lat", "latitude"], VERTICAL: ["depth"]}


def _names(axis: Axis) -> list[str]:
    return list(dict.fromkeys([axis.name, column_name(axis), *_ALIASES.get(axis.role, [])]))


def _by_column(given: dict, names: dict[str, list[str]], key: str) -> dict:
    """A mapping from the config, keyed by column whichever of its names the user took."""
    column_of = {name: column for column, each in names.items() for name in each}
    for word in given:
        if word not in column_of:
            raise EnkfError(
                f"{key}: '{word}' is not a column that this source has. {suggest(word, column_of)}"
            )
    return {column_of[word]: value for word, value in given.items()}


def _depth_sign(axis: Axis, words: list[str]) -> float:
    """Depth counts downwards, also on a grid whose levels are negative heights."""
    called_depth = axis.role == VERTICAL and axis.name != "depth" and "depth" in (w.casefold() for w in words)
    return -1.0 if called_depth and axis.values.max() <= 0 else 1.0


def _in_state_units(
    table: Table, config: SourceConfig, variable: Variable, key: str
) -> tuple[np.ndarray, np.ndarray]:
    value = table.columns[VALUE]
    error = table.columns.get(ERROR, np.full(len(value), np.nan))
    error = np.where(np.isnan(error), config.error or np.nan, error)
    units = config.units or table.units.get(VALUE)
    if config.units and not variable.units:
        raise EnkfError(
            f"{key}.units: '{variable.name}' has no units to convert to. Add them, or remove this key."
        )
    if not units or not variable.units or units == variable.units:
        return value, error
    try:
        zero, one = convert(np.array([0.0, 1.0]), units, variable.units)
        return convert(value, units, variable.units), error * abs(one - zero)
    except ValueError:
        raise EnkfError(
            f"{table.path} is in '{units}', which cannot be converted to the '{variable.units}' of "
            f"'{variable.name}'. Set {key}.units to what the values are really in."
        ) from None


def _coordinate(table: Table, axis: Axis) -> np.ndarray:
    values, units, wanted = table.columns[axis.name], table.units.get(axis.name), axis.attributes.get("units")
    if units and wanted and units != wanted and is_unit(units) and is_unit(wanted):
        try:
            return (
                values
                if units.startswith("deg") and wanted.startswith("deg")
                else convert(values, units, wanted)
            )
        except ValueError:
            raise EnkfError(
                f"{table.path}: '{table.headers[axis.name]}' is in '{units}', and the grid's '{axis.name}' in"
                f" '{wanted}'. Give the coordinate in the grid's units."
            ) from None
    return values


def read_source(
    key: str, config: SourceConfig, files: list[Path], variable: Variable, clock: Clock, timed: bool
) -> Records:
    """Unless `timed`, every observation is put at the end of cycle 1 and no time column is read."""
    axes = locating_axes(variable.grid)
    names = {axis.name: _names(axis) for axis in axes}
    fixed = _by_column(config.at, names, f"{key}.at")
    names = {column: each for column, each in names.items() if column not in fixed}
    names |= {VALUE: [VALUE], ERROR: [ERROR]} | ({TIME: [TIME]} if timed else {})
    renamed = _by_column(config.columns, names, f"{key}.columns")
    names[VALUE].append(variable.name)
    if timed:
        names[TIME] += ["date", "datetime"]
    names |= {column: [header] for column, header in renamed.items()}
    optional = frozenset({ERROR, *(axis.name for axis in axes if axis.size == 1)} - set(renamed))
    binary = [is_netcdf(path) for path in files]
    for option in ("time_format", "decimal"):
        if getattr(config, option) and (
            all(binary) or (option == "time_format" and not (timed and clock.calendar))
        ):
            raise EnkfError(f"{key}.{option} would have no effect on these files. Remove it.")
    parts = []
    for path in files:
        table = read_table(path, key, config, names, optional, clock)
        count = len(table.rows)
        value, error = _in_state_units(table, config, variable, key)
        coordinates = []
        for axis in axes:
            if axis.name in table.columns:
                words = [table.headers[axis.name]] if axis.name not in renamed else list(config.columns)
                coordinates.append(_coordinate(table, axis) * _depth_sign(axis, words))
            elif axis.name in fixed:
                coordinates.append(np.full(count, fixed[axis.name] * _depth_sign(axis, list(config.at))))
            else:
                coordinates.append(np.full(count, axis.values[0]))
        part = np.array([table.columns.get(TIME, np.full(count, clock.end(1))), value, error, *coordinates])
        part[~np.isfinite(part)] = np.nan
        present = np.isfinite(np.delete(part, 2, axis=0)).all(axis=0)
        if (bad := np.flatnonzero(present & ~(part[2] > 0))).size:
            raise EnkfError(
                f"{table.where(bad[0])}: the error is"
                f" {'absent' if np.isnan(error[bad[0]]) else error[bad[0]]}. Every observation needs a"
                f" positive standard deviation, from an `error` column or from {key}.error."
            )
        parts.append(np.vstack([present, part]))
    present, time, value, error, *coordinates = np.concatenate(parts, axis=1)
    return Records(
        time, value, error, dict(zip((axis.name for axis in axes), coordinates, strict=True)), present == 0
    )
