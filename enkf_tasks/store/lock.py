"""Making sure that only one run at a time works in a results folder.

The locks belong to the operating system, so they end with their process however it dies, and none is ever
stale. The driver, which is the process of `enkf run`, holds one lock. Its jobs share another, because they
can outlive a driver that was killed.

Locks are not always enough: a job that waits in Slurm's queue holds none, and some file systems do not share
them between machines. So the next driver also asks Slurm about earlier jobs. And each run writes a random
token into the folder, without which its jobs do not begin.

Where the file system has no locks at all, the driver goes by the process that the lock file names, and by the
processes on its own machine that have the jobs' lock file open.
"""

import fcntl
import os
import re
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from enkf_tasks.errors import EnkfError

DRIVER_LOCK, _JOBS_LOCK = ".driver.lock", ".jobs.lock"
# Without locks, a driver waits this long to see whether another has written its token at the same moment.
_SECONDS_TO_SETTLE = 1.0


def adapt_hdf5_locking(path: Path) -> None:
    """Turn HDF5's locks off if this machine has none at a file, or in a folder that need not exist yet.

    HDF5 could otherwise open no file there. Elsewhere its locks stay, since they keep a file of the user's
    from being read while a program writes it. This has effect only before netCDF4 is imported.
    """
    with suppress(OSError):
        if path.is_file():
            probe: IO[bytes] = path.open("rb")
        else:
            from tempfile import TemporaryFile

            probe = TemporaryFile(dir=next(filter(Path.is_dir, (path, *path.parents))))  # noqa: SIM115
        with probe:
            if _try_lock(probe, fcntl.LOCK_SH) is None:
                os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")


def _try_lock(file: IO[Any], mode: int = fcntl.LOCK_EX) -> bool | None:
    """Take a lock without waiting, and tell whether that worked. Return None if there are no locks."""
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _has_open(pid: int, path: Path) -> bool | None:
    """Tell whether a process on this machine has a file open. Return None if that may not be seen."""
    import psutil

    try:
        return os.path.realpath(path) in (each.path for each in psutil.Process(pid).open_files())
    except psutil.AccessDenied:
        return None
    except (psutil.Error, OSError):
        return False


@dataclass(frozen=True)
class LastRun:
    """The process that last locked the folder. `live` is None if this machine cannot tell whether it runs."""

    who: str = ""
    began: float = 0.0
    live: bool | None = False


def find_last_run(folder: Path) -> LastRun:
    """Look for the process that the lock file names. Trying the lock could turn away a starting run."""
    lock = folder / DRIVER_LOCK
    if not lock.exists():
        return LastRun()
    began, owner = lock.stat().st_mtime, re.search(r"process (\d+) on (\S+)", lock.read_text())
    if not owner:
        return LastRun(began=began)
    if owner[2] != os.uname().nodename:
        return LastRun(owner[0], began, None)
    # The process must have this very file open. Its number may have passed to another process, and the lock
    # file of a copied folder names the process of the original.
    return LastRun(owner[0], began, _has_open(int(owner[1]), lock))


def live_jobs(folder: Path) -> list[int]:
    """Return the numbers of the other processes on this machine that are jobs in the folder."""
    import psutil

    lock = folder / _JOBS_LOCK
    return [pid for pid in psutil.pids() if pid != os.getpid() and _has_open(pid, lock)]


def name_jobs(pids: list[int]) -> str:
    """Return the words for these processes, with the command that ends them."""
    noun = "processes" if pids[1:] else "process"
    numbers = list(map(str, pids))
    return f"{noun} {', '.join(numbers)} on {os.uname().nodename} (or: kill {' '.join(numbers)})"


def _in_use(folder: Path, who: str) -> EnkfError:
    return EnkfError(
        f"Another run is using {folder} ({who}). Wait for it, stop it, or choose another `output`."
    )


class DriverLock:
    """The driver's lock, which is held until `release` is called or the process ends.

    `token` tells the jobs of this run from those of earlier runs.
    """

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        last_run = find_last_run(folder)
        self._file = os.fdopen(os.open(folder / DRIVER_LOCK, os.O_RDWR | os.O_CREAT, 0o666), "r+")
        self.token = os.urandom(8).hex()
        try:
            self._take(folder, last_run)
        except BaseException:
            self.release()
            raise

    def _take(self, folder: Path, last_run: LastRun) -> None:
        locked = _try_lock(self._file)
        if locked is False or (locked is None and last_run.live):
            raise _in_use(folder, self._file.read().partition(" ")[2])
        if locked is None and last_run.live is None:
            raise EnkfError(
                f"The file system of {folder} has no locks, and whether its last run ({last_run.who}) goes on"
                f" cannot be seen from here. If that has ended, delete {folder / DRIVER_LOCK}."
            )
        # Writing over the old text needs no new room, and so works on a full disk.
        text = f"{self.token} process {os.getpid()} on {os.uname().nodename}".encode()
        os.pwrite(self._file.fileno(), text, 0)
        self._file.truncate(len(text))
        if locked is None:
            os.fsync(self._file.fileno())
            time.sleep(_SECONDS_TO_SETTLE)
            if current_token(folder) != self.token:
                raise _in_use(folder, find_last_run(folder).who)
        _wait_for_earlier_jobs(folder)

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
        if locked := _try_lock(jobs):
            return
        pids = live_jobs(folder)
        if pids or locked is False:
            who = name_jobs(pids) if pids else "none of them can be seen from this machine"
            print(f"Waiting for the jobs of an interrupted run to end: {who}...", file=sys.stderr, flush=True)
        if locked is False:
            fcntl.flock(jobs, fcntl.LOCK_EX)
        else:
            while live_jobs(folder):
                time.sleep(0.5)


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
