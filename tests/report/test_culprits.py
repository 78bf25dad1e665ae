"""Findings name the stations that cause them, and only if a few do."""

import numpy as np
import pytest
import xarray as xr
from support.helpers import run_in_process, write_table
from support.stations import configured

from enkf_tasks.report.summary import summarise

NAMES = [f"{number:03}" for number in range(10)]
ONE = np.eye(10)


def findings(folder, offsets, noise=1.0):
    """Ten stations report ten times a cycle, with an error of 1, against a tight forecast of 0."""
    values = np.random.default_rng(0).standard_normal((12, 10, 10))
    values = (values - values.mean(axis=1, keepdims=True)) * noise + offsets
    times = np.repeat(np.arange(1, 121) / 10, 10)
    config = configured(
        folder,
        xr.Dataset({"v": ("station", np.zeros(10))}, {"station": NAMES}),
        {"files": write_table(folder / "o.csv", station=NAMES * 120, time=times, value=values.ravel())},
        cycles={"start": 0, "end": 12, "every": 1},
        analysis={"outliers": 30, "inflation": "none"},
    )
    run = run_in_process(config, "ensemble.perturb.v.std=0.012", "ensemble.size=12")
    return {each["code"]: each["message"] for each in summarise(run)["findings"]}


@pytest.mark.parametrize(
    ("offsets", "noise", "code", "words"),
    [
        (100 * ONE[7], 1, "many_rejections", "All of them are at the station '007'."),
        (2.5 * ONE[7] + 1.5 * ONE[2], 1, "biased_source", "'007' and '002', which lie 2.5 and 1.5 above it"),
        (0, 1 + 6 * ONE[7], "innovations_too_large", "Most of the excess is at the station '007'."),
    ],
)
def test_a_few_stations_are_named(tmp_path, offsets, noise, code, words):
    assert words in findings(tmp_path, offsets, noise)[code]


def test_no_station_is_blamed_for_what_all_share(tmp_path):
    assert "station" not in findings(tmp_path, 1)["biased_source"]
