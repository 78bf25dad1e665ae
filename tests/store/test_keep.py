"""`keep`: what stays, and that a run without the rest is the same run."""

import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.helpers import enkf, run_in_process, small_twin, snapshot, write_table

from enkf_tasks import EnkfError, open_run
from enkf_tasks.cli.check import overview
from enkf_tasks.config.load import load_config
from enkf_tasks.planning.experiment import plan_experiment
from enkf_tasks.stages import Job
from enkf_tasks.stages.forecast import forecast
from enkf_tasks.stages.report import report

STAGES = ("forecast", "free_run", "analysis", "reanalysis")
SMALL = {
    "cycles": {"start": 0, "end": 11, "every": 1},
    "jobs": {"members": "all", "cycles": 100},
    "analysis": {},
}
FOURTH = {"every": 4}


def twin(folder, **changes):
    return small_twin(folder, **SMALL | changes)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return run_in_process(twin(tmp_path_factory.mktemp("whole")))


@pytest.fixture(autouse=True)
def short_groups(monkeypatch):
    monkeypatch.setattr("enkf_tasks.stages._MOST_WAITING", 2)


def run(config, *assignments, **flags):
    """With the last step of the report's job, but none of its figures."""
    found = run_in_process(config, *assignments, **flags)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("enkf_tasks.stages.report.make_report", lambda *_: None)
        report(Job(found._folder))
    return open_run(found.path)


def stored(folder, stage):
    return sorted({int(path.parts[-3]) for path in folder.glob(f"cycles/*/{stage}/member_*")})


def assert_part_of(whole, part):
    xr.testing.assert_identical(part.diagnostics, whole.diagnostics)
    pd.testing.assert_frame_equal(part.observations, whole.observations, check_exact=True)
    for name in (*STAGES, "truth"):
        if (members := getattr(part, name)) is not None:
            xr.testing.assert_equal(members, getattr(whole, name).sel(time=members["time"]))
    for moments in whole.path.glob("cycles/*/*/moments.nc"):
        assert (part.path / moments.relative_to(whole.path)).read_bytes() == moments.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keep", "kept", "analyses"), [("last", [11], [10, 11]), (FOURTH, [4, 8, 11], [3, 4, 7, 8, 10, 11])]
)
def test_what_stays_is_what_a_whole_run_has(tmp_path, whole, keep, kept, analyses):
    part = run(twin(tmp_path, keep=keep))
    for stage in STAGES:
        times = analyses if stage == "analysis" else kept
        assert getattr(part, stage)["time"].values.tolist() == times
        assert [cycle for cycle in stored(part.path, stage) if cycle] == times
    assert sorted(int(path.parent.name) for path in part.path.glob("cycles/*/weights.npy")) == analyses
    assert part.dropped.tolist() == sorted(set(range(1, 12)) - set(kept))
    assert "estimates.nc" in part.analysis.attrs["dropped"] and "dropped" in repr(part)
    assert not whole.analysis.attrs and not len(whole.dropped)
    xr.testing.assert_equal(part.smoothed_initial, whole.smoothed_initial)
    assert_part_of(whole, part)


def test_members_go_as_the_run_goes(tmp_path, monkeypatch):
    counts = []

    def counting(job, *arguments):
        counts.append(max(len(stored(tmp_path / "results", stage)) for stage in STAGES))
        forecast(job, *arguments)

    monkeypatch.setattr("enkf_tasks.stages.cycle.forecast", counting)
    # Where flushing is slow, groups grow.
    monkeypatch.setattr(os, "fsync", lambda _: None)
    run_in_process(twin(tmp_path, keep="last"), "cycles.end=20")
    # The start, the lag, and the one cycle that waits for the second of its group.
    assert len(counts) == 20 and max(counts) == 1 + 2 + 1


@pytest.mark.slow
def test_a_later_end_and_changes_of_keep_give_the_bits_of_one_long_run(tmp_path, whole):
    config = twin(tmp_path, keep="last")
    run(config, "cycles.end=1")
    run(config, "cycles.end=4", "keep=all")
    assert stored(tmp_path / "results", "forecast") == [1, 2, 3, 4]
    assert stored(run(config, "cycles.end=7").path, "forecast") == [7]
    part = run(config, "keep=all")
    assert stored(part.path, "forecast") == [7, 8, 9, 10, 11]
    assert_part_of(whole, part)


@pytest.mark.slow
def test_a_smoother_over_all_cycles_keeps_the_analyses_and_can_go_on(tmp_path):
    config = twin(tmp_path, keep="last", smoother={"lag": "all"})
    run(config, "cycles.end=3")
    part = run(config, "cycles.end=5")
    assert [stored(part.path, stage) for stage in STAGES] == [[5], [5], [0, 1, 2, 3, 4, 5], [0, 5]]
    assert_part_of(run(config, "cycles.end=5", "keep=all", "output=whole"), part)


@pytest.fixture(scope="module")
def thinned(tmp_path_factory):
    return run(twin(tmp_path_factory.mktemp("thinned"), keep=FOURTH)).path.parent


@pytest.mark.slow
@pytest.mark.parametrize(
    ("assignments", "redo_from", "nearest"),
    [([], "7", 5), ([], "4", 1), ([], "11", 9), (["smoother.lag=3"], None, 1), (["cycles.end=6"], "7", 5)],
)
def test_redoing_what_was_dropped_names_a_cycle_that_can_be(
    tmp_path, thinned, whole, assignments, redo_from, nearest
):
    config = shutil.copytree(thinned, tmp_path / "copy") / "config.yaml"
    before = snapshot(config.parent / "results" / "cycles")
    with pytest.raises(EnkfError, match=rf"nearest cycle that can be redone is {nearest}: .* {nearest},"):
        run(config, *assignments, redo_from=redo_from)
    assert snapshot(config.parent / "results" / "cycles") == before
    again = run(config, *assignments, redo_from=str(nearest))
    if not assignments:
        assert_part_of(whole, again)


@pytest.mark.slow
def test_a_change_under_keep_is_refused_with_a_cycle_that_can_be_redone(tmp_path):
    def observe(last):
        values = {"time": [1, 2, 3, 4], "value": [1, 1, 1, last], "x": 1, "y": 1}
        return {"a": {"files": write_table(tmp_path / "a.csv", **values), "variable": "u", "error": 1}}

    changes = {
        "twin": None,
        "smoother": None,
        "keep": {"every": 2},
        "cycles": {"start": 0, "end": 5, "every": 1},
    }
    run(config := twin(tmp_path, observations=observe(1), **changes))
    observe(2)
    with pytest.raises(EnkfError, match=r"(?s)affects cycle 4 .*--redo-from 3 \(the nearest"):
        run(config)
    assert_part_of(run(config, "keep=all", "output=whole"), run(config, redo_from="3"))


def test_members_that_go_while_a_run_is_open_are_said_to_be_dropped(tmp_path):
    config = twin(tmp_path, smoother=None)
    forecast = run(config, "cycles.end=3").forecast
    run(config, "cycles.end=3", "keep=last")
    with pytest.raises(EnkfError, match=r"000002/forecast/member_.* was dropped.*--redo-from 1"):
        forecast.isel(time=1).compute()


@pytest.mark.slow
def test_the_restart_files_of_a_command_go_too(tmp_path):
    model = {"command": "cp {input} {output}"}
    config = twin(tmp_path, keep="last", ensemble={"size": 2, "first_guess": "start.nc"})
    text = config.read_text()
    config.write_text(re.sub(r"(?ms)^model:.*?(?=^\w)", f"model: {model}\n", text))
    run(config, "cycles.end=2")
    part = run(config, "cycles.end=3")
    assert {path.parts[-3] for path in part.path.glob("cycles/*/*/restart_*")} == {"000000", "000003"}
    assert_part_of(run(config, "cycles.end=3", "keep=all", "output=whole"), part)


@pytest.mark.parametrize("keep", [10, "none", {"every": 0}, True])
def test_other_forms_are_refused(tmp_path, keep):
    with pytest.raises(EnkfError, match="keep"):
        load_config(twin(tmp_path, keep=keep))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"keep": "last"},
        {"keep": FOURTH},
        {"keep": "last", "smoother": {"lag": "all"}},
        {"analysis": {"localisation": {"radius": 60, "spacing": "grid"}}, "smoother": {"lag": 1}},
    ],
)
def test_the_estimate_of_disk_is_near_what_a_run_takes(tmp_path, changes):
    config = twin(
        tmp_path, **changes, ensemble={"size": 20, "first_guess": "start.nc"}, noise={"u": {"std": 1}}
    )
    xr.Dataset({"u": (("y", "x"), np.zeros((30, 40)))}).to_netcdf(tmp_path / "start.nc")
    (line,) = (
        line for line in overview(plan_experiment(load_config(config), True)) if line.startswith("Disk")
    )
    taken = sum(path.stat().st_size for path in run(config).path.rglob("*") if path.is_file())
    # estimates.nc is not made here: a mean and a spread of four stages, and the truth.
    taken += 11 * 9 * 1200 * 8
    assert float(re.search(r"about ([\d.]+) MB", line)[1]) * 1e6 == pytest.approx(taken, rel=0.15)


def test_the_estimate_of_the_peak_adds_three_cycles_of_members(tmp_path):
    def megabytes(*assignments):
        (line,) = (
            x
            for x in overview(plan_experiment(load_config(config, assignments), True))
            if x.startswith("Disk")
        )
        return list(map(float, re.findall(r"([\d.]+) MB", line)))

    config = twin(tmp_path, keep="last", noise=None, ensemble={"size": 50, "first_guess": "start.nc"})
    xr.Dataset({"u": (("y", "x"), np.zeros((50, 50)))}).to_netcdf(tmp_path / "start.nc")
    end, peak, everything = megabytes()
    # An ensemble is 1 MB, and a cycle has four.
    assert peak - end == pytest.approx(3 * 4, rel=0.03) and [everything] == megabytes("keep=all")
    end, peak, everything = megabytes("cycles.end=3")
    assert end < peak == everything


@pytest.mark.slow
def test_jobs_of_single_stages_drop_as_they_go(tmp_path):
    config = twin(tmp_path, keep="last", jobs={"members": "all"}, free_run=None, smoother={"lag": 1})
    # The model notes which analyses are on disk when it is called.
    with (tmp_path / "model.py").open("a") as model:
        model.write(
            "import glob\ninner = step\ndef step(state, start, end):\n"
            f"    found = glob.glob('{tmp_path}/results/cycles/*/analysis/member_*')\n"
            f"    print(len(found), file=open('{tmp_path}/counts', 'a'))\n"
            "    return inner(state, start, end)\n"
        )
    enkf("run", config, "--set", "cycles.end=6")
    assert max(map(int, (tmp_path / "counts").read_text().split())) <= 4
    assert stored(tmp_path / "results", "analysis") == [0, 6]
    whole = run_in_process(config, "cycles.end=6", "keep=all", "output=whole", report=True)
    assert_part_of(whole, open_run(tmp_path / "results"))
    xr.testing.assert_identical(
        *(xr.load_dataset(tmp_path / n / "estimates.nc") for n in ("results", "whole"))
    )
