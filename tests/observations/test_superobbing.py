"""Thinning and superobbing, and the statuses and mistakes that planning a whole run reports."""

import numpy as np
import pandas as pd
import pytest
from support.helpers import (
    BATCHED,
    IDENTITY,
    analyse,
    run_in_process,
    write_config,
    write_members,
    write_table,
)

from enkf_tasks import EnkfError
from enkf_tasks.config.load import load_config
from enkf_tasks.observations.window import concatenate, status_names
from enkf_tasks.planning.experiment import plan_experiment

LAT, LON = np.arange(-80.0, 81, 10), np.arange(-180.0, 180, 10)


def globe(folder, table, land=None, cycles=2, **source):
    """Two levels; the members differ at random."""
    folder.mkdir(exist_ok=True)
    members = np.random.default_rng(1).normal(size=(4, 2, len(LAT), len(LON)))
    if land:
        members[..., land[1] == LAT, land[0] == LON] = np.nan
    table = {"time": 1, "lat": 0, "depth": 0, "value": 0} | table
    cycling = {"cycles": {"start": 0, "end": cycles, "every": 1}, "jobs": BATCHED} if cycles else {}
    return write_config(
        folder,
        IDENTITY if cycles else None,
        state=["t"],
        ensemble=write_members(
            folder, {"t": (("depth", "lat", "lon"), members)}, {"depth": [0.0, 100], "lat": LAT, "lon": LON}
        ),
        observations={
            "a": {"files": write_table(folder / "a.csv", **table), "variable": "t", "error": 1} | source
        },
        analysis={"inflation": "none", "outliers": "none"},
        **cycling,
    )


def planned_observations(config):
    windows = plan_experiment(load_config(config), cycling=True).windows
    window = concatenate([*windows[1:], windows[0]])
    columns = {"time": window.time, "value": window.value, "error": window.error}
    return pd.DataFrame(window.coordinates).assign(**columns, status=status_names(window.status))


def test_a_merged_observation_is_the_weighted_mean_also_across_the_date_line(tmp_path):
    table = {
        "lon": [179, -177, 30],
        "lat": [1, -4, 0],
        "time": [0.25, 0.75, 1],
        "value": [10, 20, 3],
        "error": [1, 2, 1],
    }
    found = run_in_process(globe(tmp_path, table, merge=True)).observations
    assert found["status"].tolist() == ["merged", "merged", "assimilated", "assimilated"]
    # The weights are 0.8 and 0.2.
    mean = found.iloc[-1][["lon", "lat", "time", "value", "error"]].astype(float)
    np.testing.assert_allclose(mean, [179.8, 0, 0.35, 12, 1.25**-0.5], atol=1e-12)


def test_merging_at_one_place_leaves_the_analysis_as_it_was(tmp_path):
    table = {"lon": [12, 12, 12, 372, 50], "value": [1, 2, -1, 0.5, 1], "error": [1, 2, 0.5, 3, 1]}
    apart = analyse(globe(tmp_path / "apart", table, cycles=0))
    merged = analyse(globe(tmp_path / "merged", table, cycles=0, merge=True))
    assert (merged.observations["status"] == "assimilated").sum() == 2
    np.testing.assert_allclose(merged.analysis["t"], apart.analysis["t"], atol=1e-12)


@pytest.mark.parametrize("boxes", [True, {"length": "3000 km"}])
def test_no_box_spans_two_levels_or_cycles_or_takes_what_is_left_out(tmp_path, boxes):
    table = {
        "lon": 11,
        "depth": [0, 90, 0, 0, 0, 0],
        "time": [1, 1, 1.01, 0.5, 7, 7.1],
        "value": [0, 1, 2, 99, 4, 5],
    }
    found = planned_observations(globe(tmp_path, table, merge=boxes, range=[None, 50]))
    assert found.sort_values("value")["status"].tolist() == [
        *["assimilated"] * 3,
        *["outside_period"] * 2,
        "out_of_range",
    ]


def test_boxes_in_time_end_as_cycles_do(tmp_path):
    table = {"lon": 0, "time": [0.1, 0.3, 0.31, 0.6, 0.9], "value": [1, 3, 10, 20, 7]}
    found = planned_observations(globe(tmp_path, table, merge={"time": 0.3}))
    assert sorted(found["value"][found["status"] == "assimilated"]) == [2, 7, 15]


def test_observations_whose_mean_place_is_on_land_stay_as_they_are(tmp_path):
    found = planned_observations(
        globe(tmp_path, {"lon": [10, 30]}, land=(20, 0), merge={"length": "7000 km"})
    )
    assert found["status"].tolist() == ["assimilated"] * 2


def test_thinning_keeps_the_most_exact_then_the_nearest_then_the_latest(tmp_path):
    table = {
        "lon": [0, 3, 22, 19, 179, 179],
        "time": [1, 0.5, 1, 0.5, 0.75, 0.5],
        "error": [2, 1, 1, 1, 1, 1],
    }
    found = planned_observations(globe(tmp_path, table, thin=True))
    assert found["status"].tolist() == [
        "thinned",
        "assimilated",
        "thinned",
        "assimilated",
        "assimilated",
        "thinned",
    ]


def test_thinning_to_a_length_is_even_over_the_sphere(tmp_path):
    random = np.random.default_rng(2)
    table = {"lon": random.uniform(-180, 180, 20_000), "lat": random.uniform(-80, 80, 20_000)}
    found = planned_observations(globe(tmp_path, table, thin="1110 km"))
    kept = found["lat"][found["status"] == "assimilated"].abs()
    for low, high in ((0, 30), (60, 80)):
        area = 4 * np.pi * 6371**2 * (np.sin(np.radians(high)) - np.sin(np.radians(low)))
        assert kept.between(low, high).sum() == pytest.approx(area / 1110**2, rel=0.05)


def test_the_mistakes_of_all_sources_files_and_columns_come_at_once(tmp_path):
    config = globe(tmp_path, {"lon": ["east", "1", "west"], "value": [1, "warm", 2]}, files="?.csv")
    write_table(tmp_path / "b.csv", time=[1], value=1)
    write_table(tmp_path / "c.csv", time=[1], lon=0, lat=0, depth=0, value=1, error=0)
    other = "observations.z={files: c.csv, variable: t, columns: {value: temp}}"
    with pytest.raises(EnkfError) as error:
        plan_experiment(load_config(config, [other]), cycling=True)
    for part in (
        "a.csv, line 2: 'east'",
        "'west' (line 4)",
        "a.csv, line 3: 'warm'",
        "b.csv has no column 'lon'",
        "b.csv has no column 'depth'",
        "c.csv, line 2: the error is 0",
        "c.csv has no column 'temp'",
    ):
        assert part in str(error.value)


def test_cells_of_a_curvilinear_grid_are_merged_across_the_date_line(tmp_path):
    j, i = np.mgrid[:5, :5]
    lon, lat = (176 + 2 * i + 0.5 * (j - 2) + 180) % 360 - 180, 2.0 * j + 0.3 * (i - 2) - 4
    table = {"time": 1, "lon": [179.8, -179.6, 178], "lat": [0.2, -0.2, 0], "value": [1, 3, 7]}
    config = write_config(
        tmp_path,
        IDENTITY,
        cycles={"start": 0, "end": 1, "every": 1},
        state=["t"],
        ensemble=write_members(
            tmp_path,
            {"t": (("j", "i"), lon % 360 + np.array([-1, 0, 1])[:, None, None])},
            {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)},
        ),
        observations={
            "a": {
                "files": write_table(tmp_path / "a.csv", **table),
                "variable": "t",
                "error": 1,
                "merge": True,
                "use": "verify",
            }
        },
        jobs=BATCHED,
    )
    found = run_in_process(config).observations
    assert found["status"].tolist() == ["merged", "merged", "verified", "verified"]
    # The state is the longitude, which is linear in a cell up to the Earth's curvature.
    np.testing.assert_allclose(
        found.iloc[-1][["lon", "forecast", "value"]].astype(float), [180.1, 180.1, 2], atol=0.01
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"thin": True, "merge": True}, "either `thin` or `merge`"),
        ({"thin": "6 hours"}, "observations.a.thin.length"),
        ({"range": [3, 1]}, "lowest value first"),
        ({"select": {"lon": {"mx": 1}}}, "select.lon.0: unknown key 'mx'. Did you mean 'max'"),
        ({"flags": {"lon": True}}, "Put quotes round true"),
        ({"columns": {"value": 60}}, "Put quotes round a name"),
        ({"files": "*.txt"}, "no file matches '\\*.txt'"),
    ],
)
def test_a_mistake_in_a_source_is_put_in_words(tmp_path, source, message):
    with pytest.raises(EnkfError, match=message):
        planned_observations(globe(tmp_path, {"lon": [0]}, **source))


def test_in_a_layered_model_a_profile_is_not_merged_into_one_depth(tmp_path):
    table = write_table(tmp_path / "a.csv", x=[0.1, 0.2, 0.1], depth=[5, 5, 25], value=[1, 3, 9])
    source = {
        "files": table,
        "variable": "t",
        "thickness": [10, 20],
        "error": 1,
        "merge": True,
        "use": "verify",
    }
    members = {"t": (("layer", "x"), np.arange(12.0).reshape(3, 2, 2))}
    ensemble = write_members(tmp_path, members, {"x": [0.0, 1]})
    found = analyse(
        write_config(tmp_path, state=["t"], ensemble=ensemble, observations={"a": source})
    ).observations
    assert found[found["status"] == "verified"][["depth", "value"]].values.tolist() == [[25, 9], [5, 2]]
