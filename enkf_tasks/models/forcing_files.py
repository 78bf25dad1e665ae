"""The user's files of forcing: reading a NetCDF record as the model sees it, and changing a copy."""

import codecs
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np

from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.plan import ForcingInNetcdf, ForcingInText

_WIDE_CODECS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def _codec(data: bytes) -> str:
    """Return a text file's codec. Latin-1 keeps the bytes of any encoding that has one byte for a digit."""
    if b"\0" in data[:2] and not data.startswith(codecs.BOM_UTF32_BE):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return next((codec for mark, codec in _WIDE_CODECS.items() if data.startswith(mark)), "latin-1")


def _fitted(value: float, width: int) -> str:
    """Format a value as exactly as `width` allows, with a point, since Fortran would assume one otherwise."""
    forms = [f"{value:#.{decimals}f}" for decimals in range(min(width, 17), -1, -1)]
    forms += [f"{value:#.{decimals}e}" for decimals in range(min(width, 17), -1, -1)]
    fitting = [form for form in forms if len(form) <= width]
    return min(fitting, key=lambda form: abs(float(form) - value)) if fitting else f"{value:.0f}"


class TextTable:
    """A text file in which single cells can be replaced. Its lines count from 1."""

    def __init__(self, path: Path) -> None:
        data = path.read_bytes()
        self._codec = _codec(data)
        self._lines = re.findall(r"[^\r\n]*(?:\r\n|\r|\n|$)", data.decode(self._codec))

    def span(self, line: int, layout: ForcingInText) -> tuple[int, int]:
        """Return where a value begins and ends in its line, without the blanks and quotes round it."""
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

    def cell(self, line: int, layout: ForcingInText) -> str:
        return self._lines[line - 1][slice(*self.span(line, layout))] if line <= len(self._lines) else ""

    def cells(self, line: int, layout: ForcingInText) -> list[str]:
        """Return all the cells of a line, without any empty ones at its end."""
        found = [self.cell(line, replace(layout, position=i)) for i in range(len(self._lines[line - 1]))]
        return found[: max((i + 1 for i, cell in enumerate(found) if cell), default=0)]

    def keep(self, lines: Iterable[int]) -> None:
        """Leave only these lines, in this order. One may be taken several times."""
        ending = "\r\n" if self._lines[0].endswith("\r\n") else "\n"
        kept = (self._lines[line - 1] for line in lines)
        self._lines = [text if text.endswith(("\n", "\r")) else text + ending for text in kept]

    def __len__(self) -> int:
        return sum(map(bool, self._lines))

    def put(self, line: int, layout: ForcingInText, word: str) -> None:
        """Replace a cell by a word."""
        (begin, end), text = self.span(line, layout), self._lines[line - 1]
        self._lines[line - 1] = text[:begin] + word + text[end:]

    def blanks_before(self, line: int, begin: int) -> int:
        return begin - len(self._lines[line - 1][:begin].rstrip(" "))

    def replace(self, line: int, layout: ForcingInText, value: float) -> None:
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
    """Return stored values unpacked, with NaN also for the numbers that the config declares missing."""
    values = np.asarray(encoding.decode(np.asarray(raw)))
    for marker in missing:
        values[np.isclose(values, marker, rtol=1e-7, atol=0)] = np.nan
    return values


def _rolled(values: np.ndarray, layout: ForcingInNetcdf, way: int) -> np.ndarray:
    for axis, shift in enumerate(layout.shift):
        values = np.roll(values, way * shift, axis - len(layout.shift)) if shift else values
    return values


class StoredForcing:
    """A forcing in a NetCDF file, read and written with the shape and order of cells that the model sees."""

    def __init__(self, dataset: netCDF4.Dataset, layout: ForcingInNetcdf, version: int = 0) -> None:
        self._stored, self._layout, self._version = dataset[layout.variable], layout, version
        self._encoding = Encoding.of(self._stored)

    def _key(self, row: int) -> tuple[object, ...]:
        layout = self._layout
        at = {layout.time_axis: int(row), layout.member_axis: self._version, layout.issue_axis: layout.issue}
        return tuple(at.get(axis, slice(None)) for axis in range(self._stored.ndim))

    def read(self, row: int) -> np.ndarray:
        layout = self._layout
        values = decode(self._encoding, self._stored[self._key(row)], layout.missing)
        if (layout.scale, layout.offset) != (1, 0):
            values = values * layout.scale + layout.offset
        return _rolled(
            np.flip(values, layout.reversed).transpose(layout.order).reshape(layout.shape), layout, 1
        )

    def write(self, row: int, values: np.ndarray) -> None:
        """Store one record. Cells that are NaN stay as the file has them."""
        layout, old = self._layout, np.asarray(self._stored[self._key(row)])
        values = np.reshape(_rolled(values, layout, -1), [old.shape[axis] for axis in layout.order])
        values = np.flip(values.transpose(np.argsort(layout.order).tolist()), layout.reversed)
        raw, _ = self._encoding.encode(values)
        self._stored[self._key(row)] = np.where(np.isnan(values), old, raw.astype(old.dtype))


def without_versions(layout: ForcingInNetcdf) -> ForcingInNetcdf:
    """Return the layout that an ensemble's forcing has in a copy without the member dimension."""
    if layout.member_axis is None:
        return layout
    return replace(
        layout, member_axis=None, time_axis=layout.time_axis - (layout.member_axis < layout.time_axis)
    )


def copy_cut(source: netCDF4.Dataset, target: netCDF4.Dataset, cuts: Mapping[str, int | list[int]]) -> None:
    """Copy a file or a group with these indices along some dimensions. A single index drops the dimension."""
    target.setncatts(source.__dict__)
    for name, dimension in source.dimensions.items():
        if not isinstance(cut := cuts.get(name, range(len(dimension))), int):
            target.createDimension(name, None if dimension.isunlimited() else len(cut))
    for name, old in source.variables.items():
        attributes = dict(old.__dict__)
        kept = [each for each in old.dimensions if not isinstance(cuts.get(each), int)]
        new = target.createVariable(name, old.dtype, kept, fill_value=attributes.pop("_FillValue", None))
        new.setncatts(attributes)
        for each in (old, new):
            each.set_auto_maskandscale(False)
            each.set_auto_chartostring(False)
        values = old[tuple(cuts.get(each, slice(None)) for each in old.dimensions) or ...]
        new[tuple(map(slice, np.shape(values))) or ...] = values
    for name, group in source.groups.items():
        copy_cut(group, target.createGroup(name), cuts)
