"""Small grids of every kind, as their models write them. Each has the true position of its columns."""

from dataclasses import dataclass

import netCDF4
import numpy as np
import xarray as xr
from scipy.spatial import Delaunay

from enkf_tasks.ensemble.netcdf import catalogue
from enkf_tasks.grids.detection import read_grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.locate import locate
from enkf_tasks.observations.positions import locating_axes
from enkf_tasks.observations.sources import Records
from enkf_tasks.observations.window import Compare, Status, status_names


@dataclass
class Kind:
    """`lon` runs on past the date line. `others` are the file's other variables."""

    dimensions: tuple
    lon: np.ndarray
    lat: np.ndarray
    others: dict
    attributes: dict

    def dataset(self, values, leading=()):
        return xr.Dataset({"v": ((*leading, *self.dimensions), values, self.attributes), **self.others})


def wrapped(lon):
    return (lon + 180) % 360 - 180


def bent(j, i):
    """A patch across the date line."""
    return 170 + 2 * i + 0.7 * j + 0.02 * i * j, 30 + 1.5 * j - 0.4 * i + 0.03 * i**2


def curvilinear():
    lon, lat = bent(*np.mgrid[:8, :10])
    others = {"nav_lon": (("y", "x"), wrapped(lon)), "nav_lat": (("y", "x"), lat)}
    return Kind(("y", "x"), lon, lat, others, {})


def unrotated(rlon, rlat, pole_lon, pole_lat):
    """By spherical trigonometry, in the triangle of the point and the two poles."""
    rlon, rlat, pole = np.radians(rlon), np.radians(rlat), np.radians(pole_lat)
    lat = np.arcsin(np.sin(rlat) * np.sin(pole) + np.cos(rlat) * np.cos(pole) * np.cos(rlon))
    away = np.arctan2(
        -np.cos(rlat) * np.sin(rlon), np.sin(rlat) * np.cos(pole) - np.cos(rlat) * np.sin(pole) * np.cos(rlon)
    )
    return (pole_lon + np.degrees(away)) % 360, np.degrees(lat)


def rotated():
    rlon, rlat = np.arange(-9.0, 10, 2), np.arange(-6.0, 6, 1.5)
    pole = {"grid_north_pole_longitude": 2.0, "grid_north_pole_latitude": 54.0}
    others = {
        "rlon": ("rlon", rlon, {"standard_name": "grid_longitude", "units": "degrees"}),
        "rlat": ("rlat", rlat, {"standard_name": "grid_latitude", "units": "degrees"}),
        "pole": ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}),
    }
    return Kind(("rlat", "rlon"), *unrotated(rlon, rlat[:, None], 2, 54), others, {"grid_mapping": "pole"})


def _nodes():
    j, i = np.mgrid[:8, :10].astype(float)
    inner = np.random.default_rng(5).uniform(-0.3, 0.3, (2, 6, 8))
    j[1:-1, 1:-1] += inner[0]
    i[1:-1, 1:-1] += inner[1]
    return *bent(j.ravel(), i.ravel()), Delaunay(np.c_[j.ravel(), i.ravel()]).simplices


def scattered():
    lon, lat, _ = _nodes()
    return Kind(("node",), lon, lat, {"lon": ("node", wrapped(lon)), "lat": ("node", lat)}, {})


def ugrid(lon, lat, faces, location):
    topology = {"cf_role": "mesh_topology", "node_coordinates": "mesh_node_x mesh_node_y"}
    others = {
        "mesh": ((), 0, topology | {"face_node_connectivity": "corners", "face_dimension": "face"}),
        "mesh_node_x": ("node", wrapped(lon), {"units": "degrees_east"}),
        "mesh_node_y": ("node", lat, {"units": "degrees_north"}),
        "corners": (("corner", "face"), np.where(faces < 0, -9, faces + 1).T, {"start_index": 1}),
    }
    if location == "face":
        lon, lat = lon[faces].mean(axis=1), lat[faces].mean(axis=1)
        others["mesh_face_x"] = ("face", wrapped(lon), {"units": "degrees_east"})
        others["mesh_face_y"] = ("face", lat, {"units": "degrees_north"})
    return Kind((location,), lon, lat, others, {"mesh": "mesh", "location": location})


KINDS = {
    "curvilinear": curvilinear,
    "rotated": rotated,
    "scattered": scattered,
    "nodes": lambda: ugrid(*_nodes(), "node"),
    "faces": lambda: ugrid(*_nodes(), "face"),
}


def grid_of(folder, data, name="v", periodic=()):
    data.to_netcdf(folder / "grid.nc")
    with netCDF4.Dataset(folder / "grid.nc") as dataset:
        return read_grid(catalogue(dataset), name, None, list(periodic))


def interpolated(grid, field, *coordinates):
    """The field's values and the statuses at points, given in the order of `locating_axes`."""
    coordinates = [np.array(each, float).ravel() for each in np.broadcast_arrays(*coordinates)]
    at = {axis.name: each for axis, each in zip(locating_axes(grid), coordinates, strict=True)}
    ones = np.ones(len(coordinates[0]))
    records = Records(np.cumsum(ones), ones, ones, at, ones == 0)
    window = locate(
        "a", records, Variable("v", grid, "f8"), np.isfinite(field), Status.ASSIMILATED, Compare.AT_END
    )
    values = (np.nan_to_num(np.ravel(field))[window.index] * window.weight).sum(axis=1)
    return np.where(window.usable, values, np.nan), status_names(window.status).tolist()


def linear(lon, lat):
    return 3 + 0.5 * lon - 2 * lat


def hybrid_heights():
    """The variable `v` is the altitude of its cell, over ground that rises eastwards from 100 to 300 m."""
    a, b, ground = np.array([5.0, 115, 300]), np.array([1, 0.9, 0.5]), np.array([[100.0, 300]] * 2)
    formula = {"standard_name": "atmosphere_hybrid_height_coordinate", "formula_terms": "a: a b: b orog: h"}
    return xr.Dataset(
        {"v": (("k", "lat", "lon"), a[:, None, None] + b[:, None, None] * ground)},
        {
            "k": ("k", [1, 2, 3], {"standard_name": "model_level_number"}),
            "lat": [40, 44],
            "lon": [0, 4],
            "a": ("k", a, formula | {"units": "m", "positive": "up"}),
            "b": ("k", b),
            "h": (("lat", "lon"), ground, {"units": "m"}),
        },
    )
