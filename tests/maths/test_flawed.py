"""The identities of Bannister (2008), in his symbols, and the two schemes that are known to go wrong."""

import numpy as np
import pytest

from enkf_tasks import maths


def centred(A):
    return A - A.mean(axis=1, keepdims=True)


def case(n, m, N, seed=0):
    generator = np.random.default_rng(seed)
    A, H = generator.normal(3, 1, size=(n, N)), generator.normal(size=(m, n))
    y, error = generator.normal(size=m), generator.uniform(0.5, 2, m)
    return A, H, y, error, centred(generator.normal(size=(m, N))) / np.sqrt(N - 1)


def gain(A, H, R):
    return np.cov(A) @ H.T @ np.linalg.inv(H @ np.cov(A) @ H.T + R)


SIZES = [(4, 1, 9), (4, 3, 9), (12, 10, 5)]


@pytest.mark.parametrize("sizes", SIZES)
def test_each_perturbed_member_takes_the_kalman_step(sizes):
    A, H, y, error, E = case(*sizes)
    K, Y = gain(A, H, np.diag(error**2)), error[:, None] * E * np.sqrt(sizes[2] - 1)
    analysis = A @ maths.stochastic(*maths.whiten(H @ A, y, error), E)
    np.testing.assert_allclose(analysis, A + K @ (y[:, None] + Y - H @ A), atol=1e-10)
    np.testing.assert_allclose(centred(analysis), (np.eye(len(A)) - K @ H) @ centred(A) + K @ Y, atol=1e-10)


def test_perturbations_that_are_uncorrelated_with_the_forecast_give_the_kalman_covariance():
    A, H, y, error, E = case(4, 3, 9)
    E -= E @ np.linalg.pinv(centred(A)) @ centred(A)
    E = np.linalg.solve(np.linalg.cholesky(E @ E.T), E)
    K, R = gain(A, H, np.diag(error**2)), np.diag(error**2)
    kept, whitened = np.eye(4) - K @ H, maths.whiten(H @ A, y, error)
    for scheme in (maths.stochastic, maths.summed_svd):
        found = np.cov(A @ scheme(*whitened, E))
        np.testing.assert_allclose(found, kept @ np.cov(A) @ kept.T + K @ R @ K.T, atol=1e-11)
        np.testing.assert_allclose(found, kept @ np.cov(A), atol=1e-11)


@pytest.mark.parametrize("sizes", SIZES)
def test_the_square_roots_factorise_the_covariance_in_terms_of_S_and_C(sizes):
    (A, H, y, error, _), N = case(*sizes), sizes[2]
    S = H @ centred(A)
    C = S @ S.T + (N - 1) * np.diag(error**2)
    mean = A.mean(axis=1) + centred(A) @ S.T @ np.linalg.solve(C, y - H @ A.mean(axis=1))
    P = centred(A) @ (np.eye(N) - S.T @ np.linalg.solve(C, S)) @ centred(A).T / (N - 1)
    values, Z = np.linalg.eigh(C)
    _, sigma, Vt = np.linalg.svd((Z / np.sqrt(values)).T @ S)
    root = centred(A) @ Vt.T * np.sqrt(1 - np.pad(sigma, (0, N - len(sigma))) ** 2)
    whitened = maths.whiten(H @ A, y, error)
    np.testing.assert_allclose(A @ maths.sqrt(*whitened), mean[:, None] + root @ Vt, atol=1e-10)
    np.testing.assert_allclose(np.cov(A @ maths.serial_sqrt(*whitened)), P, atol=1e-10)
    one_sided = A @ maths.one_sided_sqrt(*whitened) - mean[:, None]
    np.testing.assert_allclose(one_sided @ one_sided.T / (N - 1), P, atol=1e-10)
    # Singular vectors are known but for their signs.
    np.testing.assert_allclose(np.abs(H @ one_sided), np.abs(H @ root), atol=1e-7)


def test_the_one_sided_root_leaves_one_outlier_per_observation_and_moves_the_mean():
    A, H, y, error, _ = case(8, 2, 30)
    whitened = maths.whiten(H @ A, y, error)
    right, wrong = (H @ A @ scheme(*whitened) for scheme in (maths.sqrt, maths.one_sided_sqrt))
    mean = right.mean(axis=1, keepdims=True)
    assert (np.abs(wrong - mean).max(axis=0) > 1e-10).sum() == 2
    # All the variance in two members moves the mean by about the spread over sqrt(N).
    assert np.linalg.norm(wrong.mean(axis=1) - mean[:, 0]) > 0.5 * np.linalg.norm(
        right.std(axis=1)
    ) / np.sqrt(30)


@pytest.mark.parametrize("m", [9, 11, 60])
def test_the_summed_svd_collapses_the_ensemble_once_the_observations_span_it(m):
    A, H, y, error, E = case(80, m, 10)
    whitened = maths.whiten(H @ A, y, error)
    assert np.linalg.matrix_rank(centred(A @ maths.stochastic(*whitened, E)), 1e-8) == 9
    assert np.abs(centred(A @ maths.summed_svd(*whitened, E))).max() < 1e-10


def test_without_its_condition_the_summed_svd_keeps_too_much_spread():
    A, _, _, _, E = case(200, 200, 10)
    whitened = maths.whiten(A, np.zeros(200), 1)
    # S'S and E'E both near m / (N-1) times the identity, which makes T the identity.
    assert (A @ maths.summed_svd(*whitened, E, uncorrelated=False)).var(axis=1, ddof=1).mean() > 0.8
    assert (A @ maths.sqrt(*whitened)).var(axis=1, ddof=1).mean() < 0.05
