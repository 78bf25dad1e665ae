"""Each member's forcing over a model step: as arrays, or as its own perturbed copy of the files.

In a copy of a text table or a NetCDF file, only the forced values change, and every other byte stays.
"""

import codecs
import math
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

from enkf_tasks.ensemble.attributes import ACTUAL_RANGE
from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.ensemble.netcdf import open_to_write
from enkf_tasks.grids.variable import noise_name
from enkf_tasks.maths.noise import lognormal_factor
from enkf_tasks.plan import Forcing, ForcingInNetcdf, ForcingInText
from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.reading import read_arrays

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

    def __init__(self, dataset: netCDF4.Dataset, layout: ForcingInNetcdf) -> None:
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
        """Store one record. Cells that are NaN stay as the file has them."""
        layout, old = self._layout, np.asarray(self._stored[self._key(row)])
        values = np.reshape(_rolled(values, layout, -1), [old.shape[axis] for axis in layout.order])
        values = np.flip(values.transpose(np.argsort(layout.order).tolist()), layout.reversed)
        raw, _ = self._encoding.encode(values)
        self._stored[self._key(row)] = np.where(np.isnan(values), old, raw.astype(old.dtype))


@dataclass(frozen=True)
class ForcingRecords:
    """Records of forcing, in order. Each holds from `begin` to `end`, which are equal for an instant.

    `values` is empty for fields, which stay in their file. `row` lists lines of a text file or indices
    along a time dimension, and `record` gives the record of each, since a file may hold one twice.
    """

    begin: np.ndarray
    end: np.ndarray
    values: np.ndarray
    row: np.ndarray
    record: np.ndarray

    @property
    def instants(self) -> bool:
        return bool(self.begin[0] == self.end[0])

    def touched(self, start: float, end: float, tolerance: float) -> range:
        """Return the records that contribute to the forcing between `start` and `end`."""
        first = int(np.searchsorted(self.end, start + tolerance, "right"))
        stop = int(np.searchsorted(self.begin, end - tolerance, "left"))
        if self.instants:
            first, stop = max(first - 1, 0), min(stop + 1, len(self.begin))
        return range(first, stop)

    def shares(self, start: float, end: float, tolerance: float) -> tuple[range, np.ndarray]:
        """Return the records and weights that give the mean over a span, linear between instants."""
        used = self.touched(start, end, tolerance)
        begin = self.begin[used.start : used.stop]
        if self.instants:
            inside = np.clip(begin, start, end)
            along = ((inside[:-1] + inside[1:]) / 2 - begin[:-1]) / np.diff(begin)
            weights = np.append(np.diff(inside) * (1 - along), 0) + np.append(0, np.diff(inside) * along)
        else:
            weights = np.minimum(self.end[used.start : used.stop], end) - np.maximum(begin, start)
        return used, weights / weights.sum()

    def rows(self, used: range) -> tuple[np.ndarray, np.ndarray]:
        """Return every row of the file that holds one of these records, and the record of each row."""
        part = slice(*np.searchsorted(self.record, [used.start, used.stop]))
        return self.row[part], self.record[part]


def write_records(path: Path, records: Mapping[str, ForcingRecords]) -> None:
    write_arrays(path, {f"{name}/{k}": v for name, each in records.items() for k, v in vars(each).items()})


def read_records(path: Path, name: str) -> ForcingRecords:
    return ForcingRecords(**read_arrays(path, f"{name}/"))


def _perturbed(forcing: Forcing, values: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Return values with additive or lognormal noise from the red noise q, clipped to their bounds."""
    assert forcing.noise
    std = forcing.noise.std
    values = values * lognormal_factor(q, std) if forcing.lognormal else values + std * q
    return np.asarray(values if forcing.bounds == (None, None) else np.clip(values, *forcing.bounds))


class ForcingSupply:
    """All forcing of a run. Its methods take a `state` that holds the red noise q of each noisy forcing.

    `cells` is how many values the forcing fields of one member have.
    """

    def __init__(self, forcing: Sequence[Forcing], folder: RunFolder, tolerance: float) -> None:
        self._forcing, self._tolerance = forcing, tolerance
        self._records = {each.name: read_records(folder.forcing, each.name) for each in forcing}
        self.cells = sum(math.prod(each.netcdf.shape) for each in forcing if each.netcdf)

    def _mean(self, forcing: Forcing, start: float, end: float) -> np.ndarray:
        records = self._records[forcing.name]
        used, weights = records.shares(start, end, self._tolerance)
        if len(records.values):
            return (records.values[used.start : used.stop] * weights).sum()
        assert forcing.netcdf
        rows, of_record = records.rows(used)
        total = np.zeros(forcing.netcdf.shape)
        with netCDF4.Dataset(forcing.path) as dataset:
            stored = StoredForcing(dataset, forcing.netcdf)
            for row, weight in zip(rows[np.searchsorted(of_record, used)], weights, strict=True):
                total += weight * stored.read(row)
        return total

    def arrays(
        self, state: Mapping[str, np.ndarray], members: int, start: float, end: float
    ) -> dict[str, np.ndarray]:
        """Return the mean of each forcing over a step, perturbed, with the member as the first axis."""
        arrays = {}
        for forcing in self._forcing:
            mean = self._mean(forcing, start, end)
            arrays[forcing.name] = (
                _perturbed(forcing, mean, state[noise_name(forcing.name)])
                if forcing.noise
                else np.broadcast_to(mean, (members, *mean.shape))
            )
        return arrays

    def write(
        self, state: Mapping[str, np.ndarray], start: float, end: float, folder: Path
    ) -> dict[str, Path]:
        """Write the forcing files of the only member of `state` to a folder, and return their paths.

        Only the records that the step uses are perturbed. A file without noise is linked, not copied.
        """
        targets: dict[str, Path] = {}
        for path in dict.fromkeys(forcing.path for forcing in self._forcing):
            sharing = [forcing for forcing in self._forcing if forcing.path == path]
            target = folder / Path(path).name
            if target in targets.values():
                target = folder / sharing[0].name / target.name
            target.parent.mkdir(parents=True, exist_ok=True)
            # It may be a link to the user's own file, which writing to it would change.
            target.unlink(missing_ok=True)
            noisy = [(each, state[noise_name(each.name)][0]) for each in sharing if each.noise]
            if not noisy:
                target.symlink_to(path)
            elif sharing[0].netcdf:
                shutil.copyfile(path, target)
                self._perturb_netcdf(target, noisy, start, end)
            else:
                self._perturbed_text(Path(path), noisy, start, end).save(target)
            targets |= {forcing.name: target for forcing in sharing}
        return targets

    def _rows(self, forcing: Forcing, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        records = self._records[forcing.name]
        return records.rows(records.touched(start, end, self._tolerance))

    def _perturb_netcdf(
        self, path: Path, noisy: list[tuple[Forcing, np.ndarray]], start: float, end: float
    ) -> None:
        with open_to_write(str(path), [each.netcdf.variable for each, _ in noisy if each.netcdf]) as dataset:
            for forcing, q in noisy:
                assert forcing.netcdf
                # To compute the range anew would be to read all the records at every step.
                if ACTUAL_RANGE in dataset[forcing.netcdf.variable].ncattrs():
                    dataset[forcing.netcdf.variable].delncattr(ACTUAL_RANGE)
                stored = StoredForcing(dataset, forcing.netcdf)
                for row in self._rows(forcing, start, end)[0]:
                    stored.write(row, _perturbed(forcing, stored.read(row), q))

    def _perturbed_text(
        self, path: Path, noisy: list[tuple[Forcing, np.ndarray]], start: float, end: float
    ) -> TextTable:
        table = TextTable(path)
        for forcing, q in noisy:
            assert forcing.text
            for line, record in zip(*self._rows(forcing, start, end), strict=True):
                old = self._records[forcing.name].values[record]
                if (new := float(_perturbed(forcing, old, q))) != old:
                    table.replace(line, forcing.text, new)
        return table
