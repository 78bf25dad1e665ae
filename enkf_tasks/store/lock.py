"""Making sure that only one run at a time works in a results folder.

The locks belong to the operating system, so they end with their process however it dies, and none is ever
stale. The driver, which is the process of `enkf run`, holds one lock. Its jobs share another, because they
can outlive a driver that was killed.

Locks are not always enough: a job that waits in Slurm's queue holds none, and some file systems do not share
them between machines. So the next driver also asks Slurm about earlier jobs. And each run writes a random
token into the folder, without which its jobs do not begin.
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


def _try_lock(file: IO[str], mode: int, folder: Path) -> bool:
    """Take a lock without waiting, and tell whether that worked."""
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
    """The driver's lock, which is held until `release` is called or the process ends.

    `token` tells the jobs of this run from those of earlier runs.
    """

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._file = os.fdopen(os.open(folder / DRIVER_LOCK, os.O_RDWR | os.O_CREAT, 0o666), "r+")
        if not _try_lock(self._file, fcntl.LOCK_EX, folder):
            owner = self._file.read().partition(" ")[2]
            self._file.close()
            raise EnkfError(
                f"Another run is using {folder} ({owner}). Wait for it, stop it, or choose another `output`."
            )
        self.token = secrets.token_hex(8)
        try:
            # Writing over the old text needs no new room, and so works on a full disk.
            text = f"{self.token} process {os.getpid()} on {os.uname().nodename}".encode()
            os.pwrite(self._file.fileno(), text, 0)
            self._file.truncate(len(text))
            _wait_for_earlier_jobs(folder)
        except BaseException:
            self._file.close()
            raise

    def release(self) -> None:
        """Unlock the folder. Only the token stays in the file, so other machines see that the run ended."""
        if not self._file.closed:
            with suppress(OSError), self._file:
                if os.pread(self._file.fileno(), len(self.token), 0) == self.token.encode():
                    self._file.truncate(len(self.token))


def _wait_for_earlier_jobs(folder: Path) -> None:
    from enkf_tasks.store.slurm_jobs import wait_for_jobs

    wait_for_jobs(folder)
    with (folder / _JOBS_LOCK).open("a+") as jobs:
        if not _try_lock(jobs, fcntl.LOCK_EX, folder):
            print("Waiting for the jobs of an interrupted run to end...", file=sys.stderr, flush=True)
            fcntl.flock(jobs, fcntl.LOCK_EX)


def current_token(folder: Path) -> str:
    """Return the token of the run that locked the folder last."""
    return (folder / DRIVER_LOCK).read_text().partition(" ")[0]


class JobLock:
    """A job's share of the jobs' lock, which keeps the next driver waiting until this process ends."""

    def __init__(self, folder: Path, token: str) -> None:
        self._folder, self._token = folder.absolute(), token
        self._file = (folder / _JOBS_LOCK).open("a+")
        with suppress(OSError):  # A compute node may have no locks.
            fcntl.flock(self._file, fcntl.LOCK_SH)
        self.stop_if_replaced()

    def stop_if_replaced(self) -> None:
        """End this process if a newer run has taken over the folder."""
        if current_token(self._folder) != self._token:
            sys.exit("A newer run has taken over this folder.")
