import json
import sys

import numpy as np
import pytest
import xarray as xr
from support import theory
from support.helpers import IDENTITY, analyse, run_in_process, write_config, write_members, write_table

from enkf_tasks.errors import EnkfError

MEMBERS, AT, NAMES = 9, np.array([1, 6, 10]), ["c", "a", "b"]
VALUES = np.array([[1.0, 0.2, -0.4], [1.3, 0.1, -0.9]])
MODEL = """
import numpy as np
import pandas as pd
def step(state, start, end):
    assert list(state) == ["u"]
    u = 0.9 * np.roll(state["u"], 1, axis=-1)
    table = {"time": end, "station": ["c", "a", "b"], "value": u[0, [1, 6, 10]]}
    return {"u": u} | ({"levels": pd.DataFrame(table)} if OUTPUT else {})
def predict(state, observations):
    return observations.interpolate("u")
"""
KINDS = {
    "variable": {"variable": "u"},
    "operator": {"variable": "u", "operator": "model.py:predict"},
    "output": {"output": "levels"},
}


def experiment(folder, kind="variable", per="station", source=None, **changes):
    start = np.random.default_rng(0).normal(size=(MEMBERS, 12))
    rows = {"time": np.repeat([1, 2], 3), "station": NAMES * 2, "x": np.tile(AT, 2), "value": VALUES.ravel()}
    bias = {"std": 0.7, "mean": 0.1, "per": per, "keep_spread": 0}
    gauges = {"files": write_table(folder / "g.csv", **rows), "error": 0.5, "bias": bias, **KINDS[kind]}
    config = {
        "cycles": {"start": 0, "end": 2, "every": 1},
        "state": ["u"],
        "ensemble": write_members(folder, {"u": (("x",), start)}, {"x": np.arange(12.0)}),
        "observations": {"g": gauges | (source or {})},
        "analysis": {"inflation": "none", "outliers": "none"},
    }
    return write_config(folder, f"OUTPUT = {kind == 'output'}" + MODEL, **config | changes)


def augmented(members):
    return np.hstack([members["u"].values, members["g_bias"].values.reshape(MEMBERS, -1)]).T


def matrices(per):
    """The model and the observation operator of the state with the biases appended."""
    biases = np.eye(3)[[2, 0, 1]] if per == "station" else np.ones((3, 1))
    M = np.eye(12 + biases.shape[1])
    M[:12, :12] = 0.9 * np.roll(np.eye(12), 1, axis=0)
    return M, np.hstack([np.eye(12)[AT], biases])


@pytest.mark.parametrize(
    ("kind", "per"),
    [("variable", "source"), ("variable", "station"), ("operator", "station"), ("output", "station")],
)
def test_the_filter_equals_the_augmented_kalman_filter(tmp_path, kind, per):
    run = run_in_process(experiment(tmp_path, kind, per))
    (M, H), A = matrices(per), augmented(run.initial)
    mean, P = A.mean(axis=1), np.cov(A)
    for y in VALUES:
        mean, P = theory.kalman_update(M @ mean, M @ P @ M.T, H, 0.25 * np.eye(3), y)
    found = augmented(run.analysis.isel(time=-1))
    np.testing.assert_allclose(found.mean(axis=1), mean, atol=1e-10)
    np.testing.assert_allclose(np.cov(found), P, atol=1e-10)
    np.testing.assert_allclose(run.observations["analysis"][3:], H @ mean, atol=1e-10)


def test_es_mda_gives_the_exact_posterior_of_the_biases(tmp_path):
    smoother = {"method": "esmda", "iterations": 2}
    run = run_in_process(experiment(tmp_path, smoother=smoother, analysis={"outliers": "none"}))
    (M, H), A = matrices("station"), augmented(run.prior)
    both = np.vstack([H @ M, H @ M @ M])
    mean, P = theory.kalman_update(A.mean(axis=1), np.cov(A), both, 0.25 * np.eye(6), VALUES.ravel())
    np.testing.assert_allclose(augmented(run.posterior).mean(axis=1), mean, atol=1e-9)
    np.testing.assert_allclose(np.cov(augmented(run.posterior)), P, atol=1e-9)


@pytest.mark.parametrize("per", ["source", "station"])
def test_a_local_analysis_updates_a_stations_bias_at_that_station(tmp_path, per):
    analysis = {"inflation": "none", "outliers": "none", "localisation": {"radius": 7}}
    config = experiment(
        tmp_path, per=per, analysis=analysis, source={"updates": ["u"]}, smoother={"lag": "all"}
    )
    run = run_in_process(config)
    A = augmented(run.forecast.isel(time=0))
    tapers = theory.gaspari_cohn(np.abs(AT[[1, 2, 0], None] - AT), 7) if per == "station" else np.ones((1, 3))
    X5 = [theory.sqrt_weights(matrices(per)[1] @ A, VALUES[0], 0.5, taper) for taper in tapers]
    expected = [bias @ own for bias, own in zip(A[12:], X5, strict=True)]
    np.testing.assert_allclose(augmented(run.analysis.isel(time=0))[12:], expected, atol=1e-10)
    # A constant is the same at the start as at the end, once it has seen all observations.
    np.testing.assert_allclose(run.posterior["g_bias"], run.analysis["g_bias"][-1], atol=1e-10)


@pytest.mark.parametrize(("kind", "late"), [("variable", True), ("output", True), ("output", False)])
def test_forecasts_are_scored_with_the_bias_also_if_the_observations_come_later(tmp_path, kind, late):
    config = experiment(tmp_path, kind, extended_forecast=1)
    if late:
        run_in_process(config, "cycles.end=1")
    run = run_in_process(config)
    M, H = matrices("station")
    misfit = VALUES[1] - H @ M @ augmented(run.analysis.isel(time=0)).mean(axis=1)
    found = run.skill.query("estimate == 'forecast'")
    np.testing.assert_allclose(found[["bias", "rmse"]], [[misfit.mean(), np.sqrt(np.mean(misfit**2))]])


@pytest.mark.slow
def test_a_twin_on_the_sphere_finds_its_true_biases_and_reports_them(tmp_path):
    grid = {"lat": ("lat", [0.0, 1, 2], {"units": "degrees_north"})}
    grid["lon"] = ("lon", [0.0, 1, 2, 3], {"units": "degrees_east"})
    xr.Dataset({"u": (("lat", "lon"), np.zeros((3, 4)), {"units": "K"})}, grid).to_netcdf(tmp_path / "u.nc")
    stations = write_table(
        tmp_path / "s.csv", station=["p", "q", "z"], lon=[0.2, 2.9, 80], lat=[0.1, 1.8, 40]
    )
    source = {"variable": "u", "error": 0.05, "stations": stations, "synthetic": {}}
    config = write_config(
        tmp_path,
        IDENTITY,
        cycles={"start": 0, "end": 3, "every": 1},
        state=["u"],
        ensemble={"size": 20, "first_guess": "u.nc", "perturb": {"u": {"std": 1, "length": "200 km"}}},
        twin={"parameters": {"all_bias": 0.8}},
        observations={
            "anchor": source,
            "all": source | {"bias": 1},
            "each": source | {"bias": {"std": 1, "per": "station"}},
        },
        analysis={"localisation": {"radius": "5000 km"}, "inflation": "none"},
    )
    run = run_in_process(config, report=True)
    # The difference of two sources, over three cycles, has an error of 0.05 sqrt(2/3) at each station.
    allowed = 4 * 0.05 * np.sqrt(2 / 3)
    found = json.loads((run.path / "summary.json").read_text())["parameters"]["all_bias"]["final"]
    assert abs(found["mean"] - 0.8) < allowed
    each = run.analysis["each_bias"][-1].mean("member")
    assert each["each_station"].values.tolist() == ["p", "q", "z"] and run.analysis["each_bias"].units == "K"
    # The last station lies off the grid.
    np.testing.assert_allclose(each[:2], run.truth["each_bias"][-1, :2], atol=allowed)
    assert "each_bias" in (run.path / "report.html").read_text()


@pytest.mark.slow
def test_a_command_is_not_handed_the_bias(tmp_path):
    code = "import os, shutil, sys\nassert 'g_bias.nc' not in os.listdir()\nshutil.copy(*sys.argv[1:])\n"
    (tmp_path / "copy_on.py").write_text(code)
    model = {"command": f"{sys.executable} -S {tmp_path}/copy_on.py in.nc out.nc"}
    config = experiment(tmp_path)
    run = run_in_process(
        config, f"model={json.dumps(model | {'input': 'in.nc', 'output': 'out.nc'})}", "cycles.end=1"
    )
    expected = matrices("station")[1] @ augmented(run.initial).mean(axis=1)
    np.testing.assert_allclose(run.observations["forecast"][:3], expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"source": {"use": "verify"}}, "never assimilated"),
        ({"source": {"columns": {"station": None}}}, "needs their names"),
        ({"parameters": {"g_bias": {"mean": 0, "std": 1}}}, "that name is taken"),
        ({"analysis": {"scheme": "enoi", "static": "ens/*.nc"}}, "cannot estimate observations.g.bias"),
    ],
)
def test_what_cannot_have_a_bias_is_refused(tmp_path, changes, message):
    with pytest.raises(EnkfError, match=message):
        run_in_process(experiment(tmp_path, **changes))


def test_one_analysis_and_moving_stations_are_refused(tmp_path):
    config = experiment(tmp_path, analysis={"localisation": {"radius": 4}})
    with pytest.raises(EnkfError, match=r"would ignore observations\.g\.bias"):
        analyse(config, "cycles=null", "model=null")
    write_table(tmp_path / "g.csv", time=[1, 2], station=["ship"] * 2, x=[1, 9], value=[0, 0])
    with pytest.raises(EnkfError, match=r"these stations move: '?ship"):
        run_in_process(config)


def test_another_prior_or_other_stations_are_named_as_changes(tmp_path):
    run_in_process(config := experiment(tmp_path))
    with pytest.raises(EnkfError, match=r"bias\.std was 0\.7"):
        run_in_process(config, "observations.g.bias.std=2")
    (tmp_path / "g.csv").write_text((tmp_path / "g.csv").read_text().replace(",a,", ",z,"))
    with pytest.raises(EnkfError, match="the list of stations in g_bias"):
        run_in_process(config)
