"""Localisation by correlation, against an analysis that is made by hand for each value."""

import numpy as np
import pytest
import xarray as xr
from support import theory
from support.helpers import run_in_process
from support.sizes import shrink
from support.two_variables import (
    CYCLES,
    ERROR,
    PARAMETERS,
    X,
    close,
    columns,
    experiment,
    failing,
    observed,
    smoothed,
    updated,
)

KEY = "localise_by_correlation"


@pytest.mark.slow
@pytest.mark.parametrize("lag", [3, "all"])
def test_each_value_uses_the_observations_that_it_is_correlated_with(tmp_path, monkeypatch, lag):
    """The state keeps its localisation by distance, and the threshold is 3/sqrt(36)."""
    shrink(monkeypatch.setattr, 20)
    analysis = {KEY: True, "localisation": {"radius": 3}}
    run = run_in_process(
        experiment(tmp_path, analysis=analysis, members=36, smoother={"lag": lag, "decay": 0.8})
    )
    for name in "kf":
        for k in range(CYCLES):
            expected = updated(columns(run.forecast, name, k), run, "ab", [k], threshold=0.5)
            close(columns(run.analysis, name, k), expected)
        expected = smoothed(columns(run.initial, name), run, "ab", range(CYCLES), 0.8, threshold=0.5)
        close(columns(run.smoothed_initial, name), expected)
    moved = (run.analysis["f"] != run.forecast["f"]).any("member")
    assert 0 < moved.sum() < moved.size
    close(columns(run.analysis, "u", 0), updated(columns(run.forecast, "u", 0), run, "ab", [0], radius=3))


def test_the_ensemble_smoother_localises_only_the_named_parameters_and_obeys_updates(tmp_path):
    analysis = {KEY: {"parameters": "f", "threshold": 0.3}}
    limit = {"updates": ["u", "v", "k"]}
    run = run_in_process(
        experiment(tmp_path, b=limit, analysis=analysis, members=20, smoother={"method": "es"})
    )
    close(
        columns(run.smoothed_initial, "f"),
        updated(columns(run.initial, "f"), run, "a", range(3), threshold=0.3),
    )
    close(columns(run.smoothed_initial, "k"), updated(columns(run.initial, "k"), run, "ab", range(3)))


@pytest.mark.parametrize("scheme", ["sqrt", "stochastic", "denkf", "serial", "hybrid"])
def test_a_threshold_of_zero_gives_the_global_analysis(tmp_path, scheme):
    """That holds with correlated errors, a rotation, a transform, inflation and the guard on the spread."""
    analysis = {"scheme": scheme, "rotation": True, "inflation": {"factor": 1.1, "apply_to": "forecast"}}
    parameters = {
        "k": {"mean": 0.5, "std": 0.3, "transform": "log", "keep_spread": 0.9},
        "f": PARAMETERS["f"],
    }
    smoother = {"lag": "all"}
    if scheme == "hybrid":
        past = {name: (("time", "x"), np.random.default_rng(0).normal(size=(5, len(X)))) for name in "uv"}
        xr.Dataset(past, {"x": X}).to_netcdf(tmp_path / "past.nc")
        analysis["static"] = "past.nc"
    config = experiment(
        tmp_path, {"correlation": 3}, analysis=analysis, parameters=parameters, smoother=smoother
    )
    plain, zero = run_in_process(config), run_in_process(config, f"analysis.{KEY}=0", "output=zero")
    for name in "ukf":
        close(zero.analysis[name], plain.analysis[name])
        close(zero.smoothed_initial[name], plain.smoothed_initial[name])


def test_a_threshold_of_one_gives_the_prior_even_for_an_observed_parameter(tmp_path):
    run = run_in_process(experiment(tmp_path, {"variable": "f"}, analysis={KEY: 1}, smoother={"lag": 1}))
    for name in "kf":
        assert (run.reanalysis[name] == run.initial[name]).all()
    of_parameter = run.observations.query("source == 'a'")
    close(of_parameter["analysis"], of_parameter["forecast"])
    assert (run.analysis["u"] != run.forecast["u"]).all()


def test_a_lost_member_enters_neither_the_correlations_nor_the_analysis(tmp_path):
    common = {"analysis": {KEY: 0.4}, "members": 12}
    k = run_in_process(experiment(tmp_path, output="sound", **common)).analysis["k"].values[0, 2]
    run = run_in_process(
        experiment(tmp_path, model_code=failing(k), failures=1, smoother={"lag": 1}, **common)
    )
    assert run.diagnostics["failed_members"].values.tolist() == [0, 1, 0]
    alive, (HA, y, _) = np.arange(12) != 2, observed(run, "ab", [1])
    for row, found in zip(
        columns(run.forecast, "f", 1)[:, alive], columns(run.analysis, "f", 1), strict=True
    ):
        chosen = np.abs(np.corrcoef(row, HA[:, alive])[0, 1:]) > 0.4
        expected = row @ theory.sqrt_weights(HA[:, alive], y, ERROR, chosen.astype(float))
        close([found.mean(), found.std(ddof=1)], [expected.mean(), expected.std(ddof=1)])
    # The model leaves the parameter as it is, so its smoother is its filter a cycle later.
    close(run.reanalysis["f"][0], run.analysis["f"][1])


def test_each_pass_of_a_calibration_is_localised_and_limited(tmp_path):
    """One pass of ES-MDA is the ensemble smoother, and its noise goes with its variable."""
    common = {
        "b": {"updates": "k"},
        "a": {"updates": ["u", "f"]},
        "analysis": {KEY: {"parameters": "f", "threshold": 0.3}},
    }
    smoother, noise = {"method": "esmda", "iterations": 1}, {name: {"std": 0.2} for name in "uv"}
    run = run_in_process(experiment(tmp_path, **common, members=20, smoother=smoother, noise=noise))
    close(columns(run.posterior, "f"), updated(columns(run.prior, "f"), run, "a", range(3), threshold=0.3))
    close(columns(run.posterior, "k"), updated(columns(run.prior, "k"), run, "b", range(3)))
    close(
        columns(run.reanalysis, "u_noise", 1),
        updated(columns(run.forecast, "u_noise", 1), run, "a", range(3)),
    )
    np.testing.assert_array_equal(run.reanalysis["v_noise"], run.forecast["v_noise"])
