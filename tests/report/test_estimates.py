"""estimates.nc and forecasts.nc in other people's programs."""

import subprocess

import numpy as np
import pytest
import xarray as xr
from compliance_checker.suite import CheckSuite
from support.browser import program
from support.helpers import BATCHED, run_in_process, write_config, write_members

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The ioos_sos checker")]
VALUES = np.random.default_rng(0).normal(size=(3, 5, 4, 2))
LON, LAT = np.meshgrid(np.arange(4.0), np.arange(5.0))
DATES = {"start": "2001-02-28", "end": "2001-02-30", "every": "1 day", "calendar": "360_day"}
NUMBERS = {"start": 0, "end": 1, "every": 0.5}
# As carelessly described as models leave them: no attributes, whole numbers, odd units, x before z.
KINDS = {
    "ocean": (
        DATES,
        (("lon", "lat", "depth"), VALUES, {"units": "psu"}),
        {"lon": np.arange(5), "lat": np.arange(4), "depth": ("depth", [5, 50], {"units": "m"})},
    ),
    "plain": (NUMBERS, (("y", "x"), VALUES[..., 0], {"units": "widgets"}), {"x": np.arange(4)}),
    "curvilinear": (
        DATES,
        (("j", "i"), VALUES[..., 0], {"units": "K", "standard_name": "sea_surface_temperature"}),
        {"lon": (("j", "i"), LON + LAT / 5), "lat": (("j", "i"), LAT)},
    ),
}


@pytest.fixture(scope="module", params=KINDS)
def run(request, tmp_path_factory):
    folder, (cycles, variable, coordinates) = tmp_path_factory.mktemp("run"), KINDS[request.param]
    config = write_config(
        folder,
        "def step(state, start, end):\n    return {'v': state['v'] + 1}\n",
        cycles=cycles,
        state=["v"],
        ensemble=write_members(folder, {"v": variable}, coordinates),
        parameters={"k": {"mean": 1, "std": 0.1, "units": "1/day"}},
        extended_forecast="2 days" if "calendar" in cycles else 1,
        product={"quantiles": [0.025, 0.5], "thresholds": {"v": -0.5}, "increments": True},
        jobs=BATCHED,
    )
    return run_in_process(config, report=True)


@pytest.mark.parametrize("name", ["estimates.nc", "forecasts.nc"])
def test_the_cf_checker_has_nothing_to_say(run, name):
    suite = CheckSuite()
    suite.load_all_available_checkers()
    with suite.load_dataset(str(run.path / name)) as dataset:
        results, errors = suite.run_all(dataset, ["cf:1.8"])["cf:1.8"]
    assert len(results) > 10 and not errors
    # A result is a truth value, or the points scored and those to be had.
    passed = [
        value[0] == value[1] if isinstance(value, tuple) else value for value in (r.value for r in results)
    ]
    assert [each.msgs for each, good in zip(results, passed, strict=True) if not good] == []


def test_cdo_and_xarray_find_the_values_and_the_times(run):
    path, mean = run.path / "estimates.nc", run.analysis["v"].mean("member").compute()
    stored = xr.load_dataset(path)["v_analysis_mean"]
    xr.testing.assert_allclose(stored.transpose(*mean.dims), mean)
    command = [program("cdo"), "-s", "outputf,%.12g", "-seltimestep,2", "-selname,v_analysis_mean", path]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    np.testing.assert_allclose(np.array(done.stdout.split(), float), stored[1].values.ravel())


def test_cdo_and_xarray_find_the_forecasts_by_issue_time_and_lead(run):
    path, members = run.path / "forecasts.nc", run.extended_forecast["v"].compute()
    stored = xr.load_dataset(path, decode_timedelta=True)["v_mean"].rename(issue_time="time")
    xr.testing.assert_allclose(stored.transpose(*members.mean("member").dims), members.mean("member"))
    if stored.ndim > 4:
        # cdo reads at most four dimensions, and takes the leads for levels.
        return
    command = [program("cdo"), "-s", "outputf,%.12g", "-seltimestep,2", "-selname,v_mean", path]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    np.testing.assert_allclose(np.array(done.stdout.split(), float), stored[1].values.ravel())
