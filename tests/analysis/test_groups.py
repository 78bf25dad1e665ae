"""`updates` and `never_update`, against an analysis that is made by hand for each value."""

import numpy as np
import pytest
import xarray as xr
from support import theory
from support.helpers import analyse, run_in_process, write_config, write_members, write_table
from support.two_variables import (
    CYCLES,
    ERROR,
    OBSERVED,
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

from enkf_tasks import EnkfError

LIMITS = {"a": {"updates": ["u", "k"]}, "b": {"updates": ["u", "v"]}}
FREE = {name: {k: v for k, v in keys.items() if k != "keep_spread"} for name, keys in PARAMETERS.items()}
HELD_F = PARAMETERS | {"f": FREE["f"]}
NOISE = {"v": {"std": 0.2, "time": 2}}
SOURCES = {"u": "ab", "v": "b", "v_noise": "b", "k": "a", "f": ""}


def limited(folder, **more):
    return experiment(folder, **LIMITS, **({"parameters": HELD_F, "noise": NOISE} | more))


def at_observations(run, column, source):
    return run.observations.query("source == @source")[column].to_numpy().reshape(CYCLES, -1)


@pytest.mark.parametrize("radius", [None, 3])
@pytest.mark.parametrize("smoother", [{"lag": 2, "decay": 0.7}, {"lag": "all", "decay": 0.7}])
def test_each_variable_has_the_filter_and_the_smoother_of_its_own_sources(tmp_path, radius, smoother):
    local = {"localisation": {"radius": radius}} if radius else {}
    run = run_in_process(limited(tmp_path, analysis=local, smoother=smoother))
    for name, sources in SOURCES.items():
        for k in range(CYCLES):
            analysis = columns(run.analysis, name, k)
            close(analysis, updated(columns(run.forecast, name, k), run, sources, [k], radius))
            expected = smoothed(analysis, run, sources, range(k + 1, CYCLES), 0.7, radius=radius)
            close(columns(run.reanalysis, name, k), expected)
        later = range(CYCLES if smoother["lag"] == "all" else 2)
        expected = smoothed(columns(run.initial, name), run, sources, later, 0.7, radius=radius)
        close(columns(run.smoothed_initial, name), expected)
    for source, (variable, at) in OBSERVED.items():
        for stage in ("analysis", "reanalysis"):
            close(at_observations(run, stage, source), getattr(run, stage)[variable].mean("member")[:, at])


def test_the_ensemble_smoother_gives_each_variable_its_own_sources(tmp_path):
    run = run_in_process(limited(tmp_path, smoother={"method": "es"}))
    for name, sources in SOURCES.items():
        expected = updated(columns(run.initial, name), run, sources, range(CYCLES))
        close(columns(run.smoothed_initial, name), expected)
    close(at_observations(run, "reanalysis", "b"), run.reanalysis["v"].mean("member")[:, OBSERVED["b"][1]])


@pytest.mark.parametrize(
    "analysis",
    [
        {"inflation": "auto", "scheme": "stochastic"},
        {"inflation": "auto", "localisation": {"radius": 3, "spacing": 2}},
        {"inflation": "random_ensemble", "scheme": "serial", "localisation": {"radius": 3}},
        {"inflation": {"relaxation": 0.5}, "localisation": {"radius": 3, "method": "covariance"}},
    ],
)
def test_a_group_is_analysed_and_inflated_as_if_the_other_sources_were_withheld(tmp_path, analysis):
    """The two variables do not act on each other here, so this holds in every cycle."""
    apart = "def step(state, start, end):\n    return {'u': 0.9 * state['u'], 'v': 1.1 * state['v']}\n"
    common = {"analysis": analysis, "model_code": apart, "parameters": None}
    both = run_in_process(experiment(tmp_path, {"updates": "u"}, {"updates": "v"}, **common))
    assert (both.diagnostics["inflation_max"] > 1).any() or "relaxation" in analysis["inflation"]
    alone = run_in_process(experiment(tmp_path, b={"use": "verify"}, output="a", **common))
    close(both.analysis["u"], alone.analysis["u"])
    # Perturbations are drawn in the order of the observations, so only the first source keeps its own.
    if analysis.get("scheme") != "stochastic":
        alone = run_in_process(experiment(tmp_path, a={"use": "verify"}, output="b", **common))
        close(both.analysis["v"], alone.analysis["v"])


@pytest.mark.parametrize("apply_to", ["analysis", "forecast"])
def test_what_no_source_may_change_is_not_inflated_either(tmp_path, apply_to):
    inflation = {"factor": 1.3, "everywhere": True, "apply_to": apply_to}
    config = experiment(
        tmp_path, {"updates": "u"}, {"updates": "u"}, {"inflation": inflation}, parameters=FREE
    )
    run = run_in_process(config)
    for name in "vkf":
        assert run.analysis[name].values.tobytes() == run.forecast[name].values.tobytes()
    close(at_observations(run, "analysis_spread", "b"), at_observations(run, "forecast_spread", "b"))
    if apply_to == "analysis":
        expected = theory.inflated(updated(columns(run.forecast, "u", 0), run, "ab", [0]), 1.3)
        close(columns(run.analysis, "u", 0), expected)
    # Desroziers' estimate needs an analysis that is drawn towards the observations.
    implied = run.diagnostics["implied_observation_variance"]
    assert implied.sel(source="b").isnull().all()
    assert implied.sel(source="a").notnull().all()


@pytest.mark.parametrize(("named", "changes"), [([], False), (["rain"], True)])
def test_the_noise_of_a_forcing_is_changed_only_if_the_forcing_is_named(tmp_path, named, changes):
    write_table(tmp_path / "rain.csv", time=range(5), rain=1.0)
    model = "def step(state, start, end):\n    return {'u': state['u'] + state['rain'].reshape(-1, 1)}\n"
    forcing = {"rain": {"file": "rain.csv", "noise": {"std": 0.5, "time": 2}}}
    limits = {"updates": ["u", *named]}, {"updates": "v"}
    run = run_in_process(experiment(tmp_path, *limits, model_code=model, parameters=None, forcing=forcing))
    expected = updated(columns(run.forecast, "rain_noise", 1), run, "a" if changes else "", [1])
    close(columns(run.analysis, "rain_noise", 1), expected)


def test_a_parameter_that_is_never_updated_keeps_its_prior_and_spreads_the_state(tmp_path):
    config = experiment(
        tmp_path,
        analysis={"never_update": "k"},
        parameters=PARAMETERS | {"k": FREE["k"]},
        smoother={"lag": "all"},
    )
    run = run_in_process(config)
    assert run.initial["k"].std() > 0.1
    assert (run.reanalysis["k"] == run.initial["k"]).all()
    for name in "uvf":
        close(columns(run.analysis, name, 2), updated(columns(run.forecast, name, 2), run, "ab", [2]))


@pytest.mark.parametrize("lag", [3, "all"])
def test_a_lost_member_is_replaced_in_every_variable_while_survivors_keep_what_is_held(tmp_path, lag):
    common = {"analysis": {"never_update": "k"}, "parameters": PARAMETERS | {"k": FREE["k"]}}
    k = run_in_process(experiment(tmp_path, output="sound", **common)).initial["k"].values
    code, alive = failing(k[2]), np.arange(6) != 2
    run = run_in_process(experiment(tmp_path, model_code=code, failures=1, smoother={"lag": lag}, **common))
    assert run.diagnostics["failed_members"].values.tolist() == [0, 1, 0]
    after = run.analysis["k"].values[1]
    assert (after[alive] == k[alive]).all()
    assert abs(after[2] - k[2]) > 1e-3
    close(run.smoothed_initial["k"], after)
    HA, y, _ = observed(run, "ab", [1])
    expected = columns(run.forecast, "u", 1)[:, alive] @ theory.sqrt_weights(HA[:, alive], y, ERROR)
    close(np.cov(columns(run.analysis, "u", 1)), np.cov(expected))


def test_naming_everything_changes_no_bit(tmp_path):
    plain = run_in_process(experiment(tmp_path, analysis={"inflation": "auto"}, output="plain"))
    named = run_in_process(experiment(tmp_path, {"updates": list("uvkf")}, analysis={"inflation": "auto"}))
    xr.testing.assert_identical(plain.analysis.compute(), named.analysis.compute())


def test_the_smoother_follows_the_groups_that_each_cycle_had(tmp_path):
    run_in_process(experiment(tmp_path, smoother={"lag": "all"}), "cycles.end=1")
    with pytest.raises(EnkfError, match=r"observations\.b\.updates was not set"):
        run_in_process(config := experiment(tmp_path, b={"updates": "v"}, smoother={"lag": "all"}))
    run = run_in_process(config, accept_changes=True)
    expected = smoothed(updated(columns(run.initial, "u"), run, "ab", [0]), run, "a", [1, 2])
    close(columns(run.smoothed_initial, "u"), expected)


def test_keep_and_threads_change_no_bit(tmp_path):
    config = limited(
        tmp_path, analysis={"inflation": "auto", "localisation": {"radius": 3}}, smoother={"lag": 1}
    )
    whole, sparse = run_in_process(config), run_in_process(config, "keep=last", "output=last", threads=2)
    assert not (tmp_path / "last/cycles/000001/weights.npy").exists()
    xr.testing.assert_identical(whole.diagnostics, sparse.diagnostics)
    np.testing.assert_array_equal(whole.reanalysis["u"][-1], sparse.reanalysis["u"][-1])


def test_one_analysis_leaves_other_variables_as_their_files_have_them(tmp_path):
    """Even values beyond their bounds stay, and a static ensemble acts only on what may change."""
    random = np.random.default_rng(0)
    u, v = random.normal(size=(2, 5, len(X)))
    past = {name: (("time", "x"), random.normal(size=(7, len(X)))) for name in "uv"}
    xr.Dataset(past, {"x": X}).to_netcdf(tmp_path / "past.nc")
    config = write_config(
        tmp_path,
        state={"u": None, "v": {"bounds": [0, None]}},
        ensemble=write_members(tmp_path, {"u": (("x",), u), "v": (("x",), v)}, {"x": X}),
        observations={
            "a": {
                "files": write_table(tmp_path / "a.csv", x=[1, 4], value=1.0),
                "variable": "u",
                "error": 0.5,
            }
        },
        analysis={"scheme": "hybrid", "static": "past.nc", "inflation": 1.2, "localisation": {"radius": 3}},
    )
    everything, only_u = analyse(config, "output=all"), analyse(config, "observations.a.updates=u")
    assert (everything.analysis["v"][0] != v).any()
    np.testing.assert_array_equal(only_u.analysis["v"][0], v)
    np.testing.assert_array_equal(only_u.analysis["u"], everything.analysis["u"])


def test_predictions_from_a_models_output_follow_all_sources(tmp_path):
    """They belong to no variable, and so not to the first one either, which is held here."""
    table = "{'time': end, 'station': 'gauge', 'value': state['v'][0, 0]}"
    code = f"def step(state, start, end):\n    return {{'flow': {table}}}\n"
    gauge = {
        "files": write_table(tmp_path / "flow.csv", time=[1], station="gauge", value=1.0),
        "output": "flow",
        "error": ERROR,
    }
    config = experiment(
        tmp_path,
        analysis={"never_update": "u"},
        model_code=code,
        model={"outputs": "flow"},
        parameters=None,
        observations={"gauge": gauge},
    )
    run = run_in_process(config)
    before = columns(run.forecast, "v", 0)[:1]
    close(run.observations["analysis"], (before @ theory.sqrt_weights(before, np.ones(1), ERROR)).mean())
