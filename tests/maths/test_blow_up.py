"""Which peaks count as blown up, and that those of healthy ensembles do not."""

import numpy as np
import pytest

from enkf_tasks.maths.blow_up import blown_up, peaks, surely_sound

TEMPERATURE = np.linspace(11, 12, 10)


def test_a_peak_is_the_largest_magnitude_in_the_active_cells():
    assert peaks(np.array([[[1, -7], [np.nan, 2]], [[0, 0], [np.nan, 0]]])).tolist() == [7, 0]
    assert peaks(np.array([-3.0, 2])).tolist() == [3, 2]


@pytest.mark.parametrize(
    ("rows", "size"), [([3], 1e6), ([3], 1e300), ([0, 4, 9], 1e6), (range(8), 1e10), (range(10), 1e14)]
)
def test_any_number_of_members_may_blow_up_at_once(rows, size):
    reached = TEMPERATURE.copy()
    reached[list(rows)] = size
    blown, sound = blown_up(reached, TEMPERATURE)
    assert np.flatnonzero(blown).tolist() == list(rows) and 11 <= sound <= 12
    assert not surely_sound(np.stack([TEMPERATURE, reached], axis=1)[..., None])


def test_one_blow_up_does_not_hide_a_smaller_one_and_nor_does_a_crash():
    reached = np.array([1e30, np.nan, 1e7, *TEMPERATURE])
    assert np.flatnonzero(blown_up(reached, np.full(13, 11.0))[0]).tolist() == [0, 2]


def test_a_member_that_grows_over_many_cycles_is_no_yardstick_for_itself():
    assert blown_up(np.array([1e6, *TEMPERATURE]), np.array([1e5, *TEMPERATURE]))[0].tolist()[:2] == [1, 0]


def test_growth_from_zero_is_sound_up_to_the_size_of_a_fill_value():
    zero = np.zeros(10)
    assert not blown_up(np.array([1e12, *zero[1:]]), zero)[0].any()
    assert not blown_up(zero + 1e18, zero)[0].any()
    assert blown_up(np.array([1e20, *zero[1:]]), zero)[0].sum() == 1


def test_bounds_vouch_for_huge_values():
    reached = np.array([1e9, *TEMPERATURE])
    assert blown_up(reached, None, (0, None))[0][0] and not blown_up(reached, None, (0, 1e10))[0].any()


@pytest.mark.parametrize("members", [1, 2, 3, 5, 10, 40])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_rain_and_floods_raise_no_alarm(members, unit):
    """One value each, which is the hardest case: lognormal over five decades, with or without dry members."""
    generator = np.random.default_rng(members)
    for dry in (0, 0.5, 0.95):
        values = unit * generator.lognormal(0, 2, (300, 2, members))
        values *= generator.random(values.shape) >= dry
        assert not any(blown_up(reached, began)[0].any() for began, reached in values)
