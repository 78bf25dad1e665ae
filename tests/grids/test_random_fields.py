"""The correlations of random fields on each kind of grid."""

import numpy as np
import pytest
from support import theory
from support.grid_kinds import (
    KINDS,
    grid_of,
)

from enkf_tasks.grids.grid import Axis, Grid
from enkf_tasks.grids.random_fields import FieldMaker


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
