"""Scores against their definitions, and against their distributions under a consistent ensemble."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from enkf_tasks.maths import scores
from enkf_tasks.maths.update import anomalies, spread


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 5), st.integers(1, 9), st.integers(0, 99))
def test_crps_is_its_definition_and_leaves_its_input_alone(m, N, seed):
    generator = np.random.default_rng(seed)
    y, HA = generator.normal(size=m), generator.normal(size=(m, N)).round(1)
    before = HA.copy()
    pairs = np.abs(HA[:, :, None] - HA[:, None, :]).sum(axis=(1, 2)) / N**2
    np.testing.assert_allclose(scores.crps(y, HA), np.abs(HA - y[:, None]).sum(axis=1) / N - pairs / 2)
    np.testing.assert_array_equal(HA, before)


@pytest.mark.parametrize(("N", "bins"), [(4, 5), (3, 5), (30, 21)])
def test_ranks_are_flat_only_for_the_right_spread_and_error(N, bins):
    generator, m = np.random.default_rng(N), 20_000
    y, HA = generator.normal(size=m) + 2 * generator.normal(size=m), generator.normal(size=(m, N))

    def counts(error):
        return np.bincount(scores.rank_bins(y, HA, np.full(m, error), bins, generator), minlength=bins)

    assert len(right := counts(2.0)) == bins and stats.chisquare(right).pvalue > 0.001
    assert min(counts(0.5)[[0, -1]]) > 1.3 * m / bins


@pytest.mark.parametrize("length", [0.01, 5, 1000])
def test_the_ratio_varies_as_its_degrees_of_freedom_say(length):
    generator, m, error = np.random.default_rng(0), 60, np.full(60, 0.7)
    root = np.linalg.cholesky(np.exp(-np.abs(np.subtract.outer(range(m), range(m))) / length))
    innovations = root @ generator.normal(size=(m, 20_000)) + 0.7 * generator.normal(size=(m, 20_000))
    variance = (innovations**2 / 1.49).mean(axis=0).var()
    ensembles = [root @ generator.normal(size=(m, 20)) for _ in range(100)]
    for taken in (m, m // 2):
        samples = [generator.permutation(HA)[:taken] for HA in ensembles]
        implied = [2 / scores.ratio_freedom(anomalies(HA), error[:taken], spread(HA), m) for HA in samples]
        assert np.mean(implied) == pytest.approx(variance, rel=0.1)


@pytest.mark.parametrize("shape", [(3, 8), (30, 8)])
def test_singular_values_are_those_of_the_svd(shape):
    X = anomalies(np.random.default_rng(0).normal(size=shape))
    expected = np.linalg.svd(X, compute_uv=False)[:7] / np.linalg.norm(X)
    np.testing.assert_allclose(scores.singular_values(X), expected)
