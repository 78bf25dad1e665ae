"""The Kalman filters and the smoothers, against theory and against each other."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from enkf_tasks import maths


def problem(seed, n=3, m=2, K=6):
    generator = np.random.default_rng(seed)
    M, H = 0.95 * scipy.stats.ortho_group.rvs(n, random_state=generator), generator.normal(size=(m, n))
    roots = generator.normal(size=(n, n)), generator.normal(size=(m, m))
    return M, H, generator.normal(size=(K, m)), roots[1] @ roots[1].T + 0.1 * np.eye(m), roots[0] @ roots[0].T


def conditioned(mean, P, M, H, y, R, Q, until):
    """The whole trajectory as one Gaussian, given the observations up to a cycle; and their density."""
    K, n = len(y), len(mean)
    L = np.block(
        [[np.linalg.matrix_power(M, max(k - j, 0)) * (j <= k) for j in range(K + 1)] for k in range(K + 1)]
    )
    x, C = L[:, :n] @ mean, L @ scipy.linalg.block_diag(P, *[Q] * K) @ L.T
    seen = (np.isfinite(y) & (np.arange(K) < until)[:, None]).ravel()
    G = np.kron(np.eye(K + 1)[1:], H)[seen]
    total = G @ C @ G.T + np.kron(np.eye(K), R)[np.ix_(seen, seen)]
    gain, density = C @ G.T @ np.linalg.inv(total), scipy.stats.multivariate_normal(G @ x, total)
    x, C = x + gain @ (y.ravel()[seen] - G @ x), C - gain @ G @ C
    blocks = [C[k * n : k * n + n, k * n : k * n + n] for k in range(K + 1)]
    return x.reshape(-1, n), np.array(blocks), density.logpdf(y.ravel()[seen])


@pytest.mark.parametrize("singular", [False, True])
def test_the_filter_and_the_smoother_condition_the_whole_trajectory(singular):
    M, H, y, R, Q = problem(0)
    y[1, 0] = y[3] = np.nan
    start = (
        np.arange(3.0),
        np.ones((3, 3)) if singular else np.diag([1.0, 2, 3]),
        M,
        H,
        y,
        R,
        Q * (not singular),
    )
    filtered = maths.kalman_filter(*start)
    for k in range(1, 7):
        mean, P, density = conditioned(*start, until=k)
        np.testing.assert_allclose(filtered.analysis.mean[k], mean[k], atol=1e-11)
        np.testing.assert_allclose(filtered.analysis.covariance[k], P[k], atol=1e-11)
        np.testing.assert_allclose(filtered.forecast.covariance[k + 1 : k + 2], P[k + 1 : k + 2], atol=1e-11)
        assert filtered.log_likelihood[: k + 1].sum() == pytest.approx(density, abs=1e-10)
    smoothed = maths.rts_smoother(filtered)
    np.testing.assert_allclose(smoothed.mean, mean, atol=1e-11)
    np.testing.assert_allclose(smoothed.covariance, P, atol=1e-11)


def test_a_random_walk_settles_at_the_golden_ratio():
    filtered = maths.kalman_filter(0, 1e12, 1, 1, np.zeros(40), R=1, Q=1)
    assert filtered.forecast.covariance[-1, 0, 0] == pytest.approx((1 + 5**0.5) / 2, rel=1e-14)


def test_matrices_may_change_with_the_cycle():
    filtered = maths.kalman_filter(1, 1, [[[2]], [[3]]], [[[0]], [[1]]], [9, 43], R=1)
    np.testing.assert_allclose(filtered.analysis.mean.ravel(), [1, 2, 6 + 36])


@pytest.mark.parametrize("given", [False, True])
def test_the_extended_filter_linearises_the_model_at_the_analysis_and_H_at_the_forecast(given):
    jacobians = {"model_jacobian": np.cos, "H_jacobian": lambda x: 2 * x} if given else {}
    found = maths.extended_kalman_filter(1, 0.3, np.sin, np.square, [0.5], 0.2, 0.1, inflation=2, **jacobians)
    x, P = np.sin(1), 4 * np.cos(1) ** 2 * 0.3 + 0.1
    gain = P * 2 * x / (4 * x**2 * P + 0.2)
    assert found.analysis.mean[1, 0] == pytest.approx(x + gain * (0.5 - x**2), rel=1e-9)
    assert found.analysis.covariance[1, 0, 0] == pytest.approx((1 - gain * 2 * x) * P, rel=1e-9)


def test_the_extended_filter_of_a_linear_model_is_the_exact_one():
    M, H, y, R, Q = problem(1)
    exact = maths.rts_smoother(maths.kalman_filter(np.ones(3), 2, M, H, y, R, Q))
    extended = maths.rts_smoother(maths.extended_kalman_filter(np.ones(3), 2, M.dot, H.dot, y, R, Q))
    np.testing.assert_allclose(extended.mean, exact.mean, atol=1e-8)
    np.testing.assert_allclose(extended.covariance, exact.covariance, atol=1e-8)


def cycled(A, model, H, y, R, scheme, generator=None, **options):
    analyses, forecasts, weights = [A], [], []
    for values in y:
        forecasts.append(model(analyses[-1]))
        weights.append(maths.weights(H @ forecasts[-1], values, R, scheme, generator=generator, **options))
        analyses.append((forecasts[-1][:, None] @ weights[-1])[:, 0])
    return np.array(analyses), np.array(forecasts), weights


def assert_moments(ensembles, mean, covariance):
    np.testing.assert_allclose(ensembles.mean(axis=-1), mean, atol=1e-10)
    np.testing.assert_allclose([np.cov(A) for A in ensembles], covariance, atol=1e-10)


@pytest.mark.parametrize(("n", "N", "K"), [(3, 8, 6), (6, 3, 9)])
@pytest.mark.parametrize(("scheme", "rotate"), [("sqrt", False), ("sqrt", True), ("serial", False)])
def test_with_a_linear_model_and_no_noise_the_ensemble_is_exact(scheme, rotate, n, N, K):
    (M, H, y, R, _), generator = problem(2, n=n, K=K), np.random.default_rng(3)
    A = generator.normal(size=(n, N))
    analyses, forecasts, weights = cycled(A, M.dot, H, y, R, scheme, generator, rotate=rotate)
    filtered = maths.kalman_filter(A.mean(axis=1), np.cov(A), M, H, y, R)
    smoothed = maths.rts_smoother(filtered)
    assert_moments(analyses, filtered.analysis.mean, filtered.analysis.covariance)
    assert_moments(maths.enks(analyses, iter(weights)), smoothed.mean, smoothed.covariance)
    assert_moments(maths.backward_smoother(analyses, forecasts), smoothed.mean, smoothed.covariance)
    likelihoods = [
        maths.log_likelihood(H @ each, values, R) for each, values in zip(forecasts, y, strict=True)
    ]
    np.testing.assert_allclose(likelihoods, filtered.log_likelihood[1:], atol=1e-10)


@pytest.mark.parametrize("lag", [0, 2, 50, None])
def test_the_local_enks_multiplies_each_row_by_its_own_weights(lag):
    (M, H, y, _, _), generator = problem(4, K=11), np.random.default_rng(4)
    taper = generator.uniform(size=(3, 2))
    analyses, _, weights = cycled(generator.normal(size=(3, 4)), M.dot, H, y, 1, "sqrt", taper=taper)
    expected = analyses.copy()
    for k, row in np.ndindex(12, 3):
        for X5 in weights[k:][:lag]:
            expected[k, row] = expected[k, row] @ X5[row]
    np.testing.assert_allclose(maths.enks(analyses, weights, lag), expected, atol=1e-11)


def test_with_few_members_the_backward_smoother_is_the_enks_for_any_model_and_units():
    (M, H, y, R, _), generator = problem(5, n=4), np.random.default_rng(5)
    analyses, forecasts, weights = cycled(
        generator.normal(size=(4, 5)), lambda A: M @ A + np.sin(A), H, y, R, "stochastic", generator
    )
    units = np.array([1e-12, 1, 1e6, 1])[:, None]
    found = maths.backward_smoother(analyses * units, forecasts * units) / units
    np.testing.assert_allclose(found, maths.enks(analyses, weights), atol=1e-9)
