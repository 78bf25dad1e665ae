"""`enkf check` shows how each variable's coordinates were understood, and which forecasts will be issued."""

import re

import numpy as np
import pytest
import xarray as xr
from support.forecasting import linear
from support.helpers import run_in_process, small_twin, write_table
from support.planned import planned

from enkf_tasks.cli.check import overview
from enkf_tasks.config.load import load_config
from enkf_tasks.planning.experiment import plan_experiment


def checked(config, *assignments):
    return "\n".join(overview(plan_experiment(load_config(config, assignments), cycling=True)))


def test_axes_are_shown_with_units_direction_and_range(tmp_path):
    axes = {"z": ("z", [-50.0, -5], {"units": "m"}), "lat": [44, 40], "lon": [350, 10]}
    field = (("z", "lat", "lon", "size"), np.zeros((2, 2, 2, 3)), {"units": "K"})
    data, rows = xr.Dataset({"v": field, "w": field}, axes), {"lon": [0], "lat": 42, "depth": 9, "size": 0}
    lines = overview(planned(tmp_path, data, rows, state=["v", "w"]))
    assert lines[2] == (
        "  in K; z -50 to -5 m, positive up; lat 44 to 40 degrees north; lon 350 to 370 degrees east; size"
        " numbered 0 to 2"
    )
    assert lines[4] == "  in K; on the grid of v"


def test_a_mesh_is_shown_by_the_range_of_its_positions(tmp_path):
    data = xr.Dataset({"v": ("n", [0.0, 1, 2]), "lon": ("n", [175, -175, 179]), "lat": ("n", [10, 10, 20])})
    lines = overview(planned(tmp_path, data, {"lon": [179], "lat": [12]}))
    assert lines[2] == "  lon 175 to 185 degrees east; lat 10 to 20 degrees north"


@pytest.mark.parametrize(
    ("assignment", "line"),
    [
        ("seed=1", "6 of 3 cycles, the first from 1, and the last from 6 to 9\nDisk"),
        ("extended_forecast.every=4", "1 of 3 cycles, from 4 to 7\nDisk"),
        ("extended_forecast.every=7", "none\nDisk"),
        ("extended_forecast.every=never", "of 3 cycles, only when `enkf forecast` issues one\nDisk"),
        (
            "forcing.rain=rain.csv",
            "5 of up to 3 cycles, the first from 1, and the last from 5 to 6\n"
            "  They get the cycles' own 'rain'",
        ),
    ],
)
def test_the_forecasts_that_will_be_issued_are_named(tmp_path, assignment, line):
    write_table(tmp_path / "rain.csv", time=range(6), rain=1)
    assert f"Extended forecasts: {line}" in checked(linear(tmp_path), assignment)


@pytest.mark.slow
@pytest.mark.parametrize("keep", ["all", "last"])
def test_the_estimate_of_disk_grows_by_what_the_forecasts_take(tmp_path, keep):
    config = small_twin(
        tmp_path,
        cycles={"start": 0, "end": 6, "every": 1},
        ensemble={"size": 10, "first_guess": "start.nc"},
        noise={"u": {"std": 1}},
        analysis={},
        smoother=None,
        extended_forecast=2,
        keep=keep,
        jobs={"members": "all", "cycles": 100},
    )
    xr.Dataset({"u": (("y", "x"), np.zeros((50, 50)))}).to_netcdf(tmp_path / "start.nc")
    without, whole = (
        float(re.search(r"Disk: about ([\d.]+) MB", checked(config, f"extended_forecast={length}"))[1])
        for length in ("null", 2)
    )
    files = (path for path in (run_in_process(config).path / "forecasts").rglob("*") if path.is_file())
    # forecasts.nc is not made here: five statistics, at two leads of six forecasts.
    taken = sum(path.stat().st_size for path in files) + 5 * 2 * 6 * 2500 * 8
    assert (whole - without) * 1e6 == pytest.approx(taken, rel=0.05)
