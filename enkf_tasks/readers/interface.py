"""What a reader is: it recognises an `InputFile`, and answers a `ReadRequest` with a `Table`.

The rules by which every format matches the names of columns, and the values of `select` and `flags`, are here
too.
"""

import gzip
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd

from enkf_tasks.clock import Clock
from enkf_tasks.config.observations import Accepted, LimitsConfig, TableConfig
from enkf_tasks.ensemble.netcdf import is_netcdf, open_input, walk
from enkf_tasks.errors import EnkfError, Problems, suggest
from enkf_tasks.grids.grid import Axis
from enkf_tasks.grids.variable import Variable
from enkf_tasks.readers.station_names import STATION, NameColumn, StationRequest
from enkf_tasks.text_files import decode

TIME, VALUE, ERROR = "time", "value", "error"
# The units of a position on a circle from 0 to 1, as DART's one-dimensional models have it.
FRACTION_OF_PERIOD = "fraction of the period"
MAX_ROWS = 50_000_000
MAX_TEXT_BYTES = 2_000_000_000
MAX_LINE_CHARACTERS = 1_000_000
_HEAD_BYTES = 4096
_MOST_SHOWN = 12
_BRACKETS = re.compile(r"([^(\[]+)[(\[](.*)[)\]]")


def as_number(word: str) -> float:
    """Parse a word with either decimal mark, and return NaN if it is not a number."""
    try:
        return float(word.replace(",", "."))
    except ValueError:
        return np.nan


def _without_case(word: str) -> str:
    """Fold the case of a word, unless it is one letter: the flags e and E may have different meanings."""
    word = unicodedata.normalize("NFKC", word)
    return word.casefold() if word[1:] else word


def _near(numbers: np.ndarray, wanted: float) -> np.ndarray:
    """Tell which numbers equal `wanted`, also if they were stored as float32.

    Whole numbers may be the names of stations, and so must be exact.
    """
    return np.isclose(numbers, wanted, rtol=0 if wanted % 1 == 0 else 1e-7, atol=0)


def accepts(accepted: Accepted, values: np.ndarray) -> np.ndarray:
    """Tell which `values`, numbers or words, an entry of `select` or `flags` accepts.

    The number 7 accepts the word '007', and the empty word accepts a missing value.
    """
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    numeric = values.dtype.kind == "f"
    numbers = distinct if numeric else np.array([as_number(word) for word in distinct], float)
    fits = np.zeros(len(distinct), bool)
    words = np.array([] if numeric else [_without_case(word) for word in distinct], object)
    for each in accepted:
        if isinstance(each, LimitsConfig):
            low, high = -np.inf if each.min is None else each.min, np.inf if each.max is None else each.max
            fits |= ((numbers >= low) | _near(numbers, low)) & ((numbers <= high) | _near(numbers, high))
        elif not isinstance(each, str):
            fits |= _near(numbers, each)
        elif not numeric:
            fits |= words == _without_case(each.strip())
        else:
            fits |= _near(numbers, as_number(each)) if each else np.isnan(numbers)
    return fits[codes]


def first_values(values: np.ndarray) -> list[str]:
    """Return the first few distinct values as text, for a message."""
    distinct = pd.unique(values)
    shown = [f"{each:.10g}" if isinstance(each, float) else str(each) for each in distinct[:_MOST_SHOWN]]
    return [*shown, "..."] if len(distinct) > _MOST_SHOWN else shown


@dataclass(frozen=True)
class SelectMatches:
    """How one key of `select` fared in one file, so that an entry that fits no row can be refused.

    `shown` are the first values of the column `name`. `found` tells for each entry whether some row fits it.
    """

    name: str
    shown: list[str]
    found: list[bool]

    @classmethod
    def of(cls, name: str, accepted: Accepted, values: np.ndarray) -> "SelectMatches":
        distinct = pd.unique(values)
        return cls(name, first_values(distinct), [bool(accepts([each], distinct).any()) for each in accepted])


def split_units(header: str) -> tuple[str, str]:
    """Split a header such as 'Q (m3/s)' into the name 'Q' and the units 'm3/s'."""
    match = _BRACKETS.fullmatch(header)
    return (match[1].strip(), match[2].strip()) if match else (header, "")


@lru_cache(maxsize=4096)
def normal_name(name: str) -> str:
    """Return a name in lower case, with each run of blanks, hyphens and underscores as one underscore."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).casefold())


def find_header(names: Iterable[str], headers: Sequence[str]) -> list[str]:
    """Return the headers that fit the first of `names` that any header fits.

    An exact fit is tried first, then one in any case, and then one without the header's units.
    """
    loose = [normal_name(header) for header in headers]
    bare = [normal_name(split_units(header)[0]) for header in headers]
    for name in names:
        for wanted, forms in ((name, headers), (normal_name(name), loose), (normal_name(name), bare)):
            if wanted in forms:
                return [header for header, form in zip(headers, forms, strict=True) if form == wanted]
    return []


@dataclass(frozen=True)
class ReadRequest:
    """What a reader is asked for.

    `names` gives each wanted column the names that a file may have for it, best first. A file may lack the
    `optional` ones. If TIME is optional, it is read where that can be done, as dates or as numbers, and never
    refused.

    `key` is the config's key, for messages, and `hints` add to the message about a column that a file lacks.
    `no_levels` says that the observed variable has no use for a depth. That `variable`, and the `axes` that
    place an observation on its grid, serve formats that have conventions of their own for units or levels.
    The names of `stations` are text, and so are asked for apart from the other columns.
    """

    key: str
    names: dict[str, list[str]]
    optional: frozenset[str]
    clock: Clock
    config: TableConfig
    flags: Mapping[str, Accepted] = field(default_factory=dict)
    hints: Mapping[str, str] = field(default_factory=dict)
    no_levels: bool = False
    variable: Variable | None = None
    axes: tuple[Axis, ...] = ()
    stations: StationRequest = field(default_factory=StationRequest)

    @property
    def words(self) -> list[str]:
        """The names and values that the file is expected to contain, which show its text encoding."""
        words = [name for names in self.names.values() for name in names] + [*self.config.time_columns, "°C"]
        for name, accepted in (*self.config.select.items(), *self.flags.items()):
            words += [name, *(each for each in accepted if isinstance(each, str))]
        if self.stations.known:
            words += [name for name in self.stations.known.names if not name.isascii()][:_MOST_SHOWN]
        return words

    def match(self, headers: Iterable[str]) -> dict[str, str]:
        """Return the header that serves each wanted column, where there is one."""
        given = list(headers)
        return {
            column: fits[0] for column, names in self.names.items() if (fits := find_header(names, given))
        }

    def station_header(self, headers: Sequence[str]) -> str | None:
        """Return the header of the stations' names, which no other wanted column has taken."""
        if not self.stations.spellings:
            return None
        taken = {header for column, header in self.match(headers).items() if column != self.stations.axis}
        free = [header for header in headers if header not in taken]
        if not self.stations.chosen:
            # A column such as 'gauge [mm]' holds measurements.
            free = [header for header in free if not re.search(r"[(\[](?!id|no|name|code)", header.lower())]
        return next(iter(find_header(self.stations.spellings, free)), None)

    def station_columns(self, headers: Sequence[str]) -> dict[int, str]:
        """Return the stations of a wide table by the positions of their columns. A long table has none."""
        if not (known := self.stations.known) or VALUE not in self.names.get(VALUE, ()):
            return {}
        found = self.match(headers)
        if VALUE in found or self.stations.axis in found or self.station_header(headers):
            return {}
        named = ((i, each if each in known else split_units(each)[0]) for i, each in enumerate(headers))
        return {i: name for i, name in named if name in known and headers[i] not in found.values()}

    def needed(self, named: bool) -> set[str]:
        """Return the columns that a file must have, which depend on whether its rows are `named`."""
        return set(self.names) - self.optional - (self.stations.supply if named else set())

    def require(self, found: Iterable[str], headers: Sequence[str], path: Path, named: bool = False) -> None:
        """Refuse a file in which a column that is needed was not `found`."""
        problems, lacking, known = Problems(), self.needed(named) - set(found), self.stations.known
        if not named and (self.stations.required or (known and lacking & self.stations.supply)):
            name = self.stations.spellings[0] if self.stations.required else STATION
            problems.add(
                f"{path} has no column '{name}'. {suggest(name, headers)} Name it in {self.key}.columns, as"
                f" {{{STATION}: NAME}}."
                + (
                    f" In a wide table, head each column with one of the names in {known.origin}, such as"
                    f" '{known.names[0]}'."
                    if known and VALUE in lacking
                    else ""
                )
            )
            if self.stations.required:
                lacking -= self.stations.supply
        for column in (column for column in self.names if column in lacking):
            name = self.names[column][0]
            way_out = {
                TIME: f", or list several in {self.key}.time_columns",
                VALUE: "",
                ERROR: "",
            }.get(column, f", or give one value for all in {self.key}.at")
            problems.add(
                f"{path} has no column '{name}'. {suggest(name, headers)} "
                f"Name it in {self.key}.columns, as {{{column}: NAME}}{way_out}.{self.hints.get(column, '')}"
            )
        problems.raise_any()

    def header_for(self, option: str, name: str, headers: Sequence[str], path: Path) -> str:
        """Return the header that an option of the config means by `name`, or refuse the option."""
        if not (fits := find_header([name], headers)):
            raise EnkfError(f"{self.key}.{option}: {path} has no column '{name}'. {suggest(name, headers)}")
        return fits[0]


@dataclass(frozen=True)
class Table:
    """The columns of one file: float64, NaN where a value is missing, and with times on the run's clock.

    `headers` and `units` say what each column is called and measured in by the file, and `downward` which way
    a vertical one counts, if the file tells. Messages name a row by `row_word` and its number in `rows`, as
    in 'line 7'.

    `flagged` marks the rows with a bad quality flag, and `not_in_calendar` those whose time is NaN because
    the run's calendar lacks their day. `used` are the options that had an effect on this file.

    A text file also has a `separator` (a blank stands for any run of blanks), the `decimal` mark of its
    values, and the `positions` of the columns in a row. If the variable has no levels, `unused_depths` holds
    the file's depths by the name of their column, unless that column selects or flags the rows.

    `enkf check` shows `flags_applied` and `time_zone`, which say in a few words how the file was understood.
    Each of the `notes` names something that bears on the answer and was not honoured, or a guess, together
    with the key that settles it. A clean file has none.

    `time_headers` lists the columns of a time that is spread over several. `unapplied_flags` holds the first
    values of each column that is named like a quality flag and was not used. `legend` holds the lines above
    a text table, which may tell its units, and `sheet` is the sheet of a workbook that was read.

    `stations` holds the rows' names, which a `wide` table has as the headers of its columns. `labels` is the
    column along the state's axis of stations, as text. It is also among the `columns` if it holds numbers.
    """

    path: Path
    columns: dict[str, np.ndarray]
    headers: dict[str, str]
    rows: np.ndarray
    row_word: str
    units: dict[str, str]
    flagged: np.ndarray
    not_in_calendar: np.ndarray
    used: frozenset[str]
    select_matches: list[SelectMatches]
    downward: dict[str, bool] = field(default_factory=dict)
    separator: str = ""
    decimal: str = "."
    positions: dict[str, int] = field(default_factory=dict)
    unused_depths: dict[str, np.ndarray] = field(default_factory=dict)
    flags_applied: tuple[str, ...] = ()
    time_zone: str = ""
    notes: tuple[str, ...] = ()
    time_headers: tuple[str, ...] = ()
    unapplied_flags: dict[str, list[str]] = field(default_factory=dict)
    legend: tuple[str, ...] = ()
    sheet: str = ""
    stations: NameColumn | None = None
    labels: NameColumn | None = None
    wide: bool = False

    def where(self, row: int) -> str:
        """Name the file and the place of a row in it, for a message."""
        return f"{self.path}, {self.row_word} {self.rows[row]}"


class InputFile:
    """A file that is to be read. What one reader has looked at is kept for the next one.

    A gzipped file is unzipped on the way. `words` are those that its text is expected to contain.
    """

    def __init__(self, path: Path, words: Sequence[str] = ()) -> None:
        self.path, self._words = path, words
        self._dataset: netCDF4.Dataset | None = None

    def _unzipped(self, most: int) -> bytes:
        """Return the content, stopping once at least `most` bytes have been read."""
        with self.path.open("rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
        data = bytearray()
        try:
            with gzip.open(self.path) if zipped else self.path.open("rb") as stream:
                while len(data) < most and (piece := stream.read(min(most, 2**24))):
                    data += piece
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise EnkfError(f"{self.path} cannot be unzipped ({error}). Download or copy it again.") from None
        return bytes(data)

    @cached_property
    def head(self) -> bytes:
        """The first 4096 bytes of the content."""
        return self._unzipped(_HEAD_BYTES)

    def content(self) -> bytes:
        """Read all the bytes."""
        if len(data := self._unzipped(MAX_TEXT_BYTES + 1)) > MAX_TEXT_BYTES:
            raise EnkfError(f"{self.path} is over {MAX_TEXT_BYTES:,} bytes. Split it, or save it as NetCDF.")
        return data

    @cached_property
    def text(self) -> str:
        """The decoded content. Asking this of a binary file raises an EnkfError."""
        # No encoding has over four bytes to a character, so a file of one huge line need not be read whole.
        start = self._unzipped(4 * MAX_LINE_CHARACTERS + 4)
        if len(start) > 4 * MAX_LINE_CHARACTERS and b"\n" not in start and b"\r" not in start:
            raise self.line_too_long(1)
        return decode(self.content(), self.path, self._words)

    def line_too_long(self, line: int) -> EnkfError:
        return EnkfError(
            f"{self.path}, line {line} is longer than the limit of {MAX_LINE_CHARACTERS:,} characters. Save"
            " the table with each row on a line of its own."
        )

    @cached_property
    def variables(self) -> dict[str, Any] | None:
        """The variables of a NetCDF or HDF5 file by their paths, or None for any other file."""
        if not is_netcdf(self.path):
            return None
        self._dataset = open_input(str(self.path))
        return dict(walk(self._dataset))

    def close(self) -> None:
        if self._dataset is not None:
            self._dataset.close()


@dataclass(frozen=True)
class Reader:
    """One format of observation files. `formats.READERS` lists them all.

    `recognises` tells from a file's content whether it has this format, and `read` gives its columns.
    `options` are those of `comment`, `decimal`, `header`, `sheet` and `time_columns` that the format takes;
    the others are refused. All other keys of a source apply to every format.
    """

    recognises: Callable[[InputFile], bool]
    read: Callable[[InputFile, ReadRequest], Table]
    options: tuple[str, ...] = ()
