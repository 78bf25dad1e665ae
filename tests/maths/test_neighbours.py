import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import theory

from enkf_tasks.maths.localisation import TAPERS
from enkf_tasks.maths.neighbours import Neighbours, clusters


@pytest.mark.parametrize("taper", TAPERS)
@pytest.mark.parametrize("periods", [(0, 0), (9, 0), (9, 9)])
def test_tiles_see_the_observations_that_each_of_their_places_does(taper, periods):
    random, periods = np.random.default_rng(1), np.array(periods, float)
    # Whole numbers, so that some lie at exactly the radius.
    at, places = random.integers(0, 5, (30, 2)).astype(float), np.indices((9, 9)).reshape(2, -1).T * 1.0
    radius, weight = random.choice([1.0, 3.0], 30), random.random(30) * (random.random(30) < 0.8)
    for everywhere in (0, 2):
        at[:everywhere] = np.nan
        apart = np.abs(places[:, None] - at)
        apart = np.where(periods > 0, np.minimum(apart, periods - apart), apart)
        radii = np.nan_to_num(np.linalg.norm(apart, axis=-1)) / radius
        neighbours, found = Neighbours(at, periods, radius, taper, weight), np.zeros((81, 30))
        for own in clusters(places, 7, 3.0):
            assert len(own) <= 7 and np.linalg.norm(np.ptp(places[own], axis=0)) <= 3
            rows, distances = neighbours.shared_by(places[own])
            found[np.ix_(own, rows)] += neighbours.tapers(rows, distances, np.dtype(float))
        np.testing.assert_allclose(found, TAPERS[taper](radii) * weight, atol=1e-14)
        np.testing.assert_array_equal(neighbours.reaches(places), ((radii <= 1) & (weight > 0)).any(axis=1))


@given(st.integers(0, 1000), st.integers(0, 30), st.floats(0.5, 12))
def test_neighbours_equal_a_search_of_all_pairs_on_a_cylinder(seed, m, radius):
    random = np.random.default_rng(seed)
    observed, places = random.uniform(-5, 15, (m + 1, 2)), random.uniform(-5, 15, (9, 2))
    observed[0] = np.nan
    apart = np.abs(places[:, None] - observed)
    around = np.minimum(apart[..., 0] % 10, -apart[..., 0] % 10)
    expected = theory.gaspari_cohn(np.nan_to_num(np.hypot(around, apart[..., 1])), radius)
    neighbours = Neighbours(observed, np.array([10.0, 0.0]), radius, "gaspari_cohn")
    rows, taper = neighbours.around(places)
    found = np.zeros_like(expected)
    np.add.at(found, (np.arange(9)[:, None], rows), taper)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert (neighbours.counts(places) == (found > 0).sum(axis=1)).all()
