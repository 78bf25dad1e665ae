"""Finding the axes of a rectilinear grid."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from support.planned import planned, seen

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


def spiral(lon="lonCell", lat="latCell", scale=1.0):
    """Points all over the sphere in radians with no units, and their latitude in degrees as `v`."""
    index = np.arange(600)
    y, x = scale * np.arcsin(1 - (2 * index + 1) / 600), scale * (index * 2.399963 % (2 * np.pi))
    return xr.Dataset({lon: ("n", x), lat: ("n", y), "v": ("n", np.degrees(y))})


@pytest.mark.parametrize(
    ("names", "scale", "noted"),
    [(("lonCell", "latCell"), 1, 0), (("lonCell", "latCell"), 0.2, 0), (("lon", "lat"), 1, 1)],
)
def test_radians_with_no_units_are_recognised(tmp_path, names, scale, noted):
    data = spiral(*names, scale)
    experiment = planned(tmp_path, data, {"lon": [30, 60], "lat": [8, -5]})
    assert seen(experiment, data["v"]) == pytest.approx([8, -5])
    assert len(experiment.notes) == noted


def test_a_region_that_could_be_in_radians_is_noted_until_a_key_settles_it(tmp_path):
    data, rows = spiral("lon", "lat", 0.2), {"lon": [0.5], "lat": [0.1]}
    experiment = planned(tmp_path, data, rows)
    assert seen(experiment, data["v"]) == pytest.approx([np.degrees(0.1)])
    assert "grid.coordinates.lon.units" in experiment.notes[0]
    for units, expected in (("radians", 0.1), ("degrees", np.degrees(0.1))):
        grid = {"coordinates": {"lon": {"units": units}, "lat": {"units": units}}}
        experiment = planned(tmp_path, data, rows, grid=grid)
        assert seen(experiment, data["v"]) == pytest.approx([expected]) and not experiment.notes


def test_axes_in_radians_circle_the_earth(tmp_path):
    grid = detected(tmp_path, {"lat": np.radians([-75, 0, 75]), "lon": np.radians(np.arange(0, 360, 30))})
    assert grid.axes[1].period == 360 and grid.axes[0].values == pytest.approx([-75, 0, 75])


def test_a_variable_of_zeros_is_no_vertical_coordinate(tmp_path):
    data = xr.Dataset({"v": ("bottom_top", [4.0, 5, 7]), "Z_BASE": ("bottom_top", np.zeros(3))})
    assert seen(planned(tmp_path, data, {"bottom_top": [0, 2]}), data["v"]) == [4, 7]


def test_a_key_makes_a_variable_the_vertical_coordinate(tmp_path):
    data = xr.Dataset({"v": ("k", [1.0, 3]), "middle": ("k", [10.0, 30])})
    grid = {"coordinates": {"middle": {"units": "cm", "positive": "down"}}}
    assert seen(planned(tmp_path, data, {"depth (m)": [0.25]}, grid=grid), data["v"]) == pytest.approx([2.5])


@pytest.mark.parametrize(
    ("coordinates", "message"),
    [
        ({"lonn": {"units": "radians"}}, "Did you mean 'lon'"),
        ({"other": {"units": "m"}}, "would have no effect"),
        ({"lon": {"positive": "up"}}, "is no vertical coordinate"),
        ({"z": {"positive": "down"}}, "its values are heights"),
    ],
)
def test_a_key_that_corrects_no_coordinate_is_refused(tmp_path, coordinates, message):
    axes = {"z": [-5.0, -1], "lon": ("lon", [0, 1], {"units": "degrees_east"})}
    data = xr.Dataset({"v": (("z", "lon"), np.eye(2)), "other": ("lon", [7.0, 8])}, axes)
    with pytest.raises(EnkfError, match=message):
        planned(tmp_path, data, {"lon": [0], "z": [-2]}, grid={"coordinates": coordinates})


def test_axes_that_may_be_nominal_are_noted_until_a_key_settles_it(tmp_path):
    data = xr.Dataset({"v": (("lath", "lonh"), np.eye(2))}, {"lath": [40, 41], "lonh": [0, 1]})
    rows = {"lon": [0], "lat": [40]}
    assert "may be nominal" in planned(tmp_path, data, rows).notes[0]
    assert not planned(tmp_path, data, rows, grid={"coordinates": {"lonh": {"units": "degrees_east"}}}).notes


def test_a_depth_with_no_coordinate_is_noted(tmp_path):
    (note,) = planned(tmp_path, xr.Dataset({"v": ("depth", [1.0, 2, 3])}), {"depth": [1]}).notes
    assert "number of a level" in note
