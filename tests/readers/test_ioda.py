"""The groups of flags in IODA files."""

import netCDF4
import pytest
from support.observed import DAYS, LON, read, reasons, state

from enkf_tasks.grids.grid import Axis

LEVELS = Axis("plev", 2, "vertical", None, attributes={"units": "Pa"})
FILL = netCDF4.default_fillvals["i4"]


def flagged(folder, groups, variable=None, **options):
    with netCDF4.Dataset(folder / "a.nc", "w") as file:
        file.createDimension("Location", 4)
        columns = {
            "ObsValue/t": [1, 2, 3, 4],
            "MetaData/longitude": 1,
            "MetaData/pressure": 1,
            "MetaData/dateTime": 1,
        }
        for name, values in (columns | groups).items():
            file.createVariable(name, "i4", ["Location"])[:] = values
        file["MetaData/dateTime"].setncatts(DAYS)
    records = read(folder / "a.nc", variable=variable or state(LON, name="t"), **options)
    return [int(each == "flagged") for each in reasons(records)], " ".join(records.notes)


@pytest.mark.parametrize(
    ("groups", "expected"),
    [
        ({"QualityMarker/t": [2, 14, 4, FILL]}, [0, 1, 1, 0]),
        ({"PreQC/t": [0, 2, 3, 8], "ObsType/t": 181, "GsiEffectiveQC/t": 1}, [0, 0, 0, 1]),
        ({"PreQC/t": [0, 0, 0, 9], "EffectiveQC/t": [0, 0, 0, 1]}, [0, 0, 0, 1]),
        ({"QualityMarker/other": 15, "QualityMarker/pressure": 15}, [0, 0, 0, 0]),
    ],
)
def test_flags_on_a_known_scale_are_applied_with_no_note(tmp_path, groups, expected):
    assert flagged(tmp_path, groups) == (expected, "")


def test_a_mark_on_the_pressure_counts_where_the_pressure_places_the_row(tmp_path):
    marks = {"QualityMarker/pressure": [2, 15, 2, 2]}
    assert flagged(tmp_path, marks, state(LEVELS, LON, name="t")) == ([0, 1, 0, 0], "")


def test_preqc_follows_jedi_unless_the_config_says_otherwise(tmp_path):
    rows, note = flagged(tmp_path, {"PreQC/t": [0, 1, 3, 4]})
    assert rows == [0, 1, 1, 1] and "{PreQC/t: {max: 3}}" in note
    assert flagged(tmp_path, {"PreQC/t": [0, 1, 3, 4]}, flags={"PreQC/t": {"max": 3}}) == ([0, 0, 0, 1], "")


def test_another_group_of_flags_is_named(tmp_path):
    rows, note = flagged(tmp_path, {"EffectiveQC/t": [0, 0, 12, 0]})
    assert rows == [0, 0, 0, 0] and "'EffectiveQC/t'" in note
