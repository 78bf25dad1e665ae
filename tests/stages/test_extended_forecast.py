"""Extended forecasts: what they are, that they are a record, and how they meet `keep` and `failures`."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.forecasting import MODEL, linear, readings
from support.helpers import assert_same_bits, run_in_process, small_twin, snapshot, write_table

from enkf_tasks import EnkfError
from enkf_tasks.driver.forecasts import forecast_failure
from enkf_tasks.report.summary import summarise
from enkf_tasks.store.folder import RunFolder

PROGRAM = """
import sys, netCDF4
with netCDF4.Dataset(sys.argv[1], "r+") as restart:
    restart["hidden"][...] += 1
    restart["x"][:] = 0.8 * restart["x"][:] + 0.1 * restart["hidden"][...] + float(sys.argv[2])
"""


def notes(run):
    return " ".join(summarise(run)["extended_forecast"]["notes"])


def records(run):
    files = snapshot(run.path / "forecasts")
    return {path: each for path, each in files.items() if path.name.startswith(("member_", "issued"))}


def as_program(folder, **changes):
    """The same with a program, whose restart file also counts the steps in a variable that is not state."""
    (folder / "program.py").write_text(PROGRAM)
    model = {"command": f"{sys.executable} program.py {{input}} {{k}} {{end}}", "static": ["program.py"]}
    model["command"] += " && cp {input} {output}"
    ensemble = {"size": 2, "first_guess": "start.nc", "perturb": {"x": {"std": 1}}}
    parameters = {"k": {"mean": 0.2, "std": 0.1}}
    config = linear(
        folder, 3, None, model=model, ensemble=ensemble, parameters=parameters, free_run=None, **changes
    )
    xr.Dataset({"x": ("i", np.full(3, 3.0)), "hidden": 0.0}, {"i": np.arange(3.0)}).to_netcdf(
        folder / "start.nc"
    )
    return config


@pytest.mark.parametrize("kind", ["f8", "f4", pytest.param("program", marks=pytest.mark.slow)])
def test_a_forecast_has_the_bits_of_cycles_without_observations(tmp_path, kind):
    if kind == "program":
        config = as_program(tmp_path, rows=readings(1), extended_forecast={"length": 2, "every": 1})
    else:
        parameters = {"k": {"mean": 1, "std": 0.1}}
        config = linear(tmp_path, 4, rows=readings(1), dtype=kind, parameters=parameters, model={"step": 0.5})
    run = run_in_process(config)
    issued = run.extended_forecast.sel(time=1)
    assert set(issued) == {"x", "x_noise", "k"} and issued["x"].dims == ("lead", "member", "i")
    assert issued["valid_time"].values.tolist() == run.forecast["time"].values[1:].tolist()
    for name in issued:
        np.testing.assert_array_equal(issued[name], run.forecast[name][1:])
    assert not list((run.path / "work").rglob("*.nc"))


def test_the_first_lead_is_the_next_forecast_and_the_last_ones_run_past_the_end(tmp_path):
    run = run_in_process(small_twin(tmp_path, extended_forecast=2))
    issued = run.extended_forecast["u"]
    np.testing.assert_array_equal(issued.sel(lead=1)[:-1], run.forecast["u"][1:])
    assert issued["valid_time"].max() == 5 and np.isfinite(issued).all()
    scored = run.observations.query("status == 'assimilated'")["cycle"]
    assert run.skill["count"].tolist() == [(scored > lead).sum() for lead in (1, 1, 1, 2, 2, 2)]


def test_the_variance_grows_as_theory_says(tmp_path):
    ensemble = {"size": 3000, "first_guess": "start.nc", "perturb": {"x": {"std": 1}}}
    changes = {
        "ensemble": ensemble,
        "noise": {"x": {"std": 0.5}},
        "analysis": {"scheme": "none"},
        "free_run": None,
    }
    run = run_in_process(linear(tmp_path, 1, **changes))
    analysed, decay = run.analysis["x"][0].var("member").mean().values, 0.8 ** (2 * np.arange(1, 4))
    expected = decay * analysed + 0.25 * (1 - decay) / (1 - 0.8**2)
    # The variance of 9,000 values is known to 1.5%, and this is four times that.
    np.testing.assert_allclose(run.extended_forecast["x"][0].var("member").mean("i"), expected, rtol=0.06)


@pytest.mark.slow
def test_batching_changes_no_bit(tmp_path):
    config = small_twin(tmp_path, extended_forecast=2)
    batchings = ["{members: 1}", "{members: 2, cycles: 2}", "{members: all}"]
    first, *others = (
        run_in_process(config, f"jobs={j}", f"output=r{i}", report=True) for i, j in enumerate(batchings)
    )
    for other in others:
        assert_same_bits(first, other)
        for name in ("forecasts.nc", "estimates.nc"):
            assert (first.path / name).read_bytes() == (other.path / name).read_bytes()


def test_adding_forecasts_to_a_finished_run_makes_only_those(tmp_path):
    config = linear(tmp_path)
    run = run_in_process(config, "extended_forecast=null")
    assert run.extended_forecast is None and run.skill is None
    cycles = snapshot(run.path / "cycles")
    assert_same_bits(run_in_process(config), run_in_process(config, "output=straight"))
    assert snapshot(run.path / "cycles") == cycles


def test_every_chooses_the_analyses_and_leads_are_durations(tmp_path):
    cycles = {"start": "2001-01-01", "end": "2001-01-03", "every": "12 hours"}
    rows = {"time": ["2001-01-02T12:00"], "i": [0], "value": [1.0]}
    config = linear(tmp_path, rows=rows, extended_forecast={"length": "1 day", "every": "1 day"}, noise=None)
    run = run_in_process(config, f"cycles={json.dumps(cycles)}")
    assert list(run.extended_forecast.indexes["time"].day) == [2, 3]
    assert list(run.extended_forecast.indexes["lead"]) == [pd.Timedelta(hours=12), pd.Timedelta(days=1)]
    assert set(run.skill["lead"]) == {pd.Timedelta(hours=12)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("extended_forecast.length=2.5", "2.5 is not a whole number of cycles"),
        ("extended_forecast.every=0.5", "extended_forecast.every: 0.5 is not a whole number"),
        ("extended_forecast=7 days", "must be a number, as cycles.start is"),
        ("extended_forecast=10000", "the limit is 9,999"),
        ("parameters={lead: {mean: 1, std: 1}}", "the name 'lead' is taken"),
        ("smoother.method=es", "no analysis of a cycle from which to forecast"),
        ("product.thresholds.y=1", "'y' is not in `state`"),
        ("product.attributes.history=mine", "is written by the run"),
    ],
)
def test_what_cannot_be_forecast_is_refused(tmp_path, change, message):
    with pytest.raises(EnkfError, match=message):
        run_in_process(linear(tmp_path), change)


@pytest.mark.parametrize("keep", ["all", "last"])
def test_a_forecast_is_scored_once_its_observations_arrive(tmp_path, keep):
    """Between the model's steps too, and exactly as if they had been known when it was issued."""
    rows = readings(5) | {"time": readings(5)["time"] - np.tile([0.3, 0], 5)}
    config = linear(tmp_path, 5, rows=rows, model={"step": 0.25}, keep=keep)
    straight = run_in_process(config, "output=straight", "keep=all")
    for end in (1, 2, 4, 5):
        write_table(tmp_path / "gauges.csv", **{name: column[: 2 * end] for name, column in rows.items()})
        daily = run_in_process(config, f"cycles.end={end}")
    pd.testing.assert_frame_equal(daily.skill, straight.skill, check_exact=True)
    assert (
        daily.extended_forecast["time"].values.tolist() == {"all": [1, 2, 3, 4, 5], "last": [3, 4, 5]}[keep]
    )


def test_redoing_cycles_leaves_what_was_issued_and_scores_it_anew(tmp_path):
    config, rows = linear(tmp_path), readings(6)
    before = run_in_process(config)
    issued, bias = records(before), before.skill.set_index(["lead", "estimate"])["bias"][3, "forecast"]
    assert "--reissue-from" not in notes(before)
    write_table(tmp_path / "gauges.csv", **rows | {"value": rows["value"] + (rows["time"] >= 4)})
    after = run_in_process(config, redo_from="4")
    assert records(after) == issued and "3 forecasts, the first from 4, had other analyses" in notes(after)
    assert after.skill.set_index(["lead", "estimate"])["bias"][3, "forecast"] == pytest.approx(bias + 1)
    again = run_in_process(config, reissue_from="4")
    assert_same_bits(again, run_in_process(config, "output=fresh"))
    assert "--reissue-from" not in notes(again)


def test_an_observation_that_arrives_late_is_predicted_from_the_stored_members(tmp_path):
    config, rows = linear(tmp_path, 3, rows=readings(1), extended_forecast=2), readings(1)
    run_in_process(config)
    write_table(
        tmp_path / "gauges.csv", **{k: [*rows[k], v] for k, v in {"time": 3, "i": 1, "value": 9}.items()}
    )
    run = run_in_process(config, redo_from="3")
    bias = run.skill.set_index(["lead", "estimate"])["bias"]
    assert bias[2, "forecast"] == pytest.approx(
        9 - float(run.extended_forecast["x"].sel(time=1, lead=2, i=1).mean())
    )
    assert bias[2, "persistence"] == pytest.approx(9 - float(run.analysis["x"].sel(time=1, i=1).mean()))


def test_forecasts_of_another_ensemble_are_set_aside_and_not_erased(tmp_path, capsys):
    config = linear(tmp_path, 2)
    first = (run_in_process(config).path / "forecasts/000001/member_0001-0006.nc").read_bytes()
    run = run_in_process(config, "ensemble.size=4", redo_from="start")
    assert (run.path / "forecasts/superseded/1/000001/member_0001-0006.nc").read_bytes() == first
    assert run.extended_forecast.sizes["member"] == 4 and "They are kept in" in capsys.readouterr().err


@pytest.mark.parametrize("jobs", ["{members: 3}", "{members: all, cycles: 100}"])
def test_keep_drops_members_but_no_score_or_statistic(tmp_path, jobs):
    config = linear(tmp_path, 9, product={"thresholds": {"x": 2}})
    whole = run_in_process(config, "output=whole", report=True)
    lean = run_in_process(config, "keep.every=4", f"jobs={jobs}", report=True)
    assert lean.extended_forecast["time"].values.tolist() == [4, 7, 8, 9]
    assert lean.analysis["time"].values.tolist() == [4, 8, 9]
    assert not list(lean.path.glob("forecasts/00000[12356]/[mp]*"))
    pd.testing.assert_frame_equal(lean.skill, whole.skill, check_exact=True)
    for name in ("forecasts.nc", "estimates.nc"):
        assert (lean.path / name).read_bytes() == (whole.path / name).read_bytes()


def test_no_forecast_can_start_from_an_analysis_that_was_dropped(tmp_path):
    config = linear(tmp_path, keep={"every": 2})
    run_in_process(config, "extended_forecast=null", report=True)
    run = run_in_process(config)
    assert "3 forecasts, the first from 1, could not be issued" in notes(run)
    run_in_process(config, "output=lean")
    with pytest.raises(EnkfError, match="`keep` has dropped the analysis of 5"):
        run_in_process(config, "output=lean", reissue_from="2")


def failing(how):
    """Beyond the last cycle, the member with the largest k crashes or blows up."""
    code = f"    worst = state['k'] == options['worst']\n    if end == 4 and worst.any():\n        {how}\n"
    return MODEL.replace("a=0.8):\n", f"a=0.8, **options):\n{code}")


@pytest.mark.slow
@pytest.mark.parametrize("how", ["raise ValueError('unstable')", "state['x'][worst] = 1e25"])
def test_a_forecast_goes_on_without_a_failed_member_only_if_that_is_allowed(tmp_path, how):
    changes = {"parameters": {"k": {"mean": 1, "std": 0.1}}, "analysis": {"scheme": "none"}, "free_run": None}
    config = linear(tmp_path, 2, failing(how), **changes)
    sound = run_in_process(config, "model.options.worst=0", "output=sound")
    k = sound.initial["k"].values
    worst = f"model.options.worst={float(k.max())!r}"
    stopped = run_in_process(config, worst, report=True)
    assert stopped.diagnostics.sizes["time"] == 2 and stopped.extended_forecast.sizes["time"] == 0
    message = str(forecast_failure(RunFolder(stopped.path)))
    assert "from 1 could not be issued, nor could 1 later" in message and f"ember {k.argmax() + 1}" in message
    run = run_in_process(config, worst, "failures=1", report=True)
    expected = sound.extended_forecast["x"]
    expected = expected.where((expected["valid_time"] < 4) | (expected["member"] != k.argmax() + 1))
    np.testing.assert_array_equal(run.extended_forecast["x"], expected)
    np.testing.assert_allclose(xr.load_dataset(run.path / "forecasts.nc")["x_mean"], expected.mean("member"))
    assert forecast_failure(RunFolder(run.path)) is None and "lost 2 members" in notes(run)


def test_a_damaged_forecast_is_named(tmp_path):
    run = run_in_process(linear(tmp_path, 1))
    (path,) = run.path.glob("forecasts/000001/member_*")
    path.write_bytes(path.read_bytes()[:-9] + b"different")
    with pytest.raises(EnkfError, match=r"member_0001-0006.nc is damaged.*delete the folder"):
        run.extended_forecast["x"].load()
