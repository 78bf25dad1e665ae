"""Findings name the stations that cause them, and only if a few do."""

import numpy as np
import pytest
import xarray as xr
from support.helpers import analyse, write_config, write_members, write_table

from enkf_tasks.report.summary import summarise

NAMES = [f"{number:03}" for number in range(10)]


def findings(folder, offsets, noise=1.0):
    """Ten stations report a hundred times each, with an error of 1, against a tight forecast of 0."""
    ensemble = write_members(
        folder,
        {"v": ("station", np.outer([-0.01, 0, 0.01], np.ones(10)))},
        xr.Coordinates({"station": NAMES}),
    )
    values = np.random.default_rng(0).standard_normal((100, 10))
    values = (values - values.mean(axis=0)) * noise + offsets
    source = {
        "files": write_table(folder / "o.csv", station=NAMES * 100, value=values.ravel()),
        "variable": "v",
        "error": 1,
    }
    config = write_config(
        folder, state=["v"], ensemble=ensemble, observations={"o": source}, analysis={"outliers": 30}
    )
    return {each["code"]: each["message"] for each in summarise(analyse(config))["findings"]}


@pytest.mark.parametrize(
    ("offsets", "noise", "words"),
    [
        (np.eye(10)[7] * 100, 1, "All of them are at the station '007'."),
        (
            [1.6, 0, 1.8, 0, 0, 1.7, 0, 1.9, 0, 0],
            1,
            "'007', '002', '005' and '000', which lie 1.9, 1.8, 1.7 and 1.6 above it",
        ),
        (0, 1 + np.eye(10)[7] * 6, "Most of the excess is at the station '007'."),
    ],
)
def test_a_few_stations_are_named(tmp_path, offsets, noise, words):
    assert words in " ".join(findings(tmp_path, offsets, noise).values())


def test_no_station_is_blamed_for_what_all_share(tmp_path):
    assert "station" not in findings(tmp_path, 2)["biased_source"]
