"""Each fast kernel against its plain form."""

import numpy as np
import pytest

from enkf_tasks.maths import gram, packing
from enkf_tasks.maths.localisation import TAPERS
from enkf_tasks.maths.neighbours import Neighbours, clusters
from enkf_tasks.maths.schemes import SCHEMES
from enkf_tasks.maths.update import anomalies, multiply_anomalies, smooth, spread


def problem(N, m, size=1.0):
    random = np.random.default_rng([N, m])
    S, E = anomalies(random.normal(size=(2, m, N))) / np.sqrt(N - 1)
    return random.random((5, m)) * (random.random((5, m)) < 0.7), size * S, random.normal(size=m), E


@pytest.mark.parametrize(("N", "m"), [(2, 1), (3, 7), (8, 200), (9, 3)])
def test_one_product_gives_the_sums_of_every_place(monkeypatch, N, m):
    monkeypatch.setattr(gram, "_PAIRS", 100)
    taper, S, d, E = problem(N, m)
    sums = gram.grams(taper, S, d, E)
    np.testing.assert_allclose(sums.SS, np.einsum("pm,mi,mj->pij", taper, S, S), atol=1e-13)
    np.testing.assert_allclose(sums.SE, np.einsum("pm,mi,mj->pij", taper, S, E), atol=1e-13)
    np.testing.assert_allclose(sums.Sd, np.einsum("pm,mi,m->pi", taper, S, d), atol=1e-13)
    np.testing.assert_allclose(sums.dd, taper @ d**2, atol=1e-13)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("largest", [1, 1 + 1e-9, 1.5, 129, 1e4])
def test_newton_schulz_gives_the_inverse_root_to_rounding(dtype, largest):
    V = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 20, 20)))[0]
    values = np.geomspace(1, largest, 20)
    found = gram.inverse_root(((V * values) @ V.mT).astype(dtype), largest)
    assert found.dtype == dtype
    assert np.abs(found - (V / np.sqrt(values)) @ V.mT).max() < (12 + largest / 4) * np.finfo(dtype).eps


@pytest.mark.parametrize("scheme", [name for name, each in SCHEMES.items() if each.kernel])
@pytest.mark.parametrize(("N", "m", "size"), [(2, 4, 1), (12, 5, 3), (12, 90, 1), (12, 90, 0), (7, 30, 30)])
def test_the_schemes_from_sums_equal_those_from_the_rows(scheme, N, m, size):
    taper, *scaled = problem(N, m, size)
    scaled, root = scaled[: 2 + (scheme == "stochastic")], np.sqrt(taper)
    X5 = SCHEMES[scheme].weights(*(each * (root if each.ndim == 1 else root[..., None]) for each in scaled))
    sums = gram.grams(taper, *scaled)
    B, w = SCHEMES[scheme].kernel(sums, np.linalg.norm(sums.SS, axis=(1, 2)).max())
    np.testing.assert_allclose(np.eye(N) + B + w[..., None], X5, rtol=0, atol=1e-12)
    if scheme != "stochastic":
        packed = packing.pack(*packing.split(X5 - np.eye(N)))
        assert packed.shape == (5, packing.packed_size(N))
        np.testing.assert_allclose(packing.unpack(packed), X5 - np.eye(N), rtol=0, atol=1e-12)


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


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(4, 4), (1, 4, 4), (3, 4, 4)])
def test_the_product_and_the_smoother_hold_in_either_order_of_memory(order, shape):
    random = np.random.default_rng(2)
    A, later = np.asarray(random.normal(size=(3, 5, 4)), order=order), random.normal(size=(3, *shape))
    np.testing.assert_allclose(found := multiply_anomalies(A, later[0]), A @ later[0], atol=1e-14)
    assert found.strides == A.strides
    shared = [None, np.eye(4)[[1, 2, 0, 3]], None]
    for decay in (1, 0.5):
        state = result = A
        for ahead, (D, mixing) in enumerate(zip(later, shared, strict=True), start=1):
            increment, mixing = anomalies(state) @ D, np.eye(4) if mixing is None else mixing
            state, result = state @ mixing + increment, result @ mixing + decay**ahead * increment
        np.testing.assert_allclose(smooth(A, later, decay, shared), result, atol=1e-13)


@pytest.mark.parametrize("scale", [0, 1e-30, 1, 1e30])
def test_the_spread_of_float32_holds_where_its_square_would_not(scale):
    A = (scale * np.random.default_rng(3).normal(size=(2, 3, 9))).astype("f4")
    for values in (A, A[0, 0]):
        np.testing.assert_allclose(spread(values), values.astype(float).std(axis=-1, ddof=1), rtol=1e-6)
