import numpy as np

from enkf_tasks.analysis.state_statistics import StateSample


def test_the_sample_of_the_state_does_not_depend_on_its_chunks():
    A, found = np.random.default_rng(0).normal(size=(5000, 6)), []
    A[::3] = np.nan
    for size in (5000, 777):
        sample = StateSample([5000], 6)
        for first in reversed(range(0, 5000, size)):
            sample.add(0, first, A[first : first + size])
        found.append(sample.singular_values())
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(found[0], 5**-0.5, rtol=0.1)
