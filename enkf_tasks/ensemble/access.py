"""How a command reads whole ensembles: with how many threads, and where it may unpack compressed files."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Access:
    """Only `enkf analyse` has a `scratch` folder, since only it reads a user's members more than once."""

    threads: int = 1
    scratch: Path | None = None

    def forget_earlier(self) -> None:
        """Delete what killed commands had unpacked beside this one's scratch folder."""
        if self.scratch:
            for folder in set(self.scratch.parent.glob("unpacked-*")) - {self.scratch}:
                shutil.rmtree(folder, ignore_errors=True)


ONE_THREAD = Access()


@contextmanager
def bulk_access(threads: int, within: Path) -> Iterator[Access]:
    """Yield an access with a scratch folder, which is made only if it is needed and is removed at the end."""
    scratch = within / f"unpacked-{os.urandom(8).hex()}"
    made = [folder for folder in (within, *within.parents) if not folder.exists()]
    try:
        yield Access(threads, scratch)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for folder in made:
            with suppress(OSError):
                folder.rmdir()
