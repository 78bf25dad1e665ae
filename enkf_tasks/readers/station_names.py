"""The names of stations, which stay text: a column of them, and the stations that are known by name."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

STATION = "station"
SPELLINGS = (
    *(
        f"{word}{ending}"
        for word in (STATION, "site", "gauge", "gage", "well", "stn", "mooring")
        for ending in ("", "_id", "id", "_no", "_number", "_code", "_name", "name")
    ),
    *("platform_id", "platform_number", "platform_code", "buoy_id", "stationIdentification"),
)
"""The usual names of a column of stations, best first."""

_PARTS_OF_A_TIME = ("time", "date", "year", "month", "day", "hour", "minute", "second")
_WHOLE_NUMBER = re.compile(r"0*(\d+)([.,]0*)?")


def as_whole_number(name: str) -> str:
    """Write a name such as 007 or 7.0 as 7, and return any other as it is."""
    return match[1] if (match := _WHOLE_NUMBER.fullmatch(name)) else name


@dataclass(frozen=True)
class NameColumn:
    """A file's column `header`, in which row i has the name `words[codes[i]]`. No name is the empty word."""

    header: str
    words: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, header: str, values: np.ndarray) -> "NameColumn":
        """Make a column of text, or of numbers with NaN for no name."""
        codes, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)
        if values.dtype.kind == "f":
            words = ["" if np.isnan(each) else repr(each).removesuffix(".0") for each in distinct.tolist()]
        else:
            words = [each.strip() for each in distinct]
        return cls(header, words, codes.reshape(values.shape))

    @property
    def names(self) -> np.ndarray:
        """The name of each row."""
        return np.array(self.words, str)[self.codes]


@dataclass(frozen=True, eq=False)
class KnownNames:
    """The `names` of the stations that `origin` lists. If they are `numbered`, 007 stands for 7."""

    origin: str
    names: Sequence[str]
    numbered: bool = False

    def _key(self, name: str) -> str:
        name = unicodedata.normalize("NFKC", name).replace("\u2019", "'").replace("\u2212", "-")
        return as_whole_number(name) if self.numbered else name

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {self._key(name): i for i, name in enumerate(self.names)}

    def __contains__(self, name: str) -> bool:
        return self._key(name) in self._positions

    def may_hold(self, cells: Sequence[str]) -> bool:
        """Tell whether a column with these cells can be a station's. Where any name may be, words cannot."""
        return True

    def find(self, names: Sequence[str]) -> np.ndarray:
        """Return the position of each name among those that are known, or -1."""
        return np.array([self._positions.get(self._key(name), -1) for name in names], int)


class AnyName(KnownNames):
    """Where no stations are known beforehand, every header is one, except the `names` of other columns."""

    @classmethod
    def but(cls, others: Sequence[str]) -> "AnyName":
        return cls("the table", [name.casefold() for name in (*others, *_PARTS_OF_A_TIME)])

    def __contains__(self, name: str) -> bool:
        of_another = re.search(r"(?i)[_ .](error|qc|flag|quality|cd)$|[(\[].*[)\]]$", name)
        # A separator in a header shows that the line was split at the wrong one.
        split_wrongly = re.search(r"[,;]$|^[,;]", name)
        # Otherwise a row of units would pass for the header.
        units = re.fullmatch(
            r"[cmk]?m|ft|([cmk]?m|ft|[kmu]?g|[lL])\^?[23]?/\w+|deg_?[CF]|[hk]?Pa|cfs|%", name
        )
        return bool(name) and name.casefold() not in self.names and not (of_another or split_wrongly or units)

    def may_hold(self, cells: Sequence[str]) -> bool:
        return not cells or not all(
            re.fullmatch(r"(?i)(?!(nan|inf|infinity|null|none)$)[a-z_ ]{3,}", c) for c in cells
        )


@dataclass(frozen=True)
class StationRequest:
    """What a reader is asked about stations.

    `spellings` are the names that their column may have, best first, and the config may have `chosen` the
    first. A file must have the column if it is `required`, and with it may lack the coordinates that names
    `supply`. The `known` names may head the columns of a wide table. The wanted column `axis` may hold names
    in place of numbers.
    """

    spellings: tuple[str, ...] = ()
    chosen: bool = False
    required: bool = False
    supply: frozenset[str] = frozenset()
    known: KnownNames | None = None
    axis: str | None = None

    @property
    def matter(self) -> bool:
        """Whether the names do more than label rows that have their own coordinates."""
        return self.required or bool(self.supply)
