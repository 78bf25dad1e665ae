"""Each fast kernel against its plain form."""

import numpy as np
import pytest

from enkf_tasks.maths import gram, packing
from enkf_tasks.maths.schemes import SCHEMES
from enkf_tasks.maths.update import anomalies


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
