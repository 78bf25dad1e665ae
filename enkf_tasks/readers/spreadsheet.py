"""Excel workbooks (.xlsx). A sheet is written out as lines of text, and then read like any text table."""

import datetime as dt
import io
import re
import warnings
import zipfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.readers.interface import MAX_TEXT_BYTES, VALUE, InputFile, Reader, ReadRequest, Table
from enkf_tasks.readers.text_layout import SAMPLE_ROWS, columns_found, find_layout, plain_lines
from enkf_tasks.readers.text_table import table_from_lines


def _recognises(file: InputFile) -> bool:
    if not file.head.startswith(b"PK\x03\x04"):
        return False
    try:
        with zipfile.ZipFile(file.path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        # A workbook that has been cut short has lost its list of contents.
        return b"[Content_Types].xml" in file.head or file.path.suffix.lower() == ".xlsx"


def _number_as_text(number: float, number_format: str, decimal: str) -> str:
    """Write a number with all its digits, and as a percentage if the sheet shows it as one."""
    if "%" in re.sub(r'"[^"]*"|\\.', "", number_format):
        return _number_as_text(float(f"{100 * number:.15g}"), "", decimal) + "%"
    if isinstance(number, int) and re.fullmatch("00+", number_format):
        # The zeros in front of a station's number are often only in its format.
        return str(number).zfill(len(number_format))
    text = repr(number)
    if re.search(r"\.\d{3}$", text):
        # A fourth decimal shows that the mark does not stand between thousands.
        text += "0"
    return text.replace(".", decimal)


def _as_text(cell: Any, decimal: str) -> str:
    value = cell.value
    if value is None:
        return ""
    if type(value) in (int, float):
        return _number_as_text(value, cell.number_format or "", decimal)
    if isinstance(value, dt.date | dt.time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return " ".join(str(value).split())


def _lines(sheet: Any, decimal: str) -> list[str]:
    """Return a sheet's rows as lines of comma-separated cells, without the empty columns on either side."""
    # Some programs record a wrong size for their sheets.
    sheet.reset_dimensions()
    rows = [
        {i: text for i, cell in enumerate(row) if (text := _as_text(cell, decimal))} for row in sheet.rows
    ]
    filled = sorted({i for row in rows for i in row})

    def quoted(text: str) -> str:
        return '"' + text.replace('"', '""') + '"' if re.search(r'[,"]', text) else text

    return plain_lines("\n".join(",".join(quoted(row.get(i, "")) for i in filled) for row in rows))


def _read_sheets(path: Path, request: ReadRequest) -> dict[str, list[str]]:
    """Return the lines of the sheet that the config names, or else of every visible sheet."""
    import openpyxl

    wanted, decimal = request.config.sheet, request.config.decimal or "."
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(each.file_size for each in archive.infolist()) > MAX_TEXT_BYTES:
                raise EnkfError(
                    f"{path} unpacks to over {MAX_TEXT_BYTES:,} bytes. Split it, or save it as CSV."
                )
        # The library warns of styles and extensions that it drops, which have no bearing on the cells.
        with (
            warnings.catch_warnings(action="ignore"),
            closing(
                openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
            ) as book,
        ):
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if wanted is None:
                return {name: _lines(s, decimal) for name, s in sheets.items() if s.sheet_state == "visible"}
            if wanted not in sheets:
                raise EnkfError(
                    f"{request.key}.sheet: {path} has no sheet '{wanted}'. {suggest(wanted, sheets)}"
                )
            return {wanted: _lines(sheets[wanted], decimal)}
    except (EnkfError, PermissionError):
        raise
    except Exception as error:
        # A damaged workbook fails in the zip, XML or Excel layer, each with exceptions of its own.
        raise EnkfError(
            f"{path} cannot be read as an Excel workbook ({error}). Save it again, as .xlsx or CSV."
        ) from None


def _has_values(lines: list[str], path: Path, request: ReadRequest) -> bool:
    try:
        layout = find_layout(lines[: 10 * SAMPLE_ROWS], request, path)
    except EnkfError:
        return False
    found = columns_found(layout.header, request)
    return bool(layout.sample) and (VALUE in found if VALUE in request.needed(True) else len(found) > 1)


def _read(file: InputFile, request: ReadRequest) -> Table:
    sheets = {name: lines for name, lines in _read_sheets(file.path, request).items() if any(lines)}
    fitting = [name for name, lines in sheets.items() if _has_values(lines, file.path, request)]
    if len(fitting) > 1:
        raise EnkfError(
            f"{file.path} has the wanted columns in several sheets ({', '.join(fitting)}). Name one in"
            f" {request.key}.sheet."
        )
    name = next(iter(fitting or sheets), "")
    try:
        table = table_from_lines(sheets.get(name, []), file.path, request, "row")
    except EnkfError as error:
        if len(sheets) < 2:
            raise
        raise EnkfError(f"{error}\n  The sheet is '{name}'. Name another in {request.key}.sheet.") from None
    return replace(table, sheet=name)


READER = Reader(
    recognises=_recognises, read=_read, options=("comment", "decimal", "header", "sheet", "time_columns")
)
