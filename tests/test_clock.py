import datetime as dt

import numpy as np
import pytest

from enkf_tasks import EnkfError
from enkf_tasks.clock import parse_duration
from enkf_tasks.config.schema import CyclesConfig
from enkf_tasks.planning import scales


def clock(start, end, every, **more):
    return scales.clock_of(CyclesConfig(start=start, end=end, every=every, **more))


def labels(each):
    return [each.label(time) for time in each.ends()[1:]]


def test_months_keep_their_day_where_they_can():
    assert labels(clock("2020-01-31", "2020-04-30", "1 month")) == ["2020-02-29", "2020-03-31", "2020-04-30"]


@pytest.mark.parametrize(
    ("calendar", "after"), [("standard", "2020-02-29"), ("noleap", "2020-03-01"), ("360_day", "2020-02-29")]
)
def test_calendars_are_honoured(calendar, after):
    assert labels(clock("2020-02-28", "2020-03-02", "1 day", calendar=calendar))[0] == after


def test_a_day_that_only_one_calendar_has():
    assert clock("2001-02-30", "2002-02-30", "1 day", calendar="360_day").cycles == 360
    with pytest.raises(EnkfError, match=r"cycles.start.*does not exist"):
        clock("2001-02-30", "2002-01-01", "1 day")


def test_rounding_loses_no_cycle():
    assert clock(0, 0.3, 0.1).cycles == 3
    assert clock(0, 100, 0.05).cycles == 2000


def test_zones_are_turned_into_utc_and_models_get_datetimes():
    each = clock("2020-01-01T02:00+02:00", "2020-01-02", "6 hours")
    assert each.moment(each.end(1)) == dt.datetime(2020, 1, 1, 6)
    assert each.moments(each.ends())[-1] == np.datetime64("2020-01-02")


def test_steps_fill_cycles_of_unequal_length():
    each = clock("2021-01-01", "2021-12-01", "1 month")
    assert [len(each.steps(cycle, parse_duration("1 day"))) - 1 for cycle in (0, 1, 2)] == [31, 31, 28]
    with pytest.raises(EnkfError, match="whole number of times"):
        each.steps(1, parse_duration("1 week"))
