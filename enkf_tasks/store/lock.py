"""One live run per folder.

The locks belong to the operating system, so they end with their process however it dies, and none is ever
stale. The driver holds one. Jobs share another, because they can outlive a killed driver. A job that waits
in Slurm's queue holds no lock, and some file systems keep locks to one machine, so the next driver also asks
Slurm, and a job begins only if the folder still holds the token of its run.
"""

import fcntl
import os
import secrets
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO

from enkf_tasks.errors import EnkfError

DRIVER_LOCK, _JOBS_LOCK = ".driver.lock", ".jobs.lock"


def _try(file: IO[str], mode: int, folder: Path) -> bool:
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        raise EnkfError(
            f"Cannot lock {folder}: {error.strerror}. Put `output` on a file system that supports flock."
        ) from None
    return True


class DriverLock:
    """Held until `release`, or the end of the process. `token` tells this run's jobs from earlier ones."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._file = os.fdopen(os.open(folder / DRIVER_LOCK, os.O_RDWR | os.O_CREAT, 0o666), "r+")
        if not _try(self._file, fcntl.LOCK_EX, folder):
            owner = self._file.read().partition(" ")[2]
            self._file.close()
            raise EnkfError(
                f"Another run is using {folder} ({owner}). Wait for it, stop it, or choose another `output`."
            )
        self.token = secrets.token_hex(8)
        try:
            # Written over the old text, which needs no new room on a full disk.
            text = f"{self.token} process {os.getpid()} on {os.uname().nodename}".encode()
            os.pwrite(self._file.fileno(), text, 0)
            self._file.truncate(len(text))
            _outlast_earlier_jobs(folder)
        except BaseException:
            self._file.close()
            raise

    def release(self) -> None:
        """Leaves the token alone in the file, by which other machines can tell that the run has ended."""
        if not self._file.closed:
            with suppress(OSError), self._file:
                if os.pread(self._file.fileno(), len(self.token), 0) == self.token.encode():
                    self._file.truncate(len(self.token))


def _outlast_earlier_jobs(folder: Path) -> None:
    from enkf_tasks.store.slurm_jobs import outlast_jobs

    outlast_jobs(folder)
    with (folder / _JOBS_LOCK).open("a+") as jobs:
        if not _try(jobs, fcntl.LOCK_EX, folder):
            print("Waiting for the jobs of an interrupted run to end...", file=sys.stderr, flush=True)
            fcntl.flock(jobs, fcntl.LOCK_EX)


def current_token(folder: Path) -> str:
    return (folder / DRIVER_LOCK).read_text().partition(" ")[0]


class JobLock:
    """Keeps the next driver waiting until this process ends."""

    def __init__(self, folder: Path, token: str) -> None:
        self._folder, self._token = folder.absolute(), token
        self._file = (folder / _JOBS_LOCK).open("a+")
        with suppress(OSError):  # A compute node may have no locks.
            fcntl.flock(self._file, fcntl.LOCK_SH)
        self.stop_if_replaced()

    def stop_if_replaced(self) -> None:
        if current_token(self._folder) != self._token:
            sys.exit("A newer run has taken over this folder.")
