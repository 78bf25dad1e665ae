"""The tables of results that a model gives for its members, and the files in which a run keeps them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.folder import EnsembleFolder
from enkf_tasks.store.progress import names_in
from enkf_tasks.store.reading import read_arrays

_COLUMNS = ("member", "station", "time", "value")


@dataclass(frozen=True)
class OutputTable:
    """The rows of one of the model's outputs, for one or more members. A station may have the empty name.

    A table that the model gave no times has both ends of the call as the times of each value.
    """

    member: np.ndarray
    station: np.ndarray
    time: np.ndarray
    value: np.ndarray
    units: str = ""

    @cached_property
    def series(self) -> dict[int, dict[str, tuple[np.ndarray, np.ndarray]]]:
        """The times and the values by member and station. Of two rows for one time, the first counts."""
        order = np.lexsort((self.time, self.station, self.member))
        member, station = self.member[order], self.station[order]
        found: dict[int, dict[str, tuple[np.ndarray, np.ndarray]]] = {}
        for rows in np.split(
            order, np.flatnonzero((member[1:] != member[:-1]) | (station[1:] != station[:-1])) + 1
        ):
            if len(rows):
                rows = rows[np.append(True, np.diff(self.time[rows]) > 0)]
                own = found.setdefault(int(self.member[rows[0]]), {})
                own[str(self.station[rows[0]])] = self.time[rows], self.value[rows]
        return found


Tables = Mapping[str, OutputTable]
"""Tables by the names of their outputs."""


def joined(parts: Iterable[Tables]) -> dict[str, OutputTable]:
    """Join the tables of several steps or members, in order."""
    by_name: dict[str, list[OutputTable]] = {}
    for name, table in (each for part in parts for each in part.items()):
        by_name.setdefault(name, []).append(table)
    return {
        name: OutputTable(
            **{c: np.concatenate([getattr(t, c) for t in own]) for c in _COLUMNS}, units=own[0].units
        )
        for name, own in by_name.items()
    }


def write_tables(path: Path, parts: Sequence[Tables], durable: bool) -> None:
    """Store the tables of a batch of members, if there are any."""
    if tables := joined(parts):
        arrays = {
            f"{name}/{c}": getattr(table, c) for name, table in tables.items() for c in (*_COLUMNS, "units")
        }
        write_arrays(path, arrays, durable)


def read_tables(folder: EnsembleFolder) -> dict[str, OutputTable]:
    """Return the stored tables of all members of an ensemble."""
    parts = []
    for file in sorted(name for name in names_in(folder.path) if name.startswith("outputs_")):
        arrays = read_arrays(folder.path / file)
        names = dict.fromkeys(key.rpartition("/")[0] for key in arrays)
        parts.append(
            {
                n: OutputTable(**{c: arrays[f"{n}/{c}"] for c in _COLUMNS}, units=str(arrays[f"{n}/units"]))
                for n in names
            }
        )
    return joined(parts)
