"""Sums of Gaussians give the exponential and the Matérn correlation."""

import numpy as np
import pytest
from support import theory

from enkf_tasks.maths.correlation_shapes import gaussian_terms


@pytest.mark.parametrize("shape", ["gaussian", "exponential", "matern"])
@pytest.mark.parametrize(
    ("nearest", "usual", "error"),
    [(0, 0, 0.005), (0.03, 0.03, 0.01), (0.3, 0.3, 0.01), (9, 9, 0.01), (0, 0.1, 0.05), (0, 2, 0.05)],
)
def test_the_sum_has_the_shape_at_every_distance_that_a_grid_has(shape, nearest, usual, error):
    terms, distance = gaussian_terms(shape, nearest, usual), nearest + np.geomspace(1e-5, 20, 500)
    found = sum(weight * np.exp(-((distance / length) ** 2)) for weight, length in terms if length)
    assert sum(weight for weight, _ in terms) == pytest.approx(1, abs=1e-12)
    assert np.abs(found - theory.correlation(shape, distance)).max() < error
    assert theory.correlation(shape, np.array(1.0)) == pytest.approx(np.exp(-1))


def test_terms_that_a_grid_cannot_show_become_white_noise():
    assert min(length for _, length in gaussian_terms("exponential", 0.3, 0.3) if length) > 0.1
