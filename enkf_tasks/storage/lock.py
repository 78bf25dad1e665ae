"""One live run per folder.

The locks belong to the operating system, so they end with their process however it dies, and none is ever
stale. The driver holds one. Jobs share another, because they can outlive a killed driver.
"""

import fcntl
import os
import secrets
import sys
from pathlib import Path
from typing import IO

from enkf_tasks.errors import EnkfError


def _try(file: IO[str], mode: int) -> bool:
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        raise EnkfError(
            f"Cannot lock {file.name}: {error.strerror}. Put `output` on a file system that supports flock."
        ) from None
    return True


class DriverLock:
    """Held until `release`, or the end of the process. `token` tells this run's jobs from earlier ones."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._file = (folder / ".driver.lock").open("a+")
        if not _try(self._file, fcntl.LOCK_EX):
            self._file.seek(0)
            owner = self._file.read().partition(" ")[2]
            self._file.close()
            raise EnkfError(
                f"Another run is using {folder} ({owner}). Wait for it, stop it, or choose another `output`."
            )
        self.token = secrets.token_hex(8)
        self._file.truncate(0)
        self._file.write(f"{self.token} process {os.getpid()} on {os.uname().nodename}")
        self._file.flush()
        with (folder / ".jobs.lock").open("a+") as jobs:
            if not _try(jobs, fcntl.LOCK_EX):
                print("Waiting for the jobs of an interrupted run to end...", file=sys.stderr, flush=True)
                fcntl.flock(jobs, fcntl.LOCK_EX)

    def release(self) -> None:
        self._file.close()


def current_token(folder: Path) -> str:
    return (folder / ".driver.lock").read_text().partition(" ")[0]


class JobLock:
    """Keeps the next driver waiting until this process ends."""

    def __init__(self, folder: Path, token: str) -> None:
        self._folder, self._token = folder.absolute(), token
        self._file = (folder / ".jobs.lock").open("a+")
        fcntl.flock(self._file, fcntl.LOCK_SH)
        self.stop_if_replaced()

    def stop_if_replaced(self) -> None:
        if current_token(self._folder) != self._token:
            sys.exit("A newer run has taken over this folder.")
