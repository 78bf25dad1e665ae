"""Where and when an observation is compared with the members, and what becomes of it."""

import numpy as np
import pytest
from support.helpers import BATCHED, IDENTITY, run_in_process, write_config, write_members, write_table

from enkf_tasks import EnkfError
from enkf_tasks.observations.quality_control import find_far_from_the_rest

PARABOLA = "def step(state, start, end):\n    return {'v': state['v'] + end**2 - start**2}\n"


def scalar_run(folder, model, end, sources, step=None, **more):
    return run_in_process(
        write_config(
            folder,
            model,
            cycles={"start": 0, "end": end, "every": more.pop("every", 1)},
            model={"step": step},
            state=["v"],
            ensemble=write_members(folder, {"v": ((), np.array([-1.0, 0, 1]))}),
            observations={name: {"variable": "v", "error": 1} | each for name, each in sources.items()},
            jobs=BATCHED,
            **more,
        )
    )


def test_predictions_are_taken_at_their_own_time_at_the_end_or_as_a_mean(tmp_path):
    table = write_table(tmp_path / "a.csv", time=[0.25, 0.5, 1.875], value=0)
    sources = {
        how: {"files": table, "use": "verify", "compare": how} for how in ("at_time", "at_end", "window_mean")
    }
    found = scalar_run(tmp_path, PARABOLA, 2, sources, step=0.5).observations.groupby("source")["forecast"]
    # t^2 is known at the steps, and is linear between them.
    np.testing.assert_allclose(found.get_group("at_time"), [0.125, 0.25, 2.25 / 4 + 3])
    np.testing.assert_allclose(found.get_group("at_end"), [1, 1, 4])
    np.testing.assert_allclose(found.get_group("window_mean"), [0.375, 0.375, 2.375])


def test_an_observation_at_the_end_of_a_cycle_or_in_two_files_is_used_once(tmp_path):
    write_table(tmp_path / "a1.csv", time=[0, 0.1, 0.3, 0.6, 0.71], value=0)
    write_table(tmp_path / "a2.csv", time=[0.3], value=0)
    table = scalar_run(tmp_path, IDENTITY, 0.7, {"a": {"files": "a?.csv"}}, every=0.1).observations
    assert list(zip(table["cycle"], table["status"], strict=True)) == [
        (1, "assimilated"),
        (3, "assimilated"),
        (3, "duplicate"),
        (6, "assimilated"),
        (0, "outside_period"),
        (0, "outside_period"),
    ]


@pytest.mark.parametrize("inflation", ["auto", "random_ensemble", 1.5])
def test_with_nothing_to_assimilate_the_analysis_is_the_forecast(tmp_path, inflation):
    sources = {
        "used": {"files": write_table(tmp_path / "a.csv", time=[1], value=0.5)},
        "withheld": {"files": write_table(tmp_path / "b.csv", time=[2], value=2), "use": "verify"},
    }
    run = scalar_run(tmp_path, IDENTITY, 3, sources, analysis={"inflation": inflation})
    assert (run.analysis["v"][0] != run.forecast["v"][0]).all()
    assert (run.analysis["v"][1:] == run.forecast["v"][1:]).all()
    assert (run.diagnostics["inflation"][1:] == 1).all()
    assert run.observations["status"].tolist() == ["assimilated", "verified"]


def test_a_gross_error_is_left_out_but_a_lasting_jump_is_followed(tmp_path):
    table = write_table(tmp_path / "a.csv", time=[1, 2, 3, 4], value=[99, 0, 50, 50])
    run = scalar_run(tmp_path, IDENTITY, 4, {"a": {"files": table}})
    assert run.observations["status"].tolist() == ["outlier", "assimilated", "outlier", "assimilated"]
    assert run.diagnostics["forecast_at_fault"].values.ravel().tolist() == [0, 0, 0, 1]


def test_when_most_are_far_only_those_far_from_the_rest_are_left_out():
    assert find_far_from_the_rest(np.array([9, 11, 10, 12, 9999.0]), 5).tolist() == [0, 0, 0, 0, 1]


def ocean(folder, depth_name="depth", sign=1, **table):
    """Temperature is depth + longitude. There is land in the north-east, and a shelf beside it."""
    depth, lat, lon = np.array([5.0, 15, 25]), np.array([2.0, 1, 0]), np.array([-1.0, 0, 1, 2])
    temperature = np.broadcast_to(depth[:, None, None] + lon, (3, 3, 4)).copy()
    temperature[:, :2, 3] = temperature[1:, :2, 2] = np.nan
    members = temperature + np.array([-1, 0, 1])[:, None, None, None]
    return write_config(
        folder,
        IDENTITY,
        cycles={"start": 0, "end": 1, "every": 1},
        state=["t"],
        ensemble=write_members(
            folder,
            {"t": ((depth_name, "lat", "lon"), members)},
            {depth_name: sign * depth, "lat": lat, "lon": lon},
        ),
        observations={
            "a": {
                "files": write_table(folder / "a.csv", **table),
                "variable": "t",
                "error": 1,
                "use": "verify",
            }
        },
        jobs=BATCHED,
    )


@pytest.mark.parametrize(("depth_name", "sign"), [("depth", 1), ("z", -1)])
def test_each_observation_that_cannot_be_placed_has_its_own_status(tmp_path, depth_name, sign):
    rows = [
        (359.5, 0.5, 10, "verified", 9.5),
        (0, 0, 0, "verified", 5),
        (1.75, 1.5, 5, "verified", 6),
        (2, 1.5, 5, "on_land", np.nan),
        (1, 2, 20, "below_bottom", np.nan),
        (0, 0, 30, "below_bottom", np.nan),
        (3, 0, 5, "outside_grid", np.nan),
        (0, np.nan, 5, "missing", np.nan),
    ]
    lon, lat, depth, status, predicted = zip(*rows, strict=True)
    table = run_in_process(
        ocean(tmp_path, depth_name, sign, time=1, lon=lon, lat=lat, depth=depth, value=0)
    ).observations
    assert tuple(table["status"]) == status
    np.testing.assert_allclose(table["forecast"], predicted)


def test_no_usable_observation_is_an_error_that_shows_both_ranges(tmp_path):
    with pytest.raises(EnkfError) as error:
        run_in_process(ocean(tmp_path, time=[1, 7], lon=[40, 50], lat=0, depth=5, value=0))
    assert "time: observations 1 to 7, cycles 0 to 1" in str(error.value)
    assert "lon: observations 40 to 50, grid -1 to 2" in str(error.value)
