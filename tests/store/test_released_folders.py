"""Results folders of formats 1 and 2, as the releases left them. make_released_folders.py says how."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.helpers import enkf, run_in_process, snapshot

from enkf_tasks import EnkfError, open_run
from enkf_tasks.store.reading import read_json

LATER = "cycles.end=2020-01-06"
ARCHIVES = {1: "first_format", 2: "second_format"}
# The experiment of format 2 is also a twin experiment, with a free run.
STAGES = {1: ("initial", "forecast", "analysis", "reanalysis", "smoothed_initial", "diagnostics")}
STAGES[2] = (*STAGES[1], "free_run", "truth")
FIRST_FORMAT_ONLY = pytest.mark.parametrize("folder_format", [1])
SECOND_FORMAT_ONLY = pytest.mark.parametrize("folder_format", [2])
FINISHED_CYCLES = pytest.mark.parametrize(("name", "done"), [("finished", 3), ("interrupted", 2)])


@pytest.fixture(params=ARCHIVES)
def folder_format(request):
    return request.param


@pytest.fixture
def config(tmp_path, folder_format):
    with tarfile.open(Path(__file__).with_name(ARCHIVES[folder_format]) / "folders.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "config.yaml"


def expected(config, stage, folder="expected"):
    # A run's times are in microseconds, and under pandas 2 equal times in different units compare as unequal.
    times = xr.coders.CFDatetimeCoder(time_unit="us")
    return xr.load_dataset(config.parent / f"{folder}/{stage}.nc", decode_times=times)


def assert_same_observations(run, config, folder="expected", **tolerances):
    table = pd.read_csv(config.parent / f"{folder}/observations.csv", parse_dates=["time"])
    pd.testing.assert_frame_equal(run.observations[table.columns], table, check_dtype=False, **tolerances)


def assert_as_the_release_gives(run, config, folder):
    """The last bits depend on the machine's linear algebra library."""
    for stage in STAGES[2]:
        assert_close(getattr(run, stage), expected(config, stage, folder))
    assert_same_observations(run, config, folder, rtol=1e-9, atol=1e-12)


def filter_files(results, cycles):
    found = {path: mark for k in cycles for path, mark in snapshot(results / f"cycles/{k:06d}").items()}
    return {path: mark for path, mark in found.items() if "reanalysis" not in path.parts}


def assert_close(found, wanted):
    xr.testing.assert_allclose(found.compute(), wanted, rtol=1e-9, atol=1e-12)


def test_it_opens_whole_and_is_left_as_it_is(config, folder_format):
    before, run = snapshot(config.parent), open_run(config.parent / "finished")
    for stage in STAGES[folder_format]:
        xr.testing.assert_equal(getattr(run, stage), expected(config, stage))
    assert_same_observations(run, config, rtol=1e-12)
    stopped = open_run(config.parent / "interrupted")
    xr.testing.assert_equal(stopped.analysis, expected(config, "analysis").isel(time=[0, 1]))
    assert snapshot(config.parent) == before
    assert read_json(run.path / "run.json")["format"] == folder_format


@pytest.mark.slow
def test_its_weights_give_the_reanalysis_that_it_had(config):
    for path in config.parent.glob("finished/cycles/*/reanalysis"):
        shutil.rmtree(path)
    run = run_in_process(config, "output=finished")
    for stage in ("reanalysis", "smoothed_initial"):
        assert_close(getattr(run, stage), expected(config, stage))


@pytest.mark.slow
@SECOND_FORMAT_ONLY
@FINISHED_CYCLES
def test_it_resumes_with_the_results_that_the_release_gives(config, name, done):
    before = filter_files(config.parent / name, range(done + 1))
    run = run_in_process(config, f"output={name}", LATER)
    assert filter_files(run.path, range(done + 1)) == before
    assert_as_the_release_gives(run, config, "expected_later")


@pytest.mark.slow
@SECOND_FORMAT_ONLY
def test_the_command_finishes_the_interrupted_cycle_and_makes_the_report(config):
    results = config.parent / "interrupted"
    assert (results / "cycles/000003/weights.npz").exists()
    printed = enkf("run", config, "--set", "output=interrupted")
    assert "2 already finished" in printed and "Warning" not in printed
    assert_as_the_release_gives(open_run(results), config, "expected")
    assert_close(
        xr.load_dataset(results / "estimates.nc"), xr.load_dataset(config.parent / "finished/estimates.nc")
    )


@pytest.mark.slow
@FIRST_FORMAT_ONLY
@FINISHED_CYCLES
def test_it_goes_on_to_a_later_end(config, name, done):
    before = filter_files(config.parent / name, range(done + 1))
    run = run_in_process(config, f"output={name}", LATER)
    assert filter_files(run.path, range(done + 1)) == before
    assert read_json(run.path / "run.json")["format"] == 2
    assert run.reanalysis.sizes["time"] == 5 and np.isfinite(run.reanalysis["u"]).all()
    # Nothing here depends on the inflation of a new cycle, which later releases estimate otherwise.
    assert_close(run.forecast.isel(time=[0, 1, 2]), expected(config, "forecast"))
    assert_close(
        run.analysis.isel(time=2).mean("member"), expected(config, "analysis").isel(time=2).mean("member")
    )
    assert_close(run.reanalysis.isel(time=0), expected(config, "reanalysis").isel(time=0))


def test_a_change_to_its_inputs_is_still_found(config):
    table = pd.read_csv(config.with_name("a.csv"), dtype=str)
    table.loc[5, "value"] = str(float(table.loc[5, "value"]) + 1)
    table.to_csv(config.with_name("a.csv"), index=False)
    with pytest.raises(EnkfError, match=r"observations have changed, which affects cycle 2 "):
        run_in_process(config, "output=finished")


@pytest.mark.parametrize("name", ["analysis/member_0001-0002.nc", "diagnostics.npz"])
def test_a_file_that_cannot_be_read_is_named(config, name):
    path = config.parent / "finished/cycles/000002" / name
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(EnkfError, match=rf"{name} is damaged.*--redo-from 2020-01-03 "):
        open_run(config.parent / "finished").analysis.compute()


@pytest.mark.slow
@FIRST_FORMAT_ONLY
def test_the_command_takes_it_up_with_new_settings_and_makes_the_report(config):
    settings = ["output=interrupted", LATER, "keep=last", "jobs={members: all, cycles: 9}"]
    words = [word for each in settings for word in ("--set", each)]
    printed = enkf("run", config, *words)
    assert "2 already finished" in printed and "may differ in `inflation: auto`" in printed
    summary = read_json(config.parent / "interrupted/summary.json")
    assert summary["sources"]["a"]["crps"]["forecast"] is None and "no CRPS" in " ".join(summary["notes"])
    assert open_run(config.parent / "interrupted").forecast.sizes["time"] == 1
    estimates = xr.load_dataset(config.parent / "interrupted/estimates.nc")
    wanted = expected(config, "reanalysis")["u"][0].mean("member")
    np.testing.assert_allclose(estimates["u_reanalysis_mean"][0], wanted, rtol=1e-9)
