"""Reading a source's `stations`: a table of names and coordinates."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.observations import SourceConfig
from enkf_tasks.ensemble.netcdf import is_netcdf
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.source_columns import SourceColumns, names_of
from enkf_tasks.observations.source_description import coordinate_words, fill_value_notes
from enkf_tasks.observations.stations import Placed, Stations, differ
from enkf_tasks.readers import spreadsheet, text_table, unread_formats
from enkf_tasks.readers.formats import check_options, read
from enkf_tasks.readers.interface import ReadRequest, Table
from enkf_tasks.readers.station_names import SPELLINGS, STATION, KnownNames

_READERS = (spreadsheet.READER, unread_formats.READER, text_table.READER)
# In a table that lists nothing but stations, these need not say what they are of.
_BARE_SPELLINGS = ("id", "name", "code")


def _request(source: SourceColumns) -> ReadRequest:
    """Ask for the source's coordinates. They are all optional if its own files may give them instead."""
    config, key = source.config.stations, f"{source.key}.stations"
    assert config
    axes = [axis for axis in source.axes if axis.name not in source.fixed]
    known = {word: axis.name for axis in axes for word in names_of(axis)}
    for word in (word for word in config.columns if word not in {STATION, *known}):
        raise EnkfError(f"{key}.columns: '{word}' is not a coordinate. {suggest(word, [STATION, *known])}")
    own = {known[word]: [name] for word, name in config.columns.items() if word in known}
    names = {axis.name: [*source.request.names[axis.name], *names_of(axis)] for axis in axes} | own
    wanted = source.request.stations
    spellings = (*wanted.spellings, *SPELLINGS, *_BARE_SPELLINGS)
    if STATION in config.columns:
        spellings = (config.columns[STATION],)
    optional = set(names) if source.config.files else source.request.optional
    return ReadRequest(
        key,
        names,
        frozenset(optional - set(own)),
        source.request.clock,
        config,
        hints=source.request.hints,
        stations=replace(wanted, spellings=spellings, required=True, known=None),
    )


def _distinct_rows(table: Table, placed: Placed, source: SourceColumns) -> np.ndarray:
    """Return the first row of each station, and refuse a name that stands for two places.

    A synthetic network has no rows of its own to give depths, so there a station may be listed at several.
    """
    assert table.stations
    names = table.stations.names
    if (nameless := np.flatnonzero(names == "")).size:
        raise EnkfError(f"{table.where(nameless[0])}: the station has no name. Give one, or remove the row.")
    _, firsts, station = np.unique(names, return_index=True, return_inverse=True)
    keys, first = [station], firsts[station]
    for axis in (axis for axis in source.axes if axis.name in placed.coordinates):
        values = placed.coordinates[axis.name]
        if not source.config.files and not axis.horizontal:
            keys.append(np.unique(values, return_inverse=True)[1])
        elif (
            rows := np.flatnonzero(
                differ(values, values[first], axis) | (np.isnan(values) != np.isnan(values[first]))
            )
        ).size:
            row = rows[0]
            way_out = "Remove one, or give each a name of its own."
            if not axis.horizontal:
                way_out = f"If it measures at several levels, give '{axis.name}' in the observations instead."
            raise EnkfError(
                f"{table.where(row)}: the station '{names[row]}' has '{axis.name}' {values[row]:.10g}, but"
                f" {values[first[row]]:.10g} in {table.row_word} {table.rows[first[row]]}. {way_out}"
            )
    return np.sort(np.unique(np.stack(keys), axis=1, return_index=True)[1])


def read_stations(key: str, config: SourceConfig, path: Path, variable: Variable, clock: Clock) -> Stations:
    """Read the table of stations of the source at `key`, with coordinates in the units of the grid."""
    source = SourceColumns.of(key, config, variable, clock, timed=True)
    request = _request(source)
    if is_netcdf(path):
        raise EnkfError(f"{request.key}: {path} is a NetCDF file. Give a table, as text or .xlsx.")
    (table,) = source.with_directions([source.with_described_coordinates(read(path, request, _READERS))])
    check_options(request.key, request.config, [table])
    if not table.stations or not len(table.rows):
        raise EnkfError(f"{request.key}: {path} lists no stations. Give it a column '{STATION}' with names.")
    placed = source.place(table, request.key)
    if not config.files:
        source.refuse_unused([table])
        placed = source.completed(placed)
    supplied = {
        name: values
        for name, values in placed.coordinates.items()
        if name not in source.fixed or not config.files
    }
    if not supplied and (
        needed := [a.name for a in source.axes if a.size > 1 and a.name not in source.fixed]
    ):
        raise EnkfError(
            f"{path} has no column for any of the coordinates {', '.join(needed)}. Name them in"
            f" {request.key}.columns, as stations: {{file: {path.name}, columns: {{{needed[0]}: NAME}}}}."
        )
    rows = _distinct_rows(table, placed, source)
    notes = [*table.notes, *source.coordinate_notes(table), *placed.notes]
    notes += fill_value_notes(request.key, [table], np.ones(len(table.rows), bool))
    words = filter(None, (coordinate_words(table, a) for a in source.axes if a.name != request.stations.axis))
    return Stations(
        KnownNames(path.name, table.stations.names[rows].tolist()),
        {name: np.where(placed.unknown, np.nan, values)[rows] for name, values in supplied.items()},
        None if placed.column is None else placed.column[rows],
        headers=table.headers | {STATION: table.stations.header},
        notes=tuple(notes),
        understood="".join(f"; {each}" for each in words),
    )
