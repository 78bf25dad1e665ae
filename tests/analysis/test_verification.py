"""The scores by lead time, against those that other libraries give for the same members."""

import hydroeval
import numpy as np
import pandas as pd
import properscoring
import pytest
from support.forecasting import linear, readings
from support.helpers import run_in_process

from enkf_tasks.maths import scores
from enkf_tasks.report.summary import summarise


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The gauge at 2 has a gap in cycles 3 and 4, and one at 1 reports once, in cycle 6."""
    rows = pd.DataFrame(readings(9)).query("not (i == 2 and time in (3, 4))")
    rows = pd.concat([rows, pd.DataFrame({"time": [6], "i": [1], "value": [2.5]})])
    return run_in_process(linear(tmp_path_factory.mktemp("run"), 9, rows=rows.to_dict("list")))


def pairs(run, lead, estimate):
    """The observations that a lead is scored on, each with its members and whether it was seen before."""
    observed, found = run.observations.sort_values("time"), []
    for row in observed[observed["time"] > lead].itertuples():
        earlier = observed[(observed["i"] == row.i) & (observed["time"] <= row.time - lead)]["value"]
        at = {"time": row.time - lead, "i": row.i}
        members = {
            "forecast": lambda at=at: run.extended_forecast["x"].load().sel(lead=lead, **at),
            "persistence": lambda at=at: run.analysis["x"].load().sel(at),
            "free_run": lambda row=row: run.free_run["x"].load().sel(time=row.time, i=row.i),
        }[estimate]().values
        if estimate == "persistence" and len(earlier):
            members = np.full(6, earlier.iloc[-1])
        found.append((row.value, members, row.i, len(earlier) > 0))
    return map(np.array, zip(*found, strict=True))


@pytest.mark.parametrize("estimate", ["forecast", "persistence", "free_run"])
@pytest.mark.parametrize("lead", [1, 3])
def test_the_scores_are_those_of_independent_libraries(run, lead, estimate):
    y, members, place, seen = pairs(run, lead, estimate)
    mean, series = members.mean(axis=1), [(place == i) & seen for i in (0, 2)]
    expected = {
        "count": len(y),
        "rmse": hydroeval.rmse(mean, y),
        "bias": np.mean(y - mean),
        "spread": np.sqrt(members.var(axis=1, ddof=1).mean()),
        "crps": properscoring.crps_ensemble(y, members).mean(),
        "nse": np.median([hydroeval.evaluator(hydroeval.nse, mean[own], y[own])[0] for own in series]),
        "kge": np.median([hydroeval.evaluator(hydroeval.kge, mean[own], y[own])[0] for own in series]),
    }
    table = run.skill.set_index(["source", "lead", "estimate"])
    assert table.loc[("gauges", lead, estimate), list(expected)].to_dict() == pytest.approx(
        expected, rel=1e-9
    )
    if estimate != "forecast":
        skill = 1 - table["crps"]["gauges", lead, "forecast"] / expected["crps"]
        assert table["crps_skill"]["gauges", lead, estimate] == pytest.approx(skill)


def test_the_summary_has_the_same_numbers(run):
    own = summarise(run)["extended_forecast"]["sources"]["gauges"]
    assert own["lead"] == [1, 2, 3]
    for estimate, rows in run.skill.groupby("estimate"):
        assert own["estimates"][estimate]["crps"] == rows["crps"].tolist()


@pytest.mark.slow
def test_skill_against_the_free_run_runs_out_as_the_model_forgets(tmp_path):
    """With a = 0.6 and exact observations, the CRPS ratio is sqrt(1 - a^2L): 0.80, 0.93, 0.98."""
    sources = {"all": {"variable": "x", "error": 1e-3, "synthetic": {}}}
    ensemble = {"size": 60, "first_guess": "start.nc"}
    changes = {"observations": sources, "twin": True, "noise": {"x": {"std": 1}}, "ensemble": ensemble}
    config = linear(tmp_path, 150, model={"options": {"a": 0.6}}, extended_forecast=4, **changes)
    own = summarise(run_in_process(config))["extended_forecast"]["sources"]["all"]
    theory = 1 - np.sqrt(1 - 0.6 ** (2 * np.arange(1, 5)))
    assert own["estimates"]["free_run"]["crps_skill"] == pytest.approx(theory, abs=0.06)
    assert own["skill_runs_out"]["free_run"] in (2, 3) and own["skill_runs_out"]["persistence"] is None


@pytest.mark.parametrize("seed", range(5))
def test_quantiles_and_efficiencies_of_random_values(seed):
    generator = np.random.default_rng(seed)
    members, level = generator.normal(size=(4, generator.integers(1, 30))), generator.random()
    for each in (0, level, 1):
        np.testing.assert_allclose(
            scores.quantile(np.sort(members), each), np.quantile(members, each, axis=1)
        )
    # Values far from 0, as pressures and heads are, must keep their digits.
    y, estimate = 1e6 + generator.normal(size=(2, 50))
    found = scores.efficiencies(scores.series_sums(y - y[0], estimate - y[0]).sum(axis=0), y[0])
    expected = [
        np.ravel(hydroeval.evaluator(each, estimate, y))[0] for each in (hydroeval.nse, hydroeval.kge)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    assert np.isnan(scores.efficiencies(scores.series_sums(np.ones(5), estimate[:5]).sum(axis=0))).all()
