"""Times in text tables: spellings, columns, zones, calendars and shifts."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.observed import CLOCK, DAY, UNDATED, at, read, reasons, state

from enkf_tasks import EnkfError
from enkf_tasks.clock import Clock, Duration

MOMENT = at(2020, 3, 14, 18, 5)


def table(folder, header, *rows, clock=CLOCK, **options):
    """Cells are parted by semicolons."""
    lines = [f"{header};value", *(f"{row};{number}" for number, row in enumerate(rows))]
    return read(folder / "a.csv", "\n".join(lines), clock, state(), **options)


@pytest.mark.parametrize(
    "text",
    [
        "2020-03-14T18:05:00.000Z",
        "2020-03-14_18:05:00",
        "2020/3/14 6:05 pm",
        "14.03.2020 18:05",
        "14.03.2020, 18:05 Uhr",
        "14.3.2020 18.05.00",
        "3/14/2020 6:05:00 PM",
        "14-Mar-2020 18:05",
        "14MAR2020 18h05",
        "March 14, 2020 at 6:05 p.m.",
        "Sat, 14 Mar 2020 18:05:00 GMT",
        "Sat Mar 14 18:05:00 UTC 2020",
        "202003141805",
        "20200314T180500Z",
        "2020-074T18:05",
        "2020年3月14日 18:05",
        "2020-03-14 20:05+02",
        "2020-03-14 20:05 UTC+2",
        "2020-03-14T23:35:00+0530",
        "2020-03-14 14:05 EDT",
        "2020-03-15 03:05 Asia/Tokyo",
    ],
)
def test_a_moment_is_the_same_however_it_is_spelt(tmp_path, text):
    assert table(tmp_path, "time", text).time.tolist() == [MOMENT]


@pytest.mark.parametrize(
    ("text", "date"),
    [
        ("1871", (1871, 1, 1)),
        ("2020-03", (2020, 3, 1)),
        ("03/2020", (2020, 3, 1)),
        ("March 2020", (2020, 3, 1)),
        ("2020031406", (2020, 3, 14, 6)),
        ("2020-03-14 06", (2020, 3, 14, 6)),
        ("2020-03-14 24:00", (2020, 3, 15)),
        ("2020-03-14 12:30 AM", (2020, 3, 14, 0, 30)),
        ("14 Mar 2020 12 PM", (2020, 3, 14, 12)),
    ],
)
def test_what_is_left_out_of_a_date_is_the_start_of_its_period(tmp_path, text, date):
    assert table(tmp_path, "time", text).time.tolist() == [at(*date)]


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("Year;Month;Day;Hour;Minute", "2020;3;14;18;5", {}),
        ("day;month;year;time", "14;Mar;2020;18:05", {}),
        ("YY;MM;DD;hh;mm;ss", "2020;03;14;18;05;00", {}),
        ("year;doy;hhmm", "2020;74;1805", {}),
        ("year;month;day;hour;min", "2020.0;3.0;14.0;18.0;5.0", {}),
        ("date;time", "14/03/2020;18:05", {}),
        ("Time;Date", "1805;20200314", {}),
        ("date;time", "2020-03-14;2020-03-14 18:05", {}),
        ("date;time", "2020-03-14 00:00:00;18:05", {}),
        ("Datum;Zeit", "14.03.2020;18:05", {}),
        ("time", "43904.795138889", {"time_format": "days since 1899-12-30", "time_zone": "Europe/Oslo"}),
        ("datetime;hour", "2020-03-14 18:05;18", {}),
        ("sample_dt;time", "2020-03-14;6:05 PM", {"columns": {"time": "sample_dt"}}),
        (
            "Jahr;Monat;Tag;Std;Min",
            "2020;3;14;18;5",
            {"time_columns": ["Jahr", "Monat", "Tag", "Std", "Min"]},
        ),
        ("a;b", "14.03.2020;18:05", {"time_columns": ["a", "b"]}),
        ("a;b;c", "20;074;1805", {"time_columns": ["a", "b", "c"], "time_format": "%y %j %H%M"}),
        ("time", "03/14/20 18:05", {"time_format": "%m/%d/%y"}),
        ("time", "03/14/20 19:05+0100", {"time_format": "%m/%d/%y %H:%M%z"}),
        ("time", "43904.753472222", {"time_format": "days since 1899-12-30"}),
        ("time (minutes since 2020-03-14 18:00)", "5", {}),
        ("datetime;tz_cd", "2020-03-14 12:05;CST", {}),
        ("time", "2020-03-15 02:05 CST", {"time_zone": "Asia/Shanghai"}),
        ("time", "2020-03-14 19:05", {"time_zone": "Europe/Berlin"}),
        ("time", "2020-03-14 13:05", {"time_zone": "UTC-5"}),
        ("time (CET)", "2020-03-14 19:05", {}),
        ("date;time_utc", "2020-03-14;18:05", {}),
        ("time", "2020-03-15 06:05", {"time_shift": "-12 hours"}),
        ("YYYY-MM-DD;hh:mm", "2020-03-14;18:05", {}),
        ("lev_dt;lev_tm;lev_tz_cd", "2020-03-14;11:05;PDT", {"columns": {"time": "lev_dt"}}),
        ("lev_dt;lev_tm;lev_tz_cd", "2020-03-14;12:05;CST", {"time_columns": ["lev_dt", "lev_tm"]}),
        ("date;time_utc;station_timezone", "2020-03-14;18:05;Asia/Tokyo", {}),
        ("time;station_tz", "2020-03-14 18:05;Eastern", {"time_zone": "UTC"}),
        ("Zeit MEZ", "2020-03-14 19:05", {"columns": {"time": "Zeit MEZ"}}),
        ("# Time zone: UTC+2\ntime", "2020-03-14 20:05", {}),
        ("time (minutes since 2020-03-14 12:00 -6:00)", "5", {}),
        ("time (minutes since 2020-03-14 18)", "5", {}),
    ],
)
def test_a_moment_is_the_same_however_it_is_laid_out(tmp_path, header, row, options):
    assert table(tmp_path, header, row, **options).time.tolist() == [MOMENT]


def test_columns_that_only_look_like_parts_of_a_time_are_left_alone(tmp_path):
    assert table(tmp_path, "date;hour;min;max", "2020-03-14;6;2;9").time.tolist() == [at(2020, 3, 14, 6)]
    assert table(tmp_path, "date;T;HR;mm", "2020-03-14;6;20;9").time.tolist() == [at(2020, 3, 14)]
    assert table(tmp_path, "date;travel_time", "2020-03-14;6").time.tolist() == [at(2020, 3, 14)]


def test_one_column_of_numbers_is_hours_or_hours_and_minutes(tmp_path):
    assert table(tmp_path, "date;time", "2020-01-01;5", "2020-01-01;23").time.tolist() == [
        5 * 3600,
        23 * 3600,
    ]
    assert table(tmp_path, "date;time", "2020-01-01;5", "2020-01-01;130").time.tolist() == [300, 5400]


@pytest.mark.parametrize(
    ("header", "rows", "options", "message"),
    [
        ("time", ["13/01/2020", "01/13/2020"], {}, "day or the month first"),
        ("time", ["2020.5"], {}, "'2020.5' is not a date"),
        ("time", ["2020-01-01 25:00"], {}, "'25:00' in column 'time' is not a time of day"),
        ("time", ["2020-01-01 06:00 CST"], {}, "'CST' is not a time zone, or could be several"),
        ("time (local)", ["2020-01-01 06:00"], {}, "are local.*time_zone"),
        ("time (LST/LDT)", ["2020-01-01 06:00"], {}, "are local.*time_zone"),
        ("time", ["2020-03-29 02:30"], {"time_zone": "Europe/Berlin"}, "line 2: the clocks .* skipped"),
        ("time", ["2020-01-01T06:00Z"], {"time_zone": "UTC+1"}, "time_zone would have no effect"),
        ("time", ["2020-01-01"], {"time_format": "%Q %H"}, "time_format"),
        ("year;mes", ["2020;1", "2020;2"], {}, "may hold months.*time_columns"),
        ("year;month;tag", ["2020;1;1", "2020;1;2"], {}, "'tag' may hold days"),
        ("year;mes;day", ["2020;2;1"], {}, "no column that is called month"),
        ("date;klo", ["2020-01-01;06:00", "2020-01-01;07:00"], {}, "'klo' may hold times of day"),
        ("YY;MM;DD", ["98;1;2"], {}, "'98-1-2' is not a date"),
        ("year;month", ["2020;1"], {"clock": UNDATED}, "cycles.start is a number"),
        ("time", ["2020-01-01"], {"clock": UNDATED}, "cycles.start is a number"),
    ],
)
def test_a_time_that_is_unclear_is_refused(tmp_path, header, rows, options, message):
    with pytest.raises(EnkfError, match=message):
        table(tmp_path, header, *rows, **options)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("minutes", [20, 60])
def test_the_hour_that_comes_twice_is_settled_by_the_order_of_the_rows(tmp_path, order, minutes):
    utc = [
        dt.datetime(2020, 10, 24, 22, tzinfo=dt.UTC) + dt.timedelta(minutes=minutes * i) for i in range(15)
    ][::order]
    rows = [f"{each.astimezone(ZoneInfo('Europe/Berlin')):%Y-%m-%d %H:%M}" for each in utc]
    records = table(tmp_path, "time", *rows, time_zone="Europe/Berlin")
    assert records.time.tolist() == [at(*each.timetuple()[:5]) for each in utc]


def test_a_lone_time_in_the_hour_that_comes_twice_is_missing(tmp_path):
    records = table(tmp_path, "time", "2020-10-25 00:30", "2020-10-25 02:30", time_zone="Europe/Berlin")
    assert reasons(records) == ["", "missing"]


def test_a_zone_column_may_change_from_row_to_row(tmp_path):
    records = table(tmp_path, "datetime;tz_cd", "2020-11-01 01:30;EDT", "2020-11-01 01:30;EST")
    assert records.time.tolist() == [at(2020, 11, 1, 5, 30), at(2020, 11, 1, 6, 30)]


@pytest.mark.parametrize(
    ("calendar", "dates", "days"),
    [
        ("360_day", ["2020-02-30", "2020-03-31", "2021-01-01"], [59, np.nan, 360]),
        ("noleap", ["2020-02-28", "2020-02-29", "2020-03-01"], [58, np.nan, 59]),
    ],
)
@pytest.mark.parametrize("options", [{}, {"time_format": "%Y-%m-%d %H:%M"}])
def test_dates_follow_the_calendar_of_the_run(tmp_path, calendar, dates, days, options):
    clock = Clock("2020-01-01", Duration(DAY), 400, calendar)
    records = table(tmp_path, "time", *(f"{date} 06:00" for date in dates), clock=clock, **options)
    np.testing.assert_array_equal(records.time / DAY - 0.25, days)
    assert reasons(records) == ["", "not_in_calendar", ""]


def test_a_shift_by_months_follows_their_lengths(tmp_path):
    records = table(tmp_path, "time", "2020-01-01", "2020-02-01", "2020-01-31", time_shift="1 month")
    assert records.time.tolist() == [at(2020, 2, 1), at(2020, 3, 1), at(2020, 2, 29)]
    assert table(tmp_path, "year", "1871", clock=UNDATED, time_shift=0.5).time.tolist() == [1871.5]


@given(
    st.lists(st.datetimes(dt.datetime(1000, 1, 1), dt.datetime(2999, 1, 1)), min_size=1, max_size=4),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S", "%Y%m%d%H%M%S", "%d %B %Y %I:%M:%S %p", "%c", "%Y/%m/%d %H:%M:%S"]),
)
def test_what_python_writes_is_read_back(tmp_path_factory, dates, form):
    records = table(tmp_path_factory.getbasetemp(), "time", *(date.strftime(form) for date in dates))
    assert records.time.tolist() == [at(*date.timetuple()[:6]) for date in dates]


PIECES = st.sampled_from(
    [*"0129-/.:+ TZ,", "2020", "03", "14", "99999999999", "Mar", "pm", "EST", "UTC", "٣", "²"]
)
OPTIONS = [{}, {"time_zone": "America/New_York"}, {"time_format": "%d.%m.%y %H"}, {"time_shift": "1 year"}]
OPTIONS += [
    {"time_format": "days since 2000-01-01"},
    {"clock": Clock("0001-01-01", Duration(DAY), 9, "julian")},
]


@given(
    st.lists(st.lists(PIECES, max_size=9).map("".join), min_size=3, max_size=3),
    st.sampled_from(["time;a;b", "date;time;tz", "year;month;day", "year;doy;hour"]),
    st.sampled_from(OPTIONS),
)
@settings(max_examples=200)
def test_any_time_is_read_or_refused(tmp_path_factory, cells, header, options):
    try:
        records = table(tmp_path_factory.getbasetemp(), header, ";".join(cells), **options)
    except EnkfError as error:
        assert "a.csv" in str(error) or "observations.a" in str(error)
    else:
        assert np.isfinite(records.time[np.array(reasons(records)) == ""]).all()


def test_a_header_may_tell_whether_the_day_comes_first(tmp_path):
    assert table(tmp_path, "Date (dd/mm/yyyy)", "01/02/2020").time.tolist() == [at(2020, 2, 1)]
    assert table(tmp_path, "MM/DD/YYYY", "01/02/2020").time.tolist() == [at(2020, 1, 2)]


def test_a_row_with_no_time_of_day_lies_at_the_start_of_its_day(tmp_path):
    daily = table(tmp_path, "YYYY-MM-DD;hh:mm", "2020-01-02;--:--", "2020-01-03;--:--")
    assert daily.time.tolist() == [DAY, 2 * DAY] and not daily.notes
    rows = ("date;time;tz", "2020-01-02;;", "2020-01-03;07:00;CET")
    mixed = table(tmp_path, *rows)
    assert mixed.time.tolist() == [DAY, 2.25 * DAY] and "start of their day" in mixed.notes[0]
    declared = table(tmp_path, *rows, missing="")
    assert reasons(declared) == ["missing", ""] and not declared.notes


@pytest.mark.parametrize(
    ("line", "noted"),
    [
        ("# All times are local standard time", True),
        ("# Dates and times in EST", True),
        ("# All times are in UTC", False),
        ("# Date retrieved: 2014-01-27 16:54:02 EST", False),
        ("# Time series from the west pier", False),
    ],
)
def test_a_legend_that_speaks_of_local_time_is_quoted(tmp_path, line, noted):
    notes = table(tmp_path, f"{line}\ntime", "2020-01-02 06:00").notes
    assert [line[2:] in note and "a.time_zone" in note for note in notes] == ([True] if noted else [])
    assert not table(tmp_path, f"{line}\ntime", "2020-01-02 06:00", time_zone="UTC-5").notes


def test_times_of_day_that_are_not_used_are_named(tmp_path):
    (note,) = table(tmp_path, "date;klo", "2020-01-01;06:00", "2020-01-02;07:00").notes
    assert "'klo'" in note and "a.time_columns" in note


@pytest.mark.parametrize(
    ("header", "day", "options"),
    [
        ("date,time", "2020-01-02", {}),
        ("date,time", "01/02/20", {}),
        ("a,b", "2020-01-02", {"time_columns": ["a", "b"]}),
        ("lev_dt,lev_tm", "2020-01-02", {"columns": {"time": "lev_dt"}}),
    ],
)
def test_without_cycles_the_date_and_the_time_of_day_tell_rows_apart(tmp_path, header, day, options):
    rows = [f"{day},01:00", f"{day},02:00", f"{day.replace('02', '03', 1)},02:00", f"{day},01:00"]
    content = f"{header},value\n" + "".join(f"{row},11\n" for row in rows)
    records = read(tmp_path / "a.csv", content, UNDATED, state(), timed=False, **options)
    assert reasons(records) == ["", "", "", "duplicate"]
