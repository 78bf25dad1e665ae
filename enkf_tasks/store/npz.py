"""A fast writer and reader of small .npz files.

NumPy takes 50 microseconds for each array, which would be most of a small model's cycle. The files made here
are ordinary ZIP archives of .npy files (PKWARE's APPNOTE, section 4.3), which NumPy can read too. The
archive's comment holds a checksum of the whole, and a digest of the arrays' names, types and shapes. A reader
that has met the digest before knows where the arrays lie.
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
# These fields say: ZIP version 2.0, names in UTF-8, not compressed, dated 1980-01-01.
_PLAIN = struct.pack("<5H", 20, 0x800, 0, 0, 0x21)
_TAG = b"enkf"
_DIGEST, _CHECKSUM = 24, 8
_COMMENT = len(_TAG) + _DIGEST + _CHECKSUM
_MOST_REMEMBERED = 512
# NumPy reads a header with Python's own parser, which in 3.11 can fail if two threads use it at once.
HEADER_LOCK = threading.Lock()


@dataclass(frozen=True)
class ArrayLocation:
    """Says where an array lies among the bytes of a file, and how it is stored there."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    fortran: bool = False

    def view(self, data: bytes | bytearray) -> np.ndarray:
        return np.ndarray(self.shape, self.dtype, data, self.offset, None, "F" if self.fortran else "C")

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


ArrayLocations = dict[str, ArrayLocation]
_known_locations: dict[bytes, ArrayLocations] = {}


@lru_cache(maxsize=1024)
def _header(dtype: np.dtype, shape: tuple[int, ...], fortran: bool) -> bytes:
    if dtype.hasobject:
        raise ValueError("Objects cannot be stored without a pickle.")
    file = io.BytesIO()
    described = {"descr": npy.dtype_to_descr(dtype), "fortran_order": fortran, "shape": shape}
    npy.write_array_header_1_0(file, described)
    return file.getvalue()


@lru_cache(maxsize=1024)
def _parse_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    file = io.BytesIO(header)
    npy.read_magic(file)
    with HEADER_LOCK:
        return npy.read_array_header_1_0(file)


def locate_npy(data: bytes, start: int = 0) -> ArrayLocation:
    """Return where the array lies in an .npy file of version 1.0, which begins at the byte `start`."""
    offset = start + 10 + int.from_bytes(data[start + 8 : start + 10], "little")
    shape, fortran, dtype = _parse_header(data[start:offset])
    if dtype.hasobject:
        raise ValueError("It holds a pickle.")
    return ArrayLocation(shape, dtype, offset, fortran)


@lru_cache(maxsize=64)
def _zip_records(
    kinds: tuple[tuple[str, np.dtype, tuple[int, ...], bool], ...],
) -> tuple[list[tuple[int, bytes, bytes]], bytes]:
    """Return the parts of an archive that do not depend on the arrays' values.

    For each array these are the checksum of its .npy header, and what follows the checksum in its local and
    its central ZIP record. The second result is the archive's last record.
    """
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
    """Return the arrays as the bytes of an .npz file, which must be smaller than 4 GB.

    A structured array with a field whose name is not in Latin-1 raises UnicodeError.
    """
    entries, end = _zip_records(tuple([(name, a.dtype, a.shape, a.flags.fnc) for name, a in arrays.items()]))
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


def locate_arrays(data: bytes) -> ArrayLocations | None:
    """Return where each array lies in an archive, or None if `pack` did not make the archive.

    Archives whose arrays have the same names, types and shapes share one result, so do not change it.
    """
    if data[-_COMMENT : -_DIGEST - _CHECKSUM] != _TAG:
        return None
    if data[-_CHECKSUM:] != b"%08x" % crc32(memoryview(data)[:-_CHECKSUM]):
        raise ValueError("Its checksum is wrong.")
    digest = data[-_DIGEST - _CHECKSUM : -_CHECKSUM]
    if (locations := _known_locations.get(digest)) is None:
        locations, at = {}, 0
        while data.startswith(_LOCAL, at):
            size, length = struct.unpack_from("<IH", data, at + 22)
            start = at + 30 + length
            locations[data[at + 30 : start - len(".npy")].decode()] = locate_npy(data, start)
            at = start + size
        if len(_known_locations) >= _MOST_REMEMBERED:
            _known_locations.clear()
        _known_locations[digest] = locations
    return locations


# A file of up to this many bytes is read and written in one piece.
SMALL = 2**20
