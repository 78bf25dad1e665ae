"""Filters are linear, so their covariance is found exactly by passing the identity through them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import theory

from enkf_tasks.grids.grid import positions
from enkf_tasks.maths import random_fields


def covariance(each):
    root = each.apply(np.eye(each.inputs))
    return root.T @ root


@pytest.mark.parametrize("length", [0.3, 2, 15, 1000])
@pytest.mark.parametrize("x", [np.arange(20.0), -0.5 * np.arange(31), np.linspace(0, 4, 25) ** 2])
def test_a_bounded_axis_has_the_stated_covariance_from_end_to_end(x, length):
    expected = np.exp(-(((x[:, None] - x) / length) ** 2))
    np.testing.assert_allclose(covariance(random_fields.along_axis(x, length)), expected, atol=1e-6)


def test_a_periodic_axis_is_correlated_across_its_seam():
    x = np.arange(40.0)
    apart = np.minimum((x[:, None] - x) % 40, (x - x[:, None]) % 40)
    np.testing.assert_allclose(
        covariance(random_fields.along_axis(x, 4, 40)), np.exp(-((apart / 4) ** 2)), atol=1e-9
    )
    np.testing.assert_allclose(np.diag(covariance(random_fields.along_axis(x, 100, 40))), 1)


@pytest.mark.parametrize("length", [2500, 6000, 50000])
def test_the_sphere_has_the_stated_covariance_at_the_poles_and_across_the_date_line(length):
    lon, lat = (each.ravel() for each in np.meshgrid(np.arange(-180, 180, 24.0), np.linspace(-90, 90, 13)))
    found = covariance(random_fields.at_points(positions({"lon": lon, "lat": lat}), length))
    expected = np.exp(-((theory.chord(lon[:, None], lat[:, None], lon, lat) / length) ** 2))
    np.testing.assert_allclose(np.diag(found), 1, atol=1e-12)
    np.testing.assert_allclose(found, expected, atol=0.005)


@given(st.integers(0, 1000), st.integers(1, 2), st.sampled_from([1e-9, 0.2, 1.0]))
def test_scattered_points_have_the_stated_covariance(seed, dimensions, length):
    points = np.random.default_rng(seed).uniform(size=(15, dimensions))
    expected = np.exp(-np.sum((points[:, None] - points) ** 2, axis=-1) / length**2)
    np.testing.assert_allclose(covariance(random_fields.at_points(points, length)), expected, atol=0.005)
