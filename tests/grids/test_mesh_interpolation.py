"""Interpolating on curvilinear and unstructured grids."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator
from support.grid_kinds import (
    KINDS,
    bent,
    curvilinear,
    grid_of,
    interpolated,
    linear,
    ugrid,
    unrotated,
    wrapped,
)

from enkf_tasks import EnkfError
from enkf_tasks.grids.mesh_interpolation import bilinear, delaunay
from enkf_tasks.grids.random_fields import FieldMaker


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


def test_random_points_leave_no_holes_between_them(tmp_path):
    random = np.random.default_rng(0)
    (x, y), (at_x, at_y) = random.uniform(size=(2, 3000)), random.uniform(0.1, 0.9, (2, 10000))
    grid = grid_of(tmp_path, xr.Dataset({"v": ("n", x)}, {"x": ("n", x), "y": ("n", y)}))
    np.testing.assert_allclose(interpolated(grid, linear(x, y), at_x, at_y)[0], linear(at_x, at_y))
