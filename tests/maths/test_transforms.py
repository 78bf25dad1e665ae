import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.inflation import keep_spread
from enkf_tasks.maths.transforms import Transform

seeds = st.integers(0, 2**32)


@pytest.mark.parametrize("upper", [None, 5.0])
@pytest.mark.parametrize(("mean", "std"), [(1.001, 0.002), (2, 1e-4), (3, 1.5), (4.9, 0.2)])
def test_the_gaussian_gives_the_mean_and_std_that_were_asked_for(upper, mean, std):
    transform = Transform(1.0, upper)
    sigma = transform.sigma(mean, std)
    centre = transform.centre(np.array(mean), sigma)

    def moment(power):
        def integrand(z):
            return ((transform.inverse(centre + sigma * z) - mean) / std) ** power * stats.norm.pdf(z)

        return integrate.quad(integrand, -10, 12)[0]

    assert (moment(1), moment(2)) == pytest.approx((0, 1), abs=1e-3)


@given(seeds, st.sampled_from(["log", "logit"]), st.sampled_from(["f4", "f8"]), st.floats(0, 1e4))
def test_any_change_stays_finite_and_inside_and_no_change_keeps_the_bits(seed, transform, dtype, size):
    random = np.random.default_rng(seed)
    variable = Variable(
        "v", Grid(()), dtype, bounds=(0, 1 if transform == "logit" else None), transform=transform
    )
    A = random.choice([0, 1, 1e-30, *random.random(20)], (10, 5))
    Z, restore = variable.anamorphosis(A)
    np.testing.assert_array_equal(restore(Z + 0), A)
    new = variable.clip(restore(Z + size * random.normal(size=Z.shape))).astype(dtype)
    assert np.isfinite(new).all() and new.min() >= 0 and (transform == "log" or new.max() <= 1)


@given(seeds, st.floats(-20, 20), st.floats(0, 1))
def test_the_guard_leaves_the_least_spread_inside_the_bounds(seed, shift, shrink):
    forecast = 5 + np.random.default_rng(seed).uniform(-1, 1, (6, 9)) * np.geomspace(0.01, 3, 6)[:, None]
    analysis = 5 + shift + shrink * (forecast - 5)
    kept = np.clip(keep_spread(analysis, forecast, 0.2, 0, 10), 0, 10)
    least = np.minimum(0.2, forecast.std(axis=1, ddof=1))
    expected = np.maximum(least, np.clip(analysis, 0, 10).std(axis=1, ddof=1))
    np.testing.assert_allclose(kept.std(axis=1, ddof=1), expected, rtol=1e-9)
    if abs(shift) < 1:
        np.testing.assert_allclose(kept.mean(axis=1), analysis.mean(axis=1))
