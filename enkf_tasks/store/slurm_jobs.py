"""Keeping track of a results folder's Slurm jobs, which can outlive the driver unseen by its lock.

All jobs that one Snakemake process submits have the same name, which is noted in the folder before the first
is submitted.
"""

import os
import re
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from enkf_tasks.errors import EnkfError
from enkf_tasks.store.atomic import write_json
from enkf_tasks.store.reading import read_json

_NOTE, _NOTICES = ".queued.json", "slurm_notices.txt"
_Answer = TypeVar("_Answer")
_LONGEST_PAUSE = 60
# These are Slurm's words for a controller that is busy or away, a partition that is closed for the time
# being, and a limit on the number of submitted jobs.
_PASSING = re.compile(
    r"timed out|unable to contact|zero bytes were transmitted|unexpected message received|standby mode"
    r"|communication \w+ failure|connection (refused|reset)|not connected|temporarily|try again"
    r"|inactive or drain|(Max|Grp)SubmitJob",
    re.IGNORECASE,
)
# A job that is pending for one of these reasons only waits for its turn.
_ORDINARY_REASONS = {"", "None", "Priority", "Resources", "Dependency", "BeginTime", "Prolog", "Cleaning"}
_ORDINARY_REASONS |= {"SchedDefer", "WaitingForScheduling"}


@dataclass(frozen=True)
class QueuedJob:
    """What squeue says of a job."""

    state: str
    reason: str = ""
    comment: str = ""

    @property
    def obstacle(self) -> str | None:
        """The words for what holds the job up, or None if it runs, has ended, or only waits for its turn."""
        if self.state in ("SUSPENDED", "STOPPED"):
            return f"is {self.state.lower()}"
        if self.state in ("REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT"):
            return f"is held ({self.state}) until `scontrol release` lets it go"
        if self.state != "PENDING" or self.reason in _ORDINARY_REASONS:
            return None
        if re.search("held|JobHold", self.reason, re.IGNORECASE):
            return f"is held ({self.reason}) until `scontrol release` lets it go"
        return f"is pending, for the reason {self.reason}"


def is_passing(message: str) -> bool:
    """Tell by its message whether one of Slurm's commands has failed for a cause that goes away by itself."""
    # One sentence stands for every limit of an account. The limit's own name, if any, comes before it.
    unnamed_limit = "job submit limit" in message and not re.search(r"\b(QOS|Assoc|Max)[A-Z]\w+", message)
    return unnamed_limit or bool(_PASSING.search(message))


def pauses() -> Iterator[float]:
    """Yield the seconds to wait before each further attempt."""
    pause = 1
    while True:
        yield pause
        pause = min(2 * pause, _LONGEST_PAUSE)


def ask_slurm(*command: str) -> str:
    """Run one of Slurm's commands, and return what it prints."""
    # Variables such as SQUEUE_STATES hold a user's own filters and formats, which could hide jobs.
    environment = {
        key: value for key, value in os.environ.items() if not key.startswith(f"{command[0].upper()}_")
    }
    try:
        done = subprocess.run(
            command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=120
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise EnkfError(f"Slurm does not answer: {error}.") from None
    if done.returncode:
        raise EnkfError(f"Slurm does not answer. {command[0]} says: {' '.join(done.stderr.split())}.")
    return done.stdout


def _print_note(text: str) -> None:
    print(f"Note: {text}", file=sys.stderr, flush=True)


def until_answered(
    ask: Callable[[], _Answer],
    say: Callable[[str], object] = _print_note,
    stop: threading.Event | None = None,
) -> _Answer:
    """Return what `ask` gets from Slurm. A passing failure is told to `say`, and waited out until `stop`."""
    waits, stop, said = pauses(), stop or threading.Event(), False
    while True:
        try:
            return ask()
        except EnkfError as error:
            if not is_passing(str(error)) or stop.is_set():
                raise
            if not said:
                say(f"{error} The run waits, and asks again.")
                said = True
        stop.wait(next(waits))


def _job_filter(name: str) -> tuple[str, str]:
    return f"--user={os.getuid()}", f"--name={name}"


def queued_jobs(name: str, ended_too: bool = False) -> dict[str, QueuedJob]:
    """Return the user's jobs with this name, by their numbers. Slurm forgets ended jobs within minutes."""
    options = ["--all", "--noheader", "--format=%i|%T|%r|%k"]
    if ended_too:
        options.append("--states=all")
    lines = ask_slurm("squeue", *_job_filter(name), *options).splitlines()
    rows = (line.strip().split("|", 3) for line in lines if "|" in line)
    return {number: QueuedJob(*fields) for number, *fields in rows}


def job_states(name: str, ended_too: bool = False) -> dict[str, str]:
    return {number: job.state for number, job in queued_jobs(name, ended_too).items()}


def has_any_job() -> bool:
    """Tell whether the user has a job of any name that is queued or running."""
    return bool(ask_slurm("squeue", f"--user={os.getuid()}", "--all", "--noheader", "--format=%i").strip())


def leave_notice(scratch: Path, text: str) -> None:
    """Leave a line for `enkf run` to show, since all that Snakemake prints goes to its log."""
    with suppress(OSError), (scratch / _NOTICES).open("a", encoding="utf-8") as file:
        file.write(f"{text}\n")


def read_notices(scratch: Path) -> list[str]:
    """Return the whole lines that have been left during this segment, in their order."""
    try:
        return (scratch / _NOTICES).read_text(encoding="utf-8", errors="replace").split("\n")[:-1]
    except FileNotFoundError:
        return []


def note_jobs(folder: Path, name: str) -> None:
    """Record in the folder the name under which its jobs will be submitted."""
    write_json(folder / _NOTE, {"name": name, "folder": str(folder.resolve())})


def _noted_name(folder: Path) -> str | None:
    """Return the name of the folder's jobs, or None. A copy of a folder does not own the original's jobs."""
    if not (folder / _NOTE).exists() or not shutil.which("squeue"):
        return None
    note = read_json(folder / _NOTE)
    return note["name"] if note["folder"] == str(folder.resolve()) else None


def unfinished_jobs(folder: Path) -> dict[str, str]:
    """Return the state of each of the folder's jobs that Slurm still has, by its number."""
    return job_states(name) if (name := _noted_name(folder)) else {}


def cancel_jobs(folder: Path) -> None:
    """Cancel the folder's jobs. If Slurm does not answer, the next run deals with them."""
    if name := _noted_name(folder):
        with suppress(EnkfError):
            ask_slurm("scancel", *_job_filter(name))


def forget_ended_jobs(folder: Path) -> None:
    """Delete the note of the jobs' name if none of them is queued or running."""
    with suppress(EnkfError):
        if (name := _noted_name(folder)) and not job_states(name):
            (folder / _NOTE).unlink()


def wait_for_jobs(folder: Path) -> None:
    """Cancel the jobs that have not begun, and wait for the others, which may have run for hours."""
    name, pause = _noted_name(folder), 0.0
    try:
        while name and (states := until_answered(partial(job_states, name))):
            if "PENDING" in states.values():
                until_answered(partial(ask_slurm, "scancel", *_job_filter(name), "--state=PENDING"))
            if not pause and set(states.values()) != {"PENDING"}:
                print(
                    f"Waiting for the Slurm jobs of an interrupted run to end (or: scancel --name={name})...",
                    file=sys.stderr,
                    flush=True,
                )
            pause = min(pause + 0.25, 20)
            time.sleep(pause)
    except EnkfError as error:
        raise EnkfError(
            f"An interrupted run may have left jobs named {name}. {error} Try again later or, if you know"
            f" that they have ended, delete {folder / _NOTE}."
        ) from None
    (folder / _NOTE).unlink(missing_ok=True)
