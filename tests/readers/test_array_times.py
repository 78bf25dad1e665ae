"""Times in NetCDF files: zones, float32 and offsets for each pixel."""

import cf_units
import netCDF4
import numpy as np
import pytest
from support.netcdf_observations import netcdf, table
from support.observed import CLOCK, DAYS, LON, at, read, state

from enkf_tasks import EnkfError
from enkf_tasks.config.observations import TableConfig
from enkf_tasks.readers.cf import read_times


def series(folder, times, units, **attributes):
    return netcdf(
        folder, {"time": ("n", times, {"units": units} | attributes), "sst": ("n", np.arange(len(times)))}
    )


def as_forcing(path, **options):
    with netCDF4.Dataset(path) as file:
        time = file["time"]
        return read_times(np.asarray(time[:], float), time, CLOCK, path, "forcing.a", TableConfig(**options))


@pytest.mark.parametrize(
    "origin",
    [
        *(
            f"2020-01-02 {rest}"
            for rest in ("12", "0:0:0+3", "00:00:00 -6:00", "00:00:00 +8", "00:00:00 +0530")
        ),
        *(
            "2020-1-2 6:30:15.5 0:00",
            "2020-01-02T06:00:00Z",
            "2020-01-02 06:00 UTC",
            "20200102T063000",
            "2020-02",
        ),
    ],
)
def test_an_origin_is_read_as_udunits_reads_it(tmp_path, origin):
    path = series(tmp_path, [1.0], f"hours since {origin}")
    expected = cf_units.Unit(f"hours since {origin}").convert(1.0, cf_units.Unit("seconds since 2020-01-01"))
    records = read(path, variable=state())
    assert [*records.time, *as_forcing(path)] == pytest.approx([expected] * 2, abs=1e-3, rel=0)
    assert not records.notes


@pytest.mark.parametrize(
    ("tail", "attributes", "options", "hour", "zone"),
    [
        ("", {}, {}, 12, "UTC"),
        ("-6:00", {}, {}, 18, "UTC-06:00"),
        ("EST", {}, {}, 17, "EST"),
        ("", {"time_zone": "UTC+2"}, {}, 10, "UTC+02:00"),
        ("", {}, {"time_zone": "Europe/Berlin"}, 11, "Europe/Berlin"),
        ("LST", {}, {"time_zone": "UTC-3"}, 15, "UTC-3"),
    ],
)
def test_the_zone_comes_from_the_file_or_the_config(tmp_path, tail, attributes, options, hour, zone):
    path = series(tmp_path, [12], f"hours since 2020-01-02 00:00:00 {tail}", **attributes)
    records = read(path, variable=state(), **options)
    assert [*records.time, *as_forcing(path, **options)] == [at(2020, 1, 2, hour)] * 2 and not records.notes
    assert table(path, "sst", **options).time_zone == zone


def test_local_time_never_passes_for_utc_in_silence(tmp_path):
    with pytest.raises(EnkfError, match=r"local.*time_zone"):
        read(series(tmp_path, [1], DAYS["units"], long_name="Local standard time"), variable=state())
    path = series(tmp_path, [1], "days since 2020-01-01 00:00 ship time")
    assert "'ship time' is not a known time zone" in read(path, variable=state()).notes[0]
    with pytest.raises(EnkfError, match=r"not a known time zone. Set forcing.a.time_zone"):
        as_forcing(path)


def test_a_zone_in_the_config_is_refused_if_the_units_have_one(tmp_path):
    path = series(tmp_path, [1], "days since 2020-01-01T00:00Z")
    with pytest.raises(EnkfError, match="time_zone would have no effect"):
        read(path, variable=state(), time_zone="CET")
    with pytest.raises(EnkfError, match="time_zone would have no effect"):
        as_forcing(path, time_zone="CET")


@pytest.mark.parametrize(
    ("units", "start", "length", "step"),
    [("days since 1950-01-01", 25567, 86400, 3600), ("seconds since 1970-01-01", 1577836800, 1, 600)],
)
def test_round_times_are_recovered_from_float32(tmp_path, units, start, length, step):
    seconds = np.arange(50.0) * step
    path = series(tmp_path, np.float32(start + seconds / length), units)
    assert read(path, variable=state()).time.tolist() == as_forcing(path).tolist() == seconds.tolist()


def test_irregular_times_in_float32_stay_as_they_are_stored(tmp_path):
    days = np.float32(25567 + np.arange(50) * 0.0137)
    times = read(series(tmp_path, days, "days since 1950-01-01"), variable=state()).time
    assert times.tolist() == ((days.astype(float) - 25567) * 86400).tolist()


@pytest.mark.parametrize(
    ("offsets", "units", "hours"),
    [
        ([-18000, 18000], "second", [7, 17]),
        ([30, np.nan], "minutes", [12.5, np.nan]),
        ([np.nan] * 2, "s", [12, 12]),
    ],
)
def test_each_pixel_has_its_own_time(tmp_path, offsets, units, hours):
    swath = {
        "time": ("time", [0.5], DAYS),
        "lon": ("lon", [1, 2]),
        "sst": (("time", "lon"), [[1, 2]]),
        "sst_dtime": (("time", "lon"), [offsets], {"units": units}),
    }
    records = read(netcdf(tmp_path, swath), variable=state(LON))
    np.testing.assert_array_equal(records.time / 3600, hours)
    assert not records.notes
    swath["sst_dtime"] = (("time", "lon"), [offsets])
    assert "'sst_dtime' is not added" in read(netcdf(tmp_path, swath), variable=state(LON)).notes[0]


@pytest.mark.parametrize(("name", "seconds"), [("sst_dtime", [60, 120]), ("time_offset", [0, 0])])
def test_a_list_of_pixels_keeps_its_offsets_unless_its_times_may_include_them(tmp_path, name, seconds):
    pixels = {"time": ("n", [0, 0], DAYS), "sst": ("n", [1, 2]), name: ("n", [60, 120], {"units": "s"})}
    assert read(netcdf(tmp_path, pixels), variable=state()).time.tolist() == seconds
