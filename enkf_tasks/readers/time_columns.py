"""The columns of a text table that together give the time."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

from enkf_tasks.errors import EnkfError
from enkf_tasks.readers.cells import Cells
from enkf_tasks.readers.table import Request, plain, split_units

_YEAR, _MONTH, _DAY = r"year|yr|yy|yyyy", r"month|mnth|mon|mo|mm", r"day|dy|dd|da"
_DAY_OF_YEAR = r"doy|yday|jday|day_?of_?(the_)?year|julian_?day"
_OF = r"((obs|observation|sample|local|utc|gmt)_)?{}(_(utc|gmt|local))?"
_DATE = _OF.format("date") + "|datum|fecha"
_TIME_OF_DAY = _OF.format("time") + "|time_of_day|hours?|hhmm|(uhr)?zeit|heure|hora"
_ZONE = r"tz|tz_cd|time_?zone|utc_offset"
_LABEL = r".*(station|site|gauge|id|depth|level).*"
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
        if _is(_DAY, rest[0].header) and not any(w.isdecimal() and w.zfill(3) > "031" for w in rest[0].words):
            raise EnkfError(
                f"{year.path} has a year and a day, but no column that is called month. List the columns that"
                f" give the time in {request.key}.time_columns; for days of the year, set time_format to '%Y"
                " %j'."
            )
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
    # A date with its own time (a spreadsheet's midnight aside) needs no other, and a second date is none.
    own = columns.of_day and re.search(
        r"[T _](?!0?0:00|12:00(:00)? AM)\d\d?:\d\d", "\n".join(cells[columns.day[0]].words)
    )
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


def refuse_unnamed_part(
    columns: TimeColumns, header: list[str], sample: list[list[str]], taken: list[str], where: str, key: str
) -> None:
    """A month, day or time of day under a name that we do not know would be dropped without a word."""
    if not columns.day or columns.of_day or columns.other:
        return
    at = [header.index(name) for name in columns.day]
    following = max(at) + 1
    if following == len(header) or header[following] in taken or _is(_LABEL, header[following]):
        return
    part, pattern = "times of day", r"\d\d?:\d\d.*"
    if _is(_YEAR, columns.day[-1]):
        part, pattern = "months", r"0?[1-9]|1[012]"
    elif _is(_MONTH, columns.day[-1]):
        part, pattern = "days", r"0?[1-9]|[12]\d|3[01]"
    rows = {(*(cells[i] for i in at), cells[following]) for cells in sample if len(cells) > following}
    if len({row[:-1] for row in rows}) < len(rows) and all(re.fullmatch(pattern, row[-1]) for row in rows):
        raise EnkfError(
            f"{where}: the column '{header[following]}' may hold {part}. Whether it does or not, list the"
            f" columns that give the time in {key}.time_columns."
        )
