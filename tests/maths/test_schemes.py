import numpy as np
import pytest
import theory
from hypothesis import given
from hypothesis import strategies as st

from enkf_tasks.maths import schemes
from enkf_tasks.maths.update import anomalies, transform


@st.composite
def problems(draw):
    n, m, N = draw(st.integers(1, 8)), draw(st.integers(0, 30)), draw(st.integers(2, 14))
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    return (
        random.normal(size=(n, N)),
        random.normal(size=(m, n)),
        random.normal(size=m),
        random.uniform(0.2, 2, m),
    )


@given(problems())
def test_sqrt_equals_the_kalman_filter_and_its_columns_sum_to_one(problem):
    A, H, y, error = problem
    X5 = schemes.sqrt(*schemes.whiten(H @ A, y, error))
    mean, P = theory.kalman_update(A.mean(axis=1), np.atleast_2d(np.cov(A)), H, np.diag(error**2), y)
    np.testing.assert_allclose((A @ X5).mean(axis=1), mean, atol=1e-10)
    np.testing.assert_allclose(np.cov(A @ X5), P.squeeze(), atol=1e-10)
    np.testing.assert_allclose(X5.sum(axis=0), 1, atol=1e-10)
    np.testing.assert_allclose(X5, theory.sqrt_weights(H @ A, y, error), atol=1e-10)


@given(problems())
def test_stochastic_moves_each_member_towards_its_own_perturbed_observations(problem):
    A, H, y, error = problem
    N, P = A.shape[1], np.atleast_2d(np.cov(A))
    noise = anomalies(np.random.default_rng(0).normal(size=(len(y), N)))
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(error**2))
    X5 = schemes.stochastic(*schemes.whiten(H @ A, y, error), noise / np.sqrt(N - 1))
    np.testing.assert_allclose(A @ X5, A + gain @ (y[:, None] + error[:, None] * noise - H @ A), atol=1e-10)


@given(problems(), st.integers(1, 20))
def test_rows_of_zeros_and_other_places_in_the_batch_change_nothing(problem, padding):
    A, H, y, error = problem
    S, d = schemes.whiten(H @ A, y, error)
    wide_S, wide_d = np.pad(S, ((0, padding), (0, 0))), np.pad(d, (0, padding))
    batch = schemes.sqrt(np.stack([wide_S, 0 * wide_S]), np.stack([wide_d, 0 * wide_d]))
    np.testing.assert_allclose(batch[0], schemes.sqrt(S, d), atol=1e-11)
    assert (batch[1] == np.eye(A.shape[1])).all()


@pytest.mark.parametrize("members", [3, 10])
def test_a_nearly_exact_observation_does_not_drown_an_ordinary_one(members):
    A = np.random.default_rng(0).normal(size=(4, members))
    y, error = np.array([0.3, -0.2, 0.5, 1.0]), np.array([1e-7, 1, 1, 1])
    mean, P = A.mean(axis=1), np.cov(A)
    for i in range(4):
        mean, P = theory.kalman_update(mean, P, np.eye(4)[[i]], np.array([[error[i] ** 2]]), y[[i]])
    analysis = transform(A, schemes.sqrt(*schemes.whiten(A, y, error)) - np.eye(members))
    np.testing.assert_allclose(analysis.mean(axis=1), mean, atol=1e-8)
    np.testing.assert_allclose(np.cov(analysis), P, atol=1e-8)


@pytest.mark.parametrize(("m", "N"), [(1, 1000), (5000, 4)])
def test_the_decomposition_is_made_in_the_smaller_space(monkeypatch, m, N):
    shapes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: shapes.append(matrix.shape) or eigh(matrix))
    schemes.sqrt(*schemes.whiten(np.random.default_rng(0).normal(size=(m, N)), np.zeros(m), np.ones(m)))
    assert shapes == [(min(m, N),) * 2]
