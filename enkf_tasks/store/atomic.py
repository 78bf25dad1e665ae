"""Writing files so that a file that exists is whole, even after a kill or a loss of power.

A file is written under a temporary name, flushed to the disk, and then renamed. A write that is not `durable`
leaves the flushing to its caller, as in a job that flushes the files of many cycles at once.
"""

import ctypes
import errno
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.errors import raise_if_full
from enkf_tasks.store import npz
from enkf_tasks.store.npz import SMALL

# These end the names of a file that is being written, and of a marker whose files are being flushed.
PARTIAL, WAITING = ".partial", ".waiting"
# From this many files on, flushing the whole file system is cheaper than flushing each file.
_MANY = 200


def flush(path: Path | str) -> None:
    """Wait until the content of a file, or the names in a folder, have reached the disk."""
    descriptor = os.open(path or ".", os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some file systems cannot flush a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def _flush_file_system(path: str) -> bool:
    """Flush the whole file system that holds `path`, and tell whether that worked.

    On Linux this gives the same guarantee as flushing each file: see syncfs(2).
    """
    if not (syncfs := getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)):
        return False
    descriptor = os.open(path, os.O_RDONLY)
    try:
        # A failure may concern someone else's file, so the caller then flushes ours one by one.
        return syncfs(descriptor) == 0
    finally:
        os.close(descriptor)


def flush_all(paths: Sequence[str]) -> None:
    """Flush files and folders, which must all lie on one file system."""
    if len(paths) < _MANY or not _flush_file_system(paths[0]):
        for path in paths:
            flush(path)


@contextmanager
def flushing_meanwhile(paths: Sequence[str]) -> Iterator[None]:
    """Flush files in a thread while the block runs, so that a later flush has little to wait for."""
    # It is imported here because a member's job does not need it.
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as pool:
        flushed = pool.submit(flush_all, paths)
        yield
        # The system reports a failed flush only once, so a later flush would not notice it.
        flushed.result()


def list_tree(folder: str, but: str = "") -> tuple[list[str], list[str]]:
    """Return the files and the folders below a folder, itself included.

    Unfinished files are left out, and so is the path `but` with everything below it.
    """
    files, folders = [], [folder]
    for each in folders:
        with os.scandir(each) as entries:
            for entry in entries:
                if entry.path == but or entry.name.endswith((PARTIAL, WAITING)):
                    continue
                if entry.is_dir(follow_symlinks=False):
                    folders.append(entry.path)
                elif entry.is_file(follow_symlinks=False):
                    files.append(entry.path)
    return files, folders


def flush_tree(folder: Path) -> None:
    """Flush a folder and everything below it."""
    files, folders = list_tree(str(folder))
    flush_all(folders + files)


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


def write_arrays(path: Path, arrays: Mapping[str, Any], durable: bool = True) -> None:
    """Write arrays as an .npz file. A small one takes the faster route of `npz.pack`."""
    arrays = {name: np.asarray(values) for name, values in arrays.items()}
    if sum([values.nbytes for values in arrays.values()]) <= SMALL:
        with suppress(UnicodeError):
            return write_bytes(path, npz.pack(arrays), durable)
    with writing(path, durable) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


_CSV_ROWS_AT_ONCE = 2**14
# A spreadsheet takes text that begins with one of these for a formula, unless it is a number.
_FORMULA_START = r"\s*[-+=@]|[\t\r]"
_NUMBER = r"[-+](([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|inf)"


def _csv_text(text: str) -> bytes:
    """Return a field as bytes, in quotes where RFC 4180 asks for them.

    Text that a spreadsheet would run as a formula gets an apostrophe in front, which makes it plain text.
    """
    if re.match(_FORMULA_START, text) and not re.fullmatch(_NUMBER, text):
        text = f"'{text}"
    return ('"' + text.replace('"', '""') + '"' if set(text) & set(',"\r\n') else text).encode()


def _csv_fields(column: np.ndarray) -> list[bytes]:
    """Return a column's fields. A number gets the fewest digits that give it back, and NaN is empty."""
    # It is imported here because a member's job does not need it.
    from pydantic_core import to_json

    values = column.tolist()
    if column.dtype.kind in "fiu":
        text = to_json(values)[1:-1]
        if not np.isfinite(column).all():
            text = text.replace(b"NaN", b"").replace(b"Infinity", b"inf")
        return text.split(b",")
    fields = {each: b"" if each is None or each != each else _csv_text(str(each)) for each in set(values)}
    return list(map(fields.__getitem__, values))


def write_csv(path: Path, columns: Mapping[str, np.ndarray], durable: bool = True) -> None:
    """Write a table as CSV. pydantic prints the numbers, ten times faster than pandas does."""
    with writing(path, durable) as partial, partial.open("wb") as file:
        file.write(b",".join(map(_csv_text, columns)) + b"\n")
        for first in range(0, len(next(iter(columns.values()))), _CSV_ROWS_AT_ONCE):
            fields = [_csv_fields(column[first : first + _CSV_ROWS_AT_ONCE]) for column in columns.values()]
            file.write(b"\n".join(map(b",".join, zip(*fields, strict=True))) + b"\n")
