"""A run that starts from a stored cycle of another."""

import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr
from support.external import experiment
from support.helpers import assert_same_bits, run_in_process, small_twin

from enkf_tasks import EnkfError, open_run

SETTINGS = {"parameters": {"k": {"mean": 1, "std": 0.2}}, "jobs": {"members": 3}}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return run_in_process(small_twin(tmp_path_factory.mktemp("first"), **SETTINGS))


def second(folder, from_run, start=1, **changes):
    cycles = {"start": start, "end": start + 2, "every": 1}
    return small_twin(folder, **SETTINGS | {"cycles": cycles, "ensemble": {"from_run": from_run}} | changes)


@pytest.mark.slow
def test_with_the_same_settings_it_goes_on_bit_for_bit(tmp_path, first):
    run = run_in_process(second(tmp_path, str(first.path), jobs={"members": 2}))
    for stage in ("forecast", "analysis", "reanalysis", "truth"):
        xr.testing.assert_identical(getattr(run, stage), getattr(first, stage).sel(time=[2, 3]))
    (tmp_path / "third").mkdir()
    third = run_in_process(second(tmp_path / "third", "../results", start=2), "cycles.end=3")
    xr.testing.assert_identical(third.analysis, first.analysis.sel(time=[3]))


@pytest.mark.slow
def test_the_other_run_may_change_or_go(tmp_path, first):
    shutil.copytree(first.path, tmp_path / "other")
    config = second(tmp_path, {"path": "other", "time": 1, "stage": "reanalysis"}, start=10)
    whole = run_in_process(config, "output=whole")
    xr.testing.assert_identical(whole.initial, first.reanalysis.sel(time=1, drop=True))
    run_in_process(config, "cycles.end=11")
    (tmp_path / "other/cycles/000001/reanalysis/member_0001-0003.nc").write_text("spoilt")
    assert_same_bits(run_in_process(config), whole)
    with pytest.raises(EnkfError, match=r"content of ensemble.from_run has changed, which affects the whole"):
        run_in_process(config, "ensemble.from_run.time=2")
    shutil.rmtree(tmp_path / "other")
    assert_same_bits(run_in_process(config, redo_from="start"), whole)


def test_what_the_other_run_lacks_is_drawn_and_a_true_value_can_be_set_anew(tmp_path, first):
    parameters = SETTINGS["parameters"] | {"new": {"mean": 50, "std": 1}}
    changes = {"parameters": parameters, "noise": None, "twin": {"parameters": {"k": 7}}}
    run = run_in_process(second(tmp_path, str(first.path), **changes), "cycles.end=2")
    xr.testing.assert_identical(run.initial[["u", "k"]], first.analysis[["u", "k"]].sel(time=1, drop=True))
    assert run.initial["new"].std() > 0 and (abs(run.initial["new"] - 50) < 5).all()
    assert run.truth["k"].values.tolist() == [7]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("cycles.start=1.5", "ends at 1.5. Set cycles.start or ensemble.from_run.time to 1 or 2"),
        ("ensemble.from_run.time=9", "ends at 9.* to 3\\."),
        ("ensemble.from_run.time=2020-01-01", "is not a number"),
        ("ensemble.from_run.path=.", "is not a results folder"),
        ("ensemble.from_run.path=results", "this run's own `output`"),
        ("ensemble.size=5", "`size` would have no effect"),
        ("state=[u, w]", "has no state variable 'w'"),
        ("grid.periodic=[y]", r"grid.periodic would have no effect.*where it was \['x'\]"),
        ("parameters.k.like=u", r"'k' in .* has dimensions \(\)"),
        ("model={command: 'cp {input} {output}'}", "leaves no restart files"),
    ],
)
def test_a_start_that_cannot_be_made_is_refused(tmp_path, first, change, message):
    with pytest.raises(EnkfError, match=message):
        run_in_process(second(tmp_path, {"path": str(first.path)}), change)


def test_a_cycle_that_is_not_stored_is_refused_with_the_nearest_that_is(tmp_path, first):
    shutil.copytree(first.path, tmp_path / "other")
    shutil.rmtree(tmp_path / "other/cycles/000003")
    with pytest.raises(EnkfError, match="start from the nearest, 2"):
        run_in_process(second(tmp_path, "other", start=3))


@pytest.mark.slow
def test_a_command_goes_on_from_its_own_restart_files(tmp_path):
    count = "import netCDF4 as n; f = n.Dataset('{output}', 'r+'); f['runs'][...] += {member} + 1; f.close()"
    model = {"command": f'cp {{input}} {{output}}; python -c "{count}"'}
    settings = {"noise": {"u": {"std": 0.5, "length": 2, "time": 1}}, "twin": True}
    whole = run_in_process(experiment(tmp_path / "a", model, **settings))
    settings |= {"ensemble": {"from_run": "../a/results"}, "cycles": {"start": 1, "end": 2, "every": 1}}
    config = experiment(tmp_path / "b", model, **settings)
    run_in_process(config)
    shutil.move(tmp_path / "a/results", tmp_path / "moved")
    run, whole = run_in_process(config, redo_from="start"), open_run(tmp_path / "moved")
    for stage in ("analysis", "truth"):
        np.testing.assert_array_equal(getattr(run, stage)["u"][0], getattr(whole, stage)["u"][1])
    for name, runs in {"forecast/restart_0002": 6, "truth/restart_0000": 2}.items():
        with netCDF4.Dataset(run.path / "cycles/000001" / name / "input.nc") as restart:
            assert restart["runs"][...] == runs
