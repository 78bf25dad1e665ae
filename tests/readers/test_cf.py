"""NetCDF files in each of the layouts of the CF conventions."""

import numpy as np
import pytest
import xarray as xr
from support.observed import DAY, DAYS, DEPTH, LON, UNDATED, at, read, reasons, rows, state

from enkf_tasks import EnkfError
from enkf_tasks.clock import Clock, Duration
from enkf_tasks.grids.grid import Axis

OCEAN = state(DEPTH, LON, units="degC", name="temp")
EAST, DOWN = {"units": "degrees_east"}, {"units": "m", "positive": "down"}
# Day, longitude, depth and value: two profiles, the first at station 5 and the second at station 6.
ROWS = [(1, 5, 10, 1.5), (1, 5, 20, 2.5), (2, 6, 10, 3.5)]
STATIONS = {"when": ("n", [1, 2], DAYS), "where": ("n", [5, 6], EAST)}
LAYOUTS = {
    "point": {
        "when": ("obs", [1, 1, 2], DAYS),
        "where": ("obs", [5, 5, 6], EAST),
        "z": ("obs", [10, 20, 10], DOWN),
        "temp": ("obs", [1.5, 2.5, 3.5]),
    },
    "orthogonal": STATIONS | {"z": ("z", [10, 20], DOWN), "temp": (("z", "n"), [[1.5, 3.5], [2.5, np.nan]])},
    "incomplete": (
        STATIONS
        | {
            "alt": (("n", "k"), [[-1000, -2000], [-1000, np.nan]], {"units": "cm", "positive": "up"}),
            "temp": (("n", "k"), [[1.5, 2.5], [3.5, np.nan]]),
        }
    ),
    "contiguous": (
        STATIONS
        | {
            "count": ("n", [2, 1], {"sample_dimension": "obs"}),
            "z": ("obs", [10, 20, 10, 0], DOWN),
            "temp": ("obs", [1.5, 2.5, 3.5, 0]),
        }
    ),
    "indexed": (
        STATIONS
        | {
            "owner": ("obs", [0, 1, 0, np.nan], {"instance_dimension": "n"}),
            "z": ("obs", [10, 10, 20, 0], DOWN),
            "temp": ("obs", [1.5, 3.5, 2.5, 0]),
        }
    ),
    "profiles at stations": {
        "where": ("station", [6, 5], EAST),
        "when": ("n", [1, 2], DAYS),
        "owner": ("n", [1, 0], {"instance_dimension": "station"}),
        "count": ("n", [2, 1], {"sample_dimension": "obs"}),
        "z": ("obs", [10, 20, 10], DOWN),
        "temp": ("obs", [1.5, 2.5, 3.5]),
    },
}


def saved(folder, variables, **options):
    xr.Dataset(variables).to_netcdf(folder / "a.dat", engine="netcdf4", **options)
    return folder / "a.dat"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_cf_layout_gives_the_same_rows(tmp_path, layout):
    assert rows(read(saved(tmp_path, LAYOUTS[layout]), variable=OCEAN)) == ROWS


def test_variables_may_be_in_a_group(tmp_path):
    assert rows(read(saved(tmp_path, LAYOUTS["contiguous"], group="data"), variable=OCEAN)) == ROWS


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("layout", ["orthogonal", "indexed"])
def test_a_station_is_selected_by_its_name(tmp_path, format, layout):
    path = saved(tmp_path, LAYOUTS[layout] | {"name": ("n", ["Århus", "B"])}, format=format)
    assert rows(read(path, variable=OCEAN, select={"name": "Århus"})) == ROWS[:2]
    assert rows(read(path, variable=OCEAN, select={"n": 1})) == ROWS[2:]


def test_depths_are_turned_into_the_heights_of_a_grid(tmp_path):
    heights = Axis("z", 2, "vertical", np.array([-5.0, -50]), attributes={"units": "m"})
    records = read(saved(tmp_path, LAYOUTS["point"]), variable=state(heights, LON, name="temp"))
    assert records.coordinates["z"].tolist() == [-10, -20, -10]


def test_ancillary_variables_give_errors_and_flags(tmp_path):
    meanings = {"flag_values": [0, 1, 4], "flag_meanings": "no_qc good_data bad_data"}
    variables = LAYOUTS["point"] | {
        "temp": ("obs", [1.5, 2.5, 3.5], {"ancillary_variables": "sd q"}),
        "sd": ("obs", [0.1, 0.2, np.nan], {"standard_name": "sea_water_temperature standard_error"}),
        "q": ("obs", [0, 4, 1], meanings),
    }
    records = read(saved(tmp_path, variables), variable=OCEAN)
    assert reasons(records) == ["", "flagged", ""] and records.error.tolist() == [0.1, 0.2, 0.5]
    assert reasons(read(tmp_path / "a.dat", variable=OCEAN, flags={"q": 1})) == ["flagged", "flagged", ""]


def test_times_keep_their_names_from_one_calendar_to_another(tmp_path):
    path = saved(
        tmp_path,
        {"time": ("time", [58.5, 59.5, 60.5], DAYS | {"calendar": "360_day"}), "sst": ("time", [1, 2, 3])},
    )
    records = read(path, variable=state())
    np.testing.assert_array_equal(records.time, [at(2020, 2, 29, 12), np.nan, at(2020, 3, 1, 12)])
    assert reasons(records) == ["", "not_in_calendar", ""]
    own = read(path, clock=Clock("2020-01-01", Duration(DAY), 9, "360_day"), variable=state())
    assert (own.time / DAY).tolist() == [58.5, 59.5, 60.5]


@pytest.mark.parametrize("marker", [3.5, "3.50"])
def test_a_declared_missing_value_holds_in_netcdf_too(tmp_path, marker):
    assert rows(read(saved(tmp_path, LAYOUTS["point"]), variable=OCEAN, missing=marker)) == ROWS[:2]


def test_times_may_be_text(tmp_path):
    variables = LAYOUTS["point"] | {"when": ("obs", ["2020-01-02T00:00:00Z"] * 2 + ["2020-01-03T01:00+01"])}
    assert rows(read(saved(tmp_path, variables), variable=OCEAN, columns={"time": "when"})) == ROWS


def test_a_record_in_two_formats_is_used_once(tmp_path):
    variables = {
        "time": ("obs", [1.1], DAYS),
        "lon": ("obs", np.float32([190.1])),
        "sst": ("obs", np.float32([7.1])),
    }
    (tmp_path / "b.csv").write_text("time,lon,sst\n2020-01-02T02:24,-169.9,7.1\n2020-01-02T02:24,-169.9,7.2")
    assert reasons(read([saved(tmp_path, variables), tmp_path / "b.csv"])) == ["", "duplicate", ""]


@pytest.mark.parametrize(
    ("layout", "changes", "options", "message"),
    [
        (
            "contiguous",
            {"count": ("n", [4, 1], {"sample_dimension": "obs"})},
            {},
            "counts in 'count' do not fit",
        ),
        ("indexed", {"owner": ("obs", [1, 2, 1, 1], {"instance_dimension": "n"})}, {}, "start at 0"),
        ("point", {"sent": ("obs", [1, 2, 3], DAYS)}, {}, "both 'when' and 'sent' could be the time"),
        ("point", {"where": ("other", [5, 6], EAST)}, {}, "'where' does not lie along"),
        ("point", {"when": ("obs", [1, 1, 1e30], DAYS)}, {}, "the times in 'when' cannot be read"),
        ("point", {"when": ("obs", [1, 1, 2], {"units": "days since 20000000-01-01"})}, {}, "cannot be read"),
        ("point", {"temp": ("obs", ["a", "b", "c"])}, {}, "'temp' does not hold numbers"),
        ("point", {}, {"clock": UNDATED}, "cycles.start is a number"),
        ("point", {}, {"decimal": ","}, "decimal would have no effect"),
        ("orthogonal", {}, {"variable": state(Axis("depth", 1, "vertical"), LON, name="temp")}, "along 'z'"),
        ("contiguous", {}, {"variable": state(LON, name="temp")}, "along 'obs'.*select"),
    ],
)
def test_a_file_that_does_not_add_up_is_refused(tmp_path, layout, changes, options, message):
    with pytest.raises(EnkfError, match=message):
        read(saved(tmp_path, LAYOUTS[layout] | changes), **{"variable": OCEAN} | options)


@pytest.mark.parametrize("columns", [{}, {"error": "sd"}])
def test_an_error_is_divided_by_its_multiplier(tmp_path, columns):
    about = {"standard_name": "sea_water_temperature standard_error", "standard_error_multiplier": 2}
    variables = {"temp": ("obs", [1, 2, 3], {"ancillary_variables": "sd"}), "sd": ("obs", [1, 2, 3], about)}
    records = read(saved(tmp_path, LAYOUTS["point"] | variables), variable=OCEAN, columns=columns)
    assert records.error.tolist() == [0.5, 1, 1.5]


def test_positions_with_dimensions_of_their_own_lie_along_the_time(tmp_path):
    variables = {
        "TIME": ("TIME", [1, 2, 3], DAYS),
        "LONGITUDE": ("LONGITUDE", [5, 6, 7], EAST),
        "POSITION_QC": ("POSITION", [1, 4, 1], {"flag_values": [1, 4], "flag_meanings": "good bad"}),
        "DEPH": (("TIME", "DEPTH"), [[10], [10], [20]], DOWN),
        "TEMP": (("TIME", "DEPTH"), [[1.5], [2.5], [3.5]]),
    }
    assert rows(read(saved(tmp_path, variables), variable=OCEAN)) == [(1, 5, 10, 1.5), (3, 7, 20, 3.5)]


def test_values_outside_the_valid_range_are_used_and_named(tmp_path):
    packed = {"scale_factor": 0.5, "add_offset": 1.0, "valid_range": np.int16([0, 4])}
    path = saved(tmp_path, LAYOUTS["point"] | {"temp": ("obs", np.int16([1, 3, 5]), packed)})
    records = read(path, variable=OCEAN)
    assert rows(records) == ROWS and "range to [1, 3]" in records.notes[0]
    assert not read(path, variable=OCEAN, range=[1, 3]).notes
    assert not read(path, variable=OCEAN, missing=3.5).notes
