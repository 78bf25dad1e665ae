"""Nothing that a command starts outlives it, and its log stays within a limit."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from enkf_tasks.models import process
from enkf_tasks.parallel import descendants

# One child stays in the background. Two are orphans in sessions of their own, and the last ignores SIGTERM.
CHILDREN = """
sleep 60 & echo $! >> pids
(setsid env -i sleep 60 & echo $! >> pids)
(trap '' TERM; setsid sleep 60 >/dev/null 2>&1 & echo $! >> pids)
"""


def run(folder, code, timeout=None):
    return process.run(code, process.environment(1), folder, folder / "log", timeout)


def survivors(folder):
    """Return those of the three children that still exist, and kill them."""
    pids = list(map(int, (folder / "pids").read_text().split()))
    assert len(pids) == 3
    left = list(filter(psutil.pid_exists, pids))
    for pid in left:
        os.kill(pid, signal.SIGKILL)
    return left


@pytest.mark.parametrize(
    ("ending", "timeout", "failure"),
    [
        ("true", None, None),
        ("exit 3", None, "it ended with exit code 3"),
        ("kill -KILL $$", None, "it was ended by a signal (Killed)"),
        ("sleep 60", 0.5, "it was stopped at its time limit of 0.5 s (model.timeout)"),
    ],
)
def test_a_command_leaves_nothing_however_it_ends(tmp_path, monkeypatch, ending, timeout, failure):
    monkeypatch.setattr(descendants, "_GRACE_SECONDS", 0.1)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander:
        assert run(tmp_path, CHILDREN + ending, timeout) == failure
        assert not survivors(tmp_path) and bystander.poll() is None


@pytest.mark.slow
def test_a_job_that_is_terminated_ends_its_command_first(tmp_path):
    code = (
        "import sys, pathlib; from enkf_tasks.models.process import environment, run;"
        " run(sys.argv[1], environment(1), pathlib.Path(), pathlib.Path('log'), None)"
    )
    job = subprocess.run([sys.executable, "-c", code, f"{CHILDREN}kill $PPID; sleep 60"], cwd=tmp_path)
    assert not survivors(tmp_path) and job.returncode == -signal.SIGTERM


def test_a_script_sees_the_end_of_an_orphan_that_it_waits_for(tmp_path):
    code = "pid=$(sleep 0.1 >/dev/null & echo $!); while kill -0 $pid; do sleep 0.02; done"
    assert run(tmp_path, code, timeout=20) is None


def test_a_command_that_prints_elsewhere_is_still_followed(tmp_path):
    began = time.monotonic()
    assert run(tmp_path, "echo one; exec >other 2>&1; sleep 0.2; exit 4") == "it ended with exit code 4"
    assert (tmp_path / "log").read_text() == "one\n" and time.monotonic() - began > 0.2


def test_a_long_log_keeps_its_start_and_its_end_and_is_short_while_the_model_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "LARGEST_LOG", 200_000)
    (tmp_path / "log").write_text("heading\n")
    assert run(tmp_path, "seq 500000; wc -c < log > size; echo last >&2") is None
    printed = "heading\n" + "".join(f"{number}\n" for number in range(1, 500_001)) + "last\n"
    start, end = (tmp_path / "log").read_text().split(process._CUT.decode())
    assert start == printed[:50_000] and printed.endswith(end) and 50_000 <= len(end) <= 150_000
    # The cut follows the write that passes the limit, and a pipe holds 64 kB.
    assert int((tmp_path / "size").read_text()) <= 200_000 + 2**16


def test_what_a_function_prints_has_the_same_limit(monkeypatch, capfd):
    monkeypatch.setattr(process, "LARGEST_LOG", 200_000)
    worker = process.Worker(lambda: print("first", "x" * 10**6, "last"))
    worker.ask()
    worker.end()
    printed = capfd.readouterr().out
    assert printed.startswith("first x") and printed.endswith("x last\n") and len(printed) <= 200_000
