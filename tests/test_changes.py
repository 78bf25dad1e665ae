"""Finished cycles are never recomputed or overwritten unasked."""

import pytest
import xarray as xr
from helpers import (
    IDENTITY,
    assert_same_bits,
    run_in_process,
    small_twin,
    snapshot,
    write_config,
    write_members,
    write_table,
)

from enkf_tasks import EnkfError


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


@pytest.mark.parametrize(
    "change", ["cycles.end=5", "smoother.lag=1", "smoother={lag: all, decay: 0.5}", "smoother=null"]
)
def test_a_later_end_or_another_smoother_redoes_no_cycle_and_equals_a_fresh_run(config, change):
    before = filter_files(config)
    assert_same_bits(run_in_process(config, change), run_in_process(config, change, "output=fresh"))
    assert before.items() <= filter_files(config).items()


def test_a_later_end_keeps_the_reanalyses_that_it_does_not_affect(config):
    before = snapshot(config.parent / "results/cycles/000001")
    run_in_process(config, "cycles.end=5")
    assert snapshot(config.parent / "results/cycles/000001") == before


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
