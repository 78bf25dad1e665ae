"""NetCDF and DART files in each of their layouts."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support.observed import DAY, DEPTH, LAT, LON, UNDATED, at, read, reasons, state

from enkf_tasks import EnkfError
from enkf_tasks.clock import Clock, Duration
from enkf_tasks.grids.grid import Axis

OCEAN = state(DEPTH, LON, units="degC", name="temp")
DAYS = {"units": "days since 2020-01-01"}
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


def rows(records):
    table = np.c_[records.time / DAY, records.coordinates["lon"], records.coordinates["depth"], records.value]
    return sorted(map(tuple, table[np.array(reasons(records)) == ""].tolist()))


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


@pytest.mark.parametrize("by_parameter", [False, True])
def test_argo_follows_the_data_mode_and_every_flag(tmp_path, by_parameter):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, size in {"N_PROF": 4, "N_LEVELS": 2, "N_PARAM": 2, "STRING4": 4}.items():
            file.createDimension(name, size)

        def add(name, values, *dimensions, **attributes):
            letters = isinstance(values, str)
            variable = file.createVariable(name, "S1" if letters else "f8", ("N_PROF", *dimensions))
            variable[:] = np.frombuffer(values.encode(), "S1").reshape(variable.shape) if letters else values
            variable.setncatts(attributes)

        if by_parameter:
            add("STATION_PARAMETERS", "PRESTEMP" * 4, "N_PARAM", "STRING4")
            add("PARAMETER_DATA_MODE", "RRAADDDD", "N_PARAM")
        else:
            add("DATA_MODE", "RADD")
        add("JULD", 1, standard_name="time", **DAYS)
        add("LATITUDE", 4)
        add("LONGITUDE", [1, 2, 3, 4])
        add("POSITION_QC", "1814")
        for suffix, value, flags, pressure_flags in (
            ("", 1, "14441111", "11111111"),
            ("_ADJUSTED", 2, "  113211", "  141111"),
        ):
            add(f"TEMP{suffix}", value, "N_LEVELS")
            add(f"TEMP{suffix}_QC", flags, "N_LEVELS")
            add(f"PRES{suffix}", [[500 * value, -0.2]] * 4, "N_LEVELS", units="decibar", axis="Z")
            add(f"PRES{suffix}_QC", pressure_flags, "N_LEVELS")
    records = read(tmp_path / "a.nc", variable=state(DEPTH, LAT, LON, name="temp"))
    assert records.value.tolist() == [1, 1, 2, 2, 2, 2, 2, 2]
    assert [each == "" for each in reasons(records)] == [1, 0, 1, 0, 0, 1, 0, 0]
    # TEOS-10's own example has 992.0919 m for 1,000 dbar at 4 degrees.
    np.testing.assert_allclose(records.coordinates["depth"][2:4], [992.0919, 0], atol=1e-4)


def obs_seq(*observations):
    """Each is its value, two flags, vertical position and its kind, and type."""
    text = (
        " obs_sequence\nobs_kind_definitions\n 2\n 15 FLOAT_TEMPERATURE\n 16 FLOAT_SALINITY\n"
        f" num_copies: 2 num_qc: 2\n num_obs: {len(observations)} max_num_obs: 99\n"
        "prior ensemble mean\nWOD observation\nData QC\nDART quality control\n first: 1 last: 2\n"
    )
    for number, (value, qc, own_qc, vertical, which, kind) in enumerate(observations, 1):
        text += f" OBS {number}\n 7.0\n {value}\n {qc}\n {own_qc}\n -1 -1 -1\nobdef\nloc3d\n"
        text += f" {np.pi} {-np.pi / 4} {vertical} {which}\nkind\n {kind}\n 43200 153036\n 0.25\n"
    return text


SEQUENCE = obs_seq(
    (1.5, 0, 0, 10, 3, 15),
    (35, 0, 0, 10, 3, 16),
    (2.5, 3, 2, 99, -1, 15),
    (3.5, 4, 0, 10, 3, 15),
    (4.5, 0, 7, 10, 3, 15),
    (-888888.0, 0, 0, 10, 3, 15),
    (5.5, 0, 0, 1e5, 2, 15),
)
TEMPERATURES = {"variable": state(DEPTH, LAT, LON), "select": {"type": "FLOAT_TEMPERATURE"}}


def test_dart_types_flags_and_vertical_kinds(tmp_path):
    records = read(tmp_path / "a.csv", SEQUENCE, error=None, **TEMPERATURES)
    assert reasons(records) == ["", "", "flagged", "flagged", "missing", "missing"]
    assert rows(records) == [(0.5, 180, 0, 2.5), (0.5, 180, 10, 1.5)]
    assert set(records.error) == {0.5} and set(records.coordinates["lat"]) == {-45}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SEQUENCE[: SEQUENCE.index(" OBS 7")], "has 6 observations, and its header says 7"),
        (SEQUENCE.removesuffix(" 0.25\n"), "observation 7 cannot be read"),
        (SEQUENCE.replace("0.25", "-4", 1), "observation 1: the error is -2"),
        (SEQUENCE.replace("loc3d", "loc2s"), "only loc1d and loc3d"),
        (b"\x0c\0\0\0obs_sequence\x0c\0\0\0", "binary obs_seq"),
    ],
    ids=range(5),
)
def test_a_damaged_dart_file_is_refused(tmp_path, content, message):
    with pytest.raises(EnkfError, match=message):
        read(tmp_path / "a", content, **TEMPERATURES)


WORDS = st.sampled_from(["", "\n", " ", "nan", "1e999", "9" * 400, "-1", "OBS 1", "kind", "loc1d", "0", "é"])


@given(st.lists(st.tuples(st.integers(0, len(SEQUENCE)), st.integers(0, 30), WORDS), max_size=3))
@settings(max_examples=150)
def test_any_dart_file_is_read_or_refused(tmp_path_factory, edits):
    text = SEQUENCE
    for start, length, word in edits:
        text = text[:start] + word + text[start + length :]
    try:
        records = read(tmp_path_factory.getbasetemp() / "obs_seq", text, **TEMPERATURES)
    except EnkfError as error:
        assert "obs_seq" in str(error)
    else:
        assert np.isfinite(rows(records)).all()
