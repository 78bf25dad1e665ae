"""The exception that users see, and helpers that put mistakes and failures of the disk into words."""

import errno
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NOT_ALLOWED = (errno.EACCES, errno.EPERM, errno.EROFS)
_PROBE_BYTES = 2**16


class EnkfError(Exception):
    """A problem that the user can mend. The message says what is wrong, where, and what to do."""


class Problems:
    """The mistakes that independent checks have found, gathered so that the user can mend all at once."""

    _MOST_SHOWN = 30

    def __init__(self) -> None:
        self._messages: dict[str, None] = {}

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Catch an EnkfError from the block, and keep its message for later."""
        try:
            yield
        except EnkfError as error:
            self.add(str(error))

    def add(self, message: str) -> None:
        """Keep a message, unless it is already there.

        Each line that is not indented begins a message of its own, so that the error of another collection
        is taken apart again.
        """
        self._messages |= dict.fromkeys(re.split(r"\n(?=\S)", message))

    def __bool__(self) -> bool:
        return bool(self._messages)

    def error(self) -> EnkfError:
        messages = list(self._messages)
        if (more := len(messages) - self._MOST_SHOWN) > 0:
            messages[self._MOST_SHOWN :] = [f"And {more} more."]
        return EnkfError("\n".join(messages))

    def raise_any(self) -> None:
        if self:
            raise self.error()


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that names the most similar known word, or all of them if none is similar."""
    from difflib import get_close_matches

    names = {name.casefold(): name for name in known}
    if near := get_close_matches(word.casefold(), names, n=1):
        return f"Did you mean '{names[near[0]]}'?"
    return f"Choose from: {', '.join(names.values()) or '(nothing)'}."


def some_names(names: Sequence[str], most: int = 5) -> str:
    """Return the first few names in quotes, and how many more there are."""
    shown = ", ".join(f"'{name}'" for name in names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def raise_if_full(path: Path) -> None:
    """Try to write at a path, and raise the system's error if there is no room.

    A file is appended to, so it must be one that will be thrown away. A folder gets a temporary file. Only
    writing reveals a quota, and neither NetCDF nor users' programs pass on why they could not write.
    """
    from tempfile import TemporaryFile

    try:
        with (
            path.open("ab") if path.is_file() else TemporaryFile(dir=path if path.is_dir() else path.parent)
        ) as file:
            file.write(os.urandom(_PROBE_BYTES))
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise


def explain_full_disk(folder: Path) -> str | None:
    """Return a message if there is no room to write in the folder, and otherwise None."""
    try:
        raise_if_full(folder)
    except OSError as error:
        return explain(error, folder)
    return None


def explain(error: Exception, folder: object) -> str | None:
    """Return a message for a user's mistake or a failure of the file system, and None for a bug."""
    if isinstance(error, EnkfError):
        return str(error)
    if isinstance(error, OSError) and error.errno == errno.EFBIG:
        return (
            f"A file in {folder} has reached the largest size allowed ({error.strerror}). Raise `ulimit -f`."
        )
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        return (
            f"The disk is full: there is no room to write in {folder} ({error.strerror}). Free some space, or"
            " move the folder, and run the same command again. `enkf check` tells how much space a run needs."
        )
    if isinstance(error, OSError) and error.errno in _NOT_ALLOWED:
        return f"A file could not be read or written: {error}. Check the permissions of it and of {folder}."
    if isinstance(error, OSError) or (isinstance(error, RuntimeError) and str(error).startswith("NetCDF")):
        return f"A file could not be read or written: {error}."
    return None
