import numpy as np
import pytest

from enkf_tasks.maths import update
from enkf_tasks.maths.update import (
    anomalies,
    increment,
    multiply_anomalies,
    prepend_cycle,
    smooth,
    spread,
    transform,
)


def weights(random, count, N):
    D = random.normal(size=(count, N, N)) / N
    return D - D.mean(axis=1, keepdims=True)


def test_cells_where_all_members_agree_keep_every_bit():
    A = np.repeat([[0.1], [1e10 / 3], [1e-9 / 7]], 7, axis=1)
    assert (transform(A, weights(np.random.default_rng(0), 1, 7)[0]) == A).all()


@pytest.mark.parametrize("values", [3, 500])
@pytest.mark.parametrize("order", "CF")
def test_the_increment_is_that_of_the_anomalies_for_few_values_and_many(values, order):
    random = np.random.default_rng(4)
    # The columns of a static ensemble's weights need not sum to zero.
    D = random.normal(size=(1, 9, 9)).astype("f4")
    A = np.asarray(1e5 + random.normal(size=(1, values, 9)), "f4", order=order)
    A[0, 0] = A[0, 0, 0]
    found, exact = increment(A, D), A.astype(float)
    np.testing.assert_allclose(found, (exact - exact.mean(axis=-1, keepdims=True)) @ D, rtol=0, atol=1e-5)
    assert not found[0, 0].any() and not increment(A, 0 * D).any()


def test_the_spread_of_many_rows_is_that_of_each():
    A = np.random.default_rng(5).normal(size=(30_001, 9))
    np.testing.assert_allclose(spread(A), A.std(axis=1, ddof=1), rtol=1e-14)


@pytest.mark.parametrize("decay", [1.0, 0.7])
@pytest.mark.parametrize("order", "CF")
def test_the_smoother_takes_weights_in_two_parts_as_it_does_whole(decay, order):
    random = np.random.default_rng(6)
    A, w = np.asarray(random.normal(size=(2, 3, 5)), order=order), anomalies(random.normal(size=(4, 2, 5)))
    B = anomalies(weights(random, 8, 5)).reshape(4, 2, 5, 5)
    whole = list(B + w[..., None])
    lost = update.replacement(random, np.arange(5) != 1)
    for shared in ([None] * 5, [None, lost, update.rotation(random, 5), None, None]):
        expected = smooth(A, [*whole[:2], None, *whole[2:]], decay, shared)
        found = smooth(A, [(B[0], w[0]), (B[1], w[1]), None, whole[2], (B[3], w[3])], decay, shared)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)


def test_smoothing_is_the_product_of_the_later_weights_in_order():
    random = np.random.default_rng(1)
    A, later = random.normal(size=(3, 5)), weights(random, 4, 5)
    np.testing.assert_allclose(smooth(A, later), np.linalg.multi_dot([A, *(later + np.eye(5))]), atol=1e-13)


def test_decay_scales_the_increment_of_each_later_cycle():
    random = np.random.default_rng(2)
    A, later = random.normal(size=(3, 5)), weights(random, 2, 5)
    one = A @ (later[0] + np.eye(5))
    two = one @ (later[1] + np.eye(5))
    np.testing.assert_allclose(smooth(A, later, 0.5), A + (one - A) / 2 + (two - one) / 4, atol=1e-13)


@pytest.mark.parametrize("decay", [1.0, 0.8])
def test_the_backward_product_does_what_the_forward_one_does(decay):
    random = np.random.default_rng(3)
    A, later, product = random.normal(size=(3, 5)), weights(random, 6, 5), np.zeros((5, 5))
    for D in later[::-1]:
        product = prepend_cycle(D, product, decay)
    np.testing.assert_allclose(transform(A, product), smooth(A, later, decay), atol=1e-13)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("points", "states"), [(1, 6), (2, 3), (3, 2), (2, 4)])
def test_each_point_gets_its_own_static_weights_even_if_together_they_are_square(points, states, order):
    random = np.random.default_rng(3)
    deviations = np.asarray(random.normal(size=(points, 5, states)), order=order)
    D = random.normal(size=(points, states, 6))
    np.testing.assert_allclose(multiply_anomalies(deviations, D), deviations @ D, atol=1e-14)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(4, 4), (1, 4, 4), (3, 4, 4)])
def test_the_product_and_the_smoother_hold_in_either_order_of_memory(order, shape):
    random = np.random.default_rng(2)
    A, later = np.asarray(random.normal(size=(3, 5, 4)), order=order), random.normal(size=(3, *shape))
    np.testing.assert_allclose(found := multiply_anomalies(A, later[0]), A @ later[0], atol=1e-14)
    assert found.strides == A.strides
    shared = [None, np.eye(4)[[1, 2, 0, 3]], None]
    for decay in (1, 0.5):
        state = result = A
        for ahead, (D, mixing) in enumerate(zip(later, shared, strict=True), start=1):
            increment, mixing = anomalies(state) @ D, np.eye(4) if mixing is None else mixing
            state, result = state @ mixing + increment, result @ mixing + decay**ahead * increment
        np.testing.assert_allclose(smooth(A, later, decay, shared), result, atol=1e-13)


@pytest.mark.parametrize("scale", [0, 1e-30, 1, 1e30])
def test_the_spread_of_float32_holds_where_its_square_would_not(scale):
    A = (scale * np.random.default_rng(3).normal(size=(2, 3, 9))).astype("f4")
    for values in (A, A[0, 0]):
        np.testing.assert_allclose(spread(values), values.astype(float).std(axis=-1, ddof=1), rtol=1e-6)
