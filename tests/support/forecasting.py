"""A small linear experiment to forecast with: x <- a x + rain, in three cells, of which two are observed."""

import numpy as np
import xarray as xr
from support.helpers import BATCHED, write_config, write_table

MODEL = (
    "def step(state, start, end, a=0.8):\n"
    "    rain = state['rain'].reshape(len(state['x']), -1) if 'rain' in state else 0\n"
    "    return {'x': a * state['x'] + rain}\n"
)


def readings(cycles, seed=0):
    """The columns of a table with both gauges at the end of each cycle. A longer one begins as a shorter."""
    values = np.random.default_rng(seed).normal(3, 1, size=2 * cycles).round(3)
    return {"time": np.repeat(np.arange(1, cycles + 1), 2), "i": np.tile([0, 2], cycles), "value": values}


def linear(folder, cycles=6, model_code=MODEL, rows=None, dtype="f8", **changes):
    start = xr.Dataset({"x": ("i", np.full(3, 3, dtype), {"units": "m"})}, {"i": np.arange(3.0)})
    start.to_netcdf(folder / "start.nc")
    table = write_table(folder / "gauges.csv", **(rows or readings(cycles)))
    config = {
        "seed": 1,
        "cycles": {"start": 0, "end": cycles, "every": 1},
        "state": ["x"],
        "ensemble": {"size": 6, "first_guess": "start.nc", "perturb": {"x": {"std": 1}}},
        "noise": {"x": {"std": 0.5, "time": 2}},
        "observations": {"gauges": {"files": table, "variable": "x", "error": 0.5}},
        "analysis": {"outliers": "none"},
        "free_run": True,
        "extended_forecast": {"length": 3},
        "jobs": BATCHED,
    }
    return write_config(folder, model_code, **{k: v for k, v in (config | changes).items() if v is not None})
