"""Finding curvilinear, rotated and unstructured grids, and telling them apart."""

import numpy as np
import pytest
import xarray as xr
from support.grid_kinds import (
    bent,
    curvilinear,
    grid_of,
    interpolated,
    linear,
    rotated,
)

from enkf_tasks import EnkfError
from enkf_tasks.grids.matching import difference


def test_variables_that_are_merely_called_x_and_y_are_no_coordinates(tmp_path):
    assert grid_of(tmp_path, xr.Dataset({name: ("k", [3.0, 1, 2]) for name in "vxy"})).mesh is None
    moved = {name: (("j", "i"), np.eye(2), {"units": "m"}) for name in ("v", "x_shift", "y_shift")}
    assert grid_of(tmp_path, xr.Dataset(moved)).mesh is None


def test_an_axis_may_have_fill_values_too(tmp_path):
    lon, lat = np.array([0, 1, 2, np.nan]), np.array([5.0, 6, 7])
    field = linear(np.arange(4), lat[:, None])
    grid = grid_of(tmp_path, xr.Dataset({"v": (("lon", "lat"), field.T)}, {"lon": lon, "lat": lat}))
    values, status = interpolated(grid, field.T, [1.2, 3], 5.5)
    assert values[0] == pytest.approx(linear(1.2, 5.5)) and status[1] == "outside_grid"


def test_each_variable_finds_its_own_pair_of_coordinates(tmp_path):
    lon, lat = bent(*np.mgrid[:3, :4])
    plane = ("t", "y", "x")
    nemo = {
        name: (("t", "z", "y", "x"), np.zeros((1, 2, 3, 4))) for name in ("tn", "un", "vn", "votemper", "wn")
    }
    nemo |= {"gdept_1d": (("t", "z"), [[5.0, 15]]), "gdepw_1d": (("t", "z"), [[0.0, 10]])}
    for shift, point in enumerate("tuvf"):
        nemo |= {f"glam{point}": (plane, [lon + shift]), f"gphi{point}": (plane, [lat])}
    nemo["told"] = (plane, [lon], {"coordinates": "glamf gphif"})
    data = xr.Dataset(nemo)
    data.encoding["unlimited_dims"] = {"t"}
    grids = {name: grid_of(tmp_path, data, name) for name in ("tn", "un", "vn", "votemper", "wn", "told")}
    assert [grid.mesh.names[0][-1] for grid in grids.values()] == list("tuvttf")
    assert [grids[name].axes[0].values[0] for name in ("tn", "wn")] == [5, 0]


@pytest.mark.parametrize(
    ("names", "attributes", "factor"),
    [
        (("XLONG", "XLAT"), ({"units": "degree_east"}, {"units": "degree_north"}), 1),
        (("lon_rho", "lat_rho"), ({}, {}), 1),
        (("TLONG", "TLAT"), ({}, {}), 1),
        (("geolon", "geolat"), ({}, {}), 1),
        (("a", "b"), ({"standard_name": "longitude"}, {"standard_name": "latitude"}), 1),
        (("lonCell", "latCell"), ({"units": "radians"},) * 2, np.pi / 180),
    ],
)
def test_coordinates_are_known_by_their_usual_names(tmp_path, names, attributes, factor):
    lon, lat = bent(*np.mgrid[:3, :4])
    data = {
        n: (("Time", "j", "i"), [v * factor], a)
        for n, v, a in zip(names, (lon, lat), attributes, strict=True)
    }
    mesh = grid_of(tmp_path, xr.Dataset(data | {"v": (("Time", "i", "j"), [lon.T])})).mesh
    np.testing.assert_allclose([mesh.x, mesh.y], [lon.T, lat.T])


def test_a_rotated_grid_may_be_turned_about_its_pole_and_needs_its_mapping(tmp_path):
    kind = rotated()
    data = kind.dataset(kind.lon).transpose("rlon", "rlat")
    data = data.assign_coords(rlon=data["rlon"].copy(data=data["rlon"] + 30))
    data["pole"].attrs["north_pole_grid_longitude"] = 30.0
    mesh = grid_of(tmp_path, data).mesh
    np.testing.assert_allclose([mesh.x % 360, mesh.y], [kind.lon.T, kind.lat.T])
    with pytest.raises(EnkfError, match="rotated grid, but nothing says where"):
        grid_of(tmp_path, data.drop_vars("pole"))


def test_another_mesh_is_told_from_another_way_to_write_one(tmp_path):
    kind = curvilinear()
    data = kind.dataset(kind.lon)
    grid = grid_of(tmp_path, data)
    for same in (data.astype("f4"), data.transpose("x", "y"), data.assign(nav_lon=data["nav_lon"] % 360)):
        assert difference(grid, grid_of(tmp_path, same)) is None
    moved = data.copy(deep=True)
    moved["nav_lat"][3, 3] += 0.01
    assert "coordinate 'nav_lat'" in difference(grid, grid_of(tmp_path, moved))
    assert "rectilinear" in difference(grid, grid_of(tmp_path, data[["v"]]))
    with pytest.raises(EnkfError, match=r"grid.periodic names 'x', but a curvilinear"):
        grid_of(tmp_path, data, periodic=["x"])


@pytest.mark.parametrize("attributes", [{"start_index": 1}, {}])
def test_connectivity_may_lie_as_fortran_has_it_without_saying_so(tmp_path, attributes):
    y, x = np.mgrid[:4, :4].reshape(2, -1)
    corner = np.flatnonzero((x < 3) & (y < 3))
    faces = np.concatenate([corner[:, None] + [0, 1, 5], corner[:, None] + [0, 5, 4]])
    topology = {"cf_role": "mesh_topology", "node_coordinates": "lon lat", "face_node_connectivity": "nv"}
    data = xr.Dataset({"v": ("node", 0 * x), "lon": ("node", x), "lat": ("node", y)})
    data = data.assign(nv=(("three", "nele"), faces.T + 1, attributes), mesh=((), 0, topology))
    np.testing.assert_array_equal(grid_of(tmp_path, data).mesh.faces, faces)
