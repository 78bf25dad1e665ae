"""Each shape, two lengths and a sum of scales give their covariance on planes, spheres and meshes."""

import numpy as np
import pytest
from support import theory

from enkf_tasks.grids.anisotropy import stretched_positions
from enkf_tasks.grids.grid import DEGREES, EARTH_RADIUS_KM, INDEX, Axis, Grid, Mesh
from enkf_tasks.grids.random_fields import SumMaker
from enkf_tasks.plan import Scale

DRAWS = 500
KM_PER_DEGREE = np.radians(EARTH_RADIUS_KM)
STEPS = np.array([0, 1, 3, 7.0])
EAST, NORTH = (each.ravel() for each in np.meshgrid(STEPS, STEPS))


def mesh(x, y, units):
    return Grid((Axis("cell", len(x), INDEX, mesh_units=units),), Mesh(["x", "y"], units, x, y))


def lon_lat(east, north):
    """The point so many tens of km from 179.8 E, 60 N, where a degree of longitude is half as long."""
    return (179.8 + 20 * east / KM_PER_DEGREE + 180) % 360 - 180, 60 + 10 * north / KM_PER_DEGREE


GRIDS = {
    "plane": Grid((Axis("y", 4, "y", 10 * STEPS), Axis("x", 4, "x", 10 * STEPS))),
    "sphere": Grid(
        (Axis("lat", 4, "lat", lon_lat(0, STEPS)[1]), Axis("lon", 4, "lon", lon_lat(STEPS, 0)[0]))
    ),
    "mesh on a plane": mesh(10 * EAST, 10 * NORTH, "km"),
    "mesh on the sphere": mesh(*lon_lat(EAST, NORTH), DEGREES),
}


def assert_covariance(maker, expected):
    """The variances of differences show small errors at short distances, which covariances would hide."""
    random = np.random.default_rng(0)
    fields = np.array([maker.draw(random).ravel() for _ in range(DRAWS)])
    # A variance has this relative standard error, and the generators' correlations are right to 0.01.
    error = np.sqrt(2 / DRAWS)
    np.testing.assert_allclose((fields**2).mean(axis=0), 1, rtol=5 * error)
    halves = ((fields[:, :, None] - fields[:, None]) ** 2).mean(axis=0) / 2
    np.testing.assert_allclose(halves, 1 - expected, rtol=5 * error, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(
    "scales",
    [
        [Scale(40, None, "exponential")],
        [Scale(90, None, "matern", stretch=3)],
        [Scale(30, None, stretch=1 / 3)],
        [Scale(200, None, share=0.6), Scale(20, None, share=0.3), Scale(None, None, share=0.1)],
    ],
    ids=["exponential", "matern, longer to the east", "longer to the north", "sum"],
)
def test_a_field_has_its_covariance(grid, scales):
    expected = 0
    for each in scales:
        distance = 10 * np.hypot(EAST[:, None] - EAST, each.stretch * (NORTH[:, None] - NORTH))
        expected += each.share * theory.correlation(each.shape, distance / (each.length or 1e-9))
    assert_covariance(SumMaker(GRIDS[grid], scales), expected)


@pytest.mark.slow
def test_the_shape_holds_across_levels_and_round_a_periodic_axis():
    grid = Grid((Axis("z", 3, "vertical", np.array([0, 2, 10.0])), Axis("x", 20, "x", period=20.0)))
    z, x = (each.ravel() for each in np.meshgrid([0, 2, 10], np.arange(20), indexing="ij"))
    distance = np.hypot((z[:, None] - z) / 10, ((x[:, None] - x + 10) % 20 - 10) / 2)
    assert_covariance(SumMaker(grid, [Scale(2, 10, "exponential")]), np.exp(-distance))


@pytest.mark.parametrize(("stretch", "span", "farthest"), [(2.5, 360, 89), (0.5, 360, 29), (0.5, 80, 80)])
def test_both_lengths_hold_at_every_latitude(stretch, span, farthest):
    lon, lat = np.random.default_rng(0).uniform([-span / 2, -farthest], [span / 2, farthest], (200, 2)).T
    moved = {"lon": np.concatenate([lon, lon + 0.1, lon]), "lat": np.concatenate([lat, lat, lat + 0.1])}
    here, east, north = np.split(stretched_positions(moved, stretch), 3)
    step = 0.1 * KM_PER_DEGREE
    np.testing.assert_allclose(np.linalg.norm(east - here, axis=1), step * np.cos(np.radians(lat)), rtol=1e-3)
    np.testing.assert_allclose(np.linalg.norm(north - here, axis=1), step * stretch, rtol=1e-3)
