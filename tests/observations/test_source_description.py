"""What `enkf check` says of a source, and the notes on it."""

from dataclasses import replace

import pytest
from support.observed import DEPTH, UNDATED, at, read, reasons, state

BUOY = "date,time,WTMP (degC),qc\n2020-01-01,06:00,50,4\n2020-01-02,06:00,13.9,1\n2020-01-03,06:00,13.8,1\n"


def series(values, header="value"):
    return f"time,{header}\n" + "".join(f"{time},{value}\n" for time, value in enumerate(values))


def notes(folder, content, **options):
    return read(folder / "a.csv", content, UNDATED, state(), **options).notes


def test_a_source_is_described_after_conversion(tmp_path):
    options = {"columns": {"value": "WTMP"}, "at": {"lon": 2}, "flags": {"qc": 1}, "time_zone": "UTC+1"}
    records = read(tmp_path / "a.csv", BUOY, **options)
    assert not records.notes and records.understood == (
        "Columns: value 'WTMP (degC)' (degC, converted to K); time 'date' 'time' (UTC+01:00); flags qc",
        "First row: time 2020-01-02T05:00, lon 2, value 287.05 +/- 0.5 K",
        "Range: time 2020-01-02T05:00 to 2020-01-03T05:00, lon 2, value 286.95 to 287.05 K",
    )


def test_what_is_assumed_is_shown(tmp_path):
    records = read(tmp_path / "a.csv", "time,depth,value\n2020-01-02,1,2", variable=state(DEPTH, units="K"))
    assert records.understood[0] == (
        "Columns: value 'value' (K assumed); time 'time' (UTC assumed); depth 'depth' (positive down);"
        " no flags"
    )


@pytest.mark.parametrize(
    "name", ["qc", "value_QC", "quality_flag", "QualityMarker", "value_cd", "time_qc", "QN_3"]
)
def test_a_flag_that_is_not_applied_is_named(tmp_path, name):
    content = series(["1,1", "2,4"], f"value,{name}")
    (note,) = notes(tmp_path, content)
    assert f"'{name}' (1, 4)" in note and "observations.a.flags" in note
    assert not notes(tmp_path, content, flags={name: 1}) and not notes(tmp_path, content, select={name: 1})


def test_flags_that_are_empty_or_belong_to_another_column_are_not_named(tmp_path):
    assert not notes(tmp_path, series(["1,,2,4,4,7"], "value,flag,wind,wind_qc,QC_wind,aquifer"))


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ([1.1, 99, 99, 99, 1.3], ["99"]),
        ([0, 180, 355, 999, 999], ["999"]),
        ([12, -999.9, 11, 9999], ["-999.9", "9999"]),
        ([1, 2, 9.96921e36], ["9.9692100e+36"]),
        ([99] * 5, ["99"]),
        ([60, 85, 99, 99], []),
        ([400, 999, 999, 1500], []),
        ([10, 12, 99], []),
    ],
)
def test_a_fill_value_that_nobody_declared_is_named(tmp_path, values, named):
    said = notes(tmp_path, series(values))
    assert len(said) == bool(named)
    assert all(note.endswith(f"observations.a.missing to [{', '.join(named)}].") for note in said)
    assert not notes(tmp_path, series(values), missing=named)


def test_many_files_give_a_note_once(tmp_path):
    paths = [tmp_path / f"{name}.csv" for name in "abc"]
    for count, path in enumerate(paths, 1):
        path.write_text(series([f"1,{count}"], "value,qc") + "# 7,1,1\n" * count)
    hashes, flags = read(paths, clock=UNDATED, variable=state()).notes
    assert hashes.endswith("The same goes for 2 more files.") and "'qc' (1, 2, 3)" in flags


def test_a_bare_depth_on_a_grid_in_centimetres_is_named_until_its_units_are_set(tmp_path):
    table, centimetres = "time,depth,value\n2020-01-02,1.5,2", {"units": "centimeters", "positive": "down"}
    variable = state(replace(DEPTH, attributes=centimetres))
    (note,) = read(tmp_path / "a.csv", table, variable=variable).notes
    assert "taken to be in the grid's 'centimeters'" in note and "{depth: {units: m}}" in note
    settled = read(tmp_path / "a.csv", variable=variable, coordinates={"depth": {"units": "m"}})
    assert not settled.notes and settled.coordinates["depth"] == pytest.approx([150])
    assert not read(tmp_path / "a.csv", variable=state(DEPTH)).notes


@pytest.mark.parametrize(
    ("table", "variable", "options", "hour", "value"),
    [
        ("time,depth,unit,value\n2020-01-02,2,cm,50", state(DEPTH, units="m"), {}, 0, 0.5),
        ("time,value,depth,units\n2020-01-02,7,2,degC", state(DEPTH, units="degC"), {}, 0, 7),
        ("date,TM,value\n2020-01-02,5,7", state(), {}, 0, 7),
        ("time,value (1/10 °C)\n2020-01-02,200", state(units="K"), {}, 0, 293.15),
        ("time,value (kg/kg)\n2020-01-02,2e-8", state(units="1", name="sea_salt"), {}, 0, 2e-8),
        ("year,month,day,hour,value\n2020,1,2,0,7", state(), {"missing": 0}, 0, 7),
        (
            "time (hours since 2020-01-01 00:00 CST),value\n24,7",
            state(),
            {"time_zone": "America/Chicago"},
            6,
            7,
        ),
        ("time,value,Qn,Qa\n2020-01-02,7,3.2,0.004", state(), {}, 0, 7),
        ("time,rain_mm\n2020-01-02,7", state(units="kg m-2"), {"columns": {"value": "rain_mm"}}, 0, 7),
    ],
)
def test_a_clean_table_that_resembles_a_faulty_one_is_read_as_it_says(
    tmp_path, table, variable, options, hour, value
):
    records = read(tmp_path / "a.csv", table, variable=variable, **options)
    assert reasons(records) == [""] and not records.notes
    assert records.time[0] == at(2020, 1, 2, hour) and records.value[0] == pytest.approx(value, rel=1e-12)
    assert all(values[0] == 2 for values in records.coordinates.values())
