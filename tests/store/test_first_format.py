"""Folders in format 1, as the release that wrote it left them. first_format/make.py says how."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.helpers import enkf, run_in_process, snapshot

from enkf_tasks import EnkfError, open_run
from enkf_tasks.store.atomic import read_json

LATER = "cycles.end=2020-01-06"


@pytest.fixture
def config(tmp_path):
    with tarfile.open(Path(__file__).with_name("first_format") / "folders.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "config.yaml"


def expected(config, stage):
    return xr.load_dataset(config.parent / f"expected/{stage}.nc")


def filter_files(results, cycles):
    found = {path: mark for k in cycles for path, mark in snapshot(results / f"cycles/{k:06d}").items()}
    return {path: mark for path, mark in found.items() if "reanalysis" not in path.parts}


def assert_close(found, wanted):
    xr.testing.assert_allclose(found.compute(), wanted, rtol=1e-9, atol=1e-12)


def test_it_opens_whole_and_is_left_as_it_is(config):
    before, run = snapshot(config.parent), open_run(config.parent / "finished")
    for stage in ("initial", "forecast", "analysis", "reanalysis", "smoothed_initial", "diagnostics"):
        xr.testing.assert_equal(getattr(run, stage), expected(config, stage))
    table = pd.read_csv(config.parent / "expected/observations.csv", parse_dates=["time"])
    pd.testing.assert_frame_equal(run.observations[table.columns], table, check_dtype=False, rtol=1e-12)
    stopped = open_run(config.parent / "interrupted")
    xr.testing.assert_equal(stopped.analysis, expected(config, "analysis").isel(time=[0, 1]))
    assert snapshot(config.parent) == before
    assert read_json(run.path / "run.json")["format"] == 1


@pytest.mark.slow
def test_its_weights_give_the_reanalysis_that_it_had(config):
    for path in config.parent.glob("finished/cycles/*/reanalysis"):
        shutil.rmtree(path)
    run = run_in_process(config, "output=finished")
    for stage in ("reanalysis", "smoothed_initial"):
        assert_close(getattr(run, stage), expected(config, stage))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "done"), [("finished", 3), ("interrupted", 2)])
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
    table = pd.read_csv(config.with_name("a.csv"))
    table.loc[5, "value"] += 1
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
