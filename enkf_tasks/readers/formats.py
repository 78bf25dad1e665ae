"""The one way into a table, whatever its format."""

import gzip
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.observations import TableConfig
from enkf_tasks.ensemble.netcdf import is_netcdf
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.readers.cf import read_netcdf
from enkf_tasks.readers.dart import is_dart, read_dart
from enkf_tasks.readers.interface import TIME, ReadRequest, Table, as_number
from enkf_tasks.readers.text_table import read_text
from enkf_tasks.text_files import decode

MAX_TEXT_BYTES = 2_000_000_000


def _text(path: Path, request: ReadRequest) -> str:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    data = bytearray()
    try:
        with gzip.open(path) if zipped else path.open("rb") as stream:
            while len(data) <= MAX_TEXT_BYTES and (piece := stream.read(2**24)):
                data += piece
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise EnkfError(f"{path} cannot be unzipped ({error}). Download or copy it again.") from None
    if len(data) > MAX_TEXT_BYTES:
        raise EnkfError(f"{path} is over {MAX_TEXT_BYTES:,} bytes of text. Split it, or save it as NetCDF.")
    if b"obs_sequence" in data[:24] and b"\0" in data[:8]:
        raise EnkfError(f"{path} is a binary obs_seq file. Turn it into ASCII with DART's obs_sequence_tool.")
    config = request.config
    words = [name for names in request.names.values() for name in names] + [*config.time_columns, "°C"]
    for name, accepted in (*config.select.items(), *request.flags.items()):
        words += [name, *(each for each in accepted if isinstance(each, str))]
    return decode(bytes(data), path, words)


def read(path: Path, request: ReadRequest) -> Table:
    """The format is told by the content."""
    try:
        if is_netcdf(path):
            table = read_netcdf(path, request)
        else:
            text = _text(path, request)
            table = read_dart(text, path, request) if is_dart(text) else read_text(text, path, request)
    except OSError as error:
        raise EnkfError(f"{path} cannot be read ({error.strerror}). Check its permissions.") from None
    for marker in (as_number(str(word)) for word in request.config.missing):
        for column in set(table.columns) - {TIME}:
            values = table.columns[column]
            table.columns[column] = np.where(np.isclose(values, marker, rtol=1e-7, atol=0), np.nan, values)
    return table


def read_table(
    path: Path,
    key: str,
    config: TableConfig,
    names: dict[str, list[str]],
    optional: frozenset[str],
    clock: Clock,
) -> Table:
    """`names` gives each wanted column the names that the file may have for it. `key` is for messages."""
    return read(path, ReadRequest(key, names, optional, clock, config))


def check_options(key: str, config: TableConfig, tables: Sequence[Table]) -> None:
    """Refuses options that had no bearing on any of the tables, and a selection of what none has."""
    problems = Problems()
    used = {option for table in tables for option in table.used}
    for option in config.given("decimal", "header", "time_columns", "time_format", "time_zone"):
        if option not in used:
            problems.add(f"{key}.{option} would have no effect on these files. Remove it.")
    for (name, accepted), *offered in zip(config.select.items(), *(t.choices for t in tables), strict=True):
        for entry, *found in zip(accepted, *(each.found for each in offered), strict=True):
            if not any(found):
                wanted = f"{entry:.15g}" if isinstance(entry, float) else entry
                problems.add(
                    f"{key}.select.{name}: no row has '{wanted}'. Correct or remove it; {tables[0].path} has"
                    f" {', '.join(offered[0].shown) or 'no rows'}."
                )
    if config.select and not problems and not any(len(table.rows) for table in tables):
        problems.add(f"{key}.select leaves no row: none fits all its columns at once. Loosen one.")
    problems.raise_any()
