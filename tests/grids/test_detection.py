"""Finding the axes of a rectilinear grid."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from enkf_tasks import EnkfError
from enkf_tasks.ensemble.netcdf import catalogue
from enkf_tasks.grids.detection import read_grid


def detected(tmp_path, coordinates, **others):
    sizes = [len(each[1] if isinstance(each, tuple) else each) for each in coordinates.values()]
    xr.Dataset({"v": (tuple(coordinates), np.zeros(sizes)), **others}, coordinates).to_netcdf(
        tmp_path / "g.nc"
    )
    with netCDF4.Dataset(tmp_path / "g.nc") as dataset:
        return read_grid(catalogue(dataset), "v", None, [])


@pytest.mark.parametrize(
    ("coordinates", "roles"),
    [
        ({"time": [0], "depth": [1, 2], "latitude": [3, 2], "LON": [0, 1]}, ["vertical", "lat", "lon"]),
        (
            {"j": ("j", [0, 1], {"units": "degrees_north"}), "i": ("i", [0, 1], {"units": "degree_E"})},
            ["lat", "lon"],
        ),
        ({"category": [0, 1], "yt": [0, 1], "xu": [0, 1]}, ["other", "y", "x"]),
        ({"k": ("k", [0, 1], {"positive": "down"}), "i": [0, 1]}, ["vertical", "i"]),
        ({"row": [0, 1], "column": [0, 1]}, ["row", "column"]),
    ],
)
def test_axes_are_found_by_attributes_then_by_names(tmp_path, coordinates, roles):
    assert [axis.role for axis in detected(tmp_path, coordinates).axes] == roles


@pytest.mark.parametrize(
    ("lon", "period"),
    [
        (np.arange(0, 360, 30), 360),
        (np.arange(-165, 180, 30), 360),
        ([340, 350, 0, 10], None),
        ([170, -180, -170], None),
    ],
)
def test_only_longitudes_that_circle_the_earth_are_periodic(tmp_path, lon, period):
    assert detected(tmp_path, {"lon": np.array(lon, float)}).axes[0].period == period


def test_grids_that_would_be_misread_are_refused(tmp_path):
    with pytest.raises(EnkfError, match="neither rises nor falls"):
        detected(tmp_path, {"x": [0, 2, 1]})
    with pytest.raises(EnkfError, match="2 records along 'time'"):
        detected(tmp_path, {"time": [0, 1], "x": [0, 1]})
