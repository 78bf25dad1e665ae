"""Keeping track of a results folder's Slurm jobs, which can outlive the driver unseen by its lock.

All jobs that one Snakemake process submits have the same name, which is noted in the folder before the first
is submitted.
"""

import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from enkf_tasks.errors import EnkfError
from enkf_tasks.store.atomic import write_json
from enkf_tasks.store.reading import read_json

_NOTE = ".queued.json"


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


def _job_filter(name: str) -> tuple[str, str]:
    return f"--user={os.getuid()}", f"--name={name}"


def job_states(name: str, ended_too: bool = False) -> dict[str, str]:
    """Return the state of each job with this name, by its number. Slurm forgets ended jobs within minutes."""
    options = ["--all", "--noheader", "--format=%i|%T"]
    if ended_too:
        options.append("--states=all")
    lines = ask_slurm("squeue", *_job_filter(name), *options).splitlines()
    return dict(line.strip().split("|", 1) for line in lines if "|" in line)


def note_jobs(folder: Path, name: str) -> None:
    """Record in the folder the name under which its jobs will be submitted."""
    write_json(folder / _NOTE, {"name": name, "folder": str(folder.resolve())})


def _noted_name(folder: Path) -> str | None:
    """Return the name of the folder's jobs, or None. A copy of a folder does not own the original's jobs."""
    if not (folder / _NOTE).exists() or not shutil.which("squeue"):
        return None
    note = read_json(folder / _NOTE)
    return note["name"] if note["folder"] == str(folder.resolve()) else None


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
        while name and (states := job_states(name)):
            if "PENDING" in states.values():
                ask_slurm("scancel", *_job_filter(name), "--state=PENDING")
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
