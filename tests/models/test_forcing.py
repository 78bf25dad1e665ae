"""What a model gets as its forcing. The model here only copies it into the state."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from support import theory
from support.helpers import (
    BATCHED,
    assert_same_bits,
    run_in_process,
    small_twin,
    snapshot,
    write_config,
    write_table,
)

from enkf_tasks import EnkfError
from enkf_tasks.config.load import load_config
from enkf_tasks.planning.experiment import plan_experiment

COPY = "def step(state, start, end):\n    return state | {'v': state['rain']}\n"
DAYS = pd.date_range("2020-01-01", periods=6)
RAIN = np.array([1.0, 2, 4, 8, 16, 32])
X = {"y": [0.0, 1], "x": [0.0, 1, 2]}


def copying(folder, forcing, start="2020-01-02", end="2020-01-04", every="1 day", grid=None, size=2, **more):
    grid = grid or {}
    zeros = np.zeros([len(each) for each in grid.values()])
    xr.Dataset({"v": (tuple(grid), zeros)}, grid).to_netcdf(folder / "start.nc")
    return write_config(
        folder,
        more.pop("code", COPY),
        cycles={"start": start, "end": end, "every": every, "calendar": more.pop("calendar", None)},
        state=["v"],
        ensemble={"size": size, "first_guess": "start.nc"},
        forcing={"rain": forcing},
        jobs=BATCHED,
        **more,
    )


def received(config, *assignments):
    return run_in_process(config, *assignments).forecast["v"].values[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stamped", "every", "expected"),
    [
        (None, "1 day", [2, 4]),
        ("start", "2 days", [3]),
        ("start", "12 hours", [2, 2, 4, 4]),
        ("end", "1 day", [4, 8]),
        ("middle", "12 hours", [2, 4, 4, 8]),
        ("instant", "12 hours", [2.5, 3.5, 5, 7]),
        ("instant", "2 days", [4.5]),
    ],
)
def test_a_step_gets_the_mean_over_its_span(tmp_path, stamped, every, expected):
    # Newest first, and with one row twice.
    rows = [5, 4, 3, 2, 2, 1, 0]
    table = write_table(tmp_path / "w.csv", date=DAYS[rows], Prec=RAIN[rows])
    forcing = {"file": table, "columns": {"value": "Prec"}, "stamped": stamped}
    np.testing.assert_array_equal(received(copying(tmp_path, forcing, every=every)), expected)


@pytest.mark.parametrize(
    ("stamped", "dates"),
    [("start", "01-01 02-01 03-01"), ("middle", "01-16 02-15 03-16"), ("end", "02-01 03-01 04-01")],
)
def test_monthly_records_last_for_calendar_months(tmp_path, stamped, dates):
    table = write_table(tmp_path / "w.csv", time=[f"2021-{day}" for day in dates.split()], rain=[1, 2, 3])
    config = copying(tmp_path, {"file": table, "stamped": stamped}, "2021-01-01", "2021-04-01", "1 month")
    np.testing.assert_array_equal(received(config), [1, 2, 3])


def test_plain_numbers_that_do_not_add_up_exactly(tmp_path):
    table = write_table(tmp_path / "w.csv", time=[0, 0.1, 0.2, 0.3, 0.4, 0.5], rain=RAIN)
    np.testing.assert_array_equal(received(copying(tmp_path, table, 0, 0.6, 0.1)), RAIN)


@pytest.mark.parametrize(
    ("time", "rain", "expected"),
    [({}, {}, [2, 4]), ({"bounds": "edges"}, {}, [4, 8]), ({}, {"cell_methods": "time: point"}, [3, 6])],
)
def test_a_netcdf_series_is_read_on_its_calendar_and_as_its_attributes_say(tmp_path, time, rain, expected):
    days = np.arange(6.0)
    time = time | {"units": "days since 2020-02-28", "calendar": "360_day"}
    variables = {
        "rain": (("lat", "time"), RAIN[None], rain),
        "edges": (("time", "two"), np.c_[days - 1, days]),
    }
    xr.Dataset(variables, {"time": ("time", days, time)}).to_netcdf(tmp_path / "w.nc")
    config = copying(tmp_path, "w.nc", "2020-02-29", "2020-03-01", calendar="360_day")
    np.testing.assert_array_equal(received(config), expected)


def fields(folder):
    values = RAIN[:, None, None] * np.array([[1, 2, 3], [4, 5, np.nan]])
    data = xr.Dataset({"rain": (("time", "y", "x"), values)}, {"time": DAYS} | X)
    data.to_netcdf(folder / "w.nc")
    return data


def test_a_field_arrives_in_the_order_of_the_state(tmp_path):
    data = fields(tmp_path).fillna(0)
    data.transpose("x", "time", "y").isel(y=[1, 0]).expand_dims(height=[2]).to_netcdf(tmp_path / "w.nc")
    config = copying(tmp_path, "w.nc", every="2 days", grid=X)
    np.testing.assert_array_equal(received(config)[0], data["rain"][1:3].mean("time"))


@pytest.mark.parametrize(
    ("rows", "more", "message"),
    [
        ([0, 1], {}, "covers 2020-01-01 to 2020-01-03, and the run, with any spin-up, needs 2020-01-02 to"),
        ([2, 3, 4], {}, "covers 2020-01-03 to"),
        ([0, 1, 2], {"stamped": "instant"}, "covers 2020-01-01 to 2020-01-03"),
        ([0, 1, 3, 4], {}, "gap from 2020-01-03 to 2020-01-04"),
        ([0, 1, 3, 4], {"stamped": "instant"}, "gap from 2020-01-02 to 2020-01-04"),
        ([0, 1, 2, 3], {"missing": 4}, "gap from 2020-01-03 to 2020-01-04"),
        ([1], {}, "only one value"),
        ([0, 1, 2, 3], {"bounds": [0, None]}, "`bounds` would have no effect"),
        ([0, 1, 2, 3], {"noise": {"std": 1, "length": 2}}, "no horizontal axis"),
        ([0, 1, 2, 3], {"columns": {"value": "snow"}}, "no column 'snow'"),
    ],
)
def test_mistakes_in_a_table_are_named(tmp_path, rows, more, message):
    table = write_table(tmp_path / "w.csv", time=DAYS[rows], rain=RAIN[rows])
    with pytest.raises(EnkfError, match=message):
        received(copying(tmp_path, {"file": table} | more))


def test_a_gap_is_bridged_on_request_and_ignored_outside_the_run(tmp_path):
    table = write_table(tmp_path / "w.csv", time=DAYS, rain=[1, 2, np.nan, 8, 16, 32])
    config = copying(tmp_path, table)
    assert received(config, "cycles.end=2020-01-03") == [2]
    np.testing.assert_array_equal(received(config, "forcing.rain={file: w.csv, max_gap: 2 days}"), [2, 2])
    write_table(tmp_path / "w.csv", time=DAYS[[0, 1, 2, 2, 3, 4]], rain=RAIN)
    with pytest.raises(EnkfError, match="two records for 2020-01-03, at line 4 and line 5"):
        received(config)


def test_a_hole_in_a_field_is_refused(tmp_path):
    data = fields(tmp_path)
    data["rain"][2, 0, 0] = np.nan
    data.to_netcdf(tmp_path / "w.nc")
    with pytest.raises(EnkfError, match="1 cells have a value at only one of 2020-01-02 and 2020-01-03"):
        received(copying(tmp_path, "w.nc", grid=X))


@pytest.mark.parametrize("kind", ["additive", "lognormal"])
def test_noise_keeps_the_mean_and_has_its_size_and_its_scales(tmp_path, kind):
    grid = {"x": np.arange(3000.0)}
    xr.Dataset({"rain": (("time", "x"), np.full((6, 3000), 2.0))}, {"time": DAYS} | grid).to_netcdf(
        tmp_path / "w.nc"
    )
    noise = {"kind": kind, "std": 0.5, "time": "2 days", "length": 2}
    run = run_in_process(
        copying(tmp_path, {"file": "w.nc", "noise": noise}, grid=grid, size=40, model={"step": "6 hours"})
    )
    rain, q = run.forecast["v"].values, run.forecast["rain_noise"].values
    assert (rain.mean(), rain.std()) == pytest.approx((2, 0.5 if kind == "additive" else 1), rel=0.015)
    assert np.corrcoef(q.ravel(), (rain if kind == "additive" else np.log(rain)).ravel())[0, 1] > 1 - 1e-12
    assert (q[0] * q[1]).mean() == pytest.approx(np.exp(-0.5), abs=0.025)
    assert (q[..., 2:] * q[..., :-2]).mean() == pytest.approx(np.exp(-1), abs=0.025)


def test_the_noise_is_analysed_and_smoothed_like_the_state(tmp_path):
    forcing = {
        "file": write_table(tmp_path / "w.csv", time=DAYS, rain=RAIN),
        "noise": {"std": 2, "time": "3 days"},
    }
    table = write_table(tmp_path / "a.csv", time=DAYS[[3]], value=[7])
    more = {"observations": {"a": {"files": table, "variable": "v", "error": 1}}, "smoother": {"lag": 1}}
    run = run_in_process(copying(tmp_path, forcing, size=10, analysis={"inflation": "none"}, **more))
    X5 = theory.sqrt_weights(run.forecast["v"].values[[1]], np.array([7.0]), 1.0)
    np.testing.assert_allclose(
        run.reanalysis["rain_noise"], run.forecast["rain_noise"].values @ X5, atol=1e-12
    )
    np.testing.assert_allclose(run.analysis["v"][1], 4 + 2 * run.analysis["rain_noise"][1])
    bounded = run_in_process(tmp_path / "config.yaml", "forcing.rain.bounds=[2, null]", "output=b")
    np.testing.assert_array_equal(bounded.forecast["v"][0], np.maximum(run.forecast["v"][0], 2))


@pytest.mark.slow
def test_a_grid_of_its_own_in_a_local_twin_gives_the_same_bits_however_it_is_run(tmp_path):
    own = {"time": np.arange(-2.0, 3), "y": [0.0, 2.5, 5], "x": [0.0, 4, 30]}
    xr.Dataset({"wind": (tuple(own), np.ones((5, 3, 3))), "sun": ("time", np.ones(5))}, own).to_netcdf(
        tmp_path / "w.nc"
    )
    forcing = {
        "wind": {"file": "w.nc", "noise": {"std": 1, "length": 3, "time": 2}},
        "sun": {"file": "w.nc", "noise": {"std": 1}},
    }
    config = small_twin(tmp_path, forcing=forcing, twin={"noise": False}, free_run=None)
    (tmp_path / "model.py").write_text(
        "def step(state, start, end):\n"
        "    wind = state['wind'][..., :2].repeat(2, axis=1).repeat(4, axis=2)\n"
        "    return {'u': 0 * state['u'] + wind + state['sun'][:, None, None]}\n"
    )
    run_in_process(config, "cycles.end=1")
    run = run_in_process(config, "cycles.end=2")
    assert_same_bits(run, run_in_process(config, "cycles.end=2", "jobs.members=all", "output=other"))
    assert (run.truth["u"] == 2).all()
    changed = (run.analysis != run.forecast).all(["time", "member"])
    assert changed["sun_noise"] and changed["wind_noise"].dims == ("wind_y", "wind_x")
    assert changed["wind_noise"][:, :2].all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["w.csv", "w.nc"])
def test_a_changed_record_is_found_by_its_cycle_and_later_ones_are_no_change(tmp_path, name):
    def write(count, wrong=None):
        data = fields(tmp_path).fillna(0).isel(time=slice(count))
        if wrong is not None:
            data["rain"][wrong, 0, 0] = 99
        data.to_netcdf(tmp_path / "w.nc")
        write_table(tmp_path / "w.csv", time=DAYS[:count], rain=data["rain"][:, 0, 0])

    write(3)
    config = copying(tmp_path, name, grid=X if name == "w.nc" else None)
    run_in_process(config)
    before = snapshot(tmp_path / "results/cycles")
    write(6, wrong=0)
    run_in_process(config, "cycles.end=2020-01-06")
    assert before.items() <= snapshot(tmp_path / "results/cycles").items()
    write(6, wrong=3)
    with pytest.raises(EnkfError, match=r"forcing.rain has changed, which affects cycle 3 \(2020-01-05\)"):
        run_in_process(config, "cycles.end=2020-01-06")
    redone = run_in_process(config, "cycles.end=2020-01-06", redo_from="2020-01-05")
    assert_same_bits(redone, run_in_process(config, "cycles.end=2020-01-06", "output=fresh"))
    with pytest.raises(EnkfError, match=r"forcing.rain has changed, which affects cycle 1 "):
        run_in_process(config, "cycles.end=2020-01-06", f"forcing.rain={{file: {name}, stamped: end}}")
    with pytest.raises(EnkfError, match=r"forcing.more has changed, which affects cycle 1 "):
        run_in_process(config, "cycles.end=2020-01-06", "forcing.more={file: w.csv, columns: {value: rain}}")


def curvilinear(shift, shape):
    y, x = np.indices(shape, dtype=float)
    return {
        "lon": (("y", "x"), x + 0.3 * y + shift, {"units": "degrees_east"}),
        "lat": (("y", "x"), y + 0.1 * x, {"units": "degrees_north"}),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimensions", "coordinates", "in_results"),
    [
        (("y", "x"), {}, ("y", "x")),
        (("y", "x"), curvilinear(0, (3, 4)), ("y", "x")),
        (("y", "x"), curvilinear(0.5, (3, 4)), ("rain_y", "rain_x")),
        (("lat", "lon"), {"lat": [-1.0, 1, 3], "lon": [-1.0, 1, 3, 5]}, ("rain_lat", "rain_lon")),
        (("basin", "band"), {}, ("rain_basin", "rain_band")),
    ],
)
def test_any_grid_of_forcing_goes_with_a_local_analysis_on_a_mesh(
    tmp_path, dimensions, coordinates, in_results
):
    rain = {"rain": (("time", *dimensions), np.ones((6, 3, 4)))}
    xr.Dataset(rain, coordinates | {"time": DAYS}).to_netcdf(tmp_path / "w.nc")
    table = write_table(tmp_path / "a.csv", time=DAYS[[2]], lon=[1.3], lat=[1.1], value=[3])
    config = copying(
        tmp_path,
        {"file": "w.nc", "noise": {"std": 1}},
        end="2020-01-03",
        size=5,
        observations={"a": {"files": table, "variable": "v", "error": 1}},
        analysis={"localisation": {"radius": "900 km"}},
    )
    xr.Dataset({"v": (("y", "x"), np.zeros((3, 4)))}, curvilinear(0, (3, 4))).to_netcdf(tmp_path / "start.nc")
    run = run_in_process(config)
    assert run.analysis["rain_noise"].dims[2:] == in_results
    assert (run.analysis["rain_noise"] != run.forecast["rain_noise"]).all()


def test_a_workbook_is_forcing_too_and_its_notes_are_shown(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["All times are local"],
        ["time", "rain"],
        *zip(DAYS.to_pydatetime(), RAIN.tolist(), strict=True),
    ):
        book.active.append(row)
    book.save(tmp_path / "rain.xlsx")
    config = copying(tmp_path, "rain.xlsx")
    assert any("forcing.rain.time_zone" in note for note in plan_experiment(load_config(config), True).notes)
    assert received(config).tolist() == [2, 4]
