import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import theory

from enkf_tasks.maths.localisation import TAPERS
from enkf_tasks.maths.neighbours import Neighbours


def test_tapers_follow_their_formulas():
    distance = np.linspace(0, 1.5, 301)
    np.testing.assert_allclose(TAPERS["gaspari_cohn"](distance), theory.gaspari_cohn(distance, 1), atol=1e-14)
    np.testing.assert_allclose(
        TAPERS["gaspari_cohn_squared"](distance), theory.gaspari_cohn(distance, 1) ** 2, atol=1e-14
    )
    assert list(TAPERS["step"](np.array([0, 1, 1.001]))) == [1, 1, 0]
    assert (TAPERS["gaspari_cohn"](1 - np.logspace(-16, -1)) >= 0).all()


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
