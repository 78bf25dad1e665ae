"""Reading one source of observations, without a run around it."""

import datetime as dt

import numpy as np

from enkf_tasks.clock import Clock, Duration
from enkf_tasks.config.observations import SourceConfig
from enkf_tasks.grids.grid import Axis, Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.sources import read_source

DAY = 86400
CLOCK = Clock("2020-01-01", Duration(DAY), 60, "proleptic_gregorian")
UNDATED = Clock(0.0, Duration(1), 60)
DAYS = {"units": "days since 2020-01-01"}
LON = Axis("lon", 3, "lon", np.arange(3.0), attributes={"units": "degrees_east"})
LAT = Axis("lat", 3, "lat", np.arange(3.0), attributes={"units": "degrees_north"})
DEPTH = Axis("depth", 3, "vertical", np.arange(3.0), attributes={"units": "m", "positive": "down"})


def state(*axes, units=None, name="sst"):
    return Variable(name, Grid(axes), "f8", {"units": units} if units else {})


SST = state(Axis("xt_ocean", 3, "lon", np.arange(3.0)), units="K")


def read(path, content=None, clock=CLOCK, variable=SST, timed=True, **options):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    paths = path if isinstance(path, list) else [path]
    config = SourceConfig(files="any", variable=variable.name, **{"error": 0.5} | options)
    return read_source("observations.a", config, paths, variable, clock, timed)


def at(*date):
    """A moment in UTC on CLOCK, by Python's own calendar."""
    return (dt.datetime(*date) - dt.datetime(2020, 1, 1)).total_seconds()


def reasons(records):
    """Why each row is left out, or ''."""
    left_out = records.left_out()
    return np.select(list(left_out.values()), [status.name.lower() for status in left_out], "").tolist()


def rows(records):
    table = np.c_[records.time / DAY, records.coordinates["lon"], records.coordinates["depth"], records.value]
    return sorted(map(tuple, table[np.array(reasons(records)) == ""].tolist()))
