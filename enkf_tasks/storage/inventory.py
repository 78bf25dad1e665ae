"""The files of a long, finished run, as they were when an audit found them sound.

An audit reads two markers a cycle. Asking only whether any file has been touched is several times quicker.
"""

import os
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.storage.atomic import read_arrays, write_arrays
from enkf_tasks.storage.folder import RunFolder


def _stamps(folder: RunFolder, names: Sequence[bytes]) -> np.ndarray:
    root = os.open(folder.path, os.O_RDONLY)
    try:
        stats = (os.stat(name, dir_fd=root) for name in names)
        return np.fromiter(((each.st_size, each.st_mtime_ns) for each in stats), (np.int64, 2))
    finally:
        os.close(root)


def take_inventory(folder: RunFolder, paths: Sequence[str]) -> None:
    """It only saves time, so a folder that cannot take it does without."""
    names = [os.fsencode(path.removeprefix(f"{folder.path}/")) for path in paths]
    with suppress(OSError):
        joined = np.frombuffer(b"\0".join(names), np.uint8)
        write_arrays(folder.inventory, {"names": joined, "stamps": _stamps(folder, names)})


def untouched(folder: RunFolder) -> bool:
    with suppress(OSError, EnkfError):
        found = read_arrays(folder.inventory)
        return np.array_equal(_stamps(folder, found["names"].tobytes().split(b"\0")), found["stamps"])
    return False
