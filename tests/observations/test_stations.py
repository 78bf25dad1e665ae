"""The names of stations on their way to the operators and the results."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.helpers import analyse, run_in_process, write_config, write_members
from support.stations import GAUGES, SURFACE, configured, plan, predictions

from enkf_tasks.cli.check import overview
from enkf_tasks.errors import EnkfError
from enkf_tasks.observations.window import Status

ROWS = {"files": "rows.csv"}
BARE = GAUGES.drop_vars("station")
NAMES = GAUGES["station"].values
LONG = "station,time,value\n1e3,1,0\nNA,1,0\n"


@pytest.mark.parametrize(
    "data",
    [
        GAUGES,
        GAUGES.assign_coords(station=NAMES.astype("S")),
        GAUGES.rename(station="lake"),
        BARE.assign(station_name=("station", NAMES), altitude=("station", [5.0, 9, 1])),
        BARE.assign(tag=("station", NAMES, {"cf_role": "timeseries_id"})).rename(station="n"),
        # Two of these stations share a position, so only their names can tell them apart.
        GAUGES.assign_coords(lon=("station", [1.0, 2, 1]), lat=("station", [5.0, 6, 5])),
    ],
)
@pytest.mark.parametrize("rows", [LONG, "time,1e3,NA\n1,0,0\n"])
def test_a_name_picks_its_cell(tmp_path, data, rows):
    experiment = plan(tmp_path, data, ROWS, rows=rows)
    assert predictions(experiment, data) == [("1e3", 30), ("NA", 10)]
    assert any("named 'NA', '007', '1e3'" in line for line in overview(experiment))


@pytest.mark.parametrize("axis", ["station", "gauge", "feature_id"])
def test_gauge_numbers_are_names_and_nothing_lies_between_them(tmp_path, axis):
    data = GAUGES.assign_coords(station=[2177000, 101, 205]).rename(station=axis)
    experiment = plan(tmp_path, data, ROWS, rows="station,time,value\n02177000,1,0\n205,1,0\n150,1,0\n")
    assert predictions(experiment, data) == [("02177000", 10), ("205", 30)]
    assert experiment.windows[1].status[2] == Status.UNKNOWN_STATION and "'150'" in experiment.notes[0]


def test_numbers_that_are_no_names_are_still_coordinates(tmp_path):
    experiment = plan(tmp_path, GAUGES, ROWS, rows="station,time,value\n2,1,0\n0,1,0\n")
    assert predictions(experiment, GAUGES) == [("1e3", 30), ("NA", 10)]
    assert "are taken as positions along it" in experiment.notes[0]
    sites = GAUGES.assign_coords(station=[0, 1, 2]).rename(station="site")
    assert predictions(plan(tmp_path, sites, ROWS, rows="site,time,value\n0.5,1,0\n"), sites) == [("", 15)]


def test_numbers_that_may_be_names_without_their_zeros_are_refused(tmp_path):
    with pytest.raises(EnkfError, match="1 in 'station' could be the station '001', or a position"):
        plan(
            tmp_path,
            GAUGES.assign_coords(station=["001", "002", "003"]),
            ROWS,
            rows="station,time,value\n1,1,0\n",
        )


def test_a_state_of_one_station_takes_its_own_rows(tmp_path):
    one = GAUGES.isel(station=[0])
    assert predictions(plan(tmp_path, one, ROWS, rows=LONG), one) == [("NA", 10)]
    assert predictions(plan(tmp_path, one, ROWS, rows="site_no,time,value\n12,1,0\n"), one) == [("12", 10)]


def test_repeated_names_in_the_state_are_reported(tmp_path):
    data = GAUGES.assign_coords(station=["A", "B", "A"])
    experiment = plan(tmp_path, data, ROWS, rows="station,time,value\n1,1,0\n")
    assert "'station' has 'A' more than once" in experiment.notes[0]


def test_names_reach_the_results(tmp_path):
    run = run_in_process(configured(tmp_path, GAUGES, ROWS, {"rows": LONG}), report=True)
    assert run.observations["station"].tolist() == ["1e3", "NA"]
    at_stations = run.analysis["v"].isel(time=0).sel(station=["1e3", "NA"]).mean("member")
    np.testing.assert_allclose(at_stations, run.observations["analysis"])
    with xr.open_dataset(run.path / "estimates.nc") as estimates:
        assert estimates["v_analysis_mean"]["station_name"].values.tolist() == NAMES.tolist()


def test_rows_that_are_placed_by_position_show_their_stations_name_too(tmp_path):
    config = configured(tmp_path, GAUGES, ROWS, {"rows": LONG, "one": "time,value\n1,20\n"})
    other = "observations.p={files: one.csv, variable: v, error: 1, at: {station: 1}}"
    assert run_in_process(config, other).observations["station"].tolist() == ["1e3", "NA", "007"]


def test_one_analysis_by_name(tmp_path):
    ensemble = write_members(
        tmp_path, {"v": ("station", np.array([[0.0, 10, 20], [2, 12, 22]]))}, GAUGES.coords
    )
    (tmp_path / "rows.csv").write_text("007\n14\n")
    config = write_config(
        tmp_path, state=["v"], ensemble=ensemble, observations={"o": ROWS | {"variable": "v", "error": 1}}
    )
    run = analyse(config)
    # The gain is 2 / (2 + 1), and the innovation 3.
    assert run.analysis["v"].sel(station="007").mean().values == pytest.approx(13)
    assert pd.read_csv(run.path / "observations.csv", dtype=str)["station"].tolist() == ["007"]
    GAUGES.isel(station=[1, 0, 2]).to_netcdf(tmp_path / "ens/mem3.nc")
    with pytest.raises(
        EnkfError, match="other names of stations along 'station', or the same in another order"
    ):
        analyse(config)


def test_rows_without_a_name_have_none_in_the_results(tmp_path):
    tables = {"rows": "station,time,lon,lat,value\nA,1,1,1,110\n", "bare": "time,lon,lat,value\n2,1,1,110\n"}
    config = configured(tmp_path, SURFACE, {"files": "bare.csv"}, tables)
    assert run_in_process(config).observations["station"].isna().tolist() == [True]
    both = run_in_process(config, "output=both", "observations.o.files=[bare.csv, rows.csv]").observations
    assert both["station"].fillna("none").tolist() == ["A", "none"]


def test_a_superobservation_keeps_a_name_that_all_its_rows_share(tmp_path):
    rows = "station,time,lon,lat,value\nA,1,0,0,1\nA,0.5,0,0,2\nB,1,8,8,1\nC,1,8,8,2\n"
    assert predictions(plan(tmp_path, SURFACE, ROWS | {"merge": True}, rows=rows), SURFACE) == [
        ("A", 0),
        ("", 880),
    ]


def test_an_operator_gets_the_names_and_its_failures_give_them(tmp_path):
    code = "def f(state, observations):\n    return [[{}[name] for name in observations.station]]\n"
    (tmp_path / "good.py").write_text(code.format("{'NA': 1, '1e3': 2}"))
    (tmp_path / "bad.py").write_text(code.format("{'NA': float('nan'), '1e3': 2}"))
    config = configured(tmp_path, GAUGES, ROWS | {"operator": "good.py:f"}, {"rows": LONG})
    assert run_in_process(config).observations["forecast"].tolist() == [2, 1]
    with pytest.raises(EnkfError, match="for the observation at station 'NA', time 1"):
        run_in_process(config, "output=bad", "observations.o.operator=bad.py:f")


def test_cycles_that_were_finished_without_names_stay_finished(tmp_path):
    rows = "station,time,lon,lat,value\nA,1,1,1,110\nB,1,1,1,110\nA,2,1,1,111\nB,2,1,1,111\n"
    config = configured(tmp_path, SURFACE, ROWS, {"rows": rows})
    run_in_process(config, "cycles.end=1", "observations.o.columns={station: null}")
    assert run_in_process(config).observations["status"].tolist() == [
        "assimilated",
        "duplicate",
        *["assimilated"] * 2,
    ]
