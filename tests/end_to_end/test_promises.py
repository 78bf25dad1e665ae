"""Same seed, same bits; whole files; and the same command resumes."""

import random
import shutil

import pytest
from support.helpers import assert_same_bits, enkf, run_in_process, small_twin, snapshot
from support.running import start, wait_until

from benchmarks import interruptions
from enkf_tasks import open_run

pytestmark = pytest.mark.slow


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


@pytest.mark.parametrize("name", interruptions.EXPERIMENTS)
def test_a_run_that_is_killed_at_random_ends_with_the_same_bytes(tmp_path, name):
    changes = interruptions.EXPERIMENTS[name]
    config = interruptions.write_experiment(tmp_path, 7 if name.startswith("batched") else 2, changes)
    undisturbed = run_in_process(config, "output=undisturbed", report=True).path
    kills, chance = [], random.Random(name)
    # On a quick machine a run may end before its kills are spent.
    for _ in range(5):
        if left := 3 - len(kills):
            shutil.rmtree(tmp_path / "results", ignore_errors=True)
            kills += interruptions.kill_until_finished(config, undisturbed, chance, most=left)
    assert len(kills) == 3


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
