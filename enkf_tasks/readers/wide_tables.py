"""Wide tables, which have a column for each station. They are shown to the reader as long ones."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.readers.interface import ERROR, VALUE, ReadRequest, Table, find_header, first_values
from enkf_tasks.readers.station_names import STATION
from enkf_tasks.readers.text_layout import SAMPLE_ROWS, TextLayout

# Gives the cells in the columns at some positions, and the number of each row.
CellsAt = Callable[[list[int]], tuple[np.ndarray, np.ndarray]]
_USUAL_ENDINGS = (ERROR, "qc", "flag", "quality", "cd")


@dataclass(frozen=True)
class WideTable:
    """A wide table, as a long one that has a row for each of its rows and each station.

    The long table has the wide one's `shared` columns, such as the time. After them come those in `spread`,
    which hold the position of each station's own column, or None; and then those in `fixed`, which hold a
    word for each station.
    """

    wide: TextLayout
    shared: list[int]
    spread: dict[str, list[int | None]]
    fixed: dict[str, list[str]]

    @classmethod
    def of(cls, layout: TextLayout, request: ReadRequest, path: Path) -> "WideTable | None":
        """Return the table as a long one, or None unless it is wide."""
        header = layout.header
        known = request.stations.known
        stations = {
            at: name
            for at, name in request.station_columns(header).items()
            if known and known.may_hold([row[at].strip() for row in layout.sample if row[at:]])
        }
        if not stations:
            return None
        names = list(stations.values())
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise EnkfError(f"{path} has two columns for the station '{twice}'. Rename or remove one.")
        spread: dict[str, list[int | None]] = {VALUE: list(stations)}
        free = {re.sub(r"[ .]", "_", name): i for i, name in enumerate(header) if i not in stations}
        for ending in dict.fromkeys([*_USUAL_ENDINGS, *request.names.get(ERROR, []), *request.flags]):
            own = [free.get(re.sub(r"[ .]", "_", f"{name}_{ending}")) for name in names]
            if any(each is not None for each in own) and not find_header([ending], header):
                spread[ending] = own
        # A bracket that is part of a station's name holds no units.
        units = [layout.units[i] if f"{layout.units[i]})" not in name else "" for i, name in stations.items()]
        fixed = {STATION: names} | ({"value_units": units} if any(units) else {})
        taken = {i for own in spread.values() for i in own}
        return cls(layout, [i for i in range(len(header)) if i not in taken], spread, fixed)

    @property
    def layout(self) -> TextLayout:
        wide, width = self.wide, len(self.wide.header)
        header = [*(wide.header[i] for i in self.shared), *self.spread, *self.fixed]
        units = [wide.units[i] for i in self.shared] + [""] * (len(header) - len(self.shared))
        rows = [(row + [""] * width)[:width] for row in wide.sample]
        cells = np.array(rows, object).reshape(-1, width)
        sample = self._long(cells, list(range(width)), range(len(header)))
        step = max(len(sample) // SAMPLE_ROWS, 1)
        return replace(wide, header=header, units=units, sample=sample[::step].tolist())

    def _origins(self, position: int) -> Sequence[int | str | None]:
        """Return for each station where a long column comes from: a wide column, a word, or nowhere."""
        if position < len(self.shared):
            return [self.shared[position]] * len(self.fixed[STATION])
        own: list[Sequence[int | str | None]] = [*self.spread.values(), *self.fixed.values()]
        return own[position - len(self.shared)]

    def _long(self, cells: np.ndarray, held: list[int], wanted: Sequence[int]) -> np.ndarray:
        """Return the `wanted` long columns, given the `cells` of the wide columns that are `held`."""
        at = {position: i for i, position in enumerate(held)}
        long = np.empty((len(cells), len(self.fixed[STATION]), len(wanted)), object)
        for column, position in enumerate(wanted):
            for station, origin in enumerate(self._origins(position)):
                long[:, station, column] = cells[:, at[origin]] if isinstance(origin, int) else origin or ""
        return long.reshape(-1, len(wanted))

    def cells_at(self, wide_cells_at: CellsAt, wanted: list[int]) -> tuple[np.ndarray, np.ndarray]:
        held = sorted({each for i in wanted for each in self._origins(i) if isinstance(each, int)})
        cells, rows = wide_cells_at(held)
        return self._long(cells, held, wanted), np.repeat(rows, len(self.fixed[STATION]))

    def described(self, table: Table, request: ReadRequest) -> Table:
        """Mark the table that was read as wide, and name the columns that it has no use for."""
        used = {*table.headers.values(), *table.time_headers, *table.flags_applied, *table.unapplied_flags}
        used |= {"", *(each.name for each in table.select_matches), *table.unused_depths}
        if VALUE in table.units:
            used |= {*find_header(["unit"], self.wide.header), *find_header(["units"], self.wide.header)}
        notes = table.notes
        if unused := [self.wide.header[i] for i in self.shared if self.wide.header[i] not in used]:
            assert request.stations.known
            shown = ", ".join(first_values(np.array([f"'{name}'" for name in unused], object)))
            notes += (
                f"{request.key}: these columns of {table.path.name} are not read, because"
                f" {request.stations.known.origin} has no such station: {shown} ({len(unused):,} in all). If"
                " they are stations, correct the names or add them there.",
            )
        return replace(table, wide=True, notes=notes)


def read_as_long(
    read: Callable[[TextLayout, CellsAt], Table],
    layout: TextLayout,
    cells_at: CellsAt,
    path: Path,
    request: ReadRequest,
) -> Table:
    """Read a table that may be wide, with a function that can only `read` long ones."""
    if not (wide := WideTable.of(layout, request, path)):
        return read(layout, cells_at)
    try:
        return wide.described(read(wide.layout, partial(wide.cells_at, cells_at)), request)
    except EnkfError as error:
        raise EnkfError(
            f"{error}\n  The table is wide, so '{VALUE}' stands for the stations' columns."
        ) from None
