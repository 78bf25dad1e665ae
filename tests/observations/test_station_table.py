"""A table of stations, which places observations by their names."""

import pytest
from support.helpers import run_in_process
from support.stations import GAUGES, OCEAN, SURFACE, configured, plan, predictions

from enkf_tasks.cli.check import overview
from enkf_tasks.driver.prepare import ChangedInputsError
from enkf_tasks.errors import EnkfError

SOURCE = {"files": "rows.csv", "stations": "wells.csv"}
ROWS = "station,time,value\n007,1,0\nNA,1,0\n"
WELLS = "station,lon,lat\nNA,1,2\n007,3,4\n7,5,6\n"
PLACED = [("007", 340), ("NA", 120)]


@pytest.mark.parametrize(
    ("wells", "options"),
    [
        (WELLS, {}),
        (WELLS + "NA,1.0,2\n", {}),
        ("Station list\nexported 2020-01-01\nLatitude;Longitude;Name\n2,0;1,0;NA\n4N;3E;007\n", {}),
        ("id,lon [degrees_west],lat\nNA,-1,2\n007,-3,4\n", {}),
        (
            "station,X,lat\nNA,-1,2\n007,-3,4\n",
            {"columns": {"lon": "X"}, "coordinates": {"lon": {"units": "degrees_west"}}},
        ),
        (
            "Nr,X,lat\nNA,1,2\n007,3,4\n",
            {"stations": {"file": "wells.csv", "columns": {"station": "Nr", "lon": "X"}}},
        ),
        ("Nr,lon,lat\nNA,1,2\n007,3,4\n", {"columns": {"station": "Nr"}}),
    ],
)
def test_names_place_the_rows(tmp_path, wells, options):
    experiment = plan(tmp_path, SURFACE, SOURCE | options, rows=ROWS, wells=wells)
    assert predictions(experiment, SURFACE) == PLACED and not experiment.notes
    assert any(
        "Stations: 2 in 'station' ('007', 'NA'), placed by wells.csv; lat '" in line
        for line in overview(experiment)
    )


@pytest.mark.parametrize(
    ("rows", "wells", "options"),
    [
        ("station,time,depth,value\nA,1,3,0\n", "station,lon,lat\nA,1,2\n", {}),
        (
            "station,time,lon,value\nA,1,361,0\n",
            "station,lon,lat,height [cm]\nA,1,2,-300\n",
            {"columns": {"depth": "height"}, "coordinates": {"depth": {"positive": "up"}}},
        ),
        ("time,A\n1,0\n", "station,lon,lat\nA,1,2\n", {"at": {"depth": 3}}),
        ("time,depth,A\n1,3,0\n", "station,lon,lat\nA,1,2\n", {}),
    ],
)
def test_coordinates_may_come_from_either_table(tmp_path, rows, wells, options):
    assert predictions(plan(tmp_path, OCEAN, SOURCE | options, rows=rows, wells=wells), OCEAN) == [("A", 123)]


def test_a_table_may_put_its_stations_on_the_states_own(tmp_path):
    reaches = GAUGES.rename(station="reach")
    experiment = plan(tmp_path, reaches, SOURCE, rows=ROWS, wells="station,reach\n007,1e3\nNA,007\n")
    assert predictions(experiment, reaches) == [("007", 30), ("NA", 20)]


def test_stations_that_cannot_be_placed_are_counted_and_named(tmp_path):
    rows, wells = ROWS + "07,1,0\nfar,1,0\nlost,1,0\n", "station,lon,lat\nlost,,\nNA,1,2\n007,3,4\nfar,50,2\n"
    experiment = plan(tmp_path, SURFACE, SOURCE, rows=rows, wells=wells)
    assert predictions(experiment, SURFACE) == PLACED
    said = "\n".join(overview(experiment))
    assert "o: 2 to assimilate, 1 missing, 1 outside grid, 1 unknown station" in said
    assert "the rows of '07' in rows.csv are left out" in said and "'07' is not '007'" in said
    assert "'lost' are left out" in said and "outside the grid, and are left out: 'far'" in said


@pytest.mark.parametrize(
    ("rows", "wells", "options", "message"),
    [
        (ROWS, WELLS + "NA,1,3\n", {}, "line 5: the station 'NA' has 'lat' 3, but 2 in line 2"),
        (
            "station,time,lon,value\nNA,1,1.01,0\n",
            WELLS,
            {},
            "line 2: the station 'NA' has 'lon' 1.01, but wells.csv gives it 1",
        ),
        (ROWS, "station,lon,lat\nA,1,2\n", {}, "wells.csv has no such station"),
        (ROWS, "station,E,N\nNA,1,2\n", {}, "no column for any of the coordinates"),
        (ROWS, "station,lon\nNA,1\n", {}, "no column 'lat'.*stations has no such column either"),
        (ROWS, WELLS + ",1,1\n", {}, "line 5: the station has no name"),
        (ROWS, "lon,lat\n1,2\n", {}, "wells.csv has no column 'station'"),
        ("time,value\n1,0\n", WELLS, {}, "rows.csv has no column 'station'"),
        ("station,time,Q\nNA,1,0\n", WELLS, {}, "rows.csv has no column 'value'"),
        (ROWS, WELLS, {"columns": {"lon": "X"}}, "no table has a column 'X'"),
        (ROWS, WELLS, {"columns": {"station": "Nr"}}, "no table has a column 'Nr'"),
        (
            ROWS,
            WELLS,
            {"stations": {"file": "wells.csv", "sheet": "a"}},
            "stations.sheet would have no effect",
        ),
    ],
)
def test_mistakes(tmp_path, rows, wells, options, message):
    with pytest.raises(EnkfError, match=message):
        plan(tmp_path, SURFACE, SOURCE | options, rows=rows, wells=wells)


def test_a_run_notices_a_moved_station_but_not_a_new_one(tmp_path):
    config = configured(tmp_path, SURFACE, SOURCE, {"rows": ROWS, "wells": WELLS})
    assert run_in_process(config).observations["station"].tolist() == ["007", "NA"]
    (tmp_path / "wells.csv").write_text(WELLS + "new,1,1\n")
    run_in_process(config)
    (tmp_path / "wells.csv").write_text(WELLS.replace("3,4", "3,5"))
    with pytest.raises(ChangedInputsError, match="the observations have changed, which affects cycle 1"):
        run_in_process(config)
