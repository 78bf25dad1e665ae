"""Means over cycles, and margins and bands that hold as often as they claim."""

import numpy as np
import pytest
from scipy import signal, stats

from enkf_tasks.clock import Clock, Duration
from enkf_tasks.report.pooling import Timeline, chi_square_band, margin


@pytest.mark.parametrize(("cycles", "memory"), [(6, 0), (40, 0), (40, 0.7), (300, 0.95)])
def test_the_mean_of_red_noise_is_seldom_beyond_its_margin(cycles, memory):
    white = np.random.default_rng(cycles).normal(size=(500, cycles + 100))
    series = signal.lfilter([1], [1, -memory], white)[:, 100:]
    margins = np.array([margin(each, np.ones(cycles)) for each in series])
    assert (np.abs(series.mean(axis=1)) > margins).mean() < 0.01
    assert np.median(margins) < 7 * series.mean(axis=1).std()


def test_the_band_holds_a_chi_square_95_times_in_100():
    freedom = np.array([5, 40, 1000.0])
    below = stats.chi2.cdf(np.array(chi_square_band(freedom)) * freedom, freedom)
    np.testing.assert_allclose(below, [[0.025] * 3, [0.975] * 3], atol=0.003)


def test_pooled_points_weigh_each_cycle_by_its_count():
    timeline = Timeline(Clock(0, Duration(1), 5), np.arange(6.0), 2)
    means = timeline.means(np.array([3, 4, np.nan, 1, 7]), np.array([16, 9, 5, 1, 1.0]), 2)
    np.testing.assert_allclose(means, [(288 / 25) ** 0.5, 5])
    assert [each.tolist() for each in timeline.cycle_columns.values()] == [[1, 3], [2, 5]]
    assert [each.tolist() for each in timeline.last(2).cycle_columns.values()] == [[4, 5], [4, 5]]
