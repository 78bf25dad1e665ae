"""Small experiments whose observations are at named stations."""

import numpy as np
import xarray as xr
from support.helpers import IDENTITY, write_config

from enkf_tasks.config.load import load_config
from enkf_tasks.observations.window import concatenate
from enkf_tasks.planning.experiment import plan_experiment

# The field is 100 lon + 10 lat + depth, so that a prediction tells where it was made.
_AXES = {
    "depth": ("depth", [0.0, 4, 8], {"units": "m", "positive": "down"}),
    "lat": ("lat", [0.0, 4, 8], {"units": "degrees_north"}),
    "lon": ("lon", [0.0, 4, 8], {"units": "degrees_east"}),
}
OCEAN = xr.Dataset(coords=_AXES)
OCEAN["v"] = (OCEAN["depth"] + 10 * OCEAN["lat"] + 100 * OCEAN["lon"]).drop_attrs(deep=False)
SURFACE = OCEAN.isel(depth=0, drop=True)
GAUGES = xr.Dataset({"v": ("station", [10.0, 20, 30])}, {"station": ["NA", "007", "1e3"]})


def configured(folder, data, source, tables=None, **config):
    """Two cycles of a model that stands still. Each of `tables` is written as NAME.csv."""
    data.to_netcdf(folder / "start.nc")
    for name, text in (tables or {}).items():
        (folder / f"{name}.csv").write_text(text)
    plain = {
        "cycles": {"start": 0, "end": 2, "every": 1},
        "state": ["v"],
        "ensemble": {"size": 4, "first_guess": "start.nc", "perturb": {"v": {"std": 1}}},
        "observations": {"o": {"variable": "v", "error": 1} | source},
    }
    if "synthetic" in source:
        plain["twin"] = {"initial": "start.nc"}
    return write_config(folder, IDENTITY, **plain | config)


def plan(folder, data, source, **tables):
    return plan_experiment(load_config(configured(folder, data, source, tables)), cycling=True)


def predictions(experiment, data):
    """The name of each usable row, with the value of the first guess there."""
    window = concatenate(experiment.windows)
    window = window.take(window.usable)
    values = (np.ravel(data["v"])[window.index] * window.weight).sum(axis=1)
    return list(zip(window.station.tolist(), values.round(9).tolist(), strict=True))
