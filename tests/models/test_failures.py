"""Members that crash, hang or give NaN."""

import gc
import os

import numpy as np
import psutil
import pytest
from helpers import assert_same_bits, run_in_process, write_config, write_members, write_table

from enkf_tasks import EnkfError
from enkf_tasks.storage.folder import RunFolder

# Each member carries its number in the first cell of `who`, which no observation reaches. A file such as
# `bad/3 1` says that member 3 fails in the step from time 1, and holds how often.
MODEL = """
import ctypes, os, pathlib, subprocess, time
import numpy as np
def step(state, start, end):
    u = 0.9 * state["u"] + np.sin(np.roll(state["u"], 1, axis=1))
    for row, member in enumerate(np.rint(state["who"][:, -1])):
        bad = pathlib.Path(f"bad/{member:g} {start:g}")
        if bad.exists() and (left := int(bad.read_text())):
            bad.write_text(str(left - 1))
            print("last words of", int(member))
            %s
    return {"u": u}
"""
FAULTS = {
    "raise ValueError('too hot')": r"raised ValueError: too hot\n  at .*model.py, line 11",
    "raise SystemExit(4)": "raised SystemExit: 4",
    "os._exit(0)": "ended with exit code 0",
    "ctypes.string_at(0)": r"Segmentation fault.*model.py\", line 11 in step",
    "u[row, 2] = np.inf": "NaN or overflowed in 1 cells of 'u'",
}
NAN = "u[row] = np.nan"


def experiment(folder, fault=NAN, **changes):
    (folder / "bad").mkdir(parents=True)
    u, who = np.random.default_rng(1).normal(size=(5, 6)), np.arange(1.0, 6)[:, None] * np.ones(6)
    table = write_table(folder / "o.csv", time=[1, 2, 3], x=[0, 1, 0], value=[1, 2, 0])
    config = {
        "cycles": {"start": 0, "end": 3, "every": 1},
        "model": {"step": 0.5},
        "state": ["u", "who"],
        "ensemble": write_members(folder, {"u": ("x", u), "who": ("x", who)}, {"x": np.arange(6.0)}),
        "noise": {"u": {"std": 0.2, "length": 1, "time": 1}},
        "observations": {"a": {"files": table, "variable": "u", "error": 0.5}},
        "analysis": {"localisation": {"radius": 3, "spacing": "grid"}, "inflation": "none"},
        "jobs": {"members": "all"},
    }
    return write_config(folder, MODEL % fault, **config | changes)


def spoil(config, member, time, times=99):
    (config.parent / f"bad/{member} {time}").write_text(str(times))


def mend(config):
    for path in config.parent.glob("bad/*"):
        path.unlink()


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return run_in_process(experiment(tmp_path_factory.mktemp("undisturbed")))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_member_is_found_in_its_batch_and_tried_again_before_the_run_stops(tmp_path, fault, undisturbed):
    config = experiment(tmp_path, fault)
    spoil(config, 3, 1.5, times=5)
    with pytest.raises(EnkfError, match=r"member 3 from 1.5 to 2 \(cycle 2\) in each of 2 tries") as told:
        run_in_process(config)
    told.match(f"(?s){FAULTS[fault]}")
    told.match(r"(?s)model_000002_forecast_0003.log, ends:.*last words of 3")
    # Two failures are left: one for the batch, and one for the member's first try.
    assert_same_bits(run_in_process(config), undisturbed)
    assert (tmp_path / "bad/3 1.5").read_text() == "0"


@pytest.mark.slow
def test_a_hung_function_is_ended_with_its_children_and_says_where_it_hung(tmp_path, undisturbed):
    fault = "child = subprocess.Popen(['sleep', '99']); open('pid', 'w').write(str(child.pid)); child.wait()"
    config = experiment(tmp_path, fault, model={"step": 0.5, "timeout": 2, "retries": 0}, jobs={"members": 1})
    spoil(config, 2, 0, times=2)
    with pytest.raises(EnkfError, match=r"(?s)member 2 .*time limit of 2 s.*model.py\", line 11 in step"):
        run_in_process(config)
    child = int((tmp_path / "pid").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE
    assert_same_bits(run_in_process(config, "model.retries=1"), undisturbed)


def test_a_model_is_loaded_once_by_a_job_and_its_files_are_flushed(tmp_path):
    config = experiment(tmp_path)
    (tmp_path / "model.py").write_text(
        "import os\nlog = open('calls', 'a')\ndef step(state, start, end):\n"
        "    print(os.getpid(), file=log)\n    return state\n"
    )
    run_in_process(config)
    gc.collect()
    calls = (tmp_path / "calls").read_text().split()
    assert len(calls) == 6 and len(set(calls)) == 1 and int(calls[0]) != os.getpid()
    assert not psutil.pid_exists(int(calls[0]))


def test_a_full_disk_costs_no_member(tmp_path):
    config = experiment(tmp_path, "raise OSError(28, os.strerror(28))", failures=1)
    spoil(config, 3, 0)
    with pytest.raises(EnkfError, match="No space left"):
        run_in_process(config)
    assert not RunFolder(tmp_path / "results").cycle(1).forecast.failed()


def test_the_truth_is_never_given_up(tmp_path):
    config = experiment(tmp_path, failures=1, twin={"initial": "ens/mem4.nc"})
    spoil(config, 4, 0)
    with pytest.raises(EnkfError, match=r"failed for the truth from 0 to 0.5 \(cycle 1\) in each of 2"):
        run_in_process(config)


def test_more_failures_than_leave_a_spread_are_not_allowed(tmp_path):
    with pytest.raises(EnkfError, match="losing 4 of 5 members"):
        run_in_process(experiment(tmp_path, failures=4))
