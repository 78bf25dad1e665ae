"""Dates that are written as text: their many spellings, and the columns that they may be spread over."""

import datetime as dt
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any

import cftime
import dateutil.parser
import numpy as np
import pandas as pd

from enkf_tasks.clock import EVERYDAY_CALENDAR
from enkf_tasks.errors import EnkfError
from enkf_tasks.readers.cells import Cells
from enkf_tasks.readers.interface import ReadRequest, normal_name, split_units
from enkf_tasks.readers.times import DAY, Day, Times, day_exists, local_times_on_clock

# 2017-01-31, 2017-01, 2017M01, 20170131 or 2017.
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/. 年]+(\d\d?)[-/. 月]+(\d\d?)[.日]?|[-/ M](\d\d?)|(\d\d)(\d\d))?")
# 31/01/2017 or 01/31/2017.
_YEAR_LAST = re.compile(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d{4})\.?")
_MONTH_AND_YEAR = re.compile(r"(\d\d?)[-/](\d{4})")
# 2017-031, or '2017 D31' as it is joined from two columns.
_DAY_OF_YEAR = re.compile(r"(\d{4})(?: D|-(?=\d{3}))(\d{1,3})")
# Where the time of day begins within a date: T06:00, 6h30 or 6 pm.
_CLOCK_FACE = re.compile(r"[Tt _]\d\d?(?:[:h]\d\d| ?[AaPp][Mm]\b)")
# A day followed by a time with no colon, or by a zone alone: 20170131T06 or '2017-01-31 UTC'.
_NO_COLON = re.compile(
    r"(\d{8}|\d{4}[-/.]\d\d?[-/.]\d\d?(?!\d)|\d\d?[-/.]\d\d?[-/.]\d{4}(?!\d))[Tt"
    r" _]*(\d\d?(?!\.?\d)|\d{4}|\d\d?\.\d\d\.|Z$| ?UTC$)"
)
# The groups are hours, minutes, seconds, the a or p of a 12-hour clock, and the zone.
_OF_DAY = re.compile(
    r"(?i)(\d\d?)(?:[:h.]?([0-5]\d)(?:[:.]?((?:[0-5]\d|60)(?:[.,]\d*)?))?)?(?![\d:.,])"
    r" ?(?:([ap])\.?m\b\.?|h\b|Uhr)?(.*)"
)
_LONGEST_DATE = 80
# This stands in a column of times of day where a row has only a date, which then means the start of its day.
DATE_ALONE = "--:--"

# The headers of the columns that may hold a part of the time.
_YEAR_NAMES, _MONTH_NAMES, _DAY_NAMES = r"year|yr|yy|yyyy", r"month|mnth|mon|mo|mm", r"day|dy|dd|da"
_DAY_OF_YEAR_NAMES = r"doy|yday|jday|day_?of_?(the_)?year|julian_?day"
_QUALIFIED = r"((obs|observation|sample|local|utc|gmt)_)?{}(_(utc|gmt|local))?"
# A column may also be called by the form of its dates, such as YYYY-MM-DD.
_DATE_NAMES = _QUALIFIED.format("date") + r"|datum|fecha|(yyyy|mm|dd)([_./]?(yyyy|mm|dd)){2}"
_TIME_OF_DAY_NAMES = _QUALIFIED.format("time") + "|time_of_day|hours?|hh:?mm(:?ss)?|(uhr)?zeit|heure|hora"
ZONE_NAMES = r"tz|tz_cd|time_?zone|utc_offset"
# These may also be the zone of a station whose times are in UTC.
_LIKELY_ZONE_NAMES = r"(.*_)?tz(_(cd|code|name|offset))?|.*time_?(zone|datum).*|.*(utc|gmt)_?offset|zeitzone"
# Columns with these headers hold no part of the time, although their numbers may look like months or days.
_LABEL_NAMES = r".*(station|site|gauge|id|depth|level).*"
_HOURS_AND_MINUTES = re.compile(r"\d\d?[:h]\d\d")


def _split(text: str) -> tuple[str, str]:
    """Split a date into the day and what follows it, which is the time of day and the zone."""
    # A short cut for the usual form, 2017-01-31T06:00.
    if text[13:14] == ":" and text[10] in "T " and text[0].isdigit():
        return text[:10], text[11:]
    if match := _CLOCK_FACE.search(text):
        day, rest = text[: match.start()], text[match.start() + 1 :]
        if text[0].isalpha() and re.search(r" \d{4}$", rest):
            return day + rest[-5:], rest[:-5]
        return day, rest
    if match := _NO_COLON.match(text):
        rest = text[match.start(2) :]
        return match[1], rest if rest[0].isdigit() else f"0 {rest}"
    return text, ""


def _day_first(days: Cells, request: ReadRequest) -> bool:
    """Tell from the other dates of the column whether 01/02/2017 is in February, or refuse the column."""
    pairs = {word: (int(m[1]), int(m[2])) for word in days.words if (m := _YEAR_LAST.match(word))}
    day_first, month_first = (any(pair[i] > 12 for pair in pairs.values()) for i in (0, 1))
    unclear = [word for word, (a, b) in pairs.items() if a != b]
    # A header such as 'Date (dd/mm/yyyy)' tells the order too.
    if not day_first and not month_first and (form := re.search(r"(?i)(dd.mm|mm.dd).yy", days.header)):
        return form[1].lower().startswith("dd")
    if unclear and day_first == month_first:
        raise EnkfError(
            f"{days.where(unclear[0])}: '{unclear[0]}' could have the day or the month first. "
            f"Set {request.key}.time_format, for example to '%d/%m/%Y' or '%m/%d/%Y'."
        )
    return day_first


def _strptime(text: str, time_format: str, calendar: str) -> Any:
    """Parse a date by a format. The day may be one that only the run's calendar has."""
    try:
        return dt.datetime.strptime(text, time_format)
    except re.error as error:
        raise ValueError(error) from None
    except ValueError:
        try:
            with warnings.catch_warnings(action="error"):
                return cftime.datetime.strptime(text, time_format, calendar=calendar)
        except (KeyError, TypeError, AttributeError, IndexError, re.error, Warning) as error:
            raise ValueError(error) from None


def _parse_with_month_name(text: str) -> dt.datetime:
    """Parse a date such as '14 March 2020', or raise a ValueError."""
    if len(text) > _LONGEST_DATE or not re.search(r"(?i)[a-z]{3}", text) or not re.search(r"\d{4}", text):
        raise ValueError("no name of a month, or a year of two digits")
    try:
        with warnings.catch_warnings(action="error"):
            # Two defaults show whether the text itself gave the year and the month, and nothing finer.
            date, other = (
                dateutil.parser.parse(text, default=default)
                for default in (dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 1, 1))
            )
    except (Warning, ArithmeticError) as error:
        raise ValueError(error) from None
    if date.tzinfo or other - date != dt.timedelta(hours=1):
        raise ValueError("no year or month")
    return date


def _parse_day(text: str, day_first: bool, request: ReadRequest) -> Day:
    """Return the year, month and day that a text spells, or raise a ValueError."""
    calendar = str(request.clock.calendar)
    if request.config.time_format:
        date = _strptime(text, request.config.time_format, calendar)
    elif match := _YEAR_FIRST.fullmatch(text):
        year, month, day = [*map(int, filter(None, match.groups())), 1, 1][:3]
        return year, month, day
    elif match := _YEAR_LAST.fullmatch(text):
        return int(match[3]), int(match[2 if day_first else 1]), int(match[1 if day_first else 2])
    elif match := _MONTH_AND_YEAR.fullmatch(text):
        return int(match[2]), int(match[1]), 1
    elif match := _DAY_OF_YEAR.fullmatch(text):
        date = dt.datetime(int(match[1]), 1, 1) + dt.timedelta(days=int(match[2]) - 1)
        if date.year != int(match[1]):
            raise ValueError("beyond the end of the year")
    else:
        date = _parse_with_month_name(text)
    return date.year, date.month, date.day


def _days(cells: Cells, request: ReadRequest, complaint: str) -> list[Day | None]:
    """Return the day of each distinct word, and refuse with `complaint` the words that are not days."""
    cells = replace(cells, words=[word.rstrip(", ").removesuffix(" at") or word for word in cells.words])
    day_first = not request.config.time_format and _day_first(cells, request)

    def parse(text: str) -> Day | None:
        day = _parse_day(text, day_first, request)
        if not day_exists(day, EVERYDAY_CALENDAR) and not day_exists(day, str(request.clock.calendar)):
            raise ValueError("no such day")
        return day

    return cells.parsed(parse, None, complaint)


def _parse_time_of_day(text: str) -> tuple[float, str]:
    """Return the seconds since midnight, and the text of the zone that follows them."""
    if not (match := _OF_DAY.fullmatch(text)):
        raise ValueError("no time of day")
    hour = int(match[1])
    if match[4]:
        if not 1 <= hour <= 12:
            raise ValueError("not on a 12-hour clock")
        hour = hour % 12 + 12 * (match[4].lower() == "p")
    seconds = 3600 * hour + 60 * int(match[2] or 0) + float((match[3] or "0").replace(",", "."))
    if seconds > DAY or re.fullmatch(r"\d\d?\.\d\d", text):
        raise ValueError("past midnight, or perhaps a fraction of an hour")
    return seconds, match[5].strip()


def _parse_with_time_format(
    cells: Cells, request: ReadRequest, complaint: str
) -> tuple[list[Day | None], np.ndarray, np.ndarray]:
    """Parse dates by a `time_format` that includes the time of day.

    Returns the distinct days, and for each word the index of its day and its seconds since midnight.
    """
    time_format = str(request.config.time_format)
    words = [word if word[-1:].isdigit() or re.search(r"\d", word) else "" for word in cells.words]
    try:
        stamps = pd.to_datetime(pd.Index(words, object), format=time_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise EnkfError(f"{request.key}.time_format: '{time_format}' is not a format ({error}).") from None
    codes, midnights = pd.factorize(stamps.normalize())
    seconds = (stamps - stamps.normalize()).total_seconds().to_numpy(copy=True)
    days: list[Day | None] = [(each.year, each.month, each.day) for each in midnights]
    # What pandas cannot read may yet be a date in the run's calendar.
    rest = replace(
        cells, words=[word if code < 0 else "" for word, code in zip(cells.words, codes, strict=True)]
    )
    dates = rest.parsed(
        lambda text: _strptime(text, time_format, str(request.clock.calendar)), None, complaint
    )
    for i in np.flatnonzero(codes < 0):
        date, codes[i] = dates[i], len(days)
        days.append((date.year, date.month, date.day) if date else None)
        if date:
            zone = (date.utcoffset() if date.tzinfo else None) or dt.timedelta()
            seconds[i] = 3600 * date.hour + 60 * date.minute + date.second - zone.total_seconds()
    return days, codes, seconds


def parse_times(
    day: Cells, of_day: Cells | None, zone: Cells | None, heading: list[str], request: ReadRequest
) -> Times:
    """Put dates on the run's clock. The time of day and the zone may have columns of their own.

    `heading` holds the names and units of the columns. A gap in the `zone` column leaves the time unknown,
    unless the row has a date alone.
    """
    date_alone = np.zeros(len(day.codes), bool)
    time_format = request.config.time_format or ""
    complaint = (
        f"is not a date on the run's calendar ({request.clock.calendar}). Write it as 2017-01-31T06:00, or"
        f" set {request.key}.time_format to its form, such as '%d.%m.%y' or 'days since 1899-12-30'."
    )
    if re.search(r"%[HIcXs]", time_format):
        days, codes, seconds = _parse_with_time_format(day, request, complaint)
        codes, seconds = codes[day.codes], seconds[day.codes]
        named = day.with_words(["UTC" if re.search("%[zZ]", time_format) else ""] * len(day.words))
    else:
        halves = [_split(word) for word in day.words]
        own = day.with_words([half[1] for half in halves])
        day = day.with_words([half[0] for half in halves])
        days, codes = _days(day, request, complaint), day.codes
        clock_face = of_day or own
        if of_day and DATE_ALONE in of_day.words:
            date_alone = np.array([word == DATE_ALONE for word in of_day.words])[of_day.codes]
            clock_face = of_day.with_words(["0" if word == DATE_ALONE else word for word in of_day.words])
        pairs = clock_face.parsed(
            _parse_time_of_day,
            (np.nan if of_day else 0.0, ""),
            f"in column '{clock_face.header}' is not a time of day such as 06:30.",
        )
        seconds = np.array([pair[0] for pair in pairs], float)[clock_face.codes]
        named = clock_face.with_words([pair[1] for pair in pairs])
    if zone and zone.first and not named.first:
        named = zone
        if not request.config.time_zone:
            seconds = np.where(np.array(zone.words, bool)[zone.codes] | date_alone, seconds, np.nan)
    return local_times_on_clock(days, codes, seconds, named, heading, request)


@dataclass(frozen=True)
class TimeColumns:
    """The headers of the columns that together give the time, each group with its largest unit first.

    `other` holds columns that may give the day, should the content of `day` prove to be a time of day.
    """

    day: tuple[str, ...] = ()
    of_day: tuple[str, ...] = ()
    zone: str | None = None
    other: tuple[str, ...] = ()

    @property
    def headers(self) -> list[str]:
        return list(dict.fromkeys([*self.day, *self.of_day, *self.other, *filter(None, [self.zone])]))


def is_named(pattern: str, header: str) -> bool:
    """Tell whether a header fits a pattern, whatever its case and units."""
    return bool(re.fullmatch(pattern, normal_name(split_units(header)[0])))


def find_time_columns(headers: Sequence[str], named: str | None, taken: Collection[str] = ()) -> TimeColumns:
    """Find the time's columns by their names.

    `named` is the column that the request takes for the time, and `taken` are those that it has other uses
    for.
    """
    free = [header for header in headers if header not in taken and header != named]

    def first(pattern: str) -> str | None:
        return next((header for header in free if is_named(pattern, header)), None)

    def after(before: Sequence[str | None], pattern: str) -> str | None:
        """Return the column that fits `pattern` and directly follows one of `before`.

        Short names count only in their usual place: elsewhere HR is a humidity, and mm is rain.
        """
        following = [b for a, b in pairwise(headers) if a in before and b in free]
        return next((header for header in following if is_named(pattern, header)), None)

    parts: list[str | None] = [first(_YEAR_NAMES)]
    if named and is_named(_YEAR_NAMES, named):
        parts = [named]
    if (
        parts[0]
        and (month := first(_MONTH_NAMES))
        and (normal_name(month) != "mm" or first(_DAY_NAMES) or after(parts, "mm"))
    ):
        parts += [month, first(_DAY_NAMES)]
    elif parts[0]:
        parts.append(first(_DAY_OF_YEAR_NAMES) or first(_DAY_NAMES))
    day = tuple(filter(None, parts))
    date = first(_DATE_NAMES)
    hour = first(_TIME_OF_DAY_NAMES) or after([named, date, *day], r"hh|hr")
    if named and not hour:
        # A column such as lev_dt or StartDate has its time of day in lev_tm or StartTime.
        twin, count = re.subn(r"(?<=.)(date|dt)$", "(time|tm)(/time)?", re.escape(normal_name(named)))
        hour = after([named], twin) if count else None
    zone = first(ZONE_NAMES) or first(_LIKELY_ZONE_NAMES)
    # Beside a column called max, one called min is a minimum.
    minute = after([hour or named], r"minutes?|mn|mi|mm" if first("max") else r"minutes?|mn|mi|mm|min")
    minute = minute if hour or (named and is_named(r"hour|hh|hr", named)) else None
    of_day = tuple(filter(None, [hour, minute, minute and after([minute], r"seconds?|sec|ss")]))
    if named and named not in day:
        return TimeColumns((named,), of_day, zone, (date,) if date else day)
    return TimeColumns((date,) if date and not named else day, of_day, zone)


def _without_decimals(cells: Cells) -> Cells:
    """Drop the .0 that a column of whole numbers gets when it has a gap."""
    return cells.with_words([word.removesuffix(".0") for word in cells.words])


def _joined_time_of_day(parts: list[Cells]) -> Cells | None:
    """Join the columns of the time of day with colons. A single one may hold hours, HHMM or HHMMSS."""
    if not parts:
        return None
    if _HOURS_AND_MINUTES.match(parts[0].first):
        return parts[0]
    hours, *rest = map(_without_decimals, parts)
    if rest:
        rest = [cells.with_words([re.sub(r"^\d\b", r"0\g<0>", w) for w in cells.words]) for cells in rest]
        return reduce(lambda a, b: a.joined(b, ":"), rest, hours)
    digits = [word for word in hours.words if word.isascii() and word.isdigit()]
    width = max(map(len, digits), default=0)
    if width > 2:
        return hours.with_words([w.zfill(width + width % 2) if w.isdigit() else w for w in hours.words])
    return hours


def _joined_day(parts: list[Cells], request: ReadRequest) -> Cells:
    """Join the columns of the day into one word for each row. A day of the year is marked by a D."""
    if len(parts) == 1 and not is_named(_YEAR_NAMES, parts[0].header):
        return parts[0]
    year, *rest = map(_without_decimals, parts)
    # The years of a model's own calendar may be small. Elsewhere 98 is short for something.
    if int(str(request.clock.start)[:4]) < 1000:
        year = year.with_words([word.zfill(4) if word.isdigit() else word for word in year.words])
    if len(rest) == 1 and is_named(f"{_DAY_OF_YEAR_NAMES}|{_DAY_NAMES}", rest[0].header):
        if is_named(_DAY_NAMES, rest[0].header) and not any(
            w.isdecimal() and w.zfill(3) > "031" for w in rest[0].words
        ):
            raise EnkfError(
                f"{year.path} has a year and a day, but no column that is called month. List the columns that"
                f" give the time in {request.key}.time_columns; for days of the year, set time_format to '%Y"
                " %j'."
            )
        return year.joined(rest[0], " D")
    return reduce(lambda a, b: a.joined(b, "-"), rest, year)


def settle_by_content(columns: TimeColumns, cells: Mapping[str, Cells], request: ReadRequest) -> TimeColumns:
    """Decide from their cells which columns hold the day and which the time of day."""
    if request.config.time_columns:
        whole_date = not re.fullmatch(r"\d{0,4}(\.0)?", cells[columns.day[0]].first)
        count = (
            1
            if whole_date
            else 2
            if any(is_named(_DAY_OF_YEAR_NAMES, name) for name in columns.day[1:2])
            else 3
        )
        return TimeColumns(columns.day[:count], columns.day[count:], columns.zone)
    word = cells[columns.day[0]].first
    if columns.other and (_HOURS_AND_MINUTES.match(word) or re.fullmatch(r"\d{1,6}(\.\d*)?", word)):
        minutes = columns.of_day if is_named(r"hour|hh|hr", columns.day[0]) else ()
        return TimeColumns(columns.other, columns.day + minutes, columns.zone)
    # The column for the time of day is dropped if it holds a second date, or if the date has a time of its
    # own. The midnight that a spreadsheet adds to a date does not count as one.
    own = columns.of_day and re.search(
        r"[T _](?!0?0:00|12:00(:00)? AM)\d\d?:\d\d", "\n".join(cells[columns.day[0]].words)
    )
    if own or (
        columns.of_day and re.match(r"\d{7}|\d+[-/.]\d+[-/.]\d{4}|\d{4}[-/.]", cells[columns.of_day[0]].first)
    ):
        return replace(columns, of_day=(), other=())
    return replace(columns, other=())


def day_and_time(
    columns: TimeColumns, cells: Mapping[str, Cells], request: ReadRequest
) -> tuple[Cells, Cells | None]:
    """Return one word for each row's day, and one for its time of day if that has columns of its own.

    Where a single column of times of day has a gap, the word is DATE_ALONE.
    """
    day, of_day = ([cells[header] for header in headers] for headers in (columns.day, columns.of_day))
    time_format = request.config.time_format or ""
    if re.search(r"%[HI]", time_format):
        return reduce(lambda a, b: a.joined(b, " "), day + of_day), None
    if len(of_day) > 3:
        raise EnkfError(f"{request.key}.time_columns lists more than a date, hours, minutes and seconds.")
    joined = reduce(lambda a, b: a.joined(b, " "), day) if time_format else _joined_day(day, request)
    clock_face = _joined_time_of_day(of_day)
    if clock_face and len(of_day) == 1:
        clock_face = clock_face.with_words([word or DATE_ALONE for word in clock_face.words])
    return joined, clock_face


def refuse_unrecognised_time_column(
    columns: TimeColumns, header: list[str], sample: list[list[str]], taken: list[str], where: str, key: str
) -> None:
    """Refuse a column that seems to hold a month, day or time of day under an unknown name.

    It would otherwise be dropped without a word.
    """
    if not columns.day or columns.of_day or columns.other:
        return
    at = [header.index(name) for name in columns.day]
    following = max(at) + 1
    if following == len(header) or header[following] in taken or is_named(_LABEL_NAMES, header[following]):
        return
    part, pattern = "times of day", r"\d\d?:\d\d.*"
    if is_named(_YEAR_NAMES, columns.day[-1]):
        part, pattern = "months", r"0?[1-9]|1[012]"
    elif is_named(_MONTH_NAMES, columns.day[-1]):
        part, pattern = "days", r"0?[1-9]|[12]\d|3[01]"
    rows = {(*(cells[i] for i in at), cells[following]) for cells in sample if len(cells) > following}
    if len({row[:-1] for row in rows}) < len(rows) and all(re.fullmatch(pattern, row[-1]) for row in rows):
        raise EnkfError(
            f"{where}: the column '{header[following]}' may hold {part}. Whether it does or not, list the"
            f" columns that give the time in {key}.time_columns."
        )
