"""The columns of a text table that together give the time."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

from enkf_tasks.errors import EnkfError
from enkf_tasks.observations.cells import Cells
from enkf_tasks.observations.table import Request, plain, split_units

_YEAR, _MONTH, _DAY = r"year|yr|yy|yyyy", r"month|mnth|mon|mo|mm", r"day|dy|dd|da"
_DAY_OF_YEAR = r"doy|yday|jday|day_?of_?(the_)?year|julian_?day"
_DATE, _TIME_OF_DAY = r"(\w+_)?date(_(utc|gmt))?|datum", r"(\w+_)?time(_(utc|gmt|of_day))?|hour|hhmm|uhrzeit"
_ZONE = r"tz|tz_cd|time_?zone|utc_offset"
_CLOCK_FACE = re.compile(r"\d\d?[:h]\d\d")


@dataclass(frozen=True)
class TimeColumns:
    """Headers, largest unit first. `other` is a column that may prove to hold the date or the time of day."""

    day: tuple[str, ...] = ()
    of_day: tuple[str, ...] = ()
    zone: str | None = None
    other: tuple[str, ...] = ()

    @property
    def headers(self) -> list[str]:
        return list(dict.fromkeys([*self.day, *self.of_day, *self.other, *filter(None, [self.zone])]))


def _is(pattern: str, header: str) -> bool:
    return bool(re.fullmatch(pattern, plain(split_units(header)[0])))


def find_time_columns(headers: Sequence[str], named: str | None, taken: Collection[str] = ()) -> TimeColumns:
    """By their names. `named` is the column that the request calls the time, and `taken` are its others."""
    free = [header for header in headers if header not in taken and header != named]

    def first(pattern: str) -> str | None:
        return next((header for header in free if _is(pattern, header)), None)

    def after(before: Sequence[str | None], pattern: str) -> str | None:
        """Short names count only in their usual place: elsewhere HR is a humidity, and mm is rain."""
        following = [b for a, b in pairwise(headers) if a in before and b in free]
        return next((header for header in following if _is(pattern, header)), None)

    parts: list[str | None] = [first(_YEAR)]
    if named and _is(_YEAR, named):
        parts = [named]
    if parts[0] and (month := first(_MONTH)) and (plain(month) != "mm" or first(_DAY) or after(parts, "mm")):
        parts += [month, first(_DAY)]
    elif parts[0]:
        parts.append(first(_DAY_OF_YEAR) or first(_DAY))
    day = tuple(filter(None, parts))
    date = first(_DATE)
    hour = first(_TIME_OF_DAY) or after([named, date, *day], r"hh|hr")
    minute = after([hour or named], r"minutes?|mn|mi|mm" + ("" if first("max") else "|min"))
    minute = minute if hour or (named and _is(r"hour|hh|hr", named)) else None
    of_day = tuple(filter(None, [hour, minute, minute and after([minute], r"seconds?|sec|ss")]))
    if named and named not in day:
        return TimeColumns((named,), of_day, first(_ZONE), (date,) if date else day)
    return TimeColumns((date,) if date and not named else day, of_day, first(_ZONE))


def _whole(cells: Cells) -> Cells:
    """Without the .0 that a column of whole numbers gets when it has a gap."""
    return cells.with_words([word.removesuffix(".0") for word in cells.words])


def _time_of_day(parts: list[Cells]) -> Cells | None:
    """As hours and minutes with a colon. One column of numbers holds hours, HHMM or HHMMSS."""
    if not parts:
        return None
    if _CLOCK_FACE.match(parts[0].first):
        return parts[0]
    hours, *rest = map(_whole, parts)
    if rest:
        rest = [cells.with_words([re.sub(r"^\d\b", r"0\g<0>", w) for w in cells.words]) for cells in rest]
        return reduce(lambda a, b: a.joined(b, ":"), rest, hours)
    digits = [word for word in hours.words if word.isascii() and word.isdigit()]
    width = max(map(len, digits), default=0)
    if width > 2:
        return hours.with_words([w.zfill(width + width % 2) if w.isdigit() else w for w in hours.words])
    return hours


def _day(parts: list[Cells], request: Request) -> Cells:
    """As one word. A day of the year is marked by a D."""
    if len(parts) == 1 and not _is(_YEAR, parts[0].header):
        return parts[0]
    year, *rest = map(_whole, parts)
    # The years of a model's own calendar may be small. Elsewhere 98 is short for something.
    if int(str(request.clock.start)[:4]) < 1000:
        year = year.with_words([word.zfill(4) if word.isdigit() else word for word in year.words])
    if len(rest) == 1 and _is(f"{_DAY_OF_YEAR}|{_DAY}", rest[0].header):
        return year.joined(rest[0], " D")
    return reduce(lambda a, b: a.joined(b, "-"), rest, year)


def sort_out(columns: TimeColumns, cells: Mapping[str, Cells], request: Request) -> TimeColumns:
    """Settles by their content which columns hold the day and which the time of day."""
    if request.config.time_columns:
        whole_date = not re.fullmatch(r"\d{0,4}(\.0)?", cells[columns.day[0]].first)
        count = 1 if whole_date else 2 if any(_is(_DAY_OF_YEAR, name) for name in columns.day[1:2]) else 3
        return TimeColumns(columns.day[:count], columns.day[count:], columns.zone)
    word = cells[columns.day[0]].first
    if columns.other and (_CLOCK_FACE.match(word) or re.fullmatch(r"\d{1,6}(\.\d*)?", word)):
        minutes = columns.of_day if _is(r"hour|hh|hr", columns.day[0]) else ()
        return TimeColumns(columns.other, columns.day + minutes, columns.zone)
    # A date that has its own time of day needs no other, and a second full date is no time of day.
    own = any(_CLOCK_FACE.search(word) for word in cells[columns.day[0]].words[:50])
    if own or (
        columns.of_day and re.match(r"\d{7}|\d+[-/.]\d+[-/.]\d{4}|\d{4}[-/.]", cells[columns.of_day[0]].first)
    ):
        return replace(columns, of_day=(), other=())
    return replace(columns, other=())


def day_and_time(
    columns: TimeColumns, cells: Mapping[str, Cells], request: Request
) -> tuple[Cells, Cells | None]:
    """One word for each row's day, and one for its time of day if that has columns of its own."""
    day, of_day = ([cells[header] for header in headers] for headers in (columns.day, columns.of_day))
    time_format = request.config.time_format or ""
    if re.search(r"%[HI]", time_format):
        return reduce(lambda a, b: a.joined(b, " "), day + of_day), None
    if len(of_day) > 3:
        raise EnkfError(f"{request.key}.time_columns lists more than a date, hours, minutes and seconds.")
    joined = reduce(lambda a, b: a.joined(b, " "), day) if time_format else _day(day, request)
    return joined, _time_of_day(of_day)


def refuse_unnamed_months(
    columns: TimeColumns, header: list[str], sample: list[list[str]], where: str, key: str
) -> None:
    """A year alone would put every month of it in January."""
    if len(columns.day) == 1 and _is(_YEAR, columns.day[0]):
        at = header.index(columns.day[0])
        beside = [cells[at : at + 2] for cells in sample if len(cells) > at + 1]
        repeats = len({year for year, _ in beside}) < len(beside) and len({word for _, word in beside}) > 1
        if repeats and all(re.fullmatch(r"0?[1-9]|1[012]", word) for _, word in beside):
            raise EnkfError(
                f"{where}: the column after '{header[at]}' may hold months. List the columns that give the"
                f" time in {key}.time_columns, even if '{header[at]}' is the only one."
            )
