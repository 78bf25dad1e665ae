import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from support import theory

from enkf_tasks.maths import localisation, update
from enkf_tasks.maths.gain import log_likelihood, subspace, whiten
from enkf_tasks.maths.in_memory import analyse
from enkf_tasks.maths.schemes import SCHEMES
from enkf_tasks.maths.schemes.static import Blend
from enkf_tasks.maths.update import anomalies, transform


@st.composite
def problems(draw):
    n, m, N = draw(st.integers(1, 8)), draw(st.integers(0, 40)), draw(st.integers(2, 14))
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
    X5 = SCHEMES["sqrt"].weights(*whiten(H @ A, y, error))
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
    X5 = SCHEMES["stochastic"].weights(*whiten(H @ A, y, error), noise / np.sqrt(N - 1))
    np.testing.assert_allclose(A @ X5, A + gain @ (y[:, None] + error[:, None] * noise - H @ A), atol=1e-10)


@given(problems(), st.integers(1, 20))
def test_rows_of_zeros_and_other_places_in_the_batch_change_nothing(problem, padding):
    A, H, y, error = problem
    S, d = whiten(H @ A, y, error)
    wide_S, wide_d = np.pad(S, ((0, padding), (0, 0))), np.pad(d, (0, padding))
    batch = SCHEMES["sqrt"].weights(np.stack([wide_S, 0 * wide_S]), np.stack([wide_d, 0 * wide_d]))
    np.testing.assert_allclose(batch[0], SCHEMES["sqrt"].weights(S, d), atol=1e-11)
    assert (batch[1] == np.eye(A.shape[1])).all()


@pytest.mark.parametrize("members", [3, 10])
def test_a_nearly_exact_observation_does_not_drown_an_ordinary_one(members):
    A = np.random.default_rng(0).normal(size=(4, members))
    y, error = np.array([0.3, -0.2, 0.5, 1.0]), np.array([1e-7, 1, 1, 1])
    mean, P = A.mean(axis=1), np.cov(A)
    for i in range(4):
        mean, P = theory.kalman_update(mean, P, np.eye(4)[[i]], np.array([[error[i] ** 2]]), y[[i]])
    analysis = transform(A, SCHEMES["sqrt"].weights(*whiten(A, y, error)) - np.eye(members))
    np.testing.assert_allclose(analysis.mean(axis=1), mean, atol=1e-8)
    np.testing.assert_allclose(np.cov(analysis), P, atol=1e-8)


@pytest.mark.parametrize(("m", "N"), [(1, 1000), (5000, 4)])
def test_the_decomposition_is_made_in_the_smaller_space(monkeypatch, m, N):
    shapes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: shapes.append(matrix.shape) or eigh(matrix))
    SCHEMES["sqrt"].weights(*whiten(np.random.default_rng(0).normal(size=(m, N)), np.zeros(m), np.ones(m)))
    assert shapes == [(min(m, N),) * 2]


def with_gain(A, H, y, R, scheme, P=None, noise=0):
    P = theory.covariance(A, A) if P is None else P
    return theory.with_gain(A, H @ A, y, P @ H.T, H @ P @ H.T, R, scheme, noise) if len(y) else A


@given(problems())
def test_denkf_takes_half_the_gain_for_the_anomalies(problem):
    A, H, y, error = problem
    expected = with_gain(A, H, y, np.diag(error**2), "denkf")
    np.testing.assert_allclose(analyse(A, H @ A, y, error, "denkf"), expected, atol=1e-10)


@given(problems())
def test_serial_is_the_adjustment_filter_and_has_the_kalman_moments(problem):
    A, H, y, error = problem
    analysis, ones = analyse(A, H @ A, y, error, "serial"), np.ones((len(y) + len(A), len(y)))
    np.testing.assert_allclose(
        analysis, theory.eakf(A, H @ A, y, error, ones[: len(A)], ones[len(A) :]), atol=1e-9
    )
    mean, P = theory.kalman_update(A.mean(axis=1), np.atleast_2d(np.cov(A)), H, np.diag(error**2), y)
    np.testing.assert_allclose(analysis.mean(axis=1), mean, atol=1e-10)
    np.testing.assert_allclose(np.cov(analysis), P.squeeze(), atol=1e-10)


def on_a_line(m=50, n=12, N=6):
    random = np.random.default_rng(1)
    x, at = np.linspace(0, 10, n), random.uniform(0, 10, m)
    taper, between = (theory.gaspari_cohn(np.abs(each[:, None] - at), 3) for each in (x, at))
    A, HA = random.normal(size=(n, N)), random.normal(size=(m, N))
    return A, HA, random.normal(size=m), random.uniform(0.2, 2, m), np.maximum(taper, 0), between


@pytest.mark.parametrize("scheme", ["sqrt", "stochastic", "denkf", "serial"])
def test_tapered_covariances_give_the_textbook_gain(scheme):
    A, HA, y, error, taper, between = on_a_line()
    noise = error[:, None] * anomalies(np.random.default_rng(2).standard_normal(HA.shape))
    PH, HPH = taper * theory.covariance(A, HA), between * np.cov(HA)
    expected = (
        theory.eakf(A, HA, y, error, taper, between)
        if scheme == "serial"
        else theory.with_gain(A, HA, y, PH, HPH, np.diag(error**2), scheme, noise)
    )
    found = analyse(
        A, HA, y, error, scheme, taper=taper, taper_between=between, generator=np.random.default_rng(2)
    )
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("scheme", ["sqrt", "denkf"])
def test_many_tapered_observations_need_no_dense_matrix(monkeypatch, scheme):
    _, HA, y, error, _, between = on_a_line()
    S, d = whiten(HA, y, error / 5)
    B = between * (S @ S.T)
    expected = localisation.solve_tapered(SCHEMES[scheme].tapered, B, S, d)
    monkeypatch.setattr(localisation, "DENSE", 10)
    monkeypatch.delattr(np.linalg, "eigh")
    np.testing.assert_allclose(
        localisation.solve_tapered(SCHEMES[scheme].tapered, scipy.sparse.csr_array(B), S, d),
        expected,
        atol=1e-10,
    )
    with pytest.raises(np.linalg.LinAlgError, match="not positive"):
        localisation.solve_tapered(
            SCHEMES[scheme].tapered, scipy.sparse.csr_array(B - 2 * np.eye(len(B))), S, d
        )


def covariance_of(error):
    lag = np.abs(np.subtract.outer(*[np.arange(len(error))] * 2))
    return np.outer(error, error) * 0.7**lag


@given(problems())
def test_a_full_covariance_gives_the_kalman_filter_and_its_likelihood(problem):
    A, H, y, error = problem
    R, P = covariance_of(error), np.atleast_2d(np.cov(A))
    np.testing.assert_allclose(analyse(A, H @ A, y, R), with_gain(A, H, y, R, "sqrt"), atol=1e-8)
    expected = scipy.stats.multivariate_normal(H @ A.mean(axis=1), H @ P @ H.T + R).logpdf(y) if len(y) else 0
    found = log_likelihood(*whiten(H @ A, y, R), np.linalg.slogdet(R)[1])
    assert found == pytest.approx(expected)


def test_two_observations_that_share_all_their_error_count_once():
    A = np.random.default_rng(0).normal(size=(3, 5))
    twice = analyse(A, A[[0, 0]], np.array([1.0, 1.0]), np.full((2, 2), 0.25))
    np.testing.assert_allclose(twice, analyse(A, A[[0]], np.array([1.0]), 0.5), atol=1e-12)


@pytest.mark.parametrize(("m", "count", "truncation"), [(4, 30, 1), (40, 30, 1), (40, 30, 0.8), (40, 4, 1)])
def test_the_subspace_inverse_is_that_of_the_projected_covariance(m, count, truncation):
    random = np.random.default_rng(0)
    S, E = (anomalies(random.normal(size=(m, n))) / np.sqrt(n - 1) for n in (10, count))
    d, (U, s, _) = random.normal(size=m), np.linalg.svd(S, full_matrices=False)
    r = min(1 + np.searchsorted(np.cumsum(s**2) / np.sum(s**2), truncation), m, 9)
    onto = U[:, :r] @ U[:, :r].T
    gain = S.T @ np.linalg.pinv(onto @ (S @ S.T + E @ E.T) @ onto, rcond=1e-10)
    W = subspace(S, E, truncation)
    assert len(W) == r
    X5 = SCHEMES["denkf"].weights(W @ S, W @ d)
    np.testing.assert_allclose(
        X5, np.eye(10) + gain @ (d[:, None] / 3 - S / 2), atol=1e-7 if count < r else 1e-11
    )


@given(st.integers(2, 12), st.integers(0, 5), st.integers(0, 100))
def test_rotation_and_replacement_keep_the_mean_and_the_covariance(survivors, lost, seed):
    random = np.random.default_rng(seed)
    alive = random.permutation(np.arange(survivors + lost) < survivors)
    A = random.normal(size=(3, len(alive)))
    for X5, before in (
        (update.rotation(random, len(alive)), A),
        (update.replacement(random, alive), A[:, alive]),
    ):
        np.testing.assert_allclose(X5.sum(axis=0), 1, atol=1e-12)
        np.testing.assert_allclose((A @ X5).mean(axis=1), before.mean(axis=1), atol=1e-12)
        np.testing.assert_allclose(np.cov(A @ X5), np.cov(before), atol=1e-11)
    assert not X5[~alive].any()


def test_rotations_favour_no_member():
    random = np.random.default_rng(0)
    mean = np.mean([update.rotation(random, 4) for _ in range(2000)], axis=0)
    np.testing.assert_allclose(mean, 1 / 4, atol=5 * 0.5 / np.sqrt(2000))


@given(problems(), st.integers(2, 9), st.sampled_from([0.3, 0.9, 1]))
def test_a_static_ensemble_enters_by_its_share_of_the_covariance(problem, size, weight):
    A, H, y, error = problem
    A, static = A[:, :1] if weight == 1 else A, 5 + np.random.default_rng(0).normal(size=(len(A), size))
    blend = Blend(A.shape[1], size, weight, 0.6)
    S, d = whiten(H @ A, y, error)
    S = blend.join(S, whiten(H @ static, y, error)[0])
    D = blend.split(SCHEMES["sqrt"].weights(S, d) - np.eye(S.shape[1]))
    P = weight * 0.6 * np.atleast_2d(np.cov(static)) + ((1 - weight) * np.cov(A) if weight < 1 else 0)
    expected = with_gain(A, H, y, np.diag(error**2), "sqrt", P)
    np.testing.assert_allclose(A + np.hstack([anomalies(A), anomalies(static)]) @ D, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"scheme": "enoi"}, "Choose from"),
        ({"scheme": "LETKF"}, "is a local analysis"),
        ({"scheme": "stochastic"}, "Give a generator"),
        ({"y": np.zeros(3)}, "y has the shape"),
        ({"y": np.array([0, np.nan])}, "NaN"),
        ({"error": np.array([1, 0])}, "positive"),
        ({"A": np.zeros((4, 3))}, "each of the 4 members"),
        ({"taper": np.ones((5, 2))}, "each row of any taper"),
        ({"taper": np.ones((3, 2)), "scheme": "serial"}, "taper_between"),
        ({"taper_between": np.ones((2, 2))}, "needs a taper"),
    ],
)
def test_mistakes_in_a_notebook_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        analyse(**{"A": np.eye(3, 4), "HA": np.eye(2, 4), "y": np.zeros(2), "error": 1} | change)
