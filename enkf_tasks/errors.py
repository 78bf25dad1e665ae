"""The one exception that users see."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class EnkfError(Exception):
    """Something that the user can mend. The message says what, where, and what to do."""


class Problems:
    """Gathers the mistakes that independent checks find, so that the user can mend them all in one go."""

    _MOST_SHOWN = 30

    def __init__(self) -> None:
        self._messages: dict[str, None] = {}

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """An EnkfError ends the block, and is kept for later."""
        try:
            yield
        except EnkfError as error:
            self.add(str(error))

    def add(self, message: str) -> None:
        """A line that is not indented begins a message of its own, as in the error of another Problems."""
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
    """A sentence that names the nearest known word, or all of them if none is near."""
    from difflib import get_close_matches

    names = {name.casefold(): name for name in known}
    if near := get_close_matches(word.casefold(), names, n=1):
        return f"Did you mean '{names[near[0]]}'?"
    return f"Choose from: {', '.join(names.values()) or '(nothing)'}."


def explain_system_error(error: Exception, folder: object) -> str | None:
    """Words for a failure of the file system; None for anything else."""
    if isinstance(error, OSError) or (isinstance(error, RuntimeError) and str(error).startswith("NetCDF")):
        return (
            f"A file could not be read or written: {error}. Check the free space and permissions of {folder}."
        )
    return None
