"""Makes the first restart file."""

from pathlib import Path

import numpy as np
import xarray as xr


def prepare(folder: Path) -> None:
    x = np.linspace(0.025, 0.975, 39)
    temperature = xr.DataArray(60 * np.sin(np.pi * x) ** 4, {"x": ("x", x, {"units": "m"})}, ["x"])
    temperature.assign_attrs(units="degC").to_dataset(name="temperature").to_netcdf(folder / "start.nc")
