"""A small experiment for command models."""

import numpy as np
import xarray as xr
from support.helpers import write_config, write_table


def experiment(folder, model, code=None, **changes):
    """Write a config of two members and two cycles, on five cells of which the middle one is masked."""
    folder.mkdir(exist_ok=True)
    u = np.array([1, 2, np.nan, 4, 5.0])
    start = xr.Dataset({"u": ("x", u), "runs": 0}, {"x": np.arange(5.0)}, {"title": "mine"})
    start.to_netcdf(folder / "start.nc", format="NETCDF3_CLASSIC", encoding={"u": {"_FillValue": -99}})
    table = write_table(folder / "obs.csv", time=[0.75, 1.5], x=[0.5, 3], value=[2, 3])
    config = {
        "cycles": {"start": 0, "end": 2, "every": 1},
        "model": model,
        "state": ["u"],
        "ensemble": {"size": 2, "first_guess": "start.nc", "perturb": {"u": {"std": 1, "length": 2}}},
        "observations": {"a": {"files": table, "variable": "u", "error": 0.5}},
    }
    return write_config(folder, code, **{k: v for k, v in (config | changes).items() if v is not None})
