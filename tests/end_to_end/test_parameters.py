"""Parameters are estimated with the state, and transforms act on both."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import logit
from support import theory
from support.helpers import (
    BATCHED,
    IDENTITY,
    analyse,
    assert_same_bits,
    run_in_process,
    small_twin,
    write_config,
    write_members,
    write_table,
)

from enkf_tasks import EnkfError

DRIFT = "def step(state, start, end):\n    return {'v': 0.5 * state['v'] + state['b']}\n"


def drifting(folder, parameter, values, error=0.5, model=DRIFT, size=12, **more):
    xr.Dataset({"v": 0.0}).to_netcdf(folder / "start.nc")
    table = write_table(folder / "a.csv", time=np.arange(len(values)) + 1, value=values)
    return write_config(
        folder,
        model,
        cycles={"start": 0, "end": len(values), "every": 1},
        state=["v"],
        ensemble={"size": size, "first_guess": "start.nc", "perturb": {"v": {"std": 1}}},
        parameters={"b": parameter},
        observations={"a": {"files": table, "variable": "v", "error": error}},
        analysis={"inflation": "none", "outliers": "none"},
        jobs=BATCHED,
        **more,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "to_gaussian", "in_model"),
    [
        ({}, lambda b: b, "b"),
        ({"transform": "log", "bounds": [-1, None]}, lambda b: np.log(b + 1), "np.log(b + 1)"),
        ({"transform": "logit", "bounds": [0, 3]}, lambda b: logit(b / 3), "np.log(b / (3 - b))"),
    ],
)
def test_equals_the_augmented_kalman_filter(tmp_path, more, to_gaussian, in_model):
    model = (
        "import numpy as np\ndef step(state, start, end):\n"
        f"    b = state['b']\n    return {{'v': 0.5 * state['v'] + {in_model}}}\n"
    )
    values = [0.3, 1.2, 0.7, 1.5]
    parameter = {"mean": 1, "std": 0.5} | more
    run = run_in_process(drifting(tmp_path, parameter, values, model=model, smoother={"lag": "all"}))
    A = np.array([run.initial["v"], to_gaussian(run.initial["b"].values)])
    mean, P, M = A.mean(axis=1), np.cov(A), np.array([[0.5, 1], [0, 1]])
    for cycle, y in enumerate(values):
        mean, P = theory.kalman_update(M @ mean, M @ P @ M.T, np.array([[1.0, 0]]), 0.25, y)
        A = np.array([run.analysis["v"][cycle], to_gaussian(run.analysis["b"][cycle].values)])
        np.testing.assert_allclose(A.mean(axis=1), mean, atol=1e-12)
        np.testing.assert_allclose(np.cov(A), P, atol=1e-12)
    # Evensen 2003, appendix G: the smoothed parameter is constant, and equals the filter's last.
    np.testing.assert_allclose(run.reanalysis["b"], np.tile(run.analysis["b"][-1], (4, 1)), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"transform": "log"}, {"transform": "logit", "bounds": [0, 1.5]}])
def test_mean_and_std_are_those_of_the_parameter_itself(tmp_path, more):
    b = (
        run_in_process(drifting(tmp_path, {"mean": 1, "std": 0.35} | more, [0], size=4000))
        .initial["b"]
        .values
    )
    assert b.mean() == pytest.approx(1, abs=4 * 0.35 / np.sqrt(4000))
    assert b.std() == pytest.approx(0.35, rel=0.06)


@pytest.mark.slow
def test_the_guard_keeps_the_spread_and_so_follows_a_parameter_that_changes(tmp_path):
    v, values = 0.0, []
    for b in [2.0] * 40 + [3.0] * 20:
        values.append(v := 0.5 * v + b)
    config = drifting(tmp_path, {"mean": 1, "std": 1}, values, error=0.1)
    b = run_in_process(config).analysis["b"].values
    np.testing.assert_allclose(b[5:].std(axis=1, ddof=1), 0.1, rtol=1e-9)
    np.testing.assert_allclose(b[[39, 59]].mean(axis=1), [2, 3], atol=0.01)
    unguarded = run_in_process(config, "parameters.b.keep_spread=0", "output=free").analysis["b"][-1].values
    assert unguarded.std() < 0.01 and unguarded.mean() < 2.5


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"transform": "log"}])
def test_a_parameter_that_is_driven_into_its_bound_comes_back(tmp_path, more):
    parameter = {"mean": 1, "std": 0.5, "bounds": [0, 2]} | more
    b = run_in_process(drifting(tmp_path, parameter, [20] * 3 + [2] * 20, error=0.05)).analysis["b"].values
    assert b.max() <= 2 and b[2].mean() > 1.7
    assert b[-1].mean() == pytest.approx(1, abs=0.05)


FIELD = {"mean": 0.5, "std": 0.2, "length": 2, "transform": "log"}


@pytest.mark.slow
def test_the_truth_takes_its_given_value_and_jobs_change_no_bit(tmp_path):
    config = small_twin(
        tmp_path,
        parameters={"k": FIELD, "c": {"mean": 1, "std": 1}, "d": {"mean": 1, "std": 1}},
        twin={"parameters": {"c": 7}},
    )
    run = run_in_process(config, "cycles.end=2", report=True)
    assert (run.truth["c"] == 7).all() and run.truth["d"][0] not in [1, *run.initial["d"].values]
    assert run.analysis["k"].dims == ("time", "member", "y", "x")
    assert (run.analysis["c"][0] != run.forecast["c"][0]).all()
    assert_same_bits(run, run_in_process(config, "cycles.end=2", "jobs.members=all", "output=other"))


@pytest.fixture
def line(tmp_path):
    """Return a config of thirty cells, of which the last is masked, observed at one end."""
    start = np.where(np.arange(30) < 29, 0.0, np.nan)[None].repeat(2, axis=0)
    xr.Dataset({"v": (("y", "x"), start)}, {"x": np.arange(30.0)}).to_netcdf(tmp_path / "start.nc")
    mean = xr.Dataset({"B": (("x", "y"), start.T + np.linspace(1, 3, 30)[:, None])}, {"x": np.arange(30.0)})
    mean.to_netcdf(tmp_path / "b.nc")
    mean.assign_coords(x=mean["x"] + 1).to_netcdf(tmp_path / "shifted.nc")
    mean.where(mean.x != 3).to_netcdf(tmp_path / "holes.nc")
    table = write_table(tmp_path / "a.csv", time=[1], x=[0], y=[0], value=[1.5])
    return write_config(
        tmp_path,
        DRIFT,
        cycles={"start": 0, "end": 1, "every": 1},
        state=["v"],
        ensemble={"size": 300, "first_guess": "start.nc"},
        parameters={"b": FIELD | {"mean": {"file": "b.nc", "variable": "B"}}},
        observations={"a": {"files": table, "variable": "v", "error": 0.05}},
        analysis={"localisation": {"radius": 5}},
        jobs=BATCHED,
    )


def test_a_field_has_its_mean_its_length_and_its_mask_and_is_updated_only_within_reach(line):
    run = run_in_process(line)
    before, after = run.initial["b"].values, run.analysis["b"].values[0]
    assert np.isnan(after[..., 29]).all()
    ratio = before[..., :29] / np.linspace(1, 3, 30)[:29]
    np.testing.assert_allclose(ratio.mean(axis=0), 1, atol=0.03)
    z = np.log(ratio) / np.log(ratio).std()
    assert (z[..., 2:] * z[..., :-2]).mean() == pytest.approx(np.exp(-1), abs=0.06)
    np.testing.assert_array_equal(after[..., 5:], before[..., 5:])
    assert after[:, 0, 0].mean() > 1.3
    (line.parent / "b.nc").rename(line.parent / "renamed.nc")
    run_in_process(line, "parameters.b.mean.file=renamed.nc")
    (xr.load_dataset(line.parent / "renamed.nc") + 1).to_netcdf(line.parent / "b.nc")
    with pytest.raises(EnkfError, match=r"content of parameters.b.mean has changed, which affects the whole"):
        run_in_process(line)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["b.mean=b.nc"], "no variable 'b'. Did you mean 'B'"),
        (["b.mean.file=shifted.nc"], "other values of the coordinate 'x'"),
        (["b.mean.file=holes.nc"], "no value in 2 of the active cells"),
        (["b.mean={fiel: b.nc}"], "parameters.b.mean: unknown key 'fiel'"),
        (["b.mean=true"], "must be a number, or the name"),
        (["b.mean=0"], r"0 is not strictly inside the bounds \[0, null\]"),
        (["b.like=w"], "'w' is not in `state`"),
        (["b={mean: 0.5, std: 0.5, transform: logit}"], "cannot spread by as much"),
        (["b.transform=logit", "b.bounds=[0, null]"], "needs both bounds"),
        (["v={mean: 0, std: 1}"], "in `state` too"),
        (["x={mean: 0, std: 1}", "a/b={mean: 0, std: 1}"], "(?s)cannot name a variable.*'x' is taken"),
    ],
)
def test_mistakes_are_named(line, changes, message):
    with pytest.raises(EnkfError, match=message):
        run_in_process(line, *(f"parameters.{change}" for change in changes))


def test_a_state_variable_is_updated_in_its_logarithm_but_for_cells_on_the_bound(tmp_path):
    A = np.random.default_rng(1).lognormal(size=(4, 8))
    A[1, :3], A[2] = 0, 0
    config = write_config(
        tmp_path,
        state={"v": {"transform": "log"}},
        ensemble=write_members(tmp_path, {"v": (("x",), A.T)}),
        observations={
            "a": {"files": write_table(tmp_path / "a.csv", x=[0], value=[0.1]), "variable": "v", "error": 0.3}
        },
        analysis={"inflation": "none"},
    )
    X5 = theory.sqrt_weights(A[:1], np.array([0.1]), 0.3)
    expected = [np.exp(np.log(A[0]) @ X5), np.maximum(A[1] @ X5, 0), A[2], np.exp(np.log(A[3]) @ X5)]
    np.testing.assert_allclose(analyse(config).analysis["v"][0].T, expected, rtol=1e-10)


def test_a_model_may_hand_its_parameters_back(tmp_path):
    run = run_in_process(drifting(tmp_path, {"mean": 1, "std": 1}, [0], model=IDENTITY))
    np.testing.assert_array_equal(run.forecast["b"][0], run.initial["b"])
