"""The Slurm jobs of a results folder, which outlive the driver and may hold no lock that it can see.

All jobs of one Snakemake have one name, which is noted in the folder before the first is submitted.
"""

import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from enkf_tasks.errors import EnkfError
from enkf_tasks.store.atomic import read_json, write_json

_NOTE = ".queued.json"


def ask_slurm(*command: str) -> str:
    # Such variables are a user's own filters and formats, which would hide jobs from us.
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


def _chosen(name: str) -> tuple[str, str]:
    return f"--user={os.getuid()}", f"--name={name}"


def job_states(name: str, ended_too: bool = False) -> dict[str, str]:
    """By job number. Slurm forgets a job some minutes after it has ended."""
    options = ["--all", "--noheader", "--format=%i|%T", *["--states=all"] * ended_too]
    lines = ask_slurm("squeue", *_chosen(name), *options).splitlines()
    return dict(line.strip().split("|", 1) for line in lines if "|" in line)


def note_jobs(folder: Path, name: str) -> None:
    write_json(folder / _NOTE, {"name": name, "folder": str(folder.resolve())})


def _noted(folder: Path) -> str | None:
    """A copy of a folder has no say over the jobs of the original."""
    if not (folder / _NOTE).exists() or not shutil.which("squeue"):
        return None
    note = read_json(folder / _NOTE)
    return note["name"] if note["folder"] == str(folder.resolve()) else None


def cancel_jobs(folder: Path) -> None:
    """If Slurm does not answer, the next run sees to them."""
    if name := _noted(folder):
        with suppress(EnkfError):
            ask_slurm("scancel", *_chosen(name))


def forget_ended_jobs(folder: Path) -> None:
    with suppress(EnkfError):
        if (name := _noted(folder)) and not job_states(name):
            (folder / _NOTE).unlink()


def outlast_jobs(folder: Path) -> None:
    """Cancel the jobs that have not begun, and let the others finish: they may have run for hours."""
    name, pause = _noted(folder), 0.0
    try:
        while name and (states := job_states(name)):
            if "PENDING" in states.values():
                ask_slurm("scancel", *_chosen(name), "--state=PENDING")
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
