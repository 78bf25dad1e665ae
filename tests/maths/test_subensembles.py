import numpy as np
import pytest
from support import theory
from support.helpers import analyse, write_config, write_members, write_table

from enkf_tasks.errors import EnkfError
from enkf_tasks.maths.gain import whiten
from enkf_tasks.maths.noise import stream
from enkf_tasks.maths.schemes import SCHEMES
from enkf_tasks.maths.schemes.subensembles import in_subensembles
from enkf_tasks.maths.update import anomalies

ENKF = SCHEMES["stochastic"]


def by_the_others(A, HA, y, R, parts, noise):
    """Each part as the textbook updates it, with the covariances of the remaining members."""
    found, members = np.empty_like(A), np.arange(A.shape[1])
    for own in np.array_split(members, parts):
        B, HB = np.delete(A, own, axis=1), np.delete(HA, own, axis=1)
        PH, HPH = theory.covariance(B, HB), theory.covariance(HB, HB)
        found[:, own] = theory.with_gain(A, HA, y, PH, HPH, R, "stochastic", noise)[:, own]
    return found


@pytest.mark.parametrize(("m", "N", "parts"), [(2, 8, 2), (12, 7, 2), (5, 7, 3), (5, 6, 6)])
def test_each_part_is_updated_with_the_gain_of_the_others(m, N, parts):
    random = np.random.default_rng(0)
    A, H, y = random.normal(size=(4, N)), random.normal(size=(m, 4)), random.normal(size=m)
    error, E = random.uniform(0.2, 2, m), anomalies(random.normal(size=(m, N)))
    X5 = in_subensembles(ENKF, parts).weights(*whiten(H @ A, y, error), E / np.sqrt(N - 1))
    expected = by_the_others(A, H @ A, y, np.diag(error**2), parts, error[:, None] * E)
    np.testing.assert_allclose(A @ X5, expected, atol=1e-10)
    np.testing.assert_allclose(X5.sum(axis=0), 1, atol=1e-10)


def spread_over_error(scheme, twins=60, n=10, N=8):
    """Cycle many linear twins at once, with a damped shift as the model and no inflation."""
    random, squares = np.random.default_rng(0), np.zeros(2)
    states = random.normal(size=(twins, n, N + 1))
    for cycle in range(25):
        states = 0.9 * np.roll(states, 1, axis=1) + 0.4 * random.normal(size=states.shape)
        A, truth = states[..., :N], states[..., N]
        d = truth + random.normal(size=truth.shape) - A.mean(axis=-1)
        E = anomalies(random.normal(size=A.shape)) / np.sqrt(N - 1)
        A[...] = A @ scheme.weights(anomalies(A) / np.sqrt(N - 1), d, E)
        if cycle >= 10:
            squares += A.var(axis=-1, ddof=1).mean(), ((A.mean(axis=-1) - truth) ** 2).mean()
    return np.sqrt(squares[0] / squares[1])


def test_in_a_linear_twin_the_spread_does_not_fall_below_the_error():
    assert spread_over_error(ENKF) < 0.8
    # The mean of N members that are drawn as the truth is has an error of sqrt(1 + 1/N) spreads.
    assert np.sqrt(8 / 9) < spread_over_error(in_subensembles(ENKF, 2)) < 1.25


A, AT, Y = np.random.default_rng(1).normal(size=(10, 6)), np.array([2, 3, 7]), np.array([0.5, -1.0, 2.0])


def one_analysis(folder, **analysis):
    config = write_config(
        folder,
        state=["u"],
        ensemble=write_members(folder, {"u": (("x",), A.T)}, {"x": np.arange(10.0)}),
        observations={
            "a": {"files": write_table(folder / "a.csv", x=AT, value=Y), "variable": "u", "error": 1}
        },
        analysis={"scheme": "stochastic", "subensembles": 2, "inflation": "none", "outliers": "none"}
        | analysis,
    )
    return analyse(config).analysis["u"][0].values.T


@pytest.mark.parametrize("radius", [None, 4.5])
def test_the_key_gives_the_double_ensemble_globally_and_at_each_place(tmp_path, radius):
    found = one_analysis(tmp_path, localisation=radius and {"radius": radius})
    E = anomalies(
        np.stack([stream(0, "observation errors", 1, n).standard_normal(3) for n in range(1, 7)], 1)
    )
    for x in range(10):
        taper = theory.gaspari_cohn(np.abs(AT - x), radius) if radius else np.ones(3)
        near = taper > 0
        expected = by_the_others(A[[x]], A[AT[near]], Y[near], np.diag(1 / taper[near]), 2, E[near])
        np.testing.assert_allclose(found[[x]], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        ({"scheme": "sqrt"}, "Set analysis.scheme to `stochastic`"),
        ({"localisation": {"radius": 3, "method": "covariance"}}, "made from all members"),
        ({"inflation": "random_ensemble"}, "already keeps the spread"),
        ({"subensembles": 7}, "6 members cannot make 7 parts"),
    ],
)
def test_what_cannot_be_split_is_refused(tmp_path, analysis, message):
    with pytest.raises(EnkfError, match=message):
        one_analysis(tmp_path, **analysis)
