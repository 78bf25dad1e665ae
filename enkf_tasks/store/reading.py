"""Reading a run's files as they are. `atomic` adds the check against what was recorded of them."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from enkf_tasks.store import npz
from enkf_tasks.store.damage import MISSING, UNREADABLE, damaged

# A file of up to so many bytes is read and written in one piece.
SMALL = 2**20


def read_small(path: Path | str) -> bytes | None:
    """None for a large file."""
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
    """Arrays of an .npz file, of which `data` is what `read_small` gave."""
    try:
        if data and (layout := npz.layout_of(data)) is not None:
            return {name: place.view(data).copy("K") for name, place in layout.items() if wanted(name)}
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            assert archive.zip
            for name in archive.zip.namelist():
                # An array whose name is damaged would be passed over, and opening it finds that out.
                archive.zip.open(name).close()
            with npz.HEADER_LOCK:
                return {name: archive[name] for name in archive.files if wanted(name)}
    except MemoryError:
        raise
    except Exception as error:
        # Damaged bytes reach the ZIP reader and the parser of headers, which fail in a dozen ways.
        raise damaged(path, UNREADABLE) from error
