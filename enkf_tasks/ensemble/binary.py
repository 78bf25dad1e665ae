"""Plain arrays in binary files: raw bytes, or the records of Fortran's unformatted sequential access."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np

from enkf_tasks.ensemble.plain import PlainArrays
from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import PlainArray

ByteOrder = Literal["little", "big"]
_Offsets = dict[str, list[int]]
"""For each array, the byte at which each of its parts begins."""

# Numbers whose bytes are read in the wrong order have magnitudes all over the range of their type.
_USUAL_MAGNITUDES = (1e-30, 1e31)


def _dtype(array: PlainArray, byte_order: ByteOrder) -> np.dtype:
    return np.dtype(array.dtype).newbyteorder(">" if byte_order == "big" else "<")


def _unusual(values: np.ndarray) -> int:
    """Count the numbers that are not 0, and have a magnitude that few quantities have."""
    with np.errstate(invalid="ignore"):
        magnitudes = np.abs(values[values != 0])
        return int((~((magnitudes > _USUAL_MAGNITUDES[0]) & (magnitudes < _USUAL_MAGNITUDES[1]))).sum())


class RawBinary(PlainArrays):
    """Numbers as they lie in memory, as C's `fwrite` and Fortran's stream or direct access write them."""

    name = "raw binary"
    suffix = ".bin"

    @property
    def byte_order(self) -> ByteOrder:
        return "big" if self.described.byte_order == "big" else "little"

    def part_bytes(self, array: PlainArray) -> int:
        return self.parts(array)[1] * np.dtype(array.dtype).itemsize

    def find(self, file: BinaryIO, path: str) -> tuple[_Offsets, ByteOrder]:
        """Return where the arrays lie and their byte order, and raise unless they account for the file."""
        offsets: _Offsets = {}
        at = self.described.header
        for array in self.described.arrays:
            header, count = array.header or 0, self.parts(array)[0]
            stride = header + self.part_bytes(array)
            offsets[array.name] = list(range(at + header, at + count * stride, stride))
            at += count * stride
        size, wanted = os.fstat(file.fileno()).st_size, at + self.described.footer
        if size != wanted:
            arrays = self.described.arrays
            numbers = sum(self.parts(array)[0] * self.part_bytes(array) for array in arrays)
            listed = ", ".join(f"{self.label(array)} as {array.dtype}" for array in arrays)
            raise self.mismatch(
                path,
                f"it has {size:,} bytes, and should have {wanted:,}, of which {numbers:,} are for {listed}",
                "`dimensions`, `dtype`, `header` and `footer`",
            )
        return offsets, self.byte_order

    def read_arrays(self, path: str) -> dict[str, np.ndarray]:
        found = {}
        with open(path, "rb") as file:
            offsets, byte_order = self.find(file, path)
            for array in self.described.arrays:
                parts = np.empty(self.parts(array), _dtype(array, byte_order))
                for part, offset in zip(parts, offsets[array.name], strict=True):
                    file.seek(offset)
                    part[:] = np.fromfile(file, parts.dtype, part.size)
                found[array.name] = self.shaped(array, parts.astype(array.dtype, copy=False).ravel())
        return found

    def check(self, path: str) -> None:
        if self.described.byte_order:
            return
        for name, values in self.read_arrays(path).items():
            if (
                values.dtype.kind == "f"
                and _unusual(values) > _unusual(values.byteswap()) + values.size // 10
            ):
                raise EnkfError(
                    f"{path}: '{name}' has extreme magnitudes if its bytes are little-endian, and fewer if"
                    f" they are big-endian. Set {self.described.key}.byte_order to `big` or `little`."
                )

    def save(self, path: str, changed: Mapping[str, np.ndarray]) -> None:
        with open(path, "r+b") as file:
            offsets, byte_order = self.find(file, path)
            for array in self.changed_arrays(changed):
                parts = self.flat(changed[array.name]).reshape(self.parts(array))
                for part, offset in zip(parts, offsets[array.name], strict=True):
                    file.seek(offset)
                    file.write(part.astype(_dtype(array, byte_order)).tobytes())

    def as_bytes(self, values: np.ndarray) -> bytes:
        return self.flat(values).astype(_dtype(self.described.arrays[0], self.byte_order)).tobytes()

    def create(self, path: Path, values: np.ndarray) -> None:
        path.write_bytes(self.as_bytes(values))


def _records(file: BinaryIO, marker: int, byte_order: ByteOrder) -> list[range] | None:
    """Return the bytes of each record, or None unless such markers frame the records of the whole file."""
    size, at, records = os.fstat(file.fileno()).st_size, 0, []
    while at < size:
        before = os.pread(file.fileno(), marker, at)
        record = range(at + marker, at + marker + int.from_bytes(before, byte_order))
        if record.stop + marker > size or os.pread(file.fileno(), marker, record.stop) != before:
            return None
        records.append(record)
        at = record.stop + marker
    return records


class FortranRecords(RawBinary):
    """Records that each have their length before and after them. One may hold several arrays."""

    name = "Fortran records"
    suffix = ".dat"

    def _framing(self, file: BinaryIO, path: str) -> tuple[list[range], ByteOrder]:
        """Return the records and the byte order, which the markers show."""
        orders: list[ByteOrder] = [self.byte_order] if self.described.byte_order else ["little", "big"]
        for marker in (4, 8):
            for byte_order in orders:
                if (records := _records(file, marker, byte_order)) is not None:
                    return records, byte_order
        raise self.mismatch(
            path,
            "it is not a series of records of under 2 GB, each between two markers of its length",
            f"{'`byte_order` and ' if self.described.byte_order else ''}`kind`, which is `binary` for stream"
            " or direct access",
        )

    def find(self, file: BinaryIO, path: str) -> tuple[_Offsets, ByteOrder]:
        records, byte_order = self._framing(file, path)
        offsets: _Offsets = {}
        keys = "`dimensions`, `dtype`, `per`, `header` and `footer`"
        # So many records have been begun, and `left` is what no array has taken of the last.
        begun, left, last = self.described.header, range(0), self.described.arrays[0]

        def misfit(array: PlainArray) -> EnkfError:
            problem = (
                f"record {begun} has {len(records[begun - 1]):,} bytes, and {self.label(array)} takes"
                f" {self.part_bytes(array):,} of them as {array.dtype}"
            )
            return self.mismatch(path, problem, keys)

        for array in self.described.arrays:
            for part in range(self.parts(array)[0]):
                if left and (array.header or part):
                    raise misfit(last)
                if not left:
                    begun += (array.header or 0) + 1
                    if begun > len(records):
                        problem = (
                            f"it has {len(records)} records, and {self.label(array)} needs record {begun}"
                        )
                        raise self.mismatch(path, problem, keys)
                    left = records[begun - 1]
                if len(left) < self.part_bytes(array):
                    raise misfit(array)
                offsets.setdefault(array.name, []).append(left.start)
                left, last = left[self.part_bytes(array) :], array
        if left:
            raise misfit(last)
        if len(records) - begun != self.described.footer:
            problem = f"{len(records) - begun} records follow {self.label(last)}, not {self.described.footer}"
            raise self.mismatch(path, problem, keys)
        return offsets, byte_order

    def check(self, path: str) -> None:
        """The markers have shown the byte order."""

    def create(self, path: Path, values: np.ndarray) -> None:
        record = self.as_bytes(values)
        marker = len(record).to_bytes(4, self.byte_order)
        path.write_bytes(marker + record + marker)
