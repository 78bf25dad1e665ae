"""Observations that are predicted from the tables which a model writes or returns."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.calibration import PROGRAM, aquifer, lines, matrix
from support.helpers import run_in_process, write_config, write_table

from enkf_tasks import EnkfError
from enkf_tasks.report.summary import summarise


def printing(folder, table, rows, output=None, source=None, **changes):
    """A program that prints a table, with the member's parameter in the place of {a}."""
    (folder / "table.txt").write_text(table)
    (folder / "measured.csv").write_text(rows)
    outputs = {"level": {"file": "out.csv", **(output or {})}}
    config = {
        "cycles": {"start": 0, "end": 10},
        "model": {"command": "cp table.txt out.csv", "templates": ["table.txt"], "outputs": outputs},
        "ensemble": {"size": 3},
        "parameters": {"a": {"mean": 4, "std": 1}},
        "observations": {"g": {"files": "measured.csv", "output": "level", "error": 9, **(source or {})}},
        "jobs": {"members": "all"},
    }
    return write_config(folder, **config | changes)


ROWS = "time,station,value\n5,007,1\n10,007,1\n10,NA,1\n"


@pytest.mark.parametrize(
    ("table", "output"),
    [
        ("time,007,NA\n0,0,1\n10,{a},7\n", {}),
        ("time,station,value\n10,007,{a}\n0,007,0\n10,NA,7\n", {}),
        ("time,station,level\n0,007,0\n10,007,{a}\n10,na,7\n", {}),
        ("time, 007, NA, solver\n0,0,1,converged\n10,{a},7,converged\n", {}),
        ("time, station, value\n10,007,{a}\n0,007,0\n10,NA,7\n", {}),
        ("totim 007 NA\n0 0 1\n9.9999999 {a} 7\n", {}),
        ("t;id;h\n0;007;0\n10;007;{a}\n10;NA;7\n", {"columns": {"time": "t", "station": "id", "value": "h"}}),
        (
            "time,layer,station,value\n0,1,007,0\n10,1,007,{a}\n10,1,NA,7\n10,2,NA,8\n",
            {"select": {"layer": 1}},
        ),
    ],
    ids=["wide", "long", "other case", "words", "spaces", "rounded times", "own names", "some rows"],
)
def test_a_table_is_joined_by_station_and_interpolated_in_time(tmp_path, table, output):
    run = run_in_process(printing(tmp_path, table, ROWS, output))
    a = float(run.prior["a"].mean())
    np.testing.assert_allclose(run.observations["forecast"], [a / 2, a, 7], rtol=1e-7)


@pytest.mark.parametrize(
    "table",
    ["time,GAUGE\n0,0.5\n10,{a}\n", "time,WELL,GAUGE,B\n0,1.5,2.5,3\n10,1.5,{a},3\n", "GAUGE,B\n{a},3.5\n"],
    ids=["alone", "among others", "steady"],
)
def test_a_station_of_a_wide_table_may_be_named_like_a_column_of_stations(tmp_path, table):
    run = run_in_process(printing(tmp_path, table, "time,station,value\n10,GAUGE,1\n"))
    np.testing.assert_allclose(run.observations["forecast"], run.prior["a"].mean())


def test_a_twins_predictions_have_the_truth_also_where_nothing_is_observed(tmp_path):
    table, twin = "time,007,NA,unseen\n0,0,1,2\n10,5,7,{a}\n", {"parameters": {"a": 3.25}}
    run = run_in_process(printing(tmp_path, table, ROWS, source={"synthetic": {}}, twin=twin))
    found = run.predictions.query("stage == 'forecast'").set_index(["station", "time"])["truth"]
    assert found["unseen"].to_dict() == {0: 2, 10: 3.25} and found["NA"].to_dict() == {0: 1, 10: 7}


def test_a_steady_table_holds_at_any_time(tmp_path):
    run = run_in_process(printing(tmp_path, "station,value\n007,{a}\nNA,7\n", ROWS))
    a = float(run.prior["a"].mean())
    np.testing.assert_allclose(run.observations["forecast"], [a, a, 7])


@pytest.mark.parametrize(
    ("table", "output"),
    [
        ("date,value\n2020-01-01,0\n2020-01-03,{a}\n", {"units": "m"}),
        ("time,head\ndate,m\n2020-01-01,0\n2020-01-03,{a}\n", {}),
        ("time,value\n0,0\n48,{a}\n", {"units": "m", "elapsed": "hours"}),
    ],
)
def test_dates_elapsed_times_and_units_are_converted(tmp_path, table, output):
    cycles = {"start": "2020-01-01", "end": "2020-01-03"}
    config = printing(tmp_path, table, "time,value\n2020-01-02,190\n", output, {"units": "cm"}, cycles=cycles)
    run = run_in_process(config)
    (row,) = run.observations.itertuples()
    assert row.forecast / row.value == pytest.approx(float(run.prior["a"].mean()) / 2 / 1.9)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("time,007,NB\n0,0,1\n10,{a},7\n", "member 1.*'level' has no station 'NA'"),
        ("time,007,NA\n0,0,1\n8,{a},7\n", "member 1.*at '007' ends at 8, before the observation at 10"),
        ("time,007,NA\n6,0,1\n10,{a},7\n", "begins at 6, after the observation at 5"),
        ("time,007,NA\n0,0,1\n10,{a},NaN\n", "member 1.*'NA'"),
        ("time,station,value\n10,007,{a}\n10,007,-9\n", "several values for '007' at one time"),
        ("time,007,NA\n0,0,1\nNaN,3,3\n10,{a},7\n", "has a value with no time"),
        ("time,007,NA,other\n0,0,1,-9999\n10,{a},7,2\n", "holds -9999.*model.outputs.level.missing"),
        ("time,007,NA\n0,0,1\n10,{a},-1e30\n", r"holds -1e\+30"),
        ("# {a}\ntime,007,NA\n", "member 1"),
    ],
)
def test_a_table_that_cannot_predict_is_a_failed_member_with_its_name(tmp_path, table, message):
    with pytest.raises(EnkfError, match=f"(?is){message}"):
        run_in_process(printing(tmp_path, table, ROWS))


def test_a_declared_mark_for_no_value_leaves_a_gap_in_the_predictions(tmp_path):
    table = "time,007,NA,dry\n0,0,1,3\n10,{a},7,-1e30\n"
    run = run_in_process(printing(tmp_path, table, ROWS, {"missing": [-1e30]}))
    np.testing.assert_array_equal(run.predictions.query("station == 'dry'")["mean"], [3, np.nan])


def test_a_member_whose_table_ends_early_may_be_replaced(tmp_path):
    program = PROGRAM + "[ $2 != 4 ] || sed -i '$d' heads.csv\n"
    run = run_in_process(aquifer(tmp_path, program, smoother=None, failures={"allowed": 1}))
    (lost,) = summarise(run)["failed_members"]
    assert lost["member"] == 4 and "ends at 160, before the observation at 180" in lost["why"]


def test_a_table_left_by_a_run_by_hand_does_not_pass_for_the_output(tmp_path):
    config = aquifer(tmp_path, "#!/bin/sh\n")
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "heads.csv").write_text((tmp_path / "measured.csv").read_text())
    with pytest.raises(EnkfError, match=r"it wrote no 'model/heads.csv' \(model.outputs.heads\)"):
        run_in_process(config, "model.static=[model]", "model.outputs.heads=model/heads.csv")


def test_outputs_without_observations_are_kept_with_their_quantiles(tmp_path):
    run = run_in_process(lines(tmp_path, product={"quantiles": [0.25]}), report=True)
    north = run.predictions.query("station == 'north' and time == 4").set_index("stage")
    for stage, members in {"forecast": run.prior, "reanalysis": run.posterior}.items():
        values = 3 * members["a"].values + 4
        expected = [values.mean(), values.std(ddof=1), *np.quantile(values, [0.05, 0.25, 0.5, 0.95])]
        found = north.loc[stage, ["mean", "spread", "q05", "q25", "q50", "q95"]].to_numpy(float)
        np.testing.assert_allclose(found, expected)
    stored = pd.read_csv(run.path / "predictions.csv", keep_default_na=False)
    pd.testing.assert_frame_equal(stored, run.predictions, check_dtype=False)


def test_a_filter_with_a_state_takes_an_output_as_it_takes_the_variable(tmp_path):
    xr.Dataset({"s": 1.0}).to_netcdf(tmp_path / "start.nc")
    model = (
        "import pandas as pd\n"
        "def step(state, start, end):\n"
        "    s = 0.9 * state['s'] + 1\n"
        "    return {'s': s, 'flow': pd.DataFrame({'time': [end], 'value': s})}\n"
    )
    source = {"files": write_table(tmp_path / "q.csv", time=[1, 2, 3], value=[2.0, 3.1, 3.5]), "error": 0.2}
    config = write_config(
        tmp_path,
        model,
        model={"outputs": ["flow"]},
        cycles={"start": 0, "end": 3, "every": 1},
        state=["s"],
        ensemble={"size": 5, "first_guess": "start.nc", "perturb": {"s": {"std": 1}}},
        observations={"q": source | {"output": "flow"}},
        extended_forecast={"length": 2},
    )
    own = run_in_process(config, report=True)
    direct = run_in_process(config, "output=b", "observations.q.output=null", "observations.q.variable=s")
    np.testing.assert_allclose(own.analysis["s"], direct.analysis["s"], rtol=1e-12)
    ours, theirs = (run.skill.query("estimate == 'forecast'")["crps"] for run in (own, direct))
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)
    with pytest.raises(EnkfError, match=r"model\.outputs would lack it"):
        run_in_process(config, "output=c", "analysis.incremental={steps: 1}")
    assert own.predictions.query("stage == 'extended_forecast'")["time"].tolist() == [4, 5]


def test_a_twin_observes_the_outputs_of_its_truth(tmp_path):
    (tmp_path / "gauges.csv").write_text("station\neast\nwest\n")
    source = {"stations": "gauges.csv", "output": "level", "error": 1e-3, "synthetic": {"per_cycle": 4}}
    config = lines(tmp_path, twin={"parameters": {"a": 2, "b": 0.5}}, observations={"g": source})
    run = run_in_process(config, report=True)
    np.testing.assert_allclose(matrix(run.posterior).mean(axis=1), [2, 0.5], atol=5e-3)


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("observations.wells.output=head", "'head' is not in model.outputs. Did you mean 'heads'"),
        ("model.outputs.heads={file: heads.csv, elapsed: days}", "elapsed must be `true`"),
        ("model.outputs.heads=input.txt", "two files would be called 'input.txt'"),
        ("model.outputs.heads=../heads.csv", "outside the member's own folder"),
        ("model.outputs.k=k.csv", "'k' is also a variable, a parameter or a forcing"),
        ("model.output=restart.nc", "no effect without a `state`"),
    ],
)
def test_a_mistake_is_named_before_the_model_runs(tmp_path, assignment, message):
    with pytest.raises(EnkfError, match=message):
        run_in_process(aquifer(tmp_path), assignment)
    assert not (tmp_path / "calls").exists()
