"""What the user is told of a source: how its files were understood, and notes on what they leave open."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.grids.grid import Axis
from enkf_tasks.observations.source_units import SourceUnits
from enkf_tasks.observations.window import column_name
from enkf_tasks.readers.interface import ERROR, TIME, VALUE, Table

# The sizes of the numbers that are commonly written for no value, with either sign.
_FILL_VALUES = np.array(
    [
        *(
            whole + part
            for whole in (10.0**digits - 1 for digits in range(2, 10))
            for part in (0, 0.9, 0.99, 0.999)
        ),
        *(777, 888, 7777, 8888, 32767, 32768, 65535, 2**31),
        *(1e10, 1e20, 1e30, 1e32, 1e34, 1e35, 1e36, 9.96921e36, 1e37, 1e38),
    ],
    "f4",
)
# Smaller numbers than this may be real positions, as the longitude -99 is.
_SMALLEST_FILL_OF_COORDINATE = 777
_MOST_FLAGS_SHOWN = 4


def _value_words(table: Table, source: SourceUnits) -> str:
    units, wanted = source.of(table), source.variable.units
    if source.config.synthetic:
        gaps = f", but for the gaps in '{table.headers[VALUE]}'" if table.headers[VALUE] else ""
        return f"values from the truth{gaps}"
    words = "a value for each station" if table.wide else f"value '{table.headers[VALUE]}'"
    if table.sheet:
        words += f" of sheet '{table.sheet}'"
    if not units:
        return f"{words} ({wanted} assumed)" if wanted else words
    if not wanted:
        return f"{words} ({units}, assumed for the state too)"
    if units == wanted:
        return f"{words} ({units})"
    return (
        f"{words} ({'a difference in ' if source.is_difference(table) else ''}{units}, converted to {wanted})"
    )


def coordinate_words(table: Table, axis: Axis) -> str:
    if axis.name not in table.columns:
        return ""
    facts = [table.units[axis.name]] if axis.name in table.units else []
    if axis.name in table.downward:
        facts.append("positive down" if table.downward[axis.name] else "positive up")
    words = f"{column_name(axis)} '{table.headers[axis.name]}'"
    return f"{words} ({', '.join(facts)})" if facts else words


def _time_words(table: Table, timed: bool) -> str:
    if TIME not in table.headers:
        return ""
    words = "time " + " ".join(f"'{name}'" for name in table.time_headers or [table.headers[TIME]])
    if not timed:
        return f"{words} (only to tell rows apart)"
    return f"{words} ({table.time_zone})" if table.time_zone else words


def columns_line(tables: Sequence[Table], units: SourceUnits, axes: Sequence[Axis], timed: bool) -> str:
    """Return a line on the columns, their units and time zone, and the flags. Files may differ in each."""

    def parts(table: Table) -> list[str]:
        return [
            _value_words(table, units),
            f"error '{table.headers[ERROR]}'" if ERROR in table.headers else "",
            _time_words(table, timed),
            *(coordinate_words(table, axis) for axis in axes),
            f"flags {', '.join(table.flags_applied)}" if table.flags_applied else "no flags",
        ]

    forms = [list(filter(None, dict.fromkeys(each))) for each in zip(*map(parts, tables), strict=True)]
    return "Columns: " + "; ".join(
        " or ".join([*each[:2], "..."] if each[2:] else each) for each in forms if each
    )


def rows_lines(
    columns: Mapping[str, np.ndarray], error: np.ndarray | None, usable: np.ndarray, units: str, clock: Clock
) -> list[str]:
    """Return a line on the first `usable` row, and one on their range. The value is the last column."""

    def shown(name: str, number: float) -> str:
        if name != TIME:
            return f"{number + 0:.6g}"
        try:
            return re.sub(
                r"(T\d\d:\d\d):00$", r"\1", clock.label(round(number) if clock.calendar else number)
            )
        except (ValueError, OverflowError):
            return "beyond the calendar"

    if not usable.any() or not columns:
        return []
    first, ranges = [], []
    for name, values in columns.items():
        values = values[usable]
        low, high = values.min(), values.max()
        first.append(f"{name} {shown(name, values[0])}")
        ranges.append(f"{name} {shown(name, low)} to {shown(name, high)}" if low < high else first[-1])
    if error is not None:
        first[-1] += f" +/- {error[usable.argmax()]:.3g}"
    units = "" if units in ("", "1") else f" {units}"
    return [f"First row: {', '.join(first)}{units}", f"Range: {', '.join(ranges)}{units}"]


def said_once(notes: Iterable[tuple[Table, str]]) -> list[str]:
    """Return the notes on some files, with only one of those that differ just in their file and counts."""
    alike: dict[str, dict[int, str]] = {}
    for table, note in notes:
        kind = note.replace(str(table.path), "").replace(table.path.name, "")
        kind = re.sub(r"(?<![^\s(])\d[\d,]*(?= )", "", kind)
        alike.setdefault(kind, {}).setdefault(id(table), note)
    said = []
    for first, *others in (list(each.values()) for each in alike.values()):
        if any(other != first for other in others):
            first += f" The same goes for {len(others):,} more {'files' if others[1:] else 'file'}."
        said.append(first)
    return said


def depth_notes(key: str, variable: str, tables: Sequence[Table]) -> list[str]:
    """Tell the user of depths that are ignored, lest a whole profile pass for the surface."""
    for table in tables:
        for name, values in table.unused_depths.items():
            if deepest := np.abs(values[np.isfinite(values)]).max(initial=0):
                return [
                    f"{key}: '{variable}' has no levels, so every row counts, whatever its '{name}', which"
                    f" reaches {deepest:g} in {table.path.name}. To choose rows by it, add select:"
                    f" {{{name}: {{max: 5}}}}."
                ]
    return []


def flag_notes(key: str, tables: Sequence[Table]) -> list[str]:
    """Name the columns that are called like quality flags, and are not applied."""
    flags: dict[str, dict[str, None]] = {}
    for table in tables:
        for name, values in table.unapplied_flags.items():
            flags.setdefault(name, {}).update(dict.fromkeys(value or '""' for value in values))
    if not flags:
        return []
    shown = [f"'{name}' ({', '.join(list(values)[:8])})" for name, values in flags.items()]
    if len(shown) > _MOST_FLAGS_SHOWN:
        shown[_MOST_FLAGS_SHOWN:] = [f"{len(shown) - _MOST_FLAGS_SHOWN} more"]
    return [
        f"{key}: rows are used whatever their quality flag in {', '.join(shown)}. List the good values in"
        f" {key}.flags, as {{{next(iter(flags))}: [...]}}."
    ]


def _fill_values(values: np.ndarray, smallest: float) -> dict[str, int]:
    """Count the values that look like fill values, and lie further from the others than those spread.

    A single one may be real, unless it is negative or huge. So may 99 in a few rows with no others.
    """
    if not (np.abs(values) >= smallest).any():
        return {}
    with np.errstate(over="ignore"):
        suspect = np.isin(np.abs(values).astype("f4"), _FILL_VALUES[smallest <= _FILL_VALUES])
    if not suspect.any():
        return {}
    rest, found = values[~suspect & np.isfinite(values)], {}
    for value, count in zip(*np.unique(values[suspect], return_counts=True), strict=True):
        if len(rest):
            low, high = np.percentile(rest, [1, 99])
            far = max(value - high, low - value) > max(high - low, abs(value) / 4)
        else:
            far = count >= 5 or abs(value) >= 999
        if far and (count > 1 or value < 0 or value >= 9999):
            found[f"{value:.10g}" if abs(value) < 1e10 else f"{value:.7e}"] = int(count)
    return found


def fill_value_notes(key: str, tables: Sequence[Table], usable: np.ndarray) -> list[str]:
    """Name the numbers, such as 99 or -999, that seem to stand for no value in the `usable` rows."""
    notes = []
    headers = {column: header for table in tables for column, header in table.headers.items()}
    for column in (column for column in headers if column != TIME):
        values = np.concatenate([t.columns.get(column, np.full(len(t.rows), np.nan)) for t in tables])[usable]
        smallest = 99 if column in (VALUE, ERROR) else _SMALLEST_FILL_OF_COORDINATE
        if found := _fill_values(values, smallest):
            notes.append(
                f"{key}: '{headers[column]}' is {' or '.join(found)} in {sum(found.values()):,} of"
                f" {len(values):,} rows, which looks like a fill value. If it stands for no value, set"
                f" {key}.missing to [{', '.join(found)}]."
            )
    return notes
