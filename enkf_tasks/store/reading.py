"""Reading stored files. Each is first compared with the size and the checksum that its cycle recorded."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.store import npz
from enkf_tasks.store.integrity import UNREADABLE, check_file, damaged, read_small, unpack


def read_checked(path: Path | str, thorough: bool = True) -> bytes | None:
    """Check a file for damage, and return its content. A large file is checked too, but gives None."""
    data = read_small(path)
    check_file(path, data, thorough)
    return data


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_checked(path) or path.read_bytes())
    except ValueError:
        raise damaged(path, UNREADABLE) from None


def _read(path: Path | str, wanted: Callable[[str], bool]) -> dict[str, np.ndarray]:
    return unpack(path, read_checked(path), wanted)


def read_array(path: Path | str, name: str) -> np.ndarray:
    return _read(path, name.__eq__)[name]


def read_arrays(path: Path | str, prefix: str = "") -> dict[str, np.ndarray]:
    """Return the arrays whose names begin with `prefix`, under their names without it."""
    found = _read(path, lambda name: name.startswith(prefix))
    return {name.removeprefix(prefix): values for name, values in found.items()} if prefix else found


def read_groups(path: Path | str, prefixes: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Return the arrays whose names begin with any of the prefixes, under their whole names."""
    return _read(path, lambda name: name.startswith(prefixes))


def read_npy(path: Path) -> np.ndarray:
    """Return the array of an .npy file, read-only. A large file is mapped into memory instead of read."""
    data = read_checked(path)
    try:
        if data:
            return npz.locate_npy(data).view(data)
        with npz.HEADER_LOCK:
            return np.load(path, mmap_mode="r")
    except (ValueError, TypeError, EOFError):
        raise damaged(path, UNREADABLE) from None
