"""Linear interpolation on rectilinear grids."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from enkf_tasks.grids.grid import Axis, Grid
from enkf_tasks.grids.interpolation import bracket, stencil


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
