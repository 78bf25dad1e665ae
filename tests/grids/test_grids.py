import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from enkf_tasks import EnkfError
from enkf_tasks.ensemble.catalogue import catalogue
from enkf_tasks.grids.detection import read_grid
from enkf_tasks.grids.grid import Axis, Grid
from enkf_tasks.grids.interpolation import bracket, stencil
from enkf_tasks.grids.places import choose_places
from enkf_tasks.grids.random_fields import FieldMaker
from enkf_tasks.grids.variable import Variable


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


@given(st.integers(0, 1000), st.booleans())
def test_interpolation_is_exact_for_a_bilinear_field(seed, descending):
    random = np.random.default_rng(seed)
    y, x = (
        np.cumsum(random.uniform(0.1, 2, 5))[:: -1 if descending else 1],
        np.cumsum(random.uniform(0.1, 2, 7)),
    )
    at_y, at_x = random.uniform(y.min(), y.max(), 20), random.uniform(x.min(), x.max(), 20)
    corners = stencil(Grid((Axis("y", 5, "y", y), Axis("x", 7, "x", x))), [at_y, at_x], 20)
    field = (1 + 2 * y[:, None]) * (3 - x)
    assert corners.inside.all()
    np.testing.assert_allclose(
        (field.ravel()[corners.index] * corners.weight).sum(axis=1), (1 + 2 * at_y) * (3 - at_x)
    )


def test_longitudes_are_found_in_any_convention():
    regional = bracket(Axis("lon", 3, "lon", np.array([350.0, 0, 10])), np.array([-5, 355, 365, 180.0]))
    assert regional.inside.tolist() == [True, True, True, False]
    assert regional.index[:3].tolist() == [[0, 1], [0, 1], [1, 2]]
    seam = bracket(Axis("lon", 4, "lon", np.arange(4) * 90.0, 360), np.array([-22.5]))
    assert (seam.index.tolist(), seam.weight.tolist()) == ([[3, 0]], [[0.25, 0.75]])


def test_one_set_of_places_serves_staggered_grids_and_skips_land():
    centres, faces = (
        Grid((Axis(name, 4, "x", np.arange(4) + shift),)) for name, shift in (("xt", 0), ("xu", 0.5))
    )
    places = choose_places(
        [(centres, np.array([1, 1, 0, 0], bool)), (faces, np.array([1, 0, 0, 0], bool))], None
    )
    assert places.lattice.axes[0].values[places.nodes].tolist() == [0, 0.5, 1]


def test_spacing_keeps_the_ends_of_a_bounded_axis():
    grid = Grid((Axis("x", 11, "x"),))
    assert choose_places([(grid, np.ones(11, bool))], 3).lattice.axes[0].values.tolist() == [0, 3, 6, 9, 10]


@pytest.mark.slow
@pytest.mark.parametrize(("vertical_length", "expected"), [(None, 0), (20, np.exp(-0.25))])
def test_levels_are_correlated_only_on_request(vertical_length, expected):
    axes = (
        Axis("lon", 6, "lon", np.arange(6) * 60.0),
        Axis("z", 2, "vertical", np.array([0, 10.0])),
        Axis("lat", 2, "lat", np.array([-30, 30.0])),
    )
    maker, random = FieldMaker(Grid(axes), 500, vertical_length), np.random.default_rng(0)
    fields = np.array([maker.draw(random) for _ in range(500)])
    assert fields.shape == (500, 6, 2, 2)
    assert (fields[:, :, 0] * fields[:, :, 1]).mean() == pytest.approx(expected, abs=0.07)


def test_clipped_values_stay_inside_their_bounds_when_stored_as_float32():
    stored = (
        Variable("v", Grid(()), "f4", bounds=(0.7, 1.1)).clip(np.array([0.0, 2.0])).astype("f4").astype(float)
    )
    assert 0.7 <= stored[0] < 0.700001 and 1.099999 < stored[1] <= 1.1
