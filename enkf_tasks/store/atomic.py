"""Writing files so that a file that exists is whole, even after a kill or a loss of power.

A file is written under a temporary name, flushed to the disk, and then renamed. A write that is not `durable`
leaves the flushing to its caller, as in a job that flushes the files of many cycles at once.
"""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.errors import raise_if_full
from enkf_tasks.store import npz
from enkf_tasks.store.damage import UNREADABLE, damaged
from enkf_tasks.store.flushing import PARTIAL, flush
from enkf_tasks.store.integrity import check
from enkf_tasks.store.reading import SMALL, read_small, unpack


def _rename(partial: Path | str, path: Path | str, durable: bool) -> None:
    if durable:
        flush(partial)
    os.replace(partial, path)
    if durable:
        flush(os.path.dirname(path))


@contextmanager
def writing(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary path to write to, which is renamed to `path` only if the block raises no error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL}")
    try:
        yield partial
        _rename(partial, path, durable)
    except (OSError, RuntimeError):
        # NetCDF's errors do not say that the disk is full. Check before deleting this file makes room.
        raise_if_full(partial)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: Path | str, data: bytes | bytearray, durable: bool = True) -> None:
    """Write a file as `writing` does, but with fewer system calls, which matters for small models."""
    folder, name = os.path.split(path)
    partial = os.path.join(folder, f".{name}.{os.getpid()}{PARTIAL}")
    if folder and not os.access(folder, os.F_OK):
        os.makedirs(folder, exist_ok=True)
    try:
        with open(partial, "wb", buffering=0) as file:
            remaining = memoryview(data)
            while remaining:
                remaining = remaining[file.write(remaining) :]
        _rename(partial, path, durable)
    except BaseException:
        with suppress(OSError):
            os.unlink(partial)
        raise


def write_text(path: Path, text: str, durable: bool = True) -> None:
    write_bytes(path, text.encode(), durable)


def write_json(path: Path, content: Any, durable: bool = True) -> None:
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False) + "\n", durable)


def read_checked(path: Path | str, thorough: bool = True) -> bytes | None:
    """Check a file for damage, and return its content. A large file is checked too, but gives None."""
    data = read_small(path)
    check(path, data, thorough)
    return data


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_checked(path) or path.read_bytes())
    except ValueError:
        raise damaged(path, UNREADABLE) from None


def write_arrays(path: Path, arrays: Mapping[str, Any], durable: bool = True) -> None:
    """Write arrays as an .npz file. A small one takes the faster route of `npz.pack`."""
    arrays = {name: np.asarray(values) for name, values in arrays.items()}
    if sum([values.nbytes for values in arrays.values()]) <= SMALL:
        with suppress(UnicodeError):
            return write_bytes(path, npz.pack(arrays), durable)
    with writing(path, durable) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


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
