"""Observing-system experiments at the user's own places, and errors that are relative."""

import numpy as np
import pytest
from support.helpers import run_in_process
from support.observed import UNDATED, read, state
from support.stations import GAUGES, OCEAN, SURFACE, configured, plan, predictions

from enkf_tasks.errors import EnkfError

MOORINGS = {"stations": "moorings.csv", "synthetic": {}}
REAL = {"files": "real.csv", "synthetic": {}}
RELATIVE = {"relative": 0.1, "min": 2}


def test_synthetic_observations_lie_at_the_stations(tmp_path):
    tables = {"moorings": "station,lon,lat,depth\n007,1,2,3\n007,1,2,5\nNA,4,5,6\n"}
    source = MOORINGS | {"synthetic": {"per_cycle": 2}, "error": 1e-6}
    table = run_in_process(configured(tmp_path, OCEAN, source, tables)).observations
    assert table["station"].tolist() == ["007", "007", "NA"] * 4
    assert table["time"].tolist() == np.repeat([0.5, 1, 1.5, 2], 3).tolist()
    np.testing.assert_allclose(table["value"], [123, 125, 456] * 4, atol=1e-5)


@pytest.mark.parametrize(
    ("source", "expected"),
    [({"synthetic": {"stride": 2}}, [("NA", 10), ("1e3", 30)]), (MOORINGS, [("NA", 10), ("007", 20)])],
)
def test_a_network_on_an_axis_of_names_has_those_names(tmp_path, source, expected):
    assert predictions(plan(tmp_path, GAUGES, source, moorings="station\nNA\n007\n"), GAUGES) == expected * 2


@pytest.mark.parametrize(
    ("real", "values"),
    [
        ("time,lon,lat,value\n0.5,1,2,-5\n1.5,3,4,\n2,5,6,-7\n", [120, np.nan, 560]),
        ("time,lon,lat,value\n0.5,1,2,\n1.5,3,4,\n2,5,6,\n", [120, 340, 560]),
        ("time,lon,lat\n0.5,1,2\n1.5,3,4\n2,5,6\n", [120, 340, 560]),
    ],
)
def test_the_truth_replaces_the_values_of_a_real_file(tmp_path, real, values):
    table = run_in_process(configured(tmp_path, SURFACE, REAL | {"error": 1e-6}, {"real": real})).observations
    assert table["time"].tolist() == [0.5, 1.5, 2]
    np.testing.assert_allclose(table["value"], values, atol=1e-5)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (MOORINGS | {"synthetic": {"count": 2}}, "`synthetic.count` would have no effect"),
        (MOORINGS | {"synthetic": {"stride": 2}}, "`synthetic.stride` would have no effect"),
        (MOORINGS | {"units": "K"}, "`units` would have no effect"),
        (MOORINGS, "moorings.csv has no column 'depth'"),
        (REAL | {"synthetic": {"per_cycle": 2}}, "`synthetic.per_cycle` would have no effect"),
        (REAL | {"error": RELATIVE, "merge": True}, "Use `thin`"),
        (REAL | {"error": {"relative": 0.1}}, "needs a `min`"),
        (REAL | {"error": {"relative": 0.1, "min": 0}}, "error.min"),
        (REAL | {"error": {"relative": 10, "min": 1}}, "For 10%, write 0.1"),
        ({"stations": "moorings.csv"}, "give either `files`"),
    ],
)
def test_mistakes(tmp_path, source, message):
    with pytest.raises(EnkfError, match=message):
        plan(
            tmp_path, OCEAN, source, moorings="station,lon,lat\nA,1,2\n", real="time,lon,lat,depth\n1,1,1,1\n"
        )


def test_stations_with_no_position_are_named_wherever_they_are_listed(tmp_path):
    experiment = plan(tmp_path, SURFACE, MOORINGS, moorings="station,lon,lat\nA,,\nB,1,2\nC,,\n")
    assert predictions(experiment, SURFACE) == [("B", 120)] * 2
    assert experiment.notes == [
        "observations.o: these stations have no position, and are left out: 'A', 'C'."
    ]


def test_a_relative_error_is_taken_from_the_value_in_the_files_units(tmp_path):
    path, table = tmp_path / "o.csv", "time,value [cm],error\n1,0,\n2,-50,\n3,300,\n4,300,7\n"
    records = read(path, table, UNDATED, state(units="m"), error=RELATIVE)
    np.testing.assert_allclose(records.error, [0.02, 0.05, 0.3, 0.07])
    with pytest.raises(EnkfError, match=r"line 2: the error is 0.*Set observations.a.error.min"):
        read(path, table, UNDATED, state(units="m"), error={"relative": 0.1})
    records = read(path, "time,value [degC]\n1,30\n", UNDATED, state(units="K"), error=RELATIVE)
    assert records.error == pytest.approx([3]) and "a fraction of the value in 'degC'" in records.notes[0]


@pytest.mark.parametrize(
    ("source", "errors"),
    [
        ({"synthetic": {}}, [2, 2, 3]),
        # The truth of 10, 20 and 30 K is -263.15 degC and so on.
        (REAL | {"units": "degC"}, [26.315, 25.315, 24.315]),
    ],
)
def test_a_synthetic_relative_error_is_taken_from_the_truth(tmp_path, source, errors):
    data, real = GAUGES.assign(v=GAUGES["v"].assign_attrs(units="K")), "time,NA,007,1e3\n1,0,0,0\n2,0,0,0\n"
    config = configured(
        tmp_path, data, source | {"error": RELATIVE}, {"real": real}, analysis={"inflation": "none"}
    )
    run = run_in_process(config)
    table, R = run.observations, np.diag(errors) ** 2
    np.testing.assert_allclose(table["error"], errors * 2)
    np.testing.assert_allclose(run.diagnostics["stated_error"], R.diagonal().mean() ** 0.5)
    forecast, y = run.forecast["v"][0].values, table["value"][:3].to_numpy()
    P, mean = np.cov(forecast.T), forecast.mean(axis=0)
    np.testing.assert_allclose(
        run.analysis["v"][0].mean("member"), mean + P @ np.linalg.solve(P + R, y - mean)
    )
    # The same draws, with an error of 1, show that the noise was scaled by that error too.
    unit = run_in_process(config, "output=unit", "observations.o.error=1").observations["value"][:3]
    np.testing.assert_allclose(y - data["v"].values, (unit - data["v"].values) * errors)
