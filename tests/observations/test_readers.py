import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from enkf_tasks import EnkfError
from enkf_tasks.clock import Clock, Duration
from enkf_tasks.config.sources import SourceConfig
from enkf_tasks.grids.grid import Axis, Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.sources import read_source

CLOCK = Clock("2020-01-01", Duration(86400), 60, "proleptic_gregorian")
SST = Variable("sst", Grid((Axis("xt_ocean", 3, "lon", np.arange(3.0)),)), "f8", {"units": "K"})
CLEAN = "time,lon,value\n2020-01-02,1.5,280.25\n2020-01-14T06:00,-0.5,1281.5\n"
EXPECTED = [[86400, 13.25 * 86400], [1.5, -0.5], [280.25, 1281.5]]


def read(path, content=None, clock=CLOCK, **options):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    config = SourceConfig(files=[path.name], variable="sst", **{"error": 0.5} | options)
    return read_source("observations.a", config, [path], SST, clock, timed=True)


def columns(records):
    return [records.time, records.coordinates["xt_ocean"], records.value]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        ("Température, en °K\n\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n,,\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        "# " + CLEAN.replace(",", "   "),
        "# time, lon, value: what they mean\n" + CLEAN,
        CLEAN.replace("time,lon,value", " Time , LONGITUDE ,SST\nUTC,degrees_east,K"),
        CLEAN.replace("2020-01-02", "02/01/2020").replace("2020-01-14T06:00", "14/01/2020 06:00"),
        CLEAN.replace("2020-01-02", "1/2/2020").replace("2020-01-14T06:00", "1/14/2020 6:00 AM"),
        CLEAN.replace("2020-01-02", "2 Jan 2020").replace("T06:00", "T08:00:00+02:00"),
        CLEAN.replace("2020-01-02", "20200102").replace("2020-01-14T", "2020/1/14 "),
        CLEAN.replace("-0.5", "\u22120.5").replace("280.25", '"2.8025E+02"'),
    ],
    ids=range(15),
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    np.testing.assert_array_equal(columns(read(tmp_path / "a.csv", content)), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,lon,value\n01/02/2020,1,280\n", "line 2.*observations.a.time_format"),
        ("time,lon,value\n13/01/20,1,280\n", "line 2.*observations.a.time_format"),
        ("time,lon,value\n43831,1,280\n", "line 2: '43831' is not a date"),
        ("time,lon,value\n2020-02-30,1,280\n", "line 2: '2020-02-30' is not a date"),
        ('time,lon,value\n2020-01-02,1,"1,280"\n', "observations.a.decimal"),
        ("time,lon,value\n2020-01-02,1,280,5\n", "line 2: 4 cells under a header of 3"),
        ("time,lon,value\n\n2020-01-02,1,warm\n", "line 3: 'warm' in column 'value' is not a number"),
        ("time,lon,valeu\n2020-01-02,1,280\n", "no column 'value'. Did you mean 'valeu'"),
        ("time,lon,value,value\n2020-01-02,1,280,3\n", "two columns called 'value'"),
        ("time,lon,value,error\n2020-01-02,1,280,1\n2020-01-03,1,280,0\n", "line 3: the error is 0"),
        ("time,lon,value\n,,m/s\n2020-01-02,1,280\n", "'m/s', which cannot be converted to the 'K'"),
        ('time,lon,value,remark\n2020-01-02,1,280,"open\n2020-01-03,1,281,\n', "quote"),
        ("", "is empty"),
        (b"PK\x03\x04\0\0", "not a text file"),
    ],
    ids=range(14),
)
def test_what_cannot_be_read_for_sure_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(EnkfError, match=message):
        read(tmp_path / "a.csv", content)


def test_an_absent_error_is_refused(tmp_path):
    with pytest.raises(EnkfError, match=r"a.csv, line 2: the error is absent"):
        read(tmp_path / "a.csv", CLEAN, error=None)


def test_options_settle_what_the_file_leaves_open(tmp_path):
    content = 'day,T,sd\n01/02/20,"10,125",\n02/02/20,-999,1\n03/02/20,MM,1\n04/02/20,gone,1\n'
    options = {
        "columns": {"time": "day", "value": "T", "error": "sd"},
        "at": {"lon": 2},
        "missing": [-999, "gone"],
    }
    records = read(tmp_path / "a.csv", content, time_format="%d/%m/%y", decimal=",", units="°C", **options)
    np.testing.assert_allclose([each[0] for each in columns(records)], [31 * 86400, 2, 283.275])
    assert records.missing.tolist() == [False, True, True, True]
    assert records.error[0] == pytest.approx(0.5)


def test_errors_are_scaled_by_a_change_of_units_but_not_shifted(tmp_path):
    records = read(tmp_path / "a.csv", "time,lon,value\n2020-01-02,1,32\n", units="degF", error=0.9)
    np.testing.assert_allclose([records.value[0], records.error[0]], [273.15, 0.5])


def test_dates_follow_the_calendar_of_the_run(tmp_path):
    clock = Clock("2020-01-01", Duration(86400), 90, "360_day")
    assert read(tmp_path / "a.csv", "time,lon,value\n2020-02-30,1,2\n", clock).time[0] == 59 * 86400


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_netcdf_table_reads_like_the_text_one(tmp_path, format):
    table = xr.Dataset(
        {
            "t": ("obs", [25, 319, 400], {"units": "hours since 2019-12-31 23:00", "standard_name": "time"}),
            "longitude": ("obs", [1.5, -0.5, 0]),
            "value": ("obs", np.array([7.1, 1008.35, np.nan]), {"units": "degC", "valid_max": 0}),
        }
    )
    packing = {"dtype": "i4", "scale_factor": 0.01, "_FillValue": -1}
    table.to_netcdf(tmp_path / "a.nc", format=format, encoding={"value": packing})
    records = read(tmp_path / "a.nc")
    np.testing.assert_allclose(np.array(columns(records))[:, :2], EXPECTED)
    assert records.missing.tolist() == [False, False, True]


def test_station_coordinates_are_repeated_along_time(tmp_path):
    times = ("time", [1, 2, 3], {"units": "days since 2020-01-01"})
    xr.Dataset(
        {"sst": (("station", "time"), [[1, 2, 3], [4, 5, 6.0]]), "lon": ("station", [0.5, 1])},
        {"time": times},
    ).to_netcdf(tmp_path / "a.nc")
    assert np.array(columns(read(tmp_path / "a.nc")))[:, 4].tolist() == [2 * 86400, 1, 5]


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    st.sampled_from(",;\t| "),
)
def test_every_number_is_read_back_to_the_last_bit(tmp_path_factory, values, separator):
    rows = [("time", "lon", "value"), *(("2020-01-02", "1", repr(value)) for value in values)]
    records = read(tmp_path_factory.mktemp("t") / "a.csv", "\n".join(separator.join(row) for row in rows))
    assert records.value.tolist() == values


@given(
    st.lists(
        st.tuples(st.integers(0, len(CLEAN)), st.text('0123456789,;.-"#\n\t eT:/+\0é', max_size=3)),
        max_size=4,
    )
)
def test_a_damaged_table_is_read_or_refused_and_never_crashes(tmp_path_factory, edits):
    text = CLEAN
    for at, inserted in edits:
        text = text[:at] + inserted + text[at + 1 :]
    try:
        records = read(tmp_path_factory.mktemp("t") / "a.csv", text)
    except EnkfError as error:
        assert "a.csv" in str(error)
    else:
        assert np.isfinite(np.array(columns(records))[:, ~records.missing]).all()
