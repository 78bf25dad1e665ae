"""What a reader is asked for, and what it gives back, whatever the file's format."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError, suggest

TIME, VALUE, ERROR = "time", "value", "error"


@dataclass(frozen=True)
class Request:
    """For each column wanted, the names under which a file may have it, best first."""

    key: str
    names: dict[str, list[str]]
    optional: frozenset[str]
    clock: Clock
    missing: tuple[str, ...] = ()
    time_format: str | None = None
    decimal: str | None = None

    def match(self, headers: Iterable[str]) -> dict[str, str]:
        """The header that serves each column. An exact name wins over one in another case."""
        given = list(headers)
        known = {header.casefold(): header for header in reversed(given)}
        found = {}
        for column, names in self.names.items():
            for name in names:
                if name in given or name.casefold() in known:
                    found[column] = name if name in given else known[name.casefold()]
                    break
        return found

    def require(self, found: Mapping[str, str], headers: Iterable[str], path: Path) -> None:
        for column, names in self.names.items():
            if column not in found and column not in self.optional:
                constant = (
                    "" if column in (TIME, VALUE, ERROR) else f", or give one value for all in {self.key}.at"
                )
                raise EnkfError(
                    f"{path} has no column '{names[0]}'. {suggest(names[0], headers)} "
                    f"Name it in {self.key}.columns, as {{{column}: NAME}}{constant}."
                )


@dataclass(frozen=True)
class Table:
    """float64 columns, NaN where missing, with times on the clock. `rows` numbers them for messages."""

    path: Path
    columns: dict[str, np.ndarray]
    headers: dict[str, str]
    rows: np.ndarray
    row_word: str
    units: dict[str, str] = field(default_factory=dict)

    def where(self, row: int) -> str:
        return f"{self.path}, {self.row_word} {self.rows[row]}"
