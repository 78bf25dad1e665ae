"""Plain arrays in text files. Only the numbers that change are written anew, so all other bytes stay."""

import codecs
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from enkf_tasks.ensemble.plain import PlainArrays
from enkf_tasks.ensemble.text_numbers import Style, parse, parse_all
from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import PlainArray

_WORD = re.compile(rb"\s*\S+")
_WORD_OR_QUOTED = re.compile(rb'\s*(?:"[^"]*"|\S)+')
_QUOTED = re.compile(rb'"[^"]*"')
_BLANK = b" \t\r\n\f\x1a,;"
_KEYS = "`dimensions`, `header` and `footer`"


@dataclass
class _Line:
    """A line, counted from 1, cut so that its `fields` with the `delimiter` and the `end` make it up again.

    A field includes the blanks before its number.
    """

    number: int
    fields: list[bytes]
    delimiter: bytes
    end: bytes

    def joined(self) -> bytes:
        return self.delimiter.join(self.fields) + self.end


def _cut(number: int, text: bytes, width: int | None) -> _Line:
    body = text.rstrip(_BLANK)
    if width:
        body = text.rstrip(b"\r\n")[: -(-len(body) // width) * width]
        return _Line(
            number, [body[i : i + width] for i in range(0, len(body), width)], b"", text[len(body) :]
        )
    is_quoted = b'"' in body
    bare = _QUOTED.sub(b"", body) if is_quoted else body
    delimiter = b";" if b";" in bare else b"," if b"," in bare else b""
    if not delimiter:
        fields = (_WORD_OR_QUOTED if is_quoted else _WORD).findall(body)
    elif is_quoted:
        fields = re.split(delimiter + rb'(?=[^"]*(?:"[^"]*"[^"]*)*$)', body)
    else:
        fields = body.split(delimiter)
    return _Line(number, fields, delimiter, text[len(body) :])


class _Run(NamedTuple):
    """Neighbouring fields of one line that belong to one array."""

    line: _Line
    columns: range

    @property
    def fields(self) -> list[bytes]:
        return self.line.fields[self.columns.start : self.columns.stop]


def _has_fixed_widths(runs: Sequence[_Run]) -> bool:
    """Tell whether an array's numbers are padded with blanks so that they stand in columns."""
    widths: dict[bool, set[int]] = {True: set(), False: set()}
    is_padded = False
    for run in runs:
        for column, field in zip(run.columns, run.fields, strict=True):
            if b'"' in field:
                return False
            # The first field of a line may lack the blank that separates the others.
            widths[column == 0].add(len(field))
            is_padded = is_padded or field.startswith(b"  " if column else b" ")
    return is_padded and all(len(each) < 2 for each in widths.values())


class _Text:
    """The lines of one file, and the `runs` of fields in which each array lies."""

    def __init__(self, form: "TextArrays", path: str) -> None:
        self._form, self._path = form, path
        content = Path(path).read_bytes()
        self.mark = codecs.BOM_UTF8 if content.startswith(codecs.BOM_UTF8) else b""
        if b"\0" in content:
            problem = "it is binary, or text in UTF-16"
            raise form.mismatch(path, problem, "`kind`, or save the file as ASCII or UTF-8")
        self.lines = content[len(self.mark) :].splitlines(keepends=True)
        # So many lines have been begun, and `_left` is what no array has taken of the last.
        self._begun, self._left = form.described.header, _Run(_cut(0, b"", None), range(0))
        self.runs: dict[str, list[_Run]] = {}
        table: list[PlainArray] = []
        for array in form.described.arrays:
            if self._shares_rows(array, table):
                rows = [run.line for run in self.runs[table[0].name]]
                self.runs[array.name], table = self._column(array, rows), [*table, array]
            else:
                self.runs[array.name], table = self._take(array), [array] if array.column else []
        self._end_line(array)
        footer = b"".join(self.lines[self._begun :]).rstrip(_BLANK).splitlines()
        if len(footer) != form.described.footer:
            problem = (
                f"{form.label(array)} ends in line {self._begun}, and the number of lines after that is"
                f" {len(footer)}, not {form.described.footer}"
            )
            raise form.mismatch(path, problem, _KEYS)

    def _shares_rows(self, array: PlainArray, table: Sequence[PlainArray]) -> bool:
        """Tell whether an array is a further column of the table that holds the arrays before it."""
        if not (table and array.column) or array.header is not None:
            return False
        is_new = all(array.column != each.column for each in table)
        return is_new and self._form.parts(array)[1] == len(self.runs[table[0].name])

    def _next_line(self, array: PlainArray, found: int) -> _Line:
        """Return the next line that is not blank. So many of the array's values have been `found`."""
        while self._begun < len(self.lines):
            self._begun += 1
            if (line := _cut(self._begun, self.lines[self._begun - 1], self._form.described.width)).fields:
                return line
        count, size = self._form.parts(array)
        problem = f"it ends after {found:,} of the {count * size:,} values of {self._form.label(array)}"
        raise self._form.mismatch(self._path, problem, _KEYS)

    def _end_line(self, array: PlainArray) -> None:
        if self._left.columns:
            problem = (
                f"line {self._begun} goes on with {_shown(self._left.fields[0])} where it should end, at"
                f" {self._form.label(array)}"
            )
            raise self._form.mismatch(self._path, problem, "`dimensions`, `header` and `column`")

    def _take(self, array: PlainArray) -> list[_Run]:
        """Move past an array and its headers, and return where it lies."""
        runs, found = [], 0
        count, size = self._form.parts(array)
        for part in range(1, count + 1):
            if array.header or array.column:
                self._end_line(array)
                self._begun += array.header or 0
            if array.column:
                runs += self._column(array, [self._next_line(array, found + row) for row in range(size)])
                found += size
            while found < part * size:
                if not self._left.columns:
                    line = self._next_line(array, found)
                    self._left = _Run(line, range(len(line.fields)))
                    # A title that is taken for values is named here, before it upsets the count.
                    self.numbers(array, [_Run(line, range(1))])
                line, columns = self._left
                runs.append(_Run(line, columns[: part * size - found]))
                self._left = _Run(line, columns[part * size - found :])
                found += len(runs[-1].columns)
        return runs

    def _column(self, array: PlainArray, rows: Sequence[_Line]) -> list[_Run]:
        assert array.column
        runs = [_Run(row, range(array.column - 1, array.column)) for row in rows]
        self.numbers(array, runs[:1])
        for row in rows:
            if len(row.fields) < array.column:
                problem = f"line {row.number} has no column {array.column}, for {self._form.label(array)}"
            elif len(row.fields) != len(rows[0].fields):
                problem = (
                    f"line {row.number} has {len(row.fields)} columns, and line {rows[0].number} of the same"
                    f" table has {len(rows[0].fields)}"
                )
            elif row.delimiter == b"," and any(map(_holds_several_numbers, row.fields)):
                problem = f"line {row.number} has both commas and blanks between its numbers"
            else:
                continue
            raise self._form.mismatch(self._path, problem, "`column`, `dimensions` and `header`")
        return runs

    def numbers(self, array: PlainArray, runs: Sequence[_Run]) -> np.ndarray:
        """Return the numbers in some of an array's fields, and name the first field that holds none."""
        found = parse_all([field for run in runs for field in run.fields])
        if None in found:
            number, field = next((r.line.number, f) for r in runs for f in r.fields if parse(f) is None)
            problem = f"line {number} has {_shown(field)} in place of a number of {self._form.label(array)}"
            keys = "`header` and `dimensions`. Numbers need a decimal point, and a `width` if they touch"
            raise self._form.mismatch(self._path, problem, keys)
        return np.array(found, float)


def _holds_several_numbers(field: bytes) -> bool:
    return len(words := field.split()) > 1 and None not in parse_all(words)


def _shown(field: bytes) -> str:
    return repr(field.strip()[:40].decode(errors="replace")) if field.strip() else "an empty field"


class TextArrays(PlainArrays):
    """Numbers that blanks, commas or semicolons separate, or that stand in fields of a fixed `width`."""

    name = "text"
    suffix = ".txt"

    def read_arrays(self, path: str) -> dict[str, np.ndarray]:
        text = _Text(self, path)
        return {a.name: self.shaped(a, text.numbers(a, text.runs[a.name])) for a in self.described.arrays}

    def check(self, path: str) -> None:
        if self.described.order:
            return
        text = _Text(self, path)
        for array in self.described.arrays:
            shape = [size for size in self.shape(array) if size > 1]
            lengths = {len(run.columns) for run in text.runs[array.name]}
            if len(lengths) == 1 and (length := lengths.pop()) in shape[:-1] and shape[-1] % length:
                raise EnkfError(
                    f"{path} has {length} values in each line, and the last dimension of {self.label(array)}"
                    " should vary fastest. List its `dimensions` in the file's order; or, if they are so and"
                    f" the lines only wrap there, set {self.described.key}.order to C."
                )

    def save(self, path: str, changed: Mapping[str, np.ndarray]) -> None:
        text = _Text(self, path)
        for array in self.changed_arrays(changed):
            runs = text.runs[array.name]
            self._put(array, runs, text.numbers(array, runs), self.flat(changed[array.name]))
            for run in runs:
                text.lines[run.line.number - 1] = run.line.joined()
        Path(path).write_bytes(text.mark + b"".join(text.lines))

    def _put(self, array: PlainArray, runs: Sequence[_Run], old: np.ndarray, new: np.ndarray) -> None:
        """Write those of an array's values that have changed, in the style of those that they replace."""
        differs = (old != new) & ~np.isnan(new)
        width = self.described.width
        is_fixed = bool(width) or _has_fixed_widths(runs)
        style = Style.of(list(compress((field for run in runs for field in run.fields), differs)), is_fixed)
        places = compress(((run.line, column) for run in runs for column in run.columns), differs)
        for (line, column), value in zip(places, new[differs].tolist(), strict=True):
            field = line.fields[column]
            room = (width or len(field) - bool(column and not line.delimiter)) if is_fixed else None
            if (number := style.write(value, room)) is None:
                raise EnkfError(
                    f"'{array.name}' has the value {value:g}, which does not fit the {room} characters that"
                    f" its file has for it in line {line.number}. Widen the file's fields, or give it"
                    " `bounds`."
                )
            line.fields[column] = (
                number.rjust(width or len(field)) if is_fixed else field.replace(field.strip(b' \t"'), number)
            )

    def create(self, path: Path, values: np.ndarray) -> None:
        rows = self.flat(values).reshape(-1, values.shape[0 if self.order == "F" else -1])
        style, width = Style(None, ""), self.described.width
        with path.open("wb") as file:
            for row in rows.tolist():
                numbers = [style.write(value, width) for value in row]
                if None in numbers:
                    raise EnkfError(
                        f"{self.described.key}.width: {row[numbers.index(None)]:g} does not fit in {width}"
                        " characters. Raise it."
                    )
                fields = (number.rjust(width or 0) for number in numbers if number)
                file.write((b"" if width else b" ").join(fields) + b"\n")
