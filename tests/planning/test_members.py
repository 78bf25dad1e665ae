"""Members that disagree in their units or their time."""

import numpy as np
import pytest
import xarray as xr
from support.planned import planned

from enkf_tasks import EnkfError
from enkf_tasks.planning.member_times import compare_times

ROWS = {"x": [0]}


def in_units(*units):
    return [xr.Dataset({"v": ("x", [0.0, 1], {"units": each} if each else {})}) for each in units]


def at(value, units="days since 2020-01-01"):
    return xr.Dataset({"v": (("time", "x"), [[0.0, 1]])}, {"time": ("time", [value], {"units": units})})


@pytest.mark.parametrize("units", [("K", "K", "degC"), ("", "m", "cm"), ("m", "m", "Pa")])
def test_a_member_in_other_units_is_refused_unless_the_config_gives_them(tmp_path, units):
    with pytest.raises(EnkfError, match=rf"'v' is in '{units[2]}' in \S*m2.nc, but in '{units[1]}'"):
        planned(tmp_path, in_units(*units), ROWS)
    assert not planned(tmp_path, in_units(*units), ROWS, state={"v": {"units": units[1]}}).notes


@pytest.mark.parametrize("units", [("degC", "Celsius", ""), ("m/s", "meter second-1"), ("psu", "1")])
def test_other_spellings_of_a_unit_pass(tmp_path, units):
    assert not planned(tmp_path, in_units(*units), ROWS).notes


def test_unknown_units_that_differ_are_noted(tmp_path):
    (note,) = planned(tmp_path, in_units("fish", "shoals", "shoals"), ROWS).notes
    assert "m1.nc" in note and "state.v.units" in note


def test_a_member_left_over_from_another_cycle_is_refused_by_name(tmp_path):
    with pytest.raises(EnkfError, match=r"for 2020-02-01 00:00:00, but \S*m0.nc is for 2020-01-01 00:00:00"):
        planned(tmp_path, [at(0), at(31), at(31)], ROWS)


def test_a_time_in_text_counts_too(tmp_path):
    days = [np.array([f"2020-01-0{day}_00:00:00"], "S") for day in (2, 2, 1)]
    members = [xr.Dataset({"v": (("Time", "x"), [[0.0, 1]]), "Times": ("Time", day)}) for day in days]
    with pytest.raises(EnkfError, match=r"m2.nc is for 2020-01-01 00:00:00"):
        planned(tmp_path, members, ROWS)


def test_one_time_may_be_written_in_several_ways(tmp_path):
    members = [at(31), at(24, "hours since 2020-01-31"), at(31)]
    assert not planned(tmp_path, members, ROWS).notes


def test_members_from_a_history_are_noted_where_their_time_matters(tmp_path):
    assert "as if for one time" in planned(tmp_path, [at(0), at(1), at(2)], ROWS).notes[0]
    assert not compare_times({"a": "1", "b": "2", "c": "3"}, matters=False)
    assert "c is for 2" in compare_times({"a": "1", "b": "1", "c": "2"}, matters=False)[0]


def test_the_time_in_a_grid_file_does_not_hide_those_of_the_members(tmp_path):
    at(5).to_netcdf(tmp_path / "grid.nc")
    with pytest.raises(EnkfError, match=r"m0.nc is for 2020-01-01"):
        planned(tmp_path, [at(0), at(31), at(31)], ROWS, grid={"file": "grid.nc"})
