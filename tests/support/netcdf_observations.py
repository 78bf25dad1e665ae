"""Small NetCDF files of observations, and the state variables that they are read for."""

import xarray as xr
from support.observed import CLOCK

from enkf_tasks.config.observations import SourceConfig
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.readers import formats
from enkf_tasks.readers.interface import ReadRequest


def netcdf(folder, variables):
    xr.Dataset(variables).to_netcdf(folder / "a.nc", engine="netcdf4")
    return folder / "a.nc"


def described(*axes, **attributes):
    """A state variable `v` with these attributes."""
    return Variable("v", Grid(axes), "f8", attributes)


def table(path, name, **options):
    """The reader's own table of the variable `name` and its times."""
    config = SourceConfig(files="any", variable=name, **options)
    names = {"value": [name], "time": ["time"]}
    return formats.read(path, ReadRequest("observations.a", names, frozenset(), CLOCK, config, config.flags))
