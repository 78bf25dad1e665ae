"""Same seed, same bits; whole files; and the same command resumes."""

import os
import random
import shutil
import signal
import subprocess
import time

import netCDF4
import numpy as np
import psutil
import pytest
from helpers import ENKF, assert_same_bits, enkf, run_in_process, small_twin, snapshot

from enkf_tasks import open_run

pytestmark = pytest.mark.slow


def start(config, *arguments):
    return subprocess.Popen(
        [*ENKF, "run", config, *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def wait_until(condition, process):
    deadline = time.monotonic() + 300
    while not condition() and process.poll() is None:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_batching_and_cores_change_no_bit(tmp_path):
    config = small_twin(tmp_path)
    enkf("run", config, "--cores", 2)
    enkf("run", config, "--cores", 1, "--set", "output=pairs", "--set", "jobs={members: 2, cycles: 2}")
    enkf("run", config, "--set", "output=whole", "--set", "jobs={members: all, cycles: 9}")
    single = open_run(tmp_path / "results")
    assert len(list(tmp_path.glob("results/cycles/000001/forecast/member_*"))) == 5
    assert len(list(tmp_path.glob("whole/cycles/000001/forecast/member_*"))) == 1
    assert_same_bits(single, open_run(tmp_path / "pairs"))
    assert_same_bits(single, open_run(tmp_path / "whole"))
    other = run_in_process(config, "output=other", "seed=4")
    assert (other.analysis["u"] != single.analysis["u"]).all()


def kill_group(process):
    os.killpg(process.pid, signal.SIGKILL)


def kill_driver(process):
    process.kill()


def press_control_c(process):
    os.killpg(process.pid, signal.SIGINT)


def kill_one_job(process):
    def killed_one():
        try:
            for child in psutil.Process(process.pid).children(recursive=True):
                if "enkf_tasks.job" in child.cmdline():
                    child.kill()
                    return True
        except psutil.Error:
            return False

    wait_until(killed_one, process)


@pytest.mark.parametrize(("jobs", "lag"), [({"members": 2}, 2), ({"members": "all", "cycles": 2}, "all")])
def test_a_killed_run_resumes_to_identical_bits(tmp_path, jobs, lag):
    config = small_twin(tmp_path, jobs=jobs, smoother={"lag": lag})
    results, chance = tmp_path / "results", random.Random(0)
    moments = [
        ("run.json", kill_group),
        ("cycles/000001/forecast", kill_driver),
        ("cycles/000001/analysis", kill_group),
        ("cycles/000002/forecast", kill_one_job),
        ("cycles/000003/free_run", press_control_c),
        ("cycles/000003/weights.npz", kill_group),
        ("cycles/000002/reanalysis", kill_group),
        ("estimates.nc", kill_driver),
    ]
    interrupted = 0
    for path, kill in moments:
        process = start(config)
        wait_until((results / path).exists, process)
        time.sleep(chance.uniform(0, 0.02))
        if process.poll() is None:
            kill(process)
        printed = process.communicate()[0]
        assert "Traceback" not in printed and "Another run" not in printed, printed
        interrupted += process.returncode != 0
        # Whatever exists under its own name is whole. A job that outlived its driver may be replacing it.
        for file in results.glob("cycles/**/[!.]*.n[cp]*"):
            if file.suffix == ".nc":
                netCDF4.Dataset("in memory", memory=file.read_bytes()).close()
            else:
                np.load(file)
    assert interrupted >= 6
    enkf("run", config)
    assert_same_bits(open_run(results), run_in_process(config, "output=undisturbed"))
    assert not list(results.rglob("*.partial"))


def test_a_second_live_run_is_refused_and_the_first_ends_well(tmp_path):
    config = small_twin(tmp_path, jobs={"members": "all", "cycles": 9})
    with (tmp_path / "model.py").open("a") as model:
        model.write(
            "import os, time\nquick = step\ndef step(*given):\n    while not os.path.exists('go'):\n       "
            " time.sleep(0.05)\n    return quick(*given)\n"
        )
    first = start(config)
    try:
        wait_until((tmp_path / "results/logs").exists, first)
        assert f"process {first.pid}" in enkf("run", config, fails=True)
        assert open_run(tmp_path / "results").analysis.sizes["time"] == 0
    finally:
        (tmp_path / "go").touch()
        printed = first.communicate()[0]
    assert first.returncode == 0, printed


def test_a_moved_and_touched_folder_resumes_without_redoing_a_cycle(tmp_path):
    (tmp_path / "a").mkdir()
    config = small_twin(tmp_path / "a", jobs={"members": "all"}, smoother=None)
    inputs = snapshot(tmp_path / "a")
    enkf("run", config, "--set", "cycles.end=2")
    assert inputs.items() <= snapshot(tmp_path / "a").items()
    moved = shutil.copytree(tmp_path / "a", tmp_path / "b é {x} $HOME; 'q\"", copy_function=shutil.copyfile)
    shutil.rmtree(tmp_path / "a")
    before = snapshot(moved / "results/cycles")
    assert "2 already finished" in enkf("run", moved / "config.yaml", "--set", "jobs.members=3")
    assert before.items() <= snapshot(moved / "results/cycles").items()
    assert_same_bits(open_run(moved / "results"), run_in_process(moved / "config.yaml", "output=whole"))
