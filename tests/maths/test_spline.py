import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.paper_spline import paper_spline

from enkf_tasks.maths import spline


def columns(thinnest=0.1):
    layer = st.tuples(st.floats(thinnest, 10), st.floats(-30, 30))
    return st.lists(layer, min_size=1, max_size=8).map(lambda layers: np.array(layers).T)


def values(thickness, means, depths):
    fitted = spline.fit(np.array([thickness], float), np.array([means], float))
    return fitted.at(np.array(0), np.asarray(depths, float))


@given(columns())
def test_solves_the_equations_of_the_paper(column):
    depths = np.linspace(0, column[0].sum(), 23)
    expected = [paper_spline(*column, depth) for depth in depths]
    np.testing.assert_allclose(values(*column, depths), expected, atol=1e-6)


@given(columns(thinnest=1e-3))
def test_keeps_the_mean_of_each_layer(column):
    thickness, means = column
    # Two Gauss points in each half of a layer integrate its parabolas exactly.
    points = np.add.outer([0.25, 0.75], np.array([-0.25, 0.25]) / np.sqrt(3)).ravel()
    depths = (np.cumsum(thickness) - thickness)[:, None] + thickness[:, None] * points
    np.testing.assert_allclose(values(thickness, means, depths).mean(axis=1), means, atol=1e-8)


@given(columns())
def test_value_and_slope_are_continuous(column):
    joints, step = np.append(column[0, 0] / 2, np.cumsum(column[0])[:-1]), 0.01
    sides = []
    for sign in (-1, 1):
        # The parabola through three points on one side, taken to the joint.
        a, b, c = (values(*column, joints + sign * n * step) for n in (1, 2, 3))
        sides.append([3 * a - 3 * b + c, sign * (-5 * a + 8 * b - 3 * c) / (2 * step)])
    np.testing.assert_allclose(*sides, atol=1e-6)


@given(columns(thinnest=0), st.floats(-5, 100))
def test_a_uniform_column_stays_uniform(column, depth):
    assert values(column[0], np.full(column.shape[1], 7.25), [depth]) == pytest.approx(7.25, abs=1e-12)


def test_is_exact_for_a_parabola_far_from_the_ends():
    """The conditions at the ends do not fit a parabola, and their effect falls by 2 or more per layer."""
    edges = np.append(0, np.cumsum(np.random.default_rng(0).uniform(0.5, 2, 100)))
    parabola = np.polynomial.Polynomial([3, -0.2, 0.01])
    means = np.diff(parabola.integ()(edges)) / np.diff(edges)
    depths = np.linspace(edges[45], edges[55], 50)
    np.testing.assert_allclose(values(np.diff(edges), means, depths), parabola(depths), rtol=1e-11)


@given(columns(), st.lists(st.tuples(st.integers(0, 8), st.sampled_from([0, -2, np.nan, 1e-10])), max_size=5))
def test_empty_layers_change_nothing_whatever_they_hold(column, empty):
    padded = column
    for number, (at, thickness) in enumerate(empty):
        padded = np.insert(padded, min(at, padded.shape[1]), [thickness, [1e30, np.nan][number % 2]], axis=1)
    depths = np.append(np.linspace(-1, column[0].sum() + 1, 17), np.cumsum(column[0]))
    np.testing.assert_array_equal(values(*padded, depths), values(*column, depths))


def test_ends():
    top, middle, above, bottom, below = values([10, 5, 20], [3, 9, 4], [0, 5, -3, 35, 99])
    assert top == middle == above
    assert bottom == below == 4
    assert values([0, 0], [2, 5], [0, 1]).tolist() == [2, 2]


def test_columns_do_not_affect_each_other():
    rng = np.random.default_rng(1)
    thickness, means, depths = rng.normal(1, 1, (40, 12)), rng.normal(size=(40, 12)), rng.uniform(0, 15, 40)
    together = spline.fit(thickness, means).at(np.arange(40), depths)
    assert together.tolist() == [values(*each) for each in zip(thickness, means, depths, strict=True)]
