"""The bounds of a state variable."""

import numpy as np

from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.variable import Variable


def test_clipped_values_stay_inside_their_bounds_when_stored_as_float32():
    stored = (
        Variable("v", Grid(()), "f4", bounds=(0.7, 1.1)).clip(np.array([0.0, 2.0])).astype("f4").astype(float)
    )
    assert 0.7 <= stored[0] < 0.700001 and 1.099999 < stored[1] <= 1.1
