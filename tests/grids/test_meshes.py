"""Finding curvilinear, rotated and unstructured grids, and interpolating on them."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator
from support import theory
from support.grid_kinds import (
    KINDS,
    bent,
    curvilinear,
    grid_of,
    interpolated,
    rotated,
    ugrid,
    unrotated,
    wrapped,
)

from enkf_tasks import EnkfError
from enkf_tasks.grids.matching import difference
from enkf_tasks.grids.mesh_interpolation import bilinear, delaunay
from enkf_tasks.grids.random_fields import FieldMaker
from enkf_tasks.observations.positions import locating_axes


def linear(lon, lat):
    return 3 + 0.5 * lon - 2 * lat


def on_2d(folder, lon, lat):
    return grid_of(
        folder,
        xr.Dataset({name: (("j", "i"), v) for name, v in {"v": 0 * lon, "lon": lon, "lat": lat}.items()}),
    )


@pytest.mark.parametrize("name", KINDS)
def test_a_linear_field_is_interpolated_exactly_across_the_date_line(tmp_path, name):
    kind, random = KINDS[name](), np.random.default_rng(0)
    field = linear(kind.lon, kind.lat)
    grid = grid_of(tmp_path, kind.dataset(field))
    if name == "rotated":
        lon, lat = unrotated(random.uniform(-8.9, 8.9, 300), random.uniform(-5.9, 4.4, 300), 2, 54)
    else:
        lon, lat = bent(random.uniform(1, 6, 300), random.uniform(1, 8, 300))
    lon, lat = np.append(lon, kind.lon), np.append(lat, kind.lat)
    for given_as in (lon, wrapped(lon)):
        np.testing.assert_allclose(interpolated(grid, field, given_as, lat)[0], linear(lon, lat), atol=1e-9)
    assert interpolated(grid, field, [150, 0, 180, 181], [30, -36, 60, 95])[1] == ["outside_grid"] * 4


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_random_fields_have_their_covariance_in_kilometres(tmp_path, name):
    kind, random = KINDS[name](), np.random.default_rng(0)
    maker = FieldMaker(grid_of(tmp_path, kind.dataset(kind.lon)), 500, None)
    fields = np.array([maker.draw(random).ravel() for _ in range(1000)])
    lon, lat = kind.lon.ravel(), kind.lat.ravel()
    expected = np.exp(-((theory.chord(lon[:, None], lat[:, None], lon, lat) / 500) ** 2))
    # One estimate has a standard error of at most sqrt(2 / 1000).
    assert np.abs(fields.T @ fields / 1000 - expected).max() < 5 * np.sqrt(2 / 1000)


@given(st.integers(0, 1000))
def test_weights_in_a_quadrilateral_invert_the_bilinear_map(seed):
    random = np.random.default_rng(seed)
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) + random.uniform(-0.24, 0.24, (50, 4, 2))
    corners = corners @ (random.normal(size=(2, 2)) * 10.0 ** random.integers(-3, 4))
    u, v = random.uniform(size=(2, 50))
    expected = np.stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v], axis=1)
    weight, _ = bilinear(corners - (corners * expected[..., None]).sum(axis=1, keepdims=True))
    np.testing.assert_allclose(weight, expected, atol=1e-8)


@given(st.integers(0, 1000), st.integers(3, 40))
def test_scattered_points_are_interpolated_in_the_triangle_that_qhull_finds(seed, count):
    random = np.random.default_rng(seed)
    points, values, targets = (
        random.uniform(size=(count, 2)),
        random.normal(size=count),
        random.uniform(size=(60, 2)),
    )
    chosen, weight, miss = delaunay(points - targets[:, None])
    found = np.where(miss < 1e-9, (values[chosen] * weight).sum(axis=1), np.nan)
    np.testing.assert_allclose(found, LinearNDInterpolator(points, values)(targets), atol=1e-8)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_global_grid_with_2d_coordinates_is_bilinear_and_closes_its_seam(tmp_path, transposed):
    random = np.random.default_rng(0)
    lon, lat, field = np.arange(73.0, 433, 10), np.arange(60.0, -61, -10), random.normal(size=(13, 36))
    arrays = [each.T if transposed else each for each in (*np.meshgrid(wrapped(lon), lat), field)]
    x, y = random.uniform(73, 433, 500), random.uniform(-60, 60, 500)
    expected = RegularGridInterpolator((lat, np.append(lon, 433)), np.c_[field, field[:, 0]])((y, x))
    np.testing.assert_allclose(
        interpolated(on_2d(tmp_path, *arrays[:2]), arrays[2], x, y)[0], expected, atol=1e-9
    )
    data = xr.load_dataset(tmp_path / "grid.nc")
    assert grid_of(tmp_path, data, periodic=["j" if transposed else "i"]).mesh
    regional = on_2d(tmp_path, *np.meshgrid(lon[:-2], lat))
    assert (
        interpolated(regional, field[:, :-2], [402, 404, 432], 0)[1] == ["assimilated"] + ["outside_grid"] * 2
    )


def test_a_pole_inside_a_cell_is_no_obstacle(tmp_path):
    def polar(x, y):
        """From the plane that touches the pole, on which the field is linear."""
        return np.degrees(np.arctan2(y, x)), 90 - np.degrees(np.arctan(np.hypot(x, y)))

    x, y = np.meshgrid(*[np.linspace(-0.2, 0.2, 20)] * 2)
    at_x, at_y = np.append(np.random.default_rng(0).uniform(-0.19, 0.19, (2, 2000)), [[0], [0]], axis=1)
    values, _ = interpolated(on_2d(tmp_path, *polar(x, y)), x + 2 * y, *polar(at_x, at_y))
    # A cell's own range is 0.06; what is left is the curvature of the parallels.
    np.testing.assert_allclose(values, at_x + 2 * at_y, atol=0.003)
    assert values[-1] == pytest.approx(0, abs=1e-12)


def test_a_fold_with_no_halo_is_closed(tmp_path):
    # Confocal ellipses, whose innermost lies half a step from the line between the foci.
    def lon_lat(mu, nu):
        x, y = 0.3 * np.cosh(mu) * np.cos(nu), 0.3 * np.sinh(mu) * np.sin(nu)
        return np.degrees(np.arctan2(y, x)), 90 - np.degrees(np.hypot(x, y))

    lon, lat = lon_lat(np.arange(7.5, 0, -1)[:, None] * 0.05, (np.arange(80) + 0.5) * np.pi / 40)
    at_lon, at_lat = lon_lat(0, np.linspace(0.3, 2.8, 30))
    values, _ = interpolated(on_2d(tmp_path, lon, lat), np.sin(np.radians(lat)), at_lon, at_lat)
    np.testing.assert_allclose(values, np.sin(np.radians(at_lat)), atol=1e-3)


def test_coasts_and_the_bottom_give_each_status(tmp_path):
    kind = curvilinear()
    depth = np.array([5.0, 15, 45])
    field = linear(kind.lon, kind.lat) + depth[:, None, None]
    field[:, :3, :3] = field[2, 5:] = np.nan
    grid = grid_of(tmp_path, kind.dataset(field, ["deptht"]).assign_coords(deptht=depth))
    lon, lat = bent(np.array([4, 2.5, 1, 6, 4, 4, -1]), np.array([5.0, 1, 1, 5, 5, 5, 5]))
    values, status = interpolated(grid, field, lon, lat, [20, 5, 5, 45, 46, 0, 5])
    assert status == [
        "assimilated",
        "assimilated",
        "on_land",
        "below_bottom",
        "below_bottom",
        "assimilated",
        "outside_grid",
    ]
    np.testing.assert_allclose(values[[0, 1, 5]], [field[0, 4, 5] + 15, field[0, 3, 1], field[0, 4, 5]])


@pytest.mark.parametrize("fill", [np.nan, 1e20, -999.0, 0.0, -1.0])
def test_columns_with_no_position_take_no_part(tmp_path, fill):
    kind = curvilinear()
    field, gone = linear(kind.lon, kind.lat), np.zeros((8, 10), bool)
    # Column 5 of the last rows is a channel, one cell wide.
    gone[5:, :5] = gone[5:, 6:] = gone[0, :2] = True
    grid = on_2d(tmp_path, *(np.where(gone, fill, each) for each in (kind.lon, kind.lat)))
    assert (grid.mesh.placed == ~gone).all()
    lon, lat = bent(np.array([2.5, 4.2, 7, 6]), np.array([3.5, 4.7, 5, 2]))
    values, status = interpolated(grid, np.where(gone, 1e6, field), lon, lat)
    np.testing.assert_allclose(values[:3], linear(lon, lat)[:3])
    assert status[3] == "outside_grid"
    for length in (None, 300):
        assert ((FieldMaker(grid, length, None).draw(np.random.default_rng(0)) == 0) == gone).all()


@pytest.mark.parametrize("location", ["node", "face"])
def test_connectivity_keeps_two_sides_of_a_spit_apart(tmp_path, location):
    lon, lat = (each.ravel() for each in np.meshgrid([0, 1, 1.1, 2.1], [0.0, 1, 2]))
    kind = ugrid(lon, lat, np.array([[0, 1, 5, 4], [4, 5, 9, 8], [2, 3, 7, 6], [6, 7, 11, 10]]), location)
    field = np.where(kind.lon < 1.05, 1.0, 7.0)
    values, status = interpolated(grid_of(tmp_path, kind.dataset(field)), field, [0.99, 1.05, 1.11], 0.9)
    assert status[1] == "outside_grid"
    np.testing.assert_allclose(values[[0, 2]], [1, 7])


def test_polygons_of_mixed_size_need_no_centres_in_the_file(tmp_path):
    lon, lat = np.array([0, 2, 3, 2, 0, -1, 4.0]), np.array([-1, -1, 0, 1, 1, 0, 2.0])
    kind = ugrid(lon, lat, np.array([[0, 1, 2, 3, 4, 5], [2, 6, 3, -1, -1, -1]]), "node")
    x, y = np.array([-0.5, 1, 2.5, 3.0]), np.array([0.1, -0.9, 0, 1.0])
    data = kind.dataset(linear(lon, lat))
    np.testing.assert_allclose(interpolated(grid_of(tmp_path, data), linear(lon, lat), x, y)[0], linear(x, y))
    centres = grid_of(tmp_path, data.assign(v=("face", [0.0, 0], {"mesh": "mesh"}))).mesh
    np.testing.assert_allclose([centres.x, centres.y], [[1, 3], [0, 1]], atol=1e-3)
    data["corners"].attrs["start_index"] = 0
    with pytest.raises(EnkfError, match=r"'corners' names nodes that the mesh.*start_index"):
        grid_of(tmp_path, data)


def test_no_triangle_spans_a_bay_among_points_on_a_plane(tmp_path):
    x, y = (each.ravel() for each in np.meshgrid(np.arange(20.0), np.arange(20.0)))
    x, y = (each[(np.abs(x - 10) > 5) | (y < 5)] for each in (x, y))
    grid = grid_of(tmp_path, xr.Dataset({"v": ("n", x)}, {"x": ("n", x), "y": ("n", y)}))
    values, status = interpolated(grid, linear(x, y), [2.5, 10.3, 0, 10, -0.1], [12.5, 2, 7.5, 15, 3])
    np.testing.assert_allclose(values[:3], linear(np.array([2.5, 10.3, 0]), np.array([12.5, 2, 7.5])))
    assert status[3:] == ["outside_grid"] * 2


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


def test_sigma_for_every_cell_is_no_depth(tmp_path):
    kind = KINDS["scattered"]()
    sigma = np.array([[-0.25], [-0.75]]) + 0 * kind.lon
    data = kind.dataset(sigma, ["k"]).assign_coords(siglay=(("k", "node"), sigma, {"positive": "up"}))
    assert [axis.name for axis in locating_axes(grid_of(tmp_path, data))] == ["lon", "lat", "k"]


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


@pytest.mark.parametrize("form", ["ocean_s_coordinate_g1", "ocean_s_coordinate_g2", "ocean_sigma_coordinate"])
@pytest.mark.parametrize("point", ["rho", "u"])
def test_levels_that_follow_the_terrain_are_found_by_depth(tmp_path, form, point):
    j, i = np.mgrid[:4, :5]
    s, hc, h = np.linspace(-0.9, -0.1, 5), 10.0, 50.0 + 30 * i + 5 * j
    terms = (
        "sigma: s_rho eta: zeta depth: h"
        if "sigma" in form
        else "s: s_rho C: Cs eta: zeta depth: h depth_c: hc"
    )
    others = {"h": (("eta_rho", "xi_rho"), h), "hc": hc, "Cs": ("s_rho", -(s**2))}
    if point == "u":
        j, i = j[:, 1:], i[:, 1:] - 0.5
        h = 50.0 + 30 * i + 5 * j
    S, C = s[:, None, None], -(s[:, None, None] ** 2)
    z = {"1": hc * S + (h - hc) * C, "2": h * (hc * S + h * C) / (hc + h), "e": S * h}[form[-1]]
    (lon, lat), plane = bent(j, i), (f"eta_{point}", f"xi_{point}")
    field = linear(lon, lat) + 0.1 * z
    data = xr.Dataset(
        {
            "v": (("s_rho", *plane), field),
            f"lon_{point}": (plane, lon),
            f"lat_{point}": (plane, lat),
            **others,
        },
        {"s_rho": ("s_rho", s, {"standard_name": form, "formula_terms": terms})},
    )
    x, y = bent(np.array([1.3, 2, 2, 2]), np.array([2.2, i[2, 2], i[2, 2], i[2, 2]]))
    values, status = interpolated(grid_of(tmp_path, data), field, x, y, [40, 0, h[2, 2], h[2, 2] + 1])
    np.testing.assert_allclose(values[:3], [linear(x[0], y[0]) - 4, field[-1, 2, 2], field[0, 2, 2]])
    assert status[3] == "below_bottom"


@pytest.mark.parametrize(("sign", "order"), [(1, 1), (-1, -1)])
def test_depths_given_for_every_cell_are_used_unless_they_move(tmp_path, sign, order):
    kind = curvilinear()
    depth = (np.array([0.1, 0.4, 0.8])[:, None, None] * (10 * kind.lat))[::order]
    field = linear(kind.lon, kind.lat) + 0.1 * depth
    data = kind.dataset(field, ["k"]).assign_coords(z=(("k", "y", "x"), sign * depth, {"units": "m"}))
    lon, lat = bent(3.3, 4.6)
    values, status = interpolated(grid_of(tmp_path, data), field, lon, lat, [50, 200, 500, -5])
    np.testing.assert_allclose(values[:2], linear(lon, lat) + np.array([5, 20]))
    assert status[2:] == ["below_bottom", "outside_grid"]
    moving = data.assign_coords(z=data["z"].expand_dims("time"), k=("k", [5.0, 15, 25], {"positive": "down"}))
    moving["v"] = moving["v"].variable.set_dims({"time": 1, **moving["v"].sizes})
    assert [axis.role for axis in locating_axes(grid_of(tmp_path, moving))] == ["lon", "lat", "other"]


def test_random_points_leave_no_holes_between_them(tmp_path):
    random = np.random.default_rng(0)
    (x, y), (at_x, at_y) = random.uniform(size=(2, 3000)), random.uniform(0.1, 0.9, (2, 10000))
    grid = grid_of(tmp_path, xr.Dataset({"v": ("n", x)}, {"x": ("n", x), "y": ("n", y)}))
    np.testing.assert_allclose(interpolated(grid, linear(x, y), at_x, at_y)[0], linear(at_x, at_y))
