"""Sources that name their levels."""

import numpy as np
import pytest
import xarray as xr
from support.grid_kinds import hybrid_heights
from support.planned import planned, seen

from enkf_tasks import EnkfError
from enkf_tasks.observations.positions import observed_levels


@pytest.mark.parametrize(("rows", "source"), [({"k": [2]}, {}), ({}, {"at": {"k": 2}})])
def test_a_source_may_name_its_level_among_hybrid_heights(tmp_path, rows, source):
    data = hybrid_heights()
    experiment = planned(tmp_path, data, {"lon": [0], "lat": [42]} | rows, source=source)
    assert seen(experiment, data["v"]) == [205]
    assert observed_levels(experiment.windows[1], experiment.variables).tolist() == [2]


def test_a_height_is_not_taken_for_an_altitude(tmp_path):
    with pytest.raises(EnkfError, match=r"(?s)no column 'altitude'.*no column 'k'"):
        planned(tmp_path, hybrid_heights(), {"lon": [0], "lat": [42], "height": [200]})


@pytest.mark.parametrize(("levels", "noted"), [([1, 2, 3], True), ([0, 1, 2], False), ([1, 2], False)])
def test_levels_that_seem_to_count_from_one_are_noted(tmp_path, levels, noted):
    notes = planned(tmp_path, xr.Dataset({"v": ("level", np.zeros(3))}), {"level": levels}).notes
    assert any("count from 1" in note for note in notes) == noted == bool(notes)


@pytest.mark.parametrize(("depths", "noted"), [([0, 300], True), ([1, 1], False)])
def test_a_profile_on_a_single_level_is_noted(tmp_path, depths, noted):
    data = xr.Dataset({"v": (("depth", "x"), np.zeros((1, 2)))}, {"depth": [0.5]})
    notes = planned(tmp_path, data, {"x": [0, 1], "depth": depths}).notes
    assert any("from 0 to 300" in note for note in notes) == noted == bool(notes)
