"""Reading a parameter's `table`, which has a row for each member and a column for each parameter."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.state import ParameterConfig
from enkf_tasks.ensemble.netcdf import is_netcdf
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.readers import spreadsheet, text_table, unread_formats
from enkf_tasks.readers.formats import check_options, read
from enkf_tasks.readers.interface import VALUE, ReadRequest, Table
from enkf_tasks.store.folder import MEMBER
from enkf_tasks.units import standard_spelling

_READERS = (spreadsheet.READER, unread_formats.READER, text_table.READER)
_NUMBERING = [MEMBER, "realisation", "realization"]


class _Request(ReadRequest):
    def require(self, found: Iterable[str], headers: Sequence[str], path: Path, named: bool = False) -> None:
        """Refuse a table without the parameter's column, in the words of this section's keys."""
        if VALUE not in found:
            name = self.names[VALUE][0]
            raise EnkfError(
                f"{self.key}: {path} has no column '{name}'. {suggest(name, headers)} Name it as"
                " {file: FILE, column: NAME}."
            )


def _in_order(table: Table) -> np.ndarray:
    """Return the indices of the rows in the order of their members' numbers, if they have any."""
    if (numbers := table.columns.get(MEMBER)) is None:
        return np.arange(len(table.rows))
    for row in np.flatnonzero(numbers != np.round(numbers))[:1]:
        raise EnkfError(
            f"{table.where(row)}: '{table.headers[MEMBER]}' holds no whole number. Give the member's, or"
            " remove the row."
        )
    order = np.argsort(numbers, kind="stable")
    for row in order[1:][np.diff(numbers[order]) == 0][:1]:
        raise EnkfError(f"{table.where(row)}: member {numbers[row]:g} has a row already. Keep one of them.")
    return order


def read_members(
    name: str, given: ParameterConfig, path: Path, members: int, clock: Clock, notes: list[str]
) -> np.ndarray:
    """Return a parameter's value for each member, and add to `notes` how the rows were understood."""
    key, config = f"parameters.{name}.table", given.table
    assert config
    if is_netcdf(path):
        raise EnkfError(f"{key}: {path} is a NetCDF file. Give a table, as text or .xlsx.")
    names = {VALUE: [config.column or name], MEMBER: _NUMBERING}
    table = read(path, _Request(key, names, frozenset([MEMBER]), clock, config), _READERS)
    check_options(key, config, [table])
    column, stated = table.headers[VALUE], table.units.get(VALUE)
    if stated and given.units and len({standard_spelling(u) or u for u in (stated, given.units)}) > 1:
        raise EnkfError(
            f"{key}: '{column}' in {path} is in '{stated}', and the parameter in '{given.units}'. Convert the"
            f" column, or correct parameters.{name}.units."
        )
    order = _in_order(table)
    if len(order) < members:
        raise EnkfError(
            f"{key}: {path} has {len(order)} rows, and the ensemble has {members} members. Add rows, or use"
            " fewer members."
        )
    values = table.columns[VALUE][order[:members]]
    for row in order[:members][~np.isfinite(values)][:1]:
        raise EnkfError(f"{table.where(row)}: '{column}' has no value. Give one, or remove the row.")
    if np.ptp(values) == 0:
        raise EnkfError(
            f"{key}: '{column}' in {path} is {values[0]:g} for every member, so no analysis could change it."
            " Give it a spread, or move it to model.options."
        )
    said = list(table.notes)
    if len(order) > members:
        said.append(f"{path.name} has {len(order)} rows, of which the members take the first {members}.")
    if MEMBER in table.columns and (table.columns[MEMBER][order] != np.arange(len(order)) + 1).any():
        said.append(
            f"The members in {path.name} are not numbered 1, 2, 3 and so on. They are renumbered so, from"
            " the lowest number up."
        )
    notes += [note for note in said if note not in notes]
    return values
