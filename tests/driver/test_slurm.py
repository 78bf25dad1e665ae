"""Runs on a real Slurm."""

import itertools
import os
import shutil
import signal
import subprocess
from collections import Counter

import pytest
from support.external import experiment
from support.helpers import assert_same_bits, enkf, run_in_process, small_twin
from support.running import start, wait_until

from enkf_tasks import open_run

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("slurm")]

SLURM = ("--profile", "slurm")
# Notes each call, and waits to be let through.
GATED = (
    "echo {member} >> {here}/calls; while [ ! -e {here}/go ]; do sleep 0.1; done; cp {input} {output};"
    " echo done >> {here}/calls"
)


def jobs(results, *states):
    """All that were submitted for this folder, in order."""
    fields = {"id": "i", "state": "T", "rule": "k", "partition": "P", "account": "a", "time": "l"}
    fields |= {"memory": "m", "cores": "C", "nice": "y", "folder": "Z"}
    command = [
        "squeue",
        "-h",
        "-t",
        ",".join(states) or "all",
        "-S",
        "i",
        "-o",
        "%" + "|%".join(fields.values()),
    ]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    found = [dict(zip(fields, line.split("|"), strict=True)) for line in lines]
    return [
        job | {"rule": job["rule"].removeprefix("rule_").partition("_wildcards")[0]}
        for job in found
        if job["folder"] == str(results.resolve())
    ]


def gated(folder, **slurm):
    cycles = {"start": 0, "end": 1, "every": 1}
    here = {"weights": {"local": True}, "update": {"local": True}}
    # Slurm signals a job's processes one by one, so a job that is being cancelled might try its model again.
    return experiment(folder, {"command": GATED, "retries": 0}, cycles=cycles, jobs={"slurm": here | slurm})


def calls(folder):
    return (folder / "calls").read_text().split() if (folder / "calls").exists() else []


def test_a_run_on_slurm_gives_the_same_bits_and_asks_for_what_the_config_says(tmp_path):
    slurm = {
        "account": 1234,
        "memory": "3 GB",
        "forecast": {"time": "1-12:00:00", "options": "--nice=7"},
        "reanalysis": {"options": "-p short -t 3 --mem-per-cpu=600 --acco=5678"},
        "update": {"partition": "short", "cores": 5, "memory": "1500 MB"},
        "extended_forecast": {"time": "2:00:00"},
    }
    config = small_twin(
        tmp_path,
        cycles={"start": 0, "end": 2, "every": 1},
        extended_forecast=2,
        jobs={"members": 3, "slurm": slurm},
    )
    results = tmp_path / "é {x} $HOME; 'q\""
    enkf("run", config, *SLURM, "--cores", 1, "--set", f"output={results.name}")
    assert_same_bits(open_run(results), run_in_process(config, "jobs=null"))

    submitted = jobs(results)
    expected = {"initial": 2, "initial_truth": 1, "truth": 2, "forecast": 4, "weights": 2, "update": 2}
    assert Counter(job["rule"] for job in submitted) == expected | {"reanalysis": 3, "extended_forecast": 4}
    assert {job["state"] for job in submitted} == {"COMPLETED"}
    assert all(job["account"] == ("5678" if job["rule"] == "reanalysis" else "1234") for job in submitted)
    asked = {
        job["rule"]: [job[key] for key in ("partition", "time", "memory", "cores", "nice")]
        for job in submitted
    }
    assert asked["forecast"] == asked["truth"] == ["main", "1-12:00:00", "3G", "1", "7"]
    assert asked["extended_forecast"][:4] == ["main", "2:00:00", "3G", "1"]
    assert asked["update"] == ["short", "10:00", "1500M", "5", "0"]
    assert asked["reanalysis"] == ["short", "3:00", "600M", "1", "0"]
    assert asked["weights"] == ["main", "1:00:00", "3G", "1", "0"]
    assert not list(results.glob(".snakemake/*/*")) and not (results / ".queued.json").exists()


def test_a_cancelled_job_is_named_and_control_c_cancels_all_and_the_same_command_goes_on(tmp_path):
    config, results = gated(tmp_path), tmp_path / "results"
    run = start(config, *SLURM)
    wait_until(lambda: len(calls(tmp_path)) == 2, run)
    os.killpg(run.pid, signal.SIGINT)
    assert "Interrupted" in run.communicate()[0]
    assert not jobs(results, "RUNNING", "PENDING")

    run = start(config, *SLURM)
    wait_until(lambda: len(calls(tmp_path)) == 4, run)
    cancelled = jobs(results, "RUNNING")[0]["id"]
    subprocess.run(["scancel", cancelled], check=True)
    wait_until(lambda: cancelled in [job["id"] for job in jobs(results, "CANCELLED")], run)
    (tmp_path / "go").touch()
    printed = run.communicate()[0]
    assert run.returncode == 1 and "Traceback" not in printed
    assert f"Slurm job {cancelled} was cancelled" in printed and "forecast, cycle 1, members" in printed

    enkf("run", config, *SLURM)
    assert calls(tmp_path).count("done") == 2
    assert_same_bits(open_run(results), run_in_process(config, "output=here"))


def test_after_a_killed_driver_the_queued_job_is_cancelled_and_the_running_one_awaited(tmp_path):
    # Jobs of one run have one name, so this lets one run at a time.
    config, results = gated(tmp_path, options="--dependency=singleton"), tmp_path / "results"
    first = start(config, *SLURM)
    wait_until(lambda: calls(tmp_path) and jobs(results, "PENDING"), first)
    first.kill()
    first.communicate()
    (running,), (queued,) = jobs(results, "RUNNING"), jobs(results, "PENDING")

    # A copy runs by itself, and leaves these jobs alone.
    shutil.copytree(results, tmp_path / "copy")
    enkf("run", config, "--set", "output=copy", "--", "--dry-run")
    assert jobs(results, "PENDING") == [queued]

    # As on a file system whose locks do not reach other nodes.
    (results / ".jobs.lock").unlink()
    second = start(config, *SLURM)
    assert "Waiting for the Slurm jobs" in second.stdout.readline()
    assert [job["id"] for job in jobs(results, "CANCELLED")] == [queued["id"]]
    assert jobs(results, "RUNNING", "PENDING") == [running]
    (tmp_path / "go").touch()
    printed = second.communicate()[0]
    assert second.returncode == 0, printed
    assert calls(tmp_path) in (["1", "done", "2", "done"], ["2", "done", "1", "done"])
    assert_same_bits(open_run(results), run_in_process(config, "output=here"))


def test_a_silent_controller_a_lost_node_and_a_forgotten_job_do_not_stop_an_mpi_model(tmp_path, monkeypatch):
    """The first try ends its job. This squeue fails twice, blames the node, and forgets what completed.

    This sbatch at first submits its job, and yet says that it has timed out.
    """
    squeue = tmp_path / "bin" / "squeue"
    squeue.parent.mkdir()
    timed_out = "{ echo Socket timed out on send/recv operation >&2; exit 1; }"
    squeue.with_name("sbatch").write_text(
        f'#!/bin/sh\nnumber=$({shutil.which("sbatch")} "$@")\n'
        f"mkdir {tmp_path}/late && {timed_out}\necho $number\n"
    )
    squeue.with_name("sbatch").chmod(0o755)
    squeue.write_text(
        f"#!/bin/sh\necho >> {tmp_path}/asked\ncase $(wc -l < {tmp_path}/asked) in 1|3) {timed_out}; esac\n"
        f"{shutil.which('squeue')} \"$@\" | sed 's/CANCELLED/NODE_FAIL/; /COMPLETED/d'\n"
    )
    squeue.chmod(0o755)
    command = (
        "if mkdir {here}/tried; then scancel $SLURM_JOB_ID; sleep 60; fi;"
        " srun -n {tasks} echo {member} >> {here}/calls; cp {input} {output}"
    )
    model = {"command": command, "resources": {"tasks": 3, "threads": 2, "memory": "700 MB"}}
    config = experiment(tmp_path, model, jobs={"members": "all", "cycles": 2})
    with monkeypatch.context() as patch:
        patch.setenv("PATH", f"{squeue.parent}:{os.environ['PATH']}")
        enkf("run", config, *SLURM)
    found = [(job["state"], job["cores"], job["memory"]) for job in jobs(tmp_path / "results")[1:]]
    assert found == [("CANCELLED", "6", "700M"), ("COMPLETED", "6", "700M")]
    assert Counter(calls(tmp_path)) == {"1": 6, "2": 6}


def test_a_held_job_is_reported_with_its_reason_and_the_run_goes_on_once_it_is_released(tmp_path):
    slurm = {"options": "--hold", "cycles": {"local": True}}
    config = experiment(
        tmp_path, {"command": "cp {input} {output}"}, jobs={"members": "all", "cycles": 2, "slurm": slurm}
    )
    run = start(config, *SLURM)
    number = wait_until(lambda: jobs(tmp_path / "results", "PENDING"), run)[0]["id"]
    # A line of progress comes every few seconds, so this cannot wait for ever.
    lines = itertools.islice(run.stdout, 12)
    told = any(f"Slurm job {number} is held (JobHeldUser)" in line for line in lines)
    subprocess.run(["scontrol", "release", number], check=True)
    printed = run.communicate()[0]
    assert told and run.returncode == 0 and "is held" not in printed, printed


def test_a_failing_model_and_a_refused_job_are_reported_in_words(tmp_path):
    config = experiment(
        tmp_path, {"command": "echo no licence for {input} {output}; exit 3"}, jobs={"members": "all"}
    )
    printed = enkf("run", config, *SLURM, "--set", "jobs.slurm.options=--constraint=absent", fails=True)
    assert "Invalid feature specification" in printed and "In the job: initial" in printed
    printed = enkf("run", config, *SLURM, fails=True)
    assert "exit code 3" in printed and "no licence" in printed


def test_a_users_own_profile_named_slurm_is_used_as_it_is(tmp_path, monkeypatch):
    profile = tmp_path / "settings/snakemake/slurm"
    profile.mkdir(parents=True)
    (profile / "config.yaml").write_text(
        "executor: slurm\njobs: 5\nslurm-status-command: squeue\nslurm-init-seconds-before-status-checks:"
        " 4\nseconds-between-status-checks: 1\ndefault-resources: {runtime: 7, mem_mb: 900, slurm_partition:"
        " short}\n"
    )
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "settings"))
    config = experiment(tmp_path, {"command": "cp {input} {output}"}, jobs={"members": "all", "cycles": 2})
    enkf("run", config, *SLURM, "--cores", 2)
    found = [
        [job[key] for key in ("rule", "partition", "time", "memory", "cores")]
        for job in jobs(tmp_path / "results")
    ]
    assert found == [[rule, "short", "7:00", "900M", "1"] for rule in ("initial", "cycles")]
    assert_same_bits(open_run(tmp_path / "results"), run_in_process(config, "output=here"))
