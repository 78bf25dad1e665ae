"""Text tables however they were saved, and the keys of a source that say how to read them."""

import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.observed import DAY, UNDATED, read, reasons, state

from enkf_tasks import EnkfError
from enkf_tasks.grids.grid import Axis

CLEAN = "time,lon,value\n2020-01-02,1.5,280.25\n2020-01-14T06:00,-0.5,1281.5\n"
EXPECTED = [[86400, 13.25 * 86400], [1.5, -0.5], [280.25, 1281.5]]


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
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("1281.5", '"1,281.5"'),
        CLEAN.replace(",", ";").replace(".", ",").replace("1281", "1.281"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1281", "1\u202f281"),
        CLEAN.replace(",", " ").replace("2020-01-14T", "2020-01-14 "),
        CLEAN.replace("value\n", "value\nUTC,degrees_east,\n"),
        CLEAN.replace("value\n", "value\n-,-,-\n"),
        CLEAN.replace("value\n", "value\n#,degrees_east,K\n"),
        CLEAN.replace("value\n", "value\nyyyy-mm-dd,deg,K\n,,mean\n"),
        CLEAN.replace("time,lon,value", "Time (UTC),Lon [°E],SST (K)"),
        CLEAN.replace("time,lon,value", "time (UTC) lon [deg] value (K)").replace(",", " "),
        CLEAN.replace("lon", "lon (degrees_west)").replace(",1.5", ",-1.5").replace("-0.5", "0.5"),
        CLEAN.replace(",1.5", ",1.5E").replace("-0.5", "0.5 W"),
        "The time and lon of each value\nStation 12\n" + CLEAN,
        CLEAN.replace("280.25", "280.25 kelvin").replace("1281.5", "1281.5kelvin"),
        CLEAN + "Total,,1561.75\n",
        CLEAN.replace("value\n", "value,gauge\nUTC,deg,K,1000 m3\n"),
        CLEAN + "\nSource: a survey of 2020\n",
        CLEAN.replace("280.25\n", "280.25\ntime,lon,value\n# the second part\n"),
        CLEAN.replace("value\n", "value,remark\n").replace("280.25", '280.25,"two\nlines"'),
    ],
    ids=lambda _: "",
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
        ("time;lon;value\n2020-01-02;1,5;1.280\n", "line 2: the mark in '1.280'.*observations.a.decimal"),
        ("time;lon;value\n2020-01-02;1;1,5\n2020-01-02;1;2.5\n", "both decimal commas and decimal points"),
        ("time;lon;value\n2020-01-02;1;1.280\n", "observations.a.decimal"),
        ("time lon value\n2020-01-02 1 963\n2020-01-03 1 1.280\n", "line 3: the mark in '1.280'"),
        ("time,lon,value\n2020-01-02,1,1.5\n2020-01-02,1,1.280.000\n", "line 3: '1.280.000'"),
        ("value,lon,time\n#DIV/0!,1,2020-01-02\n", "'#DIV/0!' in column 'value'"),
        ("time,lon,value\n2020-01-02,1,1_280\n", "'1_280' in column 'value' is not a number"),
        ("time,lon,value (air),value (sea)\n2020-01-02,1,2,3\n", "Give the one that you mean in full"),
        ("2020-01-02,1,280\n2020-01-03,1,281\n", "no header row.*observations.a.header"),
        ("time lon value\n2020-01-02 280\n", "line 2: 2 cells under a header of 3"),
        ('time,lon,value,note\n2020-01-02,1,2,"\n2020-01-03,1,2,"\n', "quote"),
        ("time,lon,value,error\n2020-01-02,1,280,-1\n", "line 2: the error is -1"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot be unzipped"),
        ("time,lon,value\n2020-01-02,1,280,5\n", "line 2: 4 cells under a header of 3"),
        ("time,lon,value\n\n2020-01-02,1,warm\n", "line 3: 'warm' in column 'value' is not a number"),
        ("time,lon,valeu\n2020-01-02,1,280\n", "no column 'value'. Did you mean 'valeu'"),
        ("time,lon,value,value\n2020-01-02,1,280,3\n", "two columns called 'value'"),
        ("time,lon,value,error\n2020-01-02,1,280,1\n2020-01-03,1,280,0\n", "line 3: the error is 0"),
        ("time,lon,value\n,,m/s\n2020-01-02,1,280\n", "'m/s', which cannot be converted to the 'K'"),
        ('time,lon,value,remark\n2020-01-02,1,280,"open\n2020-01-03,1,281,\n', "quote"),
        ("", "is empty"),
        (b"\x01\x02\x03\x04\0\0", "not a text file"),
    ],
    ids=lambda _: "",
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


@pytest.mark.parametrize(
    ("written", "wanted", "factor", "offset"),
    [
        ("ft³/s", "m3 s-1", 0.3048**3, 0),
        ("cfs", "m^3/s", 0.3048**3, 0),
        ("l/s", "m³/s", 1e-3, 0),
        ("ls-1", "m3/s", 1e-3, 0),
        ("ºC", "K", 1, 273.15),
        ("℃", "kelvin", 1, 273.15),
        ("C", "degree_Celsius", 1, 0),
        ("mb", "Pa", 100, 0),
        ("kt", "m/s", 1852 / 3600, 0),
        ("mm", "m", 1e-3, 0),
        ("mm d-1", "m/s", 1e-3 / DAY, 0),
        ("µg/l", "mg m-3", 1, 0),
        ("psu", "1", 1, 0),
        ("PSU", "g/kg", 1, 0),
        ("kg/kg", "psu", 1000, 0),
        ("1/s", "1/min", 60, 0),
    ],
)
def test_units_in_the_file_are_converted(tmp_path, written, wanted, factor, offset):
    for content in (
        "time,value [{}]\n2020-01-02,7",
        "time,value\n,{}\n2020-01-02,7",
        "time,value,unit\n2020-01-02,7,{}",
    ):
        records = read(tmp_path / "a.csv", content.format(written), variable=state(units=wanted))
        np.testing.assert_allclose([records.value, records.error], [[7 * factor + offset], [0.5 * factor]])


def test_a_reciprocal_is_not_a_conversion(tmp_path):
    with pytest.raises(EnkfError, match="cannot be converted"):
        read(tmp_path / "a.csv", "time,value (s)\n2020-01-02,7", variable=state(units="Hz"))


def test_errors_may_have_units_of_their_own(tmp_path):
    for header, expected in (("error (cm)", 0.05), ("error (%)", 0.1)):
        records = read(
            tmp_path / "a.csv", f"time,value (m),{header}\n2020-01-02,2,5", variable=state(units="m")
        )
        assert records.error == pytest.approx([expected])


def test_one_error_cannot_serve_files_in_different_units(tmp_path):
    for name, units in (("a", "m"), ("b", "cm")):
        (tmp_path / name).write_text(f"time,value ({units})\n2020-01-02,2")
    with pytest.raises(EnkfError, match=r"observations.a.error could be in the units of"):
        read([tmp_path / "a", tmp_path / "b"], variable=state(units="m"))


def test_the_errors_of_a_file_can_be_ignored(tmp_path):
    content = "time,lon,value,error\n2020-01-02,1,280,0\n"
    assert read(tmp_path / "a.csv", content, columns={"error": None}).error.tolist() == [0.5]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Расход", "cp1251"), ("Průtok", "cp1250"), ("流量", "cp932"), ("Débit", "mac_roman")],
)
def test_the_code_page_is_the_one_that_has_the_named_column(tmp_path, name, encoding):
    content = CLEAN.replace("value", name).encode(encoding)
    np.testing.assert_array_equal(
        columns(read(tmp_path / "a.csv", content, columns={"value": name})), EXPECTED
    )


@pytest.mark.parametrize("above", ["", "A title\n\n", "# 1 2 3\n", "when,where,what\n"])
@pytest.mark.parametrize("separator", ",;\t ")
def test_a_file_with_no_header_row_is_named_by_the_config(tmp_path, above, separator):
    content = (above + CLEAN.partition("\n")[2]).replace(",", separator)
    records = read(tmp_path / "a.txt", content, header=["time", "lon", "value"])
    np.testing.assert_array_equal(columns(records), EXPECTED)


LONG = """station,kind,time,lon,value,unit,qc
007,T,2020-01-02,1,7,°C,1
007,wind,2020-01-02,1,calm,m/s,1
008,T,2020-01-02,2,8,°C,4
009,T,2020-01-02,3,9,°C,
009,T,2020-01-03,3,99,°C,2
009,T,2020-01-04,3,,,9
"""


@pytest.mark.parametrize(
    ("select", "celsius"),
    [
        ({"station": 7}, [7]),
        ({"station": ["007", "008"]}, [7, 8]),
        ({"LON": {"min": 1.5, "max": 2}}, [8]),
        ({"qc": ["", {"max": 1}]}, [7, 9]),
    ],
)
def test_rows_are_selected_before_they_are_parsed(tmp_path, select, celsius):
    records = read(tmp_path / "a.csv", LONG, select={"kind": "T"} | select)
    np.testing.assert_allclose(records.value - 273.15, celsius)


def test_words_are_selected_whatever_their_case_or_a_stray_byte(tmp_path):
    content = "site,time,lon,value,note\nSa\u0303o,2020-01-02,1,1,é\nSÃO,2020-01-03,1,2,".encode() + b"\xe9"
    assert read(tmp_path / "a.csv", content, select={"site": "São"}).value.tolist() == [1, 2]


def test_flags_and_a_range_leave_rows_out_each_for_its_reason(tmp_path):
    records = read(tmp_path / "a.csv", LONG, select={"kind": "T"}, flags={"qc": [1, 2]}, range=[-2, 40])
    assert reasons(records) == ["", "flagged", "flagged", "out_of_range", "missing"]


def test_a_row_that_is_left_out_needs_no_error_and_hides_no_good_twin(tmp_path):
    content = "time,lon,value,error,qc\n2020-01-02,1,280,0,bad\n2020-01-02,1,280,1,ok\n"
    assert reasons(read(tmp_path / "a.csv", content, flags={"qc": "ok"})) == ["flagged", ""]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"select": {"kind": "temp"}}, "select.kind: no row has 'temp'.*has T, wind"),
        ({"select": {"kind": "T", "station": [7, 70]}}, "select.station: no row has '70'"),
        ({"select": {"kind": "wind", "station": 8}}, "select leaves no row"),
        ({"select": {"knid": "T"}}, "select: .*no column 'knid'. Did you mean 'kind'"),
        ({"select": {"station": 7}, "missing": "calm", "flags": {"q": 1}}, "flags: .*no column 'q'"),
        ({"select": {"kind": "T"}, "time_zone": "Europe/Berln"}, "'Europe/Berln' is not a time zone"),
        ({"select": {"kind": "T"}, "time_shift": 1}, "time_shift: '1.0' must be a duration"),
        ({"select": {"kind": "T"}, "time_zone": "UTC+1", "timed": False}, "time_zone would have no effect"),
    ],
)
def test_a_mistaken_option_is_named(tmp_path, options, message):
    with pytest.raises(EnkfError, match=message):
        read(tmp_path / "a.csv", LONG, **options)


def test_without_cycles_times_still_tell_repeated_values_from_duplicates(tmp_path):
    content = "time,lon,value\n2020-01-02,1,280\n2020-01-03,1,280\n2020-01-03,1,280\n"
    records = read(tmp_path / "a.csv", content, UNDATED, timed=False)
    assert reasons(records) == ["", "", "duplicate"] and records.time.tolist() == [1, 1, 1]
    assert reasons(read(tmp_path / "a.csv", "time,lon,value\nnoon,1,280", UNDATED, timed=False)) == [""]


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    st.sampled_from(",;\t| "),
)
def test_every_number_is_read_back_to_the_last_bit(tmp_path_factory, values, separator):
    rows = [("time", "lon", "value"), *(("2020-01-02", "1.5", repr(value)) for value in values)]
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


@pytest.mark.slow
@given(
    st.one_of(st.binary(max_size=80), st.text(max_size=80).map(str.encode)),
    st.integers(0, len(CLEAN)),
    st.booleans(),
)
@settings(max_examples=200)
def test_any_bytes_are_read_or_refused(tmp_path_factory, junk, kept, headless):
    options = {"header": ["time", "lon", "value"]} if headless else {}
    try:
        records = read(tmp_path_factory.getbasetemp() / "junk.csv", CLEAN[:kept].encode() + junk, **options)
    except EnkfError as error:
        assert "junk.csv" in str(error)
    else:
        assert np.isfinite(np.array(columns(records))[:, ~records.missing]).all()


@pytest.mark.parametrize("options", [{}, {"at": {"depth": 0}}])
def test_a_depth_is_not_taken_for_the_number_of_a_level(tmp_path, options):
    layers = state(Axis("layer", 3, "vertical", nominal=True))
    with pytest.raises(EnkfError, match="levels along 'layer' have no known depths"):
        read(tmp_path / "a.csv", "time,depth,value\n2020-01-02,1,2", variable=layers, **options)


@pytest.mark.parametrize(
    ("first_cells", "comment", "values", "said"),
    [
        (["#3 pier", "A", "#3 pier"], None, [0, 1, 2], "are read (2 in all)"),
        (["#3 pier", "A", "#3 pier"], "#", [1], ""),
        (["A", "#A", "A"], None, [0, 2], "are skipped (1 in all)"),
        (["41029", "#41030", "41029"], None, [0, 2], "are skipped"),
        (["A", "#B", "A"], "", [0, 1, 2], ""),
        (["%A", "#B", "%A"], "%", [1], ""),
    ],
)
@pytest.mark.parametrize("headless", [False, True])
def test_no_row_that_begins_with_a_hash_vanishes(tmp_path, first_cells, comment, values, said, headless):
    header = ["station", "time", "value"]
    rows = [f"{cell},2020-01-02,{value}" for value, cell in enumerate(first_cells)]
    content = "\n".join([*([] if headless else [",".join(header)]), *rows, "# checked in 2020, twice, by us"])
    records = read(
        tmp_path / "a.csv", content, variable=state(), comment=comment, header=header if headless else None
    )
    assert records.value.tolist() == values
    assert [said in note for note in records.notes] == ([True] if said else [])


def test_a_line_about_the_station_is_a_title(tmp_path):
    content = (
        "NET NET Field-1 42.0 2.0 112.0 0.05 0.05 Probe\n2020/01/01 06:00 0.21 G M\n2020/01/01 07:00 0.22 G M"
    )
    options = {"header": ["date", "time", "value", "flag", "origin"], "flags": {"flag": "G"}}
    records = read(tmp_path / "a.stm", content, variable=state(), **options)
    assert (records.time.tolist(), records.value.tolist()) == ([6 * 3600, 7 * 3600], [0.21, 0.22])


@pytest.mark.parametrize(("above", "length", "line"), [("", 5_000_000, 1), (CLEAN, 1_000_001, 4)])
def test_a_line_has_a_limit(tmp_path, above, length, line):
    with pytest.raises(EnkfError, match=f"line {line} is longer than the limit of 1,000,000"):
        read(tmp_path / "a.csv", above + "7" * length)


def test_a_row_that_was_commented_out_can_be_read(tmp_path):
    content = CLEAN.replace("2020-01-14", "# 2020-01-14")
    np.testing.assert_array_equal(columns(read(tmp_path / "a.csv", content, comment="")), EXPECTED)


@pytest.mark.parametrize("rows", [";    123.000\n2020-01-03;   -999.000", ";123.000\n2020-01-03;-999.000"])
def test_three_decimals_that_a_program_wrote_are_not_thousands(tmp_path, rows):
    records = read(tmp_path / "a.txt", "YYYY-MM-DD; Value\n2020-01-02" + rows, variable=state(), missing=-999)
    np.testing.assert_array_equal(records.value, [123, np.nan])
