import numpy as np
import pytest
import theory

from enkf_tasks.maths import inflation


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


def test_the_expected_factor_is_what_many_random_ensembles_give():
    random, X5 = np.random.default_rng(1), some_weights()
    B = np.concatenate([inflation.random_ensemble(random, 20) for _ in range(400)])
    assert inflation.expected_factor(X5) == pytest.approx(
        (B @ X5).var(axis=1, ddof=1).mean() ** -0.5, rel=2e-3
    )


@pytest.mark.parametrize(("p", "h", "d2"), [(40, 3, 60), (2.5, 10, 1), (1, 1e-6, 9)])
def test_feedback_moves_by_its_gain_and_relaxes_to_one(p, h, d2):
    r, u = (d2 - p) / h, 2 * ((h + p) / h) ** 2 / p
    moved = 1.2 + 0.04**2 / (0.04**2 + u) * (r - 1)
    assert inflation.feedback(np.array(1.2), p, h, d2) == pytest.approx(1 + 0.999 * (moved - 1), rel=1e-12)


def test_auto_is_capped_and_never_deflates():
    assert inflation.feedback(np.array(1.0), 40, 40, 1e6) == 2
    np.testing.assert_allclose(
        inflation.auto_factor(np.array([3, 1.01]), np.array([1.21, 0.8])), [1.08 * 1.1, 1]
    )


def test_relaxation_gives_back_its_fraction_of_the_lost_spread():
    forecast = np.random.default_rng(0).normal(size=(4, 20))
    forecast[0] = 3
    analysis = theory.inflated(forecast, 0.5) + 1
    relaxed = inflation.relax(analysis, forecast, 0.6)
    np.testing.assert_allclose(relaxed.std(axis=1), 0.8 * forecast.std(axis=1), atol=1e-14)
    np.testing.assert_allclose(relaxed.mean(axis=1), analysis.mean(axis=1))
