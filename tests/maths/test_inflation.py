import numpy as np
import pytest
from support import theory

from enkf_tasks.maths import gain, inflation, update
from enkf_tasks.maths.schemes import SCHEMES
from enkf_tasks.maths.update import anomalies


def some_weights(N=20):
    random = np.random.default_rng(0)
    return theory.sqrt_weights(random.normal(size=(8, N)), random.normal(size=8), np.ones(8))


def test_rows_of_the_random_ensemble_have_mean_zero_and_variance_one():
    B = inflation.random_ensemble(np.random.default_rng(0), 7)
    assert B.shape == (100, 7)
    np.testing.assert_allclose(B.mean(axis=1), 0, atol=1e-15)
    np.testing.assert_allclose(B.var(axis=1, ddof=1), 1, atol=1e-14)


def test_the_factor_restores_the_spread_of_the_random_ensemble():
    B, X5 = inflation.random_ensemble(np.random.default_rng(0), 20), some_weights()
    restored = inflation.inflate(B @ X5, inflation.random_ensemble_factor(B, X5))
    assert (B @ X5).std(axis=1, ddof=1).mean() < 0.95
    assert restored.std(axis=1, ddof=1).mean() == pytest.approx(1, abs=1e-13)


def weights_of(scheme, S, d, random):
    E = anomalies(random.normal(size=S.shape)) / np.sqrt(S.shape[1] - 1)
    return SCHEMES[scheme].weights(S, d, E) if SCHEMES[scheme].perturbed else SCHEMES[scheme].weights(S, d)


def test_the_sums_are_those_of_the_eigenvalues():
    random = np.random.default_rng(0)
    for m in (1, 3, 12):
        S, d, taper = random.normal(size=(m, 6)), random.normal(size=m), random.uniform(size=m)
        values = np.linalg.svd(S, compute_uv=False) ** 2
        expected = {"p": taper.sum(), "h": values.sum(), "h2": values @ values, "d2": d @ d}
        assert inflation.innovation_sums(S, d, taper) == pytest.approx(expected)


@pytest.mark.parametrize("scheme", ["sqrt", "stochastic", "denkf", "serial"])
@pytest.mark.parametrize(("N", "m", "lost"), [(6, 1, 0), (20, 8, 0), (20, 8, 5), (150, 30, 2)])
def test_the_sampling_threshold_is_four_deviations_above_the_mean_loss_of_random_values(scheme, N, m, lost):
    random, alive = np.random.default_rng(1), np.arange(N) >= lost
    S, d = gain.whiten(random.normal(size=(m, N - lost)), random.normal(size=m), 2.0)
    X5 = np.zeros((N, N))
    X5[alive] = weights_of(scheme, S, d, random) @ update.replacement(random, alive)[alive]
    X5 = X5 @ update.rotation(random, N)
    B = random.normal(size=(20_000 if N < 100 else 3000, N))
    loss = 1 - (B @ X5).var(axis=1, ddof=1) / B[:, alive].var(axis=1, ddof=1)
    assert inflation.sampling_threshold(X5, alive) == pytest.approx(loss.mean() + 4 * loss.std(), rel=0.04)


@pytest.mark.parametrize("error", [0.1, 3, 100, 1e5])
def test_single_precision_gives_the_same_factor_and_sampling_threshold(error):
    random = np.random.default_rng(0)
    S, d = gain.whiten(random.normal(size=(5, 48)), 2 * random.normal(size=5), error)
    X5, sums = SCHEMES["sqrt"].weights(S, d), inflation.innovation_sums(S, d, np.ones(5))
    memory = inflation.auto(X5, sums, inflation.InflationMemory.initial((), 48))[1]
    found = [
        (inflation.auto(each, sums, memory)[0], inflation.sampling_threshold(each))
        for each in (X5, X5.astype("f4"))
    ]
    np.testing.assert_allclose(*found, rtol=0, atol=1e-5)


def test_observed_values_get_the_whole_factor_and_unrelated_ones_only_their_spread_back():
    """Two values are observed, so weakly that they must end wider than their forecast."""
    random, factor, R = np.random.default_rng(0), 1.3, 2 * np.eye(2)
    forecast, y = random.normal(size=(2002, 200)), random.normal(size=2)
    X5 = theory.sqrt_weights(forecast[:2], y, np.sqrt(R.diagonal()))
    inflated = inflation.inflate_observed(forecast @ X5, forecast, factor, inflation.sampling_threshold(X5))

    P = np.cov(forecast[:2])
    K = P @ np.linalg.inv(P + R)
    np.testing.assert_allclose(np.cov(inflated[:2]), factor**2 * (P - K @ P))
    np.testing.assert_allclose(inflated.mean(axis=1), (forecast @ X5).mean(axis=1), atol=1e-14)

    growth = inflated[2:].std(axis=1) / forecast[2:].std(axis=1)
    assert growth.min() == pytest.approx(1, abs=1e-12)
    # By Cantelli's inequality, at most 1 value in 17 lies four standard deviations above the mean loss.
    assert np.mean(growth > 1 + 1e-12) < 1 / 17


@pytest.mark.parametrize(("factor", "threshold"), [(1.3, 0.2), (1.05, 0.3), (1.4, 0.05)])
def test_the_factor_on_a_value_rises_with_its_loss_between_its_limits_and_never_jumps(factor, threshold):
    after = np.exp(np.linspace(1, -1, 20_001))
    applied = inflation.observed_factor(np.ones_like(after), after, factor, threshold)
    assert (applied[0], applied[-1]) == pytest.approx((1 / factor, factor))
    steps = np.diff(applied)
    assert steps.min() > -1e-15 and steps.max() < 0.01 * (factor - 1)
    # Spread that an analysis added by chance is taken off again, as far as the factor allows.
    gained = (after > 1) & (after < factor)
    np.testing.assert_allclose((applied * after)[gained], 1)


def test_a_factor_of_one_leaves_the_analysis_exactly_as_it_was():
    forecast = np.random.default_rng(0).normal(size=(50, 20))
    analysis = forecast @ some_weights()
    np.testing.assert_array_equal(inflation.inflate_observed(analysis, forecast, 1.0, 0.2), analysis)


def test_the_lagged_increments_are_the_recent_ones_in_terms_of_the_present_members():
    """By the Kalman filter, an analysis leaves I - KH of any shift of the forecast's mean."""
    random, N = np.random.default_rng(0), 9
    A, memory, expected = random.normal(size=(3, N)), inflation.InflationMemory.initial((), N), np.zeros(3)
    for _ in range(4):
        y, P = random.normal(size=3), np.cov(A)
        K = P @ np.linalg.inv(P + 4 * np.eye(3))
        expected = 0.86 * (np.eye(3) - K) @ (expected + K @ (y - A.mean(axis=1)))
        S, d = gain.whiten(A, y, 2.0)
        X5 = SCHEMES["sqrt"].weights(S, d)
        factor, memory = inflation.auto(X5, inflation.innovation_sums(S, d, np.ones(3)), memory)
        A = inflation.inflate(A @ X5, factor)
        np.testing.assert_allclose(anomalies(A) @ memory.lagged_increments / np.sqrt(N - 1), expected)


@pytest.mark.parametrize("scheme", ["sqrt", "stochastic", "denkf", "serial"])
def test_auto_is_finite_and_within_its_limits_whatever_the_sizes(scheme):
    random = np.random.default_rng(2)
    for _ in range(40):
        N, m = random.integers(2, 12), random.integers(1, 20)
        memory = inflation.InflationMemory.initial((), N)
        for _ in range(5):
            size, distance = 10.0 ** random.uniform(-8, 6, 2)
            S, d = gain.whiten(size * random.normal(size=(m, N)), distance * random.normal(size=m), 1.0)
            X5 = weights_of(scheme, S, d, random)
            factor, memory = inflation.auto(X5, inflation.innovation_sums(S, d, np.ones(m)), memory)
            assert 1 <= factor <= inflation.LARGEST and 0 < inflation.sampling_threshold(X5) < np.inf
            assert all(np.isfinite(values).all() for values in vars(memory).values())


def test_relaxation_gives_back_its_fraction_of_the_lost_spread():
    forecast = np.random.default_rng(0).normal(size=(4, 20))
    forecast[0] = 3
    analysis = theory.inflated(forecast, 0.5) + 1
    relaxed = inflation.relax(analysis, forecast, 0.6)
    np.testing.assert_allclose(relaxed.std(axis=1), 0.8 * forecast.std(axis=1), atol=1e-14)
    np.testing.assert_allclose(relaxed.mean(axis=1), analysis.mean(axis=1))
