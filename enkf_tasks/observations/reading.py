"""The one way into a table, whatever its format."""

from pathlib import Path

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.sources import TableConfig
from enkf_tasks.observations.netcdf import is_netcdf, read_netcdf
from enkf_tasks.observations.table import TIME, Request, Table
from enkf_tasks.observations.text import read_text


def read_table(
    path: Path,
    key: str,
    config: TableConfig,
    names: dict[str, list[str]],
    optional: frozenset[str],
    clock: Clock,
) -> Table:
    """`names` gives each wanted column the names that the file may have for it. `key` is for messages."""
    missing = tuple(str(word) for word in config.missing)
    request = Request(key, names, optional, clock, missing, config.time_format, config.decimal)
    table = read_netcdf(path, request) if is_netcdf(path) else read_text(path, request)
    for marker in (word for word in config.missing if not isinstance(word, str)):
        for column in set(table.columns) - {TIME}:
            values = table.columns[column]
            table.columns[column] = np.where(np.isclose(values, marker, rtol=1e-7, atol=0), np.nan, values)
    return table
