"""Making files safe against a loss of power, which takes whatever the system has not yet written out."""

import ctypes
import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

# How the names end of a file that is being written, and of a marker whose files are being flushed.
PARTIAL, WAITING = ".partial", ".waiting"
# Above this, one call for the whole file system is cheaper than one for each file.
_MANY = 200


def flush(path: Path | str) -> None:
    """The content of a file, or the names in a folder."""
    descriptor = os.open(path or ".", os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some file systems have no such call for folders.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def _flush_file_system(path: str) -> bool:
    """False where the system cannot. Linux waits as it does for each file, see syncfs(2)."""
    if not (syncfs := getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)):
        return False
    descriptor = os.open(path, os.O_RDONLY)
    try:
        # A failure may be that of someone else's file. Flushing ours one by one will tell.
        return syncfs(descriptor) == 0
    finally:
        os.close(descriptor)


def flush_all(paths: Sequence[str]) -> None:
    """Files and folders on the file system of the first."""
    if len(paths) < _MANY or not _flush_file_system(paths[0]):
        for path in paths:
            flush(path)


@contextmanager
def flushing_meanwhile(paths: Sequence[str]) -> Iterator[None]:
    """The disk takes some files while the block works on, which leaves a later flush little to wait for."""
    # Not at the top, since the member job does without it.
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as pool:
        flushed = pool.submit(flush_all, paths)
        yield
        # The system tells of a failure only once.
        flushed.result()


def contents(folder: str, but: str = "") -> tuple[list[str], list[str]]:
    """The files below a folder, and the folders with itself. Leaves out one path, and unfinished files."""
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
