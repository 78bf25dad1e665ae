"""Reading a table of results that a model has written or returned, wide or long, as observations are read."""

import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.clock import Clock, Duration
from enkf_tasks.config.model import OutputConfig
from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import Output
from enkf_tasks.readers.formats import read
from enkf_tasks.readers.interface import TIME, VALUE, ReadRequest, Table
from enkf_tasks.readers.station_names import SPELLINGS, STATION, AnyName, StationRequest
from enkf_tasks.readers.text_table import table_from_columns
from enkf_tasks.readers.user_reader import as_frame
from enkf_tasks.store.outputs import OutputTable
from enkf_tasks.units import convert

# The start and the end of a call of the model, in the clock's time.
Span = tuple[float, float]

_USUAL_FILL_VALUES = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
_BEYOND_ANY_RESULT = 1e30
_PLAIN_NUMBERS = Clock(0.0, Duration(1.0), 1)


def _headed_by_values(table: Table) -> bool:
    """Tell whether a row of values has been taken for the stations' names in the header of a wide table."""
    names = table.stations.words if table.wide and table.stations else []
    return any(re.fullmatch(r"[-+]?\d*\.\d+([EeDd][-+]?\d+)?", name) for name in names)


class OutputReader:
    """Reads one of the model's outputs. Whatever is wrong with a table raises an EnkfError."""

    def __init__(self, output: Output, clock: Clock) -> None:
        config, key = OutputConfig.model_validate(output.options), f"model.outputs.{output.name}"
        self._config, self._key, self._unit = config, key, 1.0
        if config.elapsed and isinstance(config.elapsed, str) != bool(clock.calendar):
            wanted = "the units of the times, such as `days`" if clock.calendar else "`true`"
            raise EnkfError(
                f"{key}.elapsed must be {wanted}, as cycles.start is{'' if clock.calendar else ' not'} a"
                " date."
            )
        if isinstance(config.elapsed, str):
            try:
                self._unit = float(convert(np.ones(1), config.elapsed, "s")[0])
            except ValueError:
                raise EnkfError(
                    f"{key}.elapsed: '{config.elapsed}' is no unit of time. Give one such as `days`."
                ) from None
        names = {
            TIME: [TIME, "date", "datetime", "date_time", "timestamp", "totim"],
            VALUE: [VALUE, output.name],
        }
        names |= {column: [header] for column, header in config.columns.items() if column != STATION}
        chosen = config.columns.get("station")
        known = AnyName.but([*names[TIME], *config.time_columns, *config.select])
        stations = StationRequest((chosen,) if chosen else SPELLINGS, bool(chosen), bool(chosen), known=known)
        clock = _PLAIN_NUMBERS if config.elapsed else clock
        self._request = ReadRequest(key, names, frozenset(), clock, config, stations=stations)

    def _read(self, reading: Callable[[ReadRequest], Table]) -> Table:
        """Return the first way of reading a table that works, or raise the error of the usual way."""
        try:
            return reading(self._request)
        except EnkfError as error:
            usual_error = error
        requests, stations = [self._request], self._request.stations
        if not stations.chosen:
            # A wide table may have a station with a name such as GAUGE, which would else head the names.
            requests.append(replace(self._request, stations=replace(stations, spellings=(STATION,))))
            with suppress(EnkfError):
                return reading(requests[-1])
        # A steady model's table has no times.
        if not (self._config.given("elapsed", "time_columns", "time_format") or TIME in self._config.columns):
            for request in requests:
                with suppress(EnkfError):
                    table = reading(replace(request, optional=frozenset([TIME])))
                    if (
                        TIME not in table.headers
                        and len(table.columns[VALUE])
                        and not _headed_by_values(table)
                    ):
                        return table
        raise usual_error

    def _table(self, reading: Callable[[ReadRequest], Table], member: int, span: Span) -> OutputTable:
        table = self._read(reading)
        value = table.columns[VALUE]
        if (filled := np.isin(value, _USUAL_FILL_VALUES) | (np.abs(value) >= _BEYOND_ANY_RESULT)).any():
            raise EnkfError(
                f"{table.path} holds {value[filled][0]:g}, which looks like a mark for no value, as in a dry"
                f" cell. If it is one, list it in {self._key}.missing."
            )
        station = table.stations.names if table.stations else np.zeros(len(value), "U1")
        if TIME in table.headers:
            time = table.columns[TIME] * self._unit + (span[0] if self._config.elapsed else 0)
        else:
            time, station, value = (
                np.repeat(span, len(value)),
                *(np.tile(c, 2) for c in (station, value)),
            )
        if (np.isfinite(value) & ~np.isfinite(time)).any():
            raise EnkfError(f"{table.path} has a value with no time. Choose rows with {self._key}.select.")
        rows = np.flatnonzero(np.isfinite(time))
        rows = rows[np.lexsort((time[rows], station[rows]))]
        station, time, value = station[rows], time[rows], value[rows]
        again = (station[1:] == station[:-1]) & (np.diff(time) == 0) & (np.abs(np.diff(value)) > 0)
        if again.any():
            which = f" for '{station[again.argmax()]}'" if station[again.argmax()] else ""
            raise EnkfError(
                f"{table.path} has several values{which} at one time. Name its columns of times and stations"
                f" in {self._key}.columns, or choose rows with {self._key}.select."
            )
        units = self._config.units or table.units.get(VALUE, "")
        return OutputTable(np.full(len(value), member, np.int32), station, time, value, units)

    def from_file(self, path: Path, member: int, span: Span) -> OutputTable:
        return self._table(lambda request: read(path, request), member, span)

    def from_function(self, returned: Any, member: int, span: Span) -> OutputTable:
        name = Path(f"the table '{self._key.rpartition('.')[2]}'")
        if hasattr(returned, "to_dataframe"):
            returned = returned.to_dataframe(VALUE) if hasattr(returned, "name") else returned.to_dataframe()
        elif isinstance(returned, dict) and all(np.size(each) == 1 for each in returned.values()):
            returned = {header: np.ravel(each) for header, each in returned.items()}
        elif isinstance(returned, np.ndarray | float | int) and np.size(returned) == 1:
            returned = {VALUE: np.ravel(returned)}
        try:
            frame = as_frame(returned)
        except ValueError as found:
            raise EnkfError(
                f"The model returned {found} as {name}. Return a pandas DataFrame, or a dict of columns that"
                " have one length."
            ) from None
        return self._table(lambda request: table_from_columns(frame, name, request), member, span)


def warm_up() -> None:
    """Read a table in the fork server. Compiling the readers' patterns would be a third of each job."""
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "table.csv")).write_text("time,near,far\n0,0.25,1e-3\n1.5,0.5,2\n")
        OutputReader(Output("table", path.name, {}), _PLAIN_NUMBERS).from_file(path, 1, (0.0, 1.5))
