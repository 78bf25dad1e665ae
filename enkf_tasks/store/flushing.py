"""Making files safe against a loss of power, which takes whatever the system has not yet written out."""

import ctypes
import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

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


def contents(folder: str, but: str = "") -> tuple[list[str], list[str]]:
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
    files, folders = contents(str(folder))
    flush_all(folders + files)
