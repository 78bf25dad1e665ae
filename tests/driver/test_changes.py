"""Finished cycles are never recomputed or overwritten unasked."""

import json
import shutil
import sys

import numpy as np
import pytest
import xarray as xr
from support.external import experiment
from support.helpers import (
    IDENTITY,
    assert_same_bits,
    run_in_process,
    small_twin,
    snapshot,
    write_config,
    write_members,
    write_table,
)

import enkf_tasks
from enkf_tasks import EnkfError
from enkf_tasks.config.load import load_config
from enkf_tasks.driver.prepare import lock_and_prepare

COPY = "cp {input} {output}"


@pytest.fixture
def config(tmp_path):
    path = small_twin(tmp_path, jobs={"members": "all"})
    run_in_process(path)
    return path


def filter_files(config):
    return {
        path: mark
        for path, mark in snapshot(config.parent / "results/cycles").items()
        if "reanalysis" not in path.parts
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", ["cycles.end=5", "smoother.lag=1", "smoother={lag: all, decay: 0.5}", "smoother=null"]
)
def test_a_later_end_or_another_smoother_redoes_no_cycle_and_equals_a_fresh_run(config, change):
    before = filter_files(config)
    assert_same_bits(run_in_process(config, change), run_in_process(config, change, "output=fresh"))
    assert before.items() <= filter_files(config).items()


@pytest.mark.slow
def test_keys_that_change_no_result_are_no_change(config):
    before = filter_files(config)
    run_in_process(config, "memory=1 GB", "failures=1", "model.retries=3", "jobs={members: 2, cycles: 2}")
    assert filter_files(config) == before


def test_a_later_end_keeps_the_reanalyses_that_it_does_not_affect(config):
    before = snapshot(config.parent / "results/cycles/000001")
    run_in_process(config, "cycles.end=5")
    assert snapshot(config.parent / "results/cycles/000001") == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            "analysis.inflation=1.1",
            r"analysis.inflation.factor was not set, and is now 1.1, which affects cycle 1 \(1\)",
        ),
        ("seed=4", "seed was 3, and is now 4, which affects the whole run"),
        ("observations.a.error=0.4", "the observations have changed, which affects cycle 1"),
        ("state={u: {bounds: [-9, 9], transform: logit}}", "transform was not set.*affects cycle 1"),
        ("parameters={k: {mean: 1, std: 1}}", "list of variables in state, parameters and noise has changed"),
        ("ensemble.size=6", "the number of members has changed"),
        ("grid.periodic=[]", "the grid has changed"),
        ("cycles.end=2", "--redo-from 3 to delete the rest"),
    ],
)
def test_a_change_is_refused_with_the_first_cycle_that_it_affects(config, change, message):
    before = snapshot(config.parent / "results/cycles")
    with pytest.raises(EnkfError, match=message):
        run_in_process(config, change)
    assert snapshot(config.parent / "results/cycles") == before
    assert_same_bits(
        run_in_process(config, change, redo_from="start"), run_in_process(config, change, "output=fresh")
    )


def test_accepted_changes_apply_from_here_on(config):
    before = filter_files(config)
    changes = ["analysis.inflation={factor: 1.5, everywhere: true}", "analysis.localisation.spacing=grid"]
    run_in_process(config, *changes, accept_changes=True)
    inflation = run_in_process(config, *changes, "cycles.end=4").diagnostics["inflation"]
    assert before.items() <= filter_files(config).items()
    assert inflation[3] == 1.5 and (inflation[:3] < 1.5).all()
    with pytest.raises(EnkfError, match="number of members"):
        run_in_process(config, *changes, "cycles.end=4", "ensemble.size=6", accept_changes=True)


def test_a_changed_first_guess_is_found_by_its_content(config):
    guess = xr.load_dataset(config.parent / "start.nc")
    (guess + 1).to_netcdf(config.parent / "start.nc")
    with pytest.raises(EnkfError, match=r"content of ensemble.first_guess has changed"):
        run_in_process(config)


@pytest.mark.slow
def test_a_corrected_observation_is_redone_from_its_own_cycle(tmp_path):
    table = {"time": ["2020-01-02", "2020-01-03", "2020-01-04"], "value": [1, 1, 1]}
    config = write_config(
        tmp_path,
        IDENTITY,
        cycles={"start": "2020-01-01", "end": "2020-01-04", "every": "1 day"},
        state=["v"],
        ensemble=write_members(tmp_path, {"v": ((), [0.0, 1.0, 3.0])}),
        observations={"a": {"files": write_table(tmp_path / "a.csv", **table), "variable": "v", "error": 1}},
        smoother={"lag": 1},
    )
    run_in_process(config)
    first = snapshot(tmp_path / "results/cycles/000001/analysis")
    write_table(tmp_path / "a.csv", **table | {"value": [1, 2, 1]})
    for too_late in (None, "2020-01-04"):
        with pytest.raises(EnkfError, match=r"--redo-from 2020-01-03 "):
            run_in_process(config, redo_from=too_late)
    assert_same_bits(run_in_process(config, redo_from="2020-01-03"), run_in_process(config, "output=fresh"))
    assert snapshot(tmp_path / "results/cycles/000001/analysis") == first


def daily(folder):
    """Write an operational experiment, for which no day's data have come yet."""
    (folder / "obs").mkdir()
    (folder / "gauge.csv").write_text("time,value\n")
    (folder / "rain.csv").write_text("time,rain\n2020-01-01,1\n")
    source = {"variable": "v", "error": 1}
    return write_config(
        folder,
        "def step(state, start, end):\n    return {'v': 0.9 * state['v'] + state['rain']}\n",
        cycles={"start": "2020-01-01", "end": "2020-01-02", "every": "1 day"},
        state=["v"],
        ensemble=write_members(folder, {"v": ((), [0.0, 1.0, 3.0])}),
        forcing={"rain": {"file": "rain.csv", "noise": {"std": 0.3, "time": "2 days"}}},
        observations={"a": source | {"files": "obs/*.csv"}, "b": source | {"files": "gauge.csv"}},
        analysis={"scheme": "stochastic"},
        smoother={"lag": 2},
        jobs={"members": "all"},
    )


def deliver(folder, day, days=None):
    days = days or [day]
    write_table(folder / f"obs/{day}.csv", time=[f"2020-01-{d:02d}" for d in days], value=np.sqrt(days))
    for name in ("gauge.csv", "rain.csv"):
        with (folder / name).open("a") as file:
            file.write(f"2020-01-{day:02d},{day % 3}\n")
    return f"cycles.end=2020-01-{day:02d}"


@pytest.mark.slow
def test_a_run_a_day_on_growing_files_equals_one_long_run(tmp_path):
    config, before = daily(tmp_path), {}
    for day in range(2, 7):
        run = run_in_process(config, end := deliver(tmp_path, day))
        now = snapshot(tmp_path / "results/cycles")
        rewritten = {path.parts[-3:-1] for path in before if now[path] != before[path]}
        # Cycle day - 1 is new, and a lag of 2 takes it back to the two before it.
        assert rewritten == {(f"{k:06d}", "reanalysis") for k in (day - 3, day - 2) if k >= 0 and before}
        before = now
    assert_same_bits(run, run_in_process(config, end, "output=fresh"))


def test_files_that_repeat_yesterday_are_no_change_and_a_late_observation_is_one(tmp_path):
    config = daily(tmp_path)
    run_in_process(config, deliver(tmp_path, 2))
    run = run_in_process(config, end := deliver(tmp_path, 3, days=[2, 3]))
    xr.testing.assert_identical(run.reanalysis, run_in_process(config, end, "output=fresh").reanalysis)
    write_table(tmp_path / "obs/late.csv", time=["2020-01-02T12:00"], value=[4])
    with pytest.raises(EnkfError, match=r"cycle 2 \(2020-01-03\) and on: 'a' had 1 there, and now has 2"):
        run_in_process(config, end)


@pytest.mark.slow
def test_an_unattended_run_takes_in_what_is_a_little_late_and_goes_on_without_the_rest(tmp_path):
    config = daily(tmp_path)
    *_, end = (deliver(tmp_path, day) for day in (2, 3, 4))
    run_in_process(config, end)
    write_table(tmp_path / "obs/late.csv", time=["2020-01-03T12:00"], value=[4])
    fresh = run_in_process(config, end := deliver(tmp_path, 5), "output=fresh")
    write_table(tmp_path / "obs/too_late.csv", time=["2020-01-01T12:00"], value=[9])
    assert_same_bits(run_in_process(config, end, redo_from="2020-01-03", accept_changes=True), fresh)
    # What was accepted once is not asked about again.
    assert 9 not in run_in_process(config, deliver(tmp_path, 6)).observations["value"].tolist()


def test_corrected_forcing_is_redone_from_its_own_cycle(tmp_path):
    config = daily(tmp_path)
    *_, end = (deliver(tmp_path, day) for day in (2, 3, 4))
    run_in_process(config, end)
    (tmp_path / "rain.csv").write_text((tmp_path / "rain.csv").read_text().replace("01-03,0", "01-03,5"))
    with pytest.raises(EnkfError, match=r"forcing.rain has changed, which affects cycle 3 \(2020-01-04\)"):
        run_in_process(config, end)
    assert_same_bits(
        run_in_process(config, end, redo_from="2020-01-04"), run_in_process(config, end, "output=fresh")
    )


@pytest.mark.slow
def test_an_accepted_change_is_on_record_until_the_cycles_before_it_are_redone(config):
    def accepted(*assignments, **flags):
        path = run_in_process(config, "analysis.inflation=1.5", "cycles.end=4", *assignments, **flags).path
        return [each["from_cycle"] for each in json.loads((path / "inputs.json").read_text())["accepted"]]

    assert accepted(accept_changes=True) == [4]
    assert accepted("smoother.lag=1", report=True) == [4]
    (change,) = json.loads((config.parent / "results/summary.json").read_text())["accepted_changes"]
    assert (change["first_cycle"], change["after"]) == (1, "3")
    line = "Accepted after cycle 3 (3): analysis.inflation.factor was not set, and is now 1.5."
    assert line in (config.parent / "results/report.html").read_text()
    assert accepted(redo_from="3") == [3]
    assert accepted(redo_from="1") == []


@pytest.mark.parametrize("model", ["model.py:step", "model:step"])
def test_a_module_that_the_model_imports_is_followed(tmp_path, model, request):
    request.addfinalizer(
        lambda: [sys.modules.pop(name, None) for name in ("model", "physics", "physics.core")]
    )
    config = small_twin(
        tmp_path, cycles={"start": 0, "end": 1, "every": 1}, smoother=None, twin=None, observations=None
    )
    (tmp_path / "physics").mkdir()
    files = {"model.py": "from physics import step", "physics/__init__.py": "from .core import step"}
    for name, text in (files | {"physics/core.py": IDENTITY}).items():
        (tmp_path / name).write_text(text)
    run_in_process(config, f"model.python={model}")
    (tmp_path / "physics/core.py").write_text(IDENTITY + "# edited\n")
    with pytest.raises(EnkfError, match=r"content of model.python \(physics/core.py\) has changed"):
        run_in_process(config, f"model.python={model}")


def test_an_option_of_a_built_in_model_may_change_the_first_guess(tmp_path):
    config = write_config(
        tmp_path,
        cycles={"start": 0, "end": 1, "every": 1},
        model={"builtin": "scalar"},
        state=["v"],
        ensemble={"size": 2, "perturb": {"v": {"std": 1}}},
    )
    run_in_process(config)
    with pytest.raises(EnkfError, match="is now 5, which affects the whole run"):
        run_in_process(config, "model.options.initial=5")


def stopped_in_cycle_2(folder):
    """Run a command model until it fails in cycle 2, where the first of two members has its forecast."""
    config = experiment(folder, {"command": "test {cycle}{member} != 22 -o -d {here}/mended; " + COPY})
    with pytest.raises(EnkfError, match="member 2 from 1 to 2"):
        run_in_process(config)
    (folder / "mended").mkdir()
    return config


def test_an_unfinished_cycle_keeps_its_members_unless_a_change_bears_on_it(tmp_path):
    config = stopped_in_cycle_2(tmp_path)
    first = tmp_path / "results/cycles/000002/forecast/member_0001.nc"
    (tmp_path / "start.nc").touch()
    lock_and_prepare(load_config(config, ["model.timeout=1 hour"]))[1].release()
    assert first.exists()
    write_table(tmp_path / "obs.csv", time=[0.75, 1.5], x=[0.5, 4], value=[2, 3])
    lock_and_prepare(load_config(config))[1].release()
    assert not first.exists()


@pytest.mark.slow
def test_a_new_release_keeps_the_forecasts_of_an_unfinished_cycle(tmp_path, monkeypatch):
    config = stopped_in_cycle_2(tmp_path)
    before = snapshot(tmp_path / "results/cycles")
    assert tmp_path / "results/cycles/000002/forecast/member_0001.nc" in before
    monkeypatch.setattr(enkf_tasks, "__version__", "99.0.0")
    lock_and_prepare(load_config(config))[1].release()
    assert snapshot(tmp_path / "results/cycles") == before
    assert json.loads((tmp_path / "results/run.json").read_text())["versions"]["enkf-tasks"] == "99.0.0"
    assert_same_bits(run_in_process(config), run_in_process(config, "output=fresh"))


@pytest.mark.slow
def test_a_new_release_leaves_a_finished_run_as_it_is_and_can_take_it_further(tmp_path, monkeypatch):
    config, results = small_twin(tmp_path, jobs={"members": "all"}), tmp_path / "results"
    run_in_process(config, report=True)
    before, cycles = snapshot(results), filter_files(config)
    monkeypatch.setattr(enkf_tasks, "__version__", "99.0.0")
    lock_and_prepare(load_config(config))[1].release()
    after = snapshot(results)
    assert {path.name for path in before if after.get(path) != before[path]} == {
        "inputs.json",
        ".driver.lock",
    }
    with pytest.raises(EnkfError, match="seed was 3, and is now 4"):
        run_in_process(config, "seed=4")
    longer = run_in_process(config, "cycles.end=4")
    assert not (results / "report.html").exists() and cycles.items() <= filter_files(config).items()
    assert_same_bits(longer, run_in_process(config, "cycles.end=4", "output=fresh"))


@pytest.mark.slow
@pytest.mark.parametrize("whole", [True, False])
def test_a_folder_copied_in_the_middle_of_a_run_resumes_without_the_original(tmp_path, whole):
    config = stopped_in_cycle_2(tmp_path / "a")
    old = tmp_path / ("a" if whole else "a/results")
    shutil.copytree(old, tmp_path / "b", copy_function=shutil.copy)
    shutil.rmtree(old)
    before = snapshot(tmp_path / ("b/results" if whole else "b") / "cycles/000001")
    run = run_in_process(tmp_path / "b/config.yaml") if whole else run_in_process(config, "output=../b")
    assert before and snapshot(run.path / "cycles/000001") == before
    assert_same_bits(run, run_in_process(experiment(tmp_path / "c", {"command": COPY})))
