"""Reading and rewriting the forced values of a text table or a NetCDF file, and no other byte."""

import codecs
import re
from pathlib import Path

import netCDF4
import numpy as np

from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.plan import InNetcdf, InText

_WIDE = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def _codec(data: bytes) -> str:
    """Latin-1 gives back the bytes of any encoding in which digits and separators take one each."""
    if b"\0" in data[:2] and not data.startswith(codecs.BOM_UTF32_BE):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return next((codec for mark, codec in _WIDE.items() if data.startswith(mark)), "latin-1")


def _fitted(value: float, width: int) -> str:
    """As many decimals as fit. Always with a point, or a Fortran format would put in its own."""
    forms = [f"{value:#.{decimals}f}" for decimals in range(min(width, 17), -1, -1)]
    forms += [f"{value:#.{decimals}e}" for decimals in range(min(width, 17), -1, -1)]
    fitting = [form for form in forms if len(form) <= width]
    return min(fitting, key=lambda form: abs(float(form) - value)) if fitting else f"{value:.0f}"


class TextTable:
    """Lines count from 1."""

    def __init__(self, path: Path) -> None:
        data = path.read_bytes()
        self._codec = _codec(data)
        self._lines = re.findall(r"[^\r\n]*(?:\r\n|\r|\n|$)", data.decode(self._codec))

    def span(self, line: int, layout: InText) -> tuple[int, int]:
        """Where the value stands in its line, without the blanks and quotes round it."""
        text, separator = self._lines[line - 1], re.escape(layout.separator)
        if layout.separator == " ":
            cells = list(re.finditer(r'("[^"]*"|[^ \t\r\n])+', text))
        else:
            cells = list(
                re.finditer(rf'(?:^|(?<={separator}))(?: *"(?:[^"]|"")*")?[^{separator}\r\n]*', text)
            )
        if layout.position >= len(cells):
            return 0, 0
        cell = cells[layout.position]
        around = ' \t"'
        return cell.end() - len(cell[0].lstrip(around)), cell.start() + len(cell[0].rstrip(around))

    def cell(self, line: int, layout: InText) -> str:
        return self._lines[line - 1][slice(*self.span(line, layout))] if line <= len(self._lines) else ""

    def blanks_before(self, line: int, begin: int) -> int:
        return begin - len(self._lines[line - 1][:begin].rstrip(" "))

    def replace(self, line: int, layout: InText, value: float) -> None:
        begin, end = self.span(line, layout)
        word = repr(float(value))
        if layout.aligned:
            blanks = self.blanks_before(line, begin)
            begin -= blanks if blanks == begin else max(blanks - 1, 0)
            word = _fitted(value, end - begin).rjust(end - begin)
        text = self._lines[line - 1]
        self._lines[line - 1] = text[:begin] + word.replace(".", layout.decimal) + text[end:]

    def save(self, path: Path) -> None:
        path.write_bytes("".join(self._lines).encode(self._codec))


def decode(encoding: Encoding, raw: np.ndarray, missing: tuple[float, ...]) -> np.ndarray:
    """With NaN also for the numbers that the config declares missing."""
    values = np.asarray(encoding.decode(np.asarray(raw)))
    for marker in missing:
        values[np.isclose(values, marker, rtol=1e-7, atol=0)] = np.nan
    return values


def _rolled(values: np.ndarray, layout: InNetcdf, way: int) -> np.ndarray:
    for axis, shift in enumerate(layout.shift):
        values = np.roll(values, way * shift, axis - len(layout.shift)) if shift else values
    return values


class StoredForcing:
    """Records come and go with the shape, and the order of cells, that the model sees."""

    def __init__(self, dataset: netCDF4.Dataset, layout: InNetcdf) -> None:
        self._stored, self._layout = dataset[layout.variable], layout
        self._encoding = Encoding.of(self._stored)

    def _key(self, row: int) -> tuple[object, ...]:
        return (*[slice(None)] * self._layout.time_axis, int(row), ...)

    def read(self, row: int) -> np.ndarray:
        layout = self._layout
        values = decode(self._encoding, self._stored[self._key(row)], layout.missing)
        return _rolled(
            np.flip(values, layout.reversed).transpose(layout.order).reshape(layout.shape), layout, 1
        )

    def write(self, row: int, values: np.ndarray) -> None:
        """Cells that are NaN stay as the file has them."""
        layout, old = self._layout, np.asarray(self._stored[self._key(row)])
        values = np.reshape(_rolled(values, layout, -1), [old.shape[axis] for axis in layout.order])
        values = np.flip(values.transpose(np.argsort(layout.order).tolist()), layout.reversed)
        raw, _ = self._encoding.encode(values)
        self._stored[self._key(row)] = np.where(np.isnan(values), old, raw.astype(old.dtype))
