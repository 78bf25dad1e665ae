"""Small .npz files as bytes. NumPy takes 50 microseconds an array, which is most of a small model's cycle.

They are ordinary ZIP archives of .npy files (PKWARE's APPNOTE, section 4.3). The archive's comment holds a
digest of the names, types and shapes, by which a reader knows where the arrays lie, and a checksum of all.
"""

import hashlib
import io
import math
import struct
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from zlib import crc32

import numpy as np
from numpy.lib import format as npy

_LOCAL, _CENTRAL, _END = b"PK\3\4", b"PK\1\2", b"PK\5\6"
# Version 2.0, names in UTF-8, not compressed, dated 1980-01-01.
_PLAIN = struct.pack("<5H", 20, 0x800, 0, 0, 0x21)
_TAG = b"enkf"
_DIGEST, _CHECKSUM = 24, 8
_COMMENT = len(_TAG) + _DIGEST + _CHECKSUM
_MOST_LAYOUTS = 512
# NumPy reads a header with Python's own parser, which in 3.11 fails now and then if two threads are in it.
HEADER_LOCK = threading.Lock()


@dataclass(frozen=True)
class Place:
    """Where an array lies in a file."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    fortran: bool = False

    def view(self, data: bytes | bytearray) -> np.ndarray:
        return np.ndarray(self.shape, self.dtype, data, self.offset, None, "F" if self.fortran else "C")

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


Layout = dict[str, Place]
_layouts: dict[bytes, Layout] = {}


@lru_cache(maxsize=1024)
def _header(dtype: np.dtype, shape: tuple[int, ...], fortran: bool) -> bytes:
    if dtype.hasobject:
        raise ValueError("Objects cannot be stored without a pickle.")
    file = io.BytesIO()
    described = {"descr": npy.dtype_to_descr(dtype), "fortran_order": fortran, "shape": shape}
    npy.write_array_header_1_0(file, described)
    return file.getvalue()


@lru_cache(maxsize=1024)
def _described(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    file = io.BytesIO(header)
    npy.read_magic(file)
    with HEADER_LOCK:
        return npy.read_array_header_1_0(file)


def place_of_npy(data: bytes, start: int = 0) -> Place:
    """For version 1.0 of the format."""
    offset = start + 10 + int.from_bytes(data[start + 8 : start + 10], "little")
    shape, fortran, dtype = _described(data[start:offset])
    if dtype.hasobject:
        raise ValueError("It holds a pickle.")
    return Place(shape, dtype, offset, fortran)


@lru_cache(maxsize=64)
def _frame(
    kinds: tuple[tuple[str, np.dtype, tuple[int, ...], bool], ...],
) -> tuple[list[tuple[int, bytes, bytes]], bytes]:
    """For each array, its header's checksum and what follows its own in the two records; and the end."""
    entries, offset, directory = [], 0, 0
    for name, dtype, shape, fortran in kinds:
        header, file = _header(dtype, shape, fortran), f"{name}.npy".encode()
        size = len(header) + math.prod(shape) * dtype.itemsize
        sizes = struct.pack("<2I2H", size, size, len(file), 0)
        central = sizes + struct.pack("<3H2I", 0, 0, 0, 0o600 << 16, offset) + file
        entries.append((crc32(header), sizes + file + header, central))
        offset, directory = offset + 30 + len(file) + size, directory + 46 + len(file)
    digest = hashlib.sha256(b"".join(local for _, local, _ in entries)).hexdigest()[:_DIGEST]
    end = struct.pack("<4H2IH", 0, 0, len(kinds), len(kinds), directory, offset, _COMMENT)
    return entries, _END + end + _TAG + digest.encode()


def pack(arrays: Mapping[str, np.ndarray]) -> bytes:
    """For less than 4 GB. Raises UnicodeError for the name of a field that is not in Latin-1."""
    entries, end = _frame(tuple([(name, a.dtype, a.shape, a.flags.fnc) for name, a in arrays.items()]))
    files: list[bytes] = []
    directory: list[bytes] = []
    local_start, central_start = _LOCAL + _PLAIN, _CENTRAL + b"\x14\3" + _PLAIN
    for array, (begun, local, central) in zip(arrays.values(), entries, strict=True):
        values = array.tobytes("A")
        checksum = crc32(values, begun).to_bytes(4, "little")
        files += (local_start, checksum, local, values)
        directory += (central_start, checksum, central)
    data = b"".join([*files, *directory, end])
    return data + b"%08x" % crc32(data)


def layout_of(data: bytes) -> Layout | None:
    """None for what `pack` did not make. Archives that are alike share one object."""
    if data[-_COMMENT : -_DIGEST - _CHECKSUM] != _TAG:
        return None
    if data[-_CHECKSUM:] != b"%08x" % crc32(memoryview(data)[:-_CHECKSUM]):
        raise ValueError("Its checksum is wrong.")
    digest = data[-_DIGEST - _CHECKSUM : -_CHECKSUM]
    if (layout := _layouts.get(digest)) is None:
        layout, at = {}, 0
        while data.startswith(_LOCAL, at):
            size, length = struct.unpack_from("<IH", data, at + 22)
            start = at + 30 + length
            layout[data[at + 30 : start - len(".npy")].decode()] = place_of_npy(data, start)
            at = start + size
        if len(_layouts) >= _MOST_LAYOUTS:
            _layouts.clear()
        _layouts[digest] = layout
    return layout
