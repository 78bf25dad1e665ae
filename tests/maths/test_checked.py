"""`enkf_tasks.maths` as a notebook meets it."""

import pkgutil
import re
import subprocess
import sys

import numpy as np
import pytest
from support.helpers import CHECKOUT

from enkf_tasks import maths

PAGE = (CHECKOUT / "docs/python.md").read_text()


def test_the_manual_runs_and_lists_exactly_the_public_names():
    exec("\n".join(re.findall(r"(?s)```python\n(.*?)```", PAGE)), {})
    listed = {
        name for cell in re.findall(r"(?m)^\| (.*?) \|", PAGE) for name in re.findall(r"`(\w+)\(", cell)
    }
    assert listed == set(maths.__all__)


def test_no_module_can_take_the_place_of_a_public_name():
    assert not {module.name for module in pkgutil.iter_modules(maths.__path__)} & set(maths.__all__)
    assert [getattr(maths, name).__name__ for name in maths.__all__] == maths.__all__


def test_importing_it_loads_nothing():
    code = "import sys, enkf_tasks.maths; print([m for m in sys.modules if 'maths.' in m or 'scipy' in m])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


A = np.random.default_rng(0).normal(size=(3, 5))
S, D = maths.whiten(A, [0, 1, 2], 1)
K3 = np.stack([A, A, A])


def test_lists_and_integers_are_taken_and_arguments_left_alone():
    np.testing.assert_array_equal(maths.inflate([[1, 3], [0, 2]], [2, 1]), [[0, 4], [0, 2]])
    np.testing.assert_allclose(maths.gaspari_cohn([0, -2, 2, 4, 9], 4), [1, 5 / 24, 5 / 24, 0, 0])
    masked = np.ma.masked_equal([2, -999], -999)
    np.testing.assert_allclose(maths.kalman_filter(0, 1, 1, 1, masked, 1).analysis.mean.ravel(), [0, 1, 1])
    for each in (A, S, D, K3):
        each.setflags(write=False)
    X5 = maths.serial_sqrt(S, D)
    maths.enks(K3, [X5, X5]), maths.backward_smoother(K3, K3[1:]), maths.summed_svd(S, D, S)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("whiten", (A.T, [0, 1, 2], 1), r"y has the shape \(3,\), and must be \(5,\)"),
        ("whiten", (A[:, :1], [0, 1, 2], 1), "at least 2 members"),
        ("whiten", (A, [0, 1, np.nan], 1), "y holds NaN"),
        ("whiten", (A, [0, 1, 2], [1, 0, 1]), "greater than 0"),
        ("whiten", (A[:2], [0, 1], [[1, 2], [2, 1]]), "error is not a covariance matrix"),
        ("whiten", ([[1, 2], [1]], [0, 1], 1), "rows of equal length"),
        ("analyse", (A.T, A, [0, 1, 2], 1), "A has the shape"),
        ("log_likelihood", (A, [0, 1, 2], np.ones((3, 3))), "singular"),
        ("sqrt", (A, D), "Each row of S must sum to zero"),
        ("denkf", (S, D[:2]), "d has the shape"),
        ("stochastic", (S, D, A), "Each row of E must sum to zero"),
        ("subspace", (S, S, 99), "at most 1"),
        ("rotation", (1, 5), "default_rng"),
        ("inflate", (A, np.ones(5)), "factor has the shape"),
        ("gaspari_cohn", (A, 0), "radius"),
        ("enks", (K3, [np.eye(5)]), "3 analyses need 2 weights"),
        ("enks", (K3, [np.eye(5)] * 3), "3 analyses need 2 weights"),
        ("enks", (K3, [np.zeros((5, 5))] * 2), "must sum to 1"),
        ("enks", (K3, [np.eye(5)] * 2, -1), "lag must be"),
        ("backward_smoother", (K3, K3), r"must be \(2, 3, 5\)"),
        ("kalman_filter", ([0, 0], 1, 1, 1, [1, 2], 1), r"H has the shape \(\), and must be \(1, 2\)"),
        ("kalman_filter", (0, -1, 1, 1, [1, 2], 1), "P holds a negative variance"),
        ("kalman_filter", (0, 0, 1, 1, [1, 2], 0), "singular in cycle 1"),
        (
            "extended_kalman_filter",
            ([0, 0], 1, np.sum, 1, [[1, 2]], 1),
            r"model\(x\) in cycle 1 has the shape",
        ),
        ("rts_smoother", (K3,), "the result of kalman_filter"),
    ],
)
def test_a_mistake_is_named(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(maths, name)(*arguments)
