"""DART's observation sequences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.observed import DEPTH, LAT, LON, read, reasons, rows, state

from enkf_tasks import EnkfError
from enkf_tasks.grids.grid import Axis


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


def levels(*coordinate, name="level", nominal=True, **attributes):
    values = np.array(coordinate, float) if coordinate else None
    return Axis(name, 3, "vertical", values, attributes=attributes, nominal=nominal)


@pytest.mark.parametrize(
    ("axis", "expected"),
    [
        (levels(), [0, 1.5, 3, np.nan]),
        (levels(name="bottom_top"), [0, 1.5, 3, np.nan]),
        (levels(2, 3, 4), [1, 2.5, 4, np.nan]),
        (levels(0.25, 0.5, 1), [0.25, 0.75, 1.5, np.nan]),
        (levels(300, 500, 850, nominal=False, units="hPa"), [np.nan, np.nan, np.nan, 500]),
    ],
)
def test_levels_count_from_one_and_the_kind_of_axis_decides_what_is_read(tmp_path, axis, expected):
    content = obs_seq(*((1, 0, 0, level, 1, 15) for level in (1, 2.5, 4)), (1, 0, 0, 50000, 2, 15))
    records = read(tmp_path / "a", content, variable=state(axis, LAT, LON))
    np.testing.assert_allclose(records.coordinates[axis.name], expected, rtol=1e-15)
    assert "another vertical coordinate" in records.notes[0]


@pytest.mark.parametrize(
    ("kind", "value", "units", "expected", "error"),
    [
        *((16, 0.035, units, 35, 500) for units in ("psu", "1", "ppt", "g/kg")),
        (16, 0.035, "kg/kg", 0.035, 0.5),
        (16, 0.035, "msu", 0.035, 0.5),
        (16, 35, "1", 35, 0.5),
        (16, 35, "kg/kg", 0.035, 0.0005),
        (15, 10, "K", 283.15, 0.5),
        (15, 283.15, "degC", 10, 0.5),
    ],
)
def test_units_follow_from_the_type_and_the_size_of_the_values(tmp_path, kind, value, units, expected, error):
    variable = state(DEPTH, LAT, LON, units=units, name="salt" if kind == 16 else "temp")
    records = read(tmp_path / "a", obs_seq((value, 0, 0, 10, 3, kind)), variable=variable)
    assert [*records.value, *records.error] == pytest.approx([expected, error]) and not records.notes


def test_salinity_in_kg_per_kg_is_named_if_the_state_has_no_units(tmp_path):
    records = read(
        tmp_path / "a", obs_seq((0.035, 0, 0, 10, 3, 16)), variable=state(DEPTH, LAT, LON, name="s")
    )
    assert records.value.tolist() == [0.035] and "state.s.units" in records.notes[0]
