"""The table of formats, and the one way to read a file whatever its format."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.observations import TableConfig
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.readers.interface import TIME, InputFile, Reader, ReadRequest, Table, as_number

# The first reader that recognises a file reads it, so a special format stands above a general one.
# The last two look at the file as text, which refuses a binary file.
_TABLE = (
    "argo",
    "ioda",
    "cf",
    "spreadsheet",
    "unread_formats",
    "dart",
    "text_table",
)
READERS: list[Reader] = [import_module(f"enkf_tasks.readers.{module}").READER for module in _TABLE]


def read(path: Path, request: ReadRequest, readers: Sequence[Reader] = READERS) -> Table:
    """Read a file with the first of `readers` that recognises it, and turn the `missing` numbers into NaN."""
    try:
        with closing(InputFile(path, request.words)) as file:
            reader = next(each for each in readers if each.recognises(file))
            table = reader.read(file, request)
    except OSError as error:
        raise EnkfError(f"{path} cannot be read ({error.strerror}). Check its permissions.") from None
    for marker in (as_number(str(word)) for word in request.config.missing):
        for column in set(table.columns) - {TIME}:
            values = table.columns[column]
            table.columns[column] = np.where(np.isclose(values, marker, rtol=1e-7, atol=0), np.nan, values)
    return replace(table, used=table.used.union(reader.options))


def read_table(
    path: Path,
    key: str,
    config: TableConfig,
    names: dict[str, list[str]],
    optional: frozenset[str],
    clock: Clock,
) -> Table:
    """Read a table that has no quality flags, such as one of forcing.

    `names` gives each wanted column the names that the file may have for it. `key` is for messages.
    """
    return read(path, ReadRequest(key, names, optional, clock, config))


def check_options(key: str, config: TableConfig, tables: Sequence[Table]) -> None:
    """Refuse options that had no effect on any of the tables, and entries of `select` that fit no row."""
    problems = Problems()
    used = {option for table in tables for option in table.used}
    options = ("comment", "decimal", "header", "sheet", "time_columns", "time_format", "time_zone")
    for option in config.given(*options):
        if option not in used:
            problems.add(f"{key}.{option} would have no effect on these files. Remove it.")
    for (name, accepted), *offered in zip(
        config.select.items(), *(t.select_matches for t in tables), strict=True
    ):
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
