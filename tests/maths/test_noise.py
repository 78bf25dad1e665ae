import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from enkf_tasks.maths import noise


@given(st.integers(1, 200), st.sampled_from([0, 0.3, 0.9, 1 - 1e-12, 1]))
def test_a_cycle_adds_unit_variance_whatever_the_steps_and_the_memory(steps, alpha):
    lags = np.abs(np.arange(steps)[:, None] - np.arange(steps))
    assert noise.amplitude(steps, alpha) ** 2 * (float(alpha) ** lags).sum() == pytest.approx(1, rel=1e-12)
