"""Several columns at one position."""

import numpy as np
import pytest
import xarray as xr
from support.planned import planned, seen

from enkf_tasks import EnkfError

ROWS = {"lon": [1, 1.3, 2.5], "lat": [41, 41.6, 42]}
FRACTIONS = np.tile([0.75, 0.25, 0], 16)


def land(**others):
    """Each cell has three columns, which hold 0, 1000 and 50 more than its latitude."""
    lat, lon = np.repeat(np.mgrid[40:44, :4].reshape(2, -1), 3, axis=1)
    columns = {"cols1d_lon": lon, "cols1d_lat": lat, "v": lat + np.tile([0.0, 1000, 50], 16)} | others
    data = xr.Dataset({name: ("column", values) for name, values in columns.items()})
    data["cols1d_lon"].attrs["units"], data["cols1d_lat"].attrs["units"] = "degrees_east", "degrees_north"
    return data


@pytest.mark.parametrize(
    ("name", "attributes", "keys", "mean"),
    [
        ("cols1d_wtxy", {}, {}, 250),
        ("part", {"cell_measures": "area: part"}, {}, 250),
        ("part", {}, {"area": "part"}, 250),
        ("part", {}, {}, 350),
    ],
)
def test_an_observation_sees_the_mean_of_the_columns(tmp_path, name, attributes, keys, mean):
    data = land(**{name: FRACTIONS})
    data["v"].attrs = attributes
    experiment = planned(tmp_path, data, ROWS, state={"v": keys})
    assert seen(experiment, data["v"]) == pytest.approx(mean + np.array(ROWS["lat"]))
    assert ["state.v.area" in note for note in experiment.notes] == ([True] if mean == 350 else [])


def test_masked_columns_are_left_out_of_the_mean(tmp_path):
    data = land(cols1d_wtxy=FRACTIONS)
    lon, lat = data["cols1d_lon"], data["cols1d_lat"]
    data["v"] = data["v"].where((data["v"] < 1000) | (lat != 41)).where((lon != 3) | (lat != 43))
    experiment = planned(tmp_path, data, {"lon": [1, 1, 3], "lat": [41, 41.5, 43]})
    assert seen(experiment, data["v"]) == pytest.approx([41, (41 + 292) / 2, "on_land"])


def test_areas_that_cannot_serve_are_refused(tmp_path):
    with pytest.raises(EnkfError, match="Did you mean 'part'"):
        planned(tmp_path, land(part=FRACTIONS), ROWS, state={"v": {"area": "parts"}})
    with pytest.raises(EnkfError, match="is negative"):
        planned(tmp_path, land(part=-FRACTIONS), ROWS, state={"v": {"area": "part"}})
    with pytest.raises(EnkfError, match="would have no effect"):
        planned(
            tmp_path, land(part=FRACTIONS).isel(column=slice(0, None, 3)), ROWS, state={"v": {"area": "part"}}
        )
