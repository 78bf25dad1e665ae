"""Reading a stored file without comparing it with its checksum."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from enkf_tasks.store import npz
from enkf_tasks.store.damage import MISSING, UNREADABLE, damaged

# A file of up to this many bytes is read and written in one piece.
SMALL = 2**20


def read_small(path: Path | str) -> bytes | None:
    """Return the content of a small file, or None for a large one."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        raise damaged(path, MISSING) from None
    try:
        if (size := os.fstat(descriptor).st_size) > SMALL:
            return None
        data = os.read(descriptor, size)
        return data if len(data) == size else None
    finally:
        os.close(descriptor)


def unpack(path: Path | str, data: bytes | None, wanted: Callable[[str], bool]) -> dict[str, np.ndarray]:
    """Return the arrays of an .npz file whose names are `wanted`. `data` is what `read_small` returned."""
    try:
        if data and (locations := npz.locate_arrays(data)) is not None:
            return {name: each.view(data).copy("K") for name, each in locations.items() if wanted(name)}
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            assert archive.zip
            for name in archive.zip.namelist():
                # An array with a damaged name would be skipped in silence, but opening it raises an error.
                archive.zip.open(name).close()
            with npz.HEADER_LOCK:
                return {name: archive[name] for name in archive.files if wanted(name)}
    except MemoryError:
        raise
    except Exception as error:
        # On damaged bytes, the ZIP reader and NumPy's parser of headers raise a dozen kinds of error.
        raise damaged(path, UNREADABLE) from error
