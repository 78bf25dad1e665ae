import numpy as np
import pytest

from enkf_tasks.maths.update import prepend, smooth, times, transform


def weights(random, count, N):
    D = random.normal(size=(count, N, N)) / N
    return D - D.mean(axis=1, keepdims=True)


def test_cells_where_all_members_agree_keep_every_bit():
    A = np.repeat([[0.1], [1e10 / 3], [1e-9 / 7]], 7, axis=1)
    assert (transform(A, weights(np.random.default_rng(0), 1, 7)[0]) == A).all()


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
        product = prepend(D, product, decay)
    np.testing.assert_allclose(transform(A, product), smooth(A, later, decay), atol=1e-13)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("points", "states"), [(1, 6), (2, 3), (3, 2), (2, 4)])
def test_each_point_gets_its_own_static_weights_even_if_together_they_are_square(points, states, order):
    random = np.random.default_rng(3)
    deviations = np.asarray(random.normal(size=(points, 5, states)), order=order)
    D = random.normal(size=(points, states, 6))
    np.testing.assert_allclose(times(deviations, D), deviations @ D, atol=1e-14)
