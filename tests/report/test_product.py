"""The key `product`: what it adds to estimates.nc and forecasts.nc is what NumPy makes of the members."""

import json

import numpy as np
import pytest
import xarray as xr
from support.forecasting import linear
from support.helpers import run_in_process, snapshot

import enkf_tasks
from enkf_tasks import EnkfError

PRODUCT = {
    "quantiles": [0.975, 0, 0.3],
    "thresholds": {"x": [1.5, -0.25]},
    "increments": True,
    "attributes": {"title": "Überlauf", "institution": "Ours", "edition": 2},
}
OTHER = ("product.quantiles=[0.3, 0.6]", "product.thresholds.x=2", "product.increments=false")


def close(found, expected):
    np.testing.assert_allclose(found.transpose(*expected.dims), expected, rtol=1e-12, atol=1e-14)


def files(run):
    estimates, forecasts = (xr.load_dataset(run.path / name) for name in ("estimates.nc", "forecasts.nc"))
    return estimates, forecasts.rename(issue_time="time")


def ensembles(run):
    """Yield each file with the start of some of its names, and the members that those describe."""
    estimates, forecasts = files(run)
    for stage in ("forecast", "analysis", "free_run", "reanalysis"):
        yield estimates, f"x_{stage}", getattr(run, stage)["x"].compute()
    yield forecasts, "x", run.extended_forecast["x"].compute()


def experiment(folder, **changes):
    return linear(folder, **{"product": PRODUCT, "smoother": {"lag": 1}} | changes)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_in_process(experiment(tmp_path_factory.mktemp("run")), report=True)


def test_quantiles_and_probabilities_are_those_of_the_members(run):
    for stored, name, members in ensembles(run):
        close(stored[f"{name}_q00"], members.min("member"))
        close(stored[f"{name}_q30"], members.quantile(0.3, "member"))
        close(stored[f"{name}_q97p5"], members.quantile(0.975, "member"))
        close(stored[f"{name}_above_1p5"], (members > 1.5).mean("member"))
        close(stored[f"{name}_above_minus0p25"], (members > -0.25).mean("member"))
        close(stored[f"{name}_spread"], members.std("member", ddof=1))
        quantile, above = stored[f"{name}_q97p5"], stored[f"{name}_above_1p5"]
        assert ((above > 0) & (above < 1)).any() and f"{name}_q50" not in stored
        assert (quantile.attrs["quantile"], quantile.attrs["units"]) == (0.975, "m")
        assert (above.attrs["threshold"], above.attrs["units"]) == (1.5, "1")


def test_the_increment_is_the_analysis_less_the_forecast(run):
    estimates, _ = files(run)
    close(estimates["x_increment"], (run.analysis["x"] - run.forecast["x"]).mean("member"))
    assert estimates["x_increment"].attrs["units"] == "m"


def test_both_files_have_the_users_attributes_and_say_how_they_were_made(run):
    for stored in files(run):
        assert {name: stored.attrs[name] for name in PRODUCT["attributes"]} == PRODUCT["attributes"]
        assert stored.attrs["enkf_members"] == 6 and "ETKF" in stored.attrs["enkf_method"]
        assert stored.attrs["history"] == f"Made by enkf-tasks {enkf_tasks.__version__}"
        assert f"numpy {np.__version__}" in stored.attrs["enkf_versions"]
        config = json.loads(stored.attrs["enkf_config"])
        assert (config["seed"], config["model"]["python"]) == (1, "model.py:step")
        assert config["observations"]["gauges"]["error"] == 0.5 and not {"jobs", "output"} & set(config)


@pytest.mark.slow
def test_another_product_changes_no_member_of_a_finished_run(tmp_path):
    config = experiment(tmp_path)
    before = snapshot(run_in_process(config, report=True).path)
    run = run_in_process(config, *OTHER, report=True)
    after = snapshot(run.path)
    assert all(after[path] == each for path, each in before.items() if path.name.startswith("member_"))
    for stored, name, members in ensembles(run):
        close(stored[f"{name}_q60"], members.quantile(0.6, "member"))
        close(stored[f"{name}_above_2"], (members > 2).mean("member"))
        assert not {f"{name}_q00", f"{name}_above_1p5", "x_increment"} & set(stored)
    assert "incomplete" not in json.loads((run.path / "summary.json").read_text())


@pytest.mark.slow
def test_under_keep_the_statistics_outlast_the_members_and_new_ones_are_said_to_lack(run, tmp_path):
    config = experiment(tmp_path, keep="last")
    for kept, whole in zip(files(run_in_process(config, report=True)), files(run), strict=True):
        xr.testing.assert_equal(kept, whole)
    changed = run_in_process(config, *OTHER, report=True)
    estimates, forecasts = files(changed)
    # The last cycle keeps its members, and so do the three forecasts that wait for observations.
    for stored, name, members, dropped in (
        (estimates, "x_forecast", run.forecast["x"].compute(), 5),
        (forecasts, "x", run.extended_forecast["x"].compute(), 3),
    ):
        close(stored[f"{name}_q30"], members.quantile(0.3, "member"))
        close(stored[f"{name}_q60"][dropped:], members.quantile(0.6, "member")[dropped:])
        assert stored[f"{name}_q60"][:dropped].isnull().all()
    said = json.loads((changed.path / "summary.json").read_text())["incomplete"]
    assert [each.partition(" lack")[0] for each in said] == [
        "3 forecasts in forecasts.nc",
        "5 cycles in estimates.nc",
    ]


def test_without_the_key_only_the_forecasts_have_quantiles(tmp_path):
    estimates, forecasts = files(run_in_process(linear(tmp_path, 1, free_run=False), report=True))
    assert set(estimates) == {f"x_{s}_{k}" for s in ("forecast", "analysis") for k in ("mean", "spread")}
    assert set(forecasts) == {"x_mean", "x_spread", "x_q05", "x_q50", "x_q95"}


@pytest.mark.parametrize(
    ("product", "message"),
    [
        ({"quantiles": [5, 95]}, r"product\.quantiles"),
        ({"thresholds": {"y": 1}}, r"product\.thresholds.*\by\b"),
        ({"attributes": {"history": "mine"}}, "written by the run"),
        ({"attributes": {"my title": "mine"}}, "no name for an attribute"),
        ({"attributes": {"public": True}}, "must be text or a number"),
    ],
)
def test_mistakes(tmp_path, product, message):
    with pytest.raises(EnkfError, match=message):
        run_in_process(linear(tmp_path, product=product))
