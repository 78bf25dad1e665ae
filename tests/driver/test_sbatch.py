"""Submitting a job to a made-up Slurm, whose sbatch fails in the ways that the real one does."""

import itertools
import os
import subprocess
import threading

import pytest

from enkf_tasks import EnkfError
from enkf_tasks.driver import sbatch

FAILED = "sbatch: error: Batch job submission failed: "
TIMED_OUT = FAILED + "Socket timed out on send/recv operation"
POLICY = FAILED + "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"
TOO_MANY = f"sbatch: error: QOSMaxSubmitJobPerUserLimit\n{POLICY}"
# Call N keeps its script as jobN. It runs the shell code in beforeN, and fails with the words in errorN.
SBATCH = """
echo >> calls; N=$(wc -l < calls); cat > job$N
for word; do case $word in --comment=*) comment=${word#*=}; esac; done
if [ -e before$N ]; then . ./before$N; fi
if [ -e error$N ]; then cat error$N >&2; exit 1; fi
echo "You have 300 core hours left"; echo "$N;cluster"
"""


@pytest.fixture
def submit(tmp_path, monkeypatch):
    """A function that submits a job to an sbatch which first fails with the given errors."""
    for name, code in {"sbatch": SBATCH, "squeue": "touch queue; cat queue"}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{code}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(sbatch, "pauses", lambda: itertools.repeat(0.001))

    def submit(*errors):
        for call, error in enumerate(errors, 1):
            (tmp_path / f"error{call}").write_text(error)
        script, stop = "echo $SLURM_JOB_ID >> ran\n", threading.Event()
        return sbatch.submit(
            [], script, name="run", comment="forecast", logs=tmp_path, say=submit.said.append, stop=stop
        )

    submit.said = []
    return submit


def start_job(number):
    subprocess.run(["sh", f"job{number}"], env=os.environ | {"SLURM_JOB_ID": str(number)}, check=True)


@pytest.mark.parametrize(
    "error",
    [
        TIMED_OUT,
        TOO_MANY,
        POLICY,
        f"sbatch: error: AssocGrpSubmitJobsLimit\n{POLICY}",
        FAILED + "Unable to contact slurm controller (connect failure)",
        FAILED + "Resource temporarily unavailable",
        FAILED + "Required partition not available (inactive or drain)",
    ],
)
def test_a_passing_failure_is_told_and_waited_out(submit, error):
    assert submit(error, error) == "3"
    assert error.splitlines()[0] in submit.said[0]


@pytest.mark.parametrize(
    "error",
    [
        FAILED + "Invalid account or account/partition combination specified",
        f"sbatch: error: QOSMaxWallDurationPerJobLimit\n{POLICY}",
        "sbatch: error: Give your project with --wckey",
    ],
)
def test_a_lasting_error_is_raised_at_once_in_the_words_of_sbatch(submit, tmp_path, error):
    with pytest.raises(EnkfError) as raised:
        submit(error)
    assert " ".join(error.split()) in str(raised.value) and not (tmp_path / "job2").exists()


def test_a_limit_is_waited_out_for_as_long_as_a_job_of_the_users_may_make_room(submit, tmp_path, monkeypatch):
    monkeypatch.setattr(sbatch, "_MOST_FUTILE_SECONDS", 0)
    (tmp_path / "queue").write_text("77|RUNNING|None|another\n")
    (tmp_path / "before3").write_text("rm queue")
    with pytest.raises(EnkfError, match=r"none in the queue.*QOSMaxSubmitJobPerUserLimit"):
        submit(*[TOO_MANY] * 5)
    assert (tmp_path / "calls").read_text() == 3 * "\n"


@pytest.mark.parametrize(
    "taken", ['echo "1|PENDING|Priority|$comment" > queue', "SLURM_JOB_ID=1 sh job1"], ids=["queued", "ended"]
)
def test_a_job_that_was_taken_though_sbatch_timed_out_is_not_submitted_again(submit, tmp_path, taken):
    (tmp_path / "before1").write_text(taken)
    assert submit(TIMED_OUT) == "1" and not (tmp_path / "job2").exists()


def test_a_job_that_arrives_after_it_was_given_up_does_nothing_and_a_requeued_one_runs(submit, tmp_path):
    assert submit(TIMED_OUT) == "2"
    for number in (1, 2, 1, 2):
        start_job(number)
    assert (tmp_path / "ran").read_text().split() == ["2", "2"]
