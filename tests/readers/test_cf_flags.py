"""Quality flags in NetCDF files: what they mean, and what they are about."""

import numpy as np
import pytest
from support.netcdf_observations import netcdf, table
from support.observed import DAYS, DEPTH, LAT, LON, read, reasons, state

OCEAN = state(DEPTH, LAT, LON, name="temp")
POINTS = {
    "when": ("n", [1, 2, 3], DAYS),
    "X": ("n", [1, 2, 3], {"units": "degrees_east"}),
    "Y": ("n", [4, 4, 4], {"units": "degrees_north"}),
    "PRES": ("n", [5, 5, 5], {"units": "dbar", "axis": "Z"}),
    "temp": ("n", [1.5, 2.5, 3.5]),
    "salt": ("n", [35, 35, 35]),
}
LINKED = POINTS | {"temp": ("n", [1.5, 2.5, 3.5], {"ancillary_variables": "q"})}
SECOND_IS_BAD = ("n", [1, 4, 1], {"flag_values": [1, 4], "flag_meanings": "good_data bad_data"})


def left_out(records):
    return [i for i, reason in enumerate(reasons(records)) if reason == "flagged"]


@pytest.mark.parametrize(
    ("meanings", "bad"),
    [
        ("quality_good sensor_nonfunctional outside_valid_range", [1, 2]),
        ("no_data low_quality acceptable_quality", [0, 1]),
        ("PASS NOT_EVALUATED MISSING", [2]),
        ("not_suspect, not-good, no_failure", [1]),
        ("no_known_fault bad no_data_problem", [1]),
        ("valid invalid incorrect", [1, 2]),
        ("cloudy probably_cloudy clear", [0, 1]),
        ("real-time delayed-mode mixed", []),
    ],
)
def test_the_meanings_say_which_values_are_bad(tmp_path, meanings, bad):
    flag = ("n", [0, 1, 2], {"flag_values": [0, 1, 2], "flag_meanings": meanings})
    records = read(netcdf(tmp_path, LINKED | {"q": flag}), variable=OCEAN)
    assert left_out(records) == bad and not records.notes


@pytest.mark.parametrize(
    ("flags", "attributes"),
    [
        (
            np.int8([1, -127, 0]),
            {"flag_masks": np.int8([1, -128]), "flag_meanings": "adjusted hardware_fault"},
        ),
        ([4, 12, 8], {"flag_masks": [12, 12, 12], "flag_values": [4, 8, 12], "flag_meanings": "good ok bad"}),
        ([0, 3, 8], {"conventions": "OceanSITES reference table 2"}),
        ([1, 7, 1], {"flag_values": "1b, 4b", "flag_meanings": "good bad"}),
    ],
)
def test_bits_and_other_ways_to_state_a_scale(tmp_path, flags, attributes):
    records = read(netcdf(tmp_path, LINKED | {"q": ("n", flags, attributes)}), variable=OCEAN)
    assert left_out(records) == [1] and not records.notes


@pytest.mark.parametrize(
    "name",
    [
        "TEMP_QC",
        "qc_temp",
        "tempQualityFlag",
        "quality_level",
        "qc",
        "POSITION_QC",
        "time_qc",
        "when_flag",
        "PRES_QC",
    ],
)
def test_a_flag_is_found_by_its_name(tmp_path, name):
    path = netcdf(tmp_path, POINTS | {name: SECOND_IS_BAD})
    records = read(path, variable=OCEAN)
    assert left_out(records) == [1] and not records.notes
    assert not left_out(read(path, variable=OCEAN, flags={name: [1, 4]}))


@pytest.mark.parametrize("link", ["ancillary_variables", "quality_flag"])
def test_a_flag_that_a_coordinate_links_counts_only_if_that_coordinate_is_read(tmp_path, link):
    linking = ("n", [1, 2, 3], {"units": "degrees_east", link: "gps"})
    path = netcdf(tmp_path, POINTS | {"X": linking, "gps": SECOND_IS_BAD})
    assert left_out(read(path, variable=OCEAN)) == [1]
    assert not left_out(read(path, variable=OCEAN, at={"lon": 1}))


@pytest.mark.parametrize(
    "other",
    [
        {"salt_qc": SECOND_IS_BAD},
        {"salt": ("n", [35] * 3, {"ancillary_variables": "qc"}), "qc": SECOND_IS_BAD},
    ],
)
def test_the_flag_of_another_variable_has_no_say(tmp_path, other):
    records = read(netcdf(tmp_path, POINTS | other), variable=OCEAN)
    assert not left_out(records) and not records.notes


@pytest.mark.parametrize(
    ("name", "flag", "why"),
    [
        ("temp_qc", ("n", [1, 4, 1]), "not known which of its values are good"),
        (
            "qc",
            ("n", [1, 4, 1], {"flag_values": [1, 4], "flag_meanings": "good sun_glint"}),
            "bad: sun_glint",
        ),
        ("qc", ("n", [1, 4, 1], {"flag_masks": [1, 4], "flag_meanings": "good rain"}), "bad: rain"),
        ("qc", ("n", [1, 11141111, 1], SECOND_IS_BAD[2]), "not among its flag_values"),
        ("retrieval_flags", SECOND_IS_BAD, "about 'temp': retrieval_flags"),
    ],
)
def test_a_flag_that_is_not_applied_is_named_until_the_config_settles_it(tmp_path, name, flag, why):
    path = netcdf(tmp_path, POINTS | {name: flag})
    records = read(path, variable=OCEAN)
    (note,) = records.notes
    assert (
        not left_out(records)
        and f"{{{name}: VALUES}}" in note
        and why in note
        and "observations.a.flags" in note
    )
    settled = read(path, variable=OCEAN, flags={name: 1})
    assert left_out(settled) == [1] and not settled.notes
    assert not read(path, variable=OCEAN, select={name: 1}).notes


def test_a_flag_that_speaks_against_no_used_row_gets_no_note(tmp_path):
    flags = {"temp_qc": SECOND_IS_BAD, "rain_flag": ("n", [0, 1, 0])}
    assert not read(netcdf(tmp_path, POINTS | flags), variable=OCEAN).notes


def test_the_table_says_which_flags_were_applied(tmp_path):
    path = netcdf(tmp_path, POINTS | {"temp_qc": SECOND_IS_BAD})
    applied = table(path, "temp", flags={"salt": {"min": 30, "max": 40}}).flags_applied
    assert applied == ("temp_qc (leaves out 4)", "salt (keeps 30 to 40)")
