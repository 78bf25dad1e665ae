"""How the stage at hand reads members in bulk. The survey and the statistics find it here."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Access:
    """By how many threads; and, in `enkf analyse`, with what folder to unpack them to."""

    threads: int = 1
    scratch: Path | None = None


_current = Access()


def current_access() -> Access:
    return _current


@contextmanager
def using(access: Access) -> Iterator[None]:
    """Sets what `current_access` gives, in all threads."""
    global _current
    earlier, _current = _current, access
    try:
        yield
    finally:
        _current = earlier


@contextmanager
def bulk_access(threads: int, within: Path) -> Iterator[None]:
    """With a scratch folder, which is made only if it is needed."""
    scratch = within / f"unpacked-{os.urandom(8).hex()}"
    made = [folder for folder in (within, *within.parents) if not folder.exists()]
    try:
        with using(Access(threads, scratch)):
            yield
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for folder in made:
            with suppress(OSError):
                folder.rmdir()


def forget_earlier(within: Path) -> None:
    """Delete what killed commands had unpacked."""
    for folder in set(within.glob("unpacked-*")) - {_current.scratch}:
        shutil.rmtree(folder, ignore_errors=True)
