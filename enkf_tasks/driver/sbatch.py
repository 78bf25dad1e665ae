"""Submitting one job to Slurm: waiting out the failures that pass, and seeing that the job runs only once.

When sbatch times out, the controller may have taken the job, or may yet take it. So each attempt has a mark
of its own, which ends the job's comment, and the queue is searched for it before the next attempt. For a job
that arrives later still, there is a *claim*: a symbolic link, which only one party can create. The job makes
it when it starts, as a link to its log, and we make it when we give an attempt up. A job that finds its
attempt given up ends at once.
"""

import re
import secrets
import shlex
import subprocess
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

from enkf_tasks.errors import EnkfError
from enkf_tasks.store.slurm_jobs import has_any_job, is_passing, pauses, queued_jobs, until_answered

# If the controller answers, and the user has no job whose end could make room, a refusal may last this long.
_MOST_FUTILE_SECONDS = 3600
_GIVEN_UP = "given-up"


def _job_number(printed: str) -> str | None:
    """Return the number in the output of `sbatch --parsable`, to which a site may add lines of its own."""
    found = re.findall(r"^(?:Submitted batch job )?(\d+)(?:;\S+| on cluster \S+)?\s*$", printed, re.MULTILINE)
    return found[0] if len(found) == 1 else None


def _call_sbatch(options: Sequence[str], script: str, claim: Path) -> subprocess.CompletedProcess[str]:
    link = shlex.quote(str(claim))
    start = (
        f'#!/bin/sh\nln -sn "$SLURM_JOB_ID.log" {link} 2>/dev/null\n'
        f'if [ "$(readlink {link})" = {_GIVEN_UP} ]; then exit 0; fi\n'
    )
    return subprocess.run(
        ["sbatch", *options, "/dev/stdin"], input=start + script, capture_output=True, errors="replace"
    )


def _give_up(claim: Path) -> str | None:
    """Keep an attempt's job from ever running. If it is too late for that, return the job's number."""
    # A link to nothing would make some programs fail to copy the results folder.
    claim.with_name(_GIVEN_UP).touch()
    try:
        claim.symlink_to(_GIVEN_UP)
    except FileExistsError:
        if (target := str(claim.readlink())) != _GIVEN_UP:
            return target.removesuffix(".log")
    return None


def submit(
    options: Sequence[str],
    script: str,
    *,
    name: str,
    comment: str,
    logs: Path,
    say: Callable[[str], object],
    stop: threading.Event,
) -> str:
    """Submit a shell script as a job with this name, and return the job's number.

    It prints to NUMBER.log in `logs`. `say` is told why the job has to wait, and `stop` ends the wait.
    """
    waits, futile_seconds = pauses(), 0.0
    while True:
        mark = secrets.token_hex(6)
        own = [f"--job-name={name}", f"--comment={comment}_{mark}", f"--output={logs / '%j.log'}"]
        done = _call_sbatch([*options, *own], script, logs / mark)
        if not done.returncode and (number := _job_number(done.stdout)):
            return number
        said = " ".join((done.stderr + done.stdout).split()).rstrip(".") or "nothing"
        passing = bool(done.returncode) and is_passing(said)
        if passing:
            say(f"Slurm cannot take a job at present, so the run waits and tries again. It says: {said}.")
            stop.wait(pause := next(waits))
            futile_seconds = 0 if until_answered(has_any_job, say, stop) else futile_seconds + pause
        if passing or not done.returncode:
            for number, job in until_answered(lambda: queued_jobs(name, ended_too=True), say, stop).items():
                if job.comment.endswith(mark):
                    return number
        if number := _give_up(logs / mark):
            return number
        if not passing or stop.is_set():
            raise EnkfError(f"Slurm has not taken the job. It says: {said}.")
        if futile_seconds > _MOST_FUTILE_SECONDS:
            raise EnkfError(
                f"Slurm has refused the job for an hour, though you have none in the queue. It says: {said}."
            )
