"""ES-MDA: against exact posteriors and another library, and with noise, failures and interruptions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.calibration import ERROR, LINES, PROGRAM, aquifer, kalman, lines, matrix, observed, operator
from support.helpers import assert_same_bits, run_in_process, small_twin, write_config, write_table

from enkf_tasks import EnkfError
from enkf_tasks.analysis import solver
from enkf_tasks.report.summary import summarise

R = ERROR**2 * np.eye(8)


def esmda(iterations):
    return {"method": "esmda", "iterations": iterations}


@pytest.mark.parametrize("iterations", [1, 4, [4, 2, 1]])
@pytest.mark.parametrize("every", [None, 2])
def test_any_passes_on_a_linear_model_give_the_exact_posterior(tmp_path, iterations, every):
    cycles = {"start": 0, "end": 4} | ({"every": every} if every else {})
    run = run_in_process(lines(tmp_path, smoother=esmda(iterations), cycles=cycles))
    prior, posterior = matrix(run.prior), matrix(run.posterior)
    mean, covariance = kalman(prior, operator(), observed(), R)
    np.testing.assert_allclose(posterior.mean(axis=1), mean, atol=1e-11)
    np.testing.assert_allclose(np.cov(posterior), covariance, atol=1e-11)
    table = run.observations.sort_values(["station", "time"])
    np.testing.assert_allclose(table["forecast"], operator() @ prior.mean(axis=1), atol=1e-11)
    np.testing.assert_allclose(table["reanalysis"], operator() @ mean, atol=1e-11)
    assert (table["error"] == ERROR).all()


def test_relative_factors_are_scaled_so_that_their_inverses_sum_to_one(tmp_path):
    run = run_in_process(lines(tmp_path, smoother=esmda([4, 2, 1])))
    assert summarise(run)["calibration"]["alphas"] == [7, 3.5, 1.75]


def test_the_members_are_those_of_iterative_ensemble_smoother(tmp_path, monkeypatch):
    library = pytest.importorskip("iterative_ensemble_smoother", reason="It comes with the extra `dev`")
    drawn, draw = [], solver.perturbations
    monkeypatch.setattr(solver, "perturbations", lambda *given: drawn.append(E := draw(*given)) or E.copy())
    code = LINES.replace("a + b * t", "a + b * t + 0.1 * a * b")
    run = run_in_process(lines(tmp_path, code, smoother=esmda([4, 2, 1]), analysis={"scheme": "stochastic"}))
    # The prior's own cycle assimilates nothing.
    drawn = [E for E in drawn if len(E)]
    assert len(drawn) == 3 and not np.allclose(drawn[0], drawn[1])
    # The perturbations are in the order in which the observations were read.
    table = run.observations
    rows = (table["station"] == "west").to_numpy(int) * 4 + table["time"].to_numpy(int) - 1
    smoother = library.ESMDA(np.full(8, ERROR**2), observed()[rows], alpha=np.array([7, 3.5, 1.75]), seed=0)
    A = matrix(run.prior)
    for E in drawn:
        predicted = operator() @ A + 0.1 * A[0] * A[1] * (np.arange(8) < 4)[:, None]
        smoother.prepare_assimilation(
            Y=predicted[rows], truncation=1.0, observation_perturbations=ERROR * E * np.sqrt(11)
        )
        A = smoother.assimilate_batch(X=A)
    np.testing.assert_allclose(matrix(run.posterior), A, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("passes", "mean", "spread"), [(1, 0.095, 0.537), (4, -0.058, 0.563)])
def test_the_scalar_case_of_evensen_2018(tmp_path, passes, mean, spread):
    xr.Dataset({"y": 0.0}).to_netcdf(tmp_path / "start.nc")
    config = write_config(
        tmp_path,
        "def step(state, start, end):\n    return {'y': state['x'] + 0.2 * state['x'] ** 3}\n",
        cycles={"start": 0, "end": 1},
        state=["y"],
        ensemble={"size": (members := 2000), "first_guess": "start.nc"},
        parameters={"x": {"mean": 1, "std": 1}},
        observations={
            "d": {"files": write_table(tmp_path / "d.csv", time=[1], value=[-1]), "variable": "y", "error": 1}
        },
        analysis={"scheme": "stochastic"},
        smoother=esmda(passes),
        jobs={"members": "all"},
    )
    x = run_in_process(config).posterior["x"].values
    # Over 400 seeds of a plain implementation, the moments scatter by 0.4 to 1.1 times 1 / sqrt(N).
    assert x.mean() == pytest.approx(mean, abs=3 / members**0.5)
    assert x.std() == pytest.approx(spread, abs=3 / members**0.5)


def drifting(folder, **changes):
    """A linear model with a state, red noise, a parameter and several steps in each cycle."""
    model = (
        "def step(state, start, end):\n"
        "    return {'u': 0.8 * state['u'][..., ::-1] + state['k'][:, None, None]}\n"
    )
    changes = {"parameters": {"k": {"mean": 0, "std": 0.3}}, "analysis": {}, "free_run": None} | changes
    changes.setdefault("ensemble", {"size": 6, "first_guess": "start.nc", "perturb": {"u": {"std": 1}}})
    config = small_twin(folder, **changes)
    (folder / "model.py").write_text(model)
    return config


@pytest.mark.parametrize("correlated", [False, True])
def test_with_noise_a_real_run_of_a_linear_model_equals_the_ensemble_smoother(tmp_path, correlated):
    source = {"variable": "u", "error": 0.3, "synthetic": {"count": 12, "per_cycle": 3}}
    source |= {"correlation": {"length": 2}} if correlated else {}
    config = drifting(tmp_path, smoother={"method": "es"}, observations={"a": source})
    once = run_in_process(config)
    passes = run_in_process(config, "output=passes", "smoother={method: esmda, iterations: 3}")
    for name in ("u", "u_noise", "k"):
        mean, spread = (
            [getattr(run.reanalysis[name], moment)("member") for run in (once, passes)]
            for moment in ("mean", "std")
        )
        np.testing.assert_allclose(*mean, atol=1e-9)
        np.testing.assert_allclose(*spread, atol=1e-9)
    assert float(abs(passes.reanalysis["u_noise"] - passes.forecast["u_noise"]).max()) > 0.1


def test_the_bits_depend_neither_on_the_batches_nor_on_what_is_kept(tmp_path):
    analysis = {"scheme": "stochastic", "localisation": {"radius": 4}}
    config = drifting(tmp_path, smoother=esmda(2), analysis=analysis)
    first = run_in_process(config, "jobs={members: 4, cycles: 1}", threads=2)
    assert_same_bits(first, run_in_process(config, "output=whole", "jobs={members: all, cycles: 10}"))
    thin = run_in_process(config, "output=thin", "keep=last", report=True)
    xr.testing.assert_identical(thin.posterior.compute(), first.posterior.compute())
    pd.testing.assert_frame_equal(thin.observations, first.observations, check_exact=True)


def test_a_localised_field_changes_only_near_the_observations_and_stays_positive(tmp_path):
    xr.Dataset({"h": ("x", np.zeros(30))}, {"x": np.arange(30.0)}).to_netcdf(tmp_path / "start.nc")
    rows = write_table(tmp_path / "wells.csv", time=[1, 1], x=[3, 5], value=[0.05, 0.05])
    config = write_config(
        tmp_path,
        "def step(state, start, end):\n    return {'h': state['k']}\n",
        cycles={"start": 0, "end": 1},
        state=["h"],
        ensemble={"size": 20, "first_guess": "start.nc"},
        parameters={"k": {"mean": 1, "std": 1, "length": 3, "transform": "log"}},
        observations={"wells": {"files": rows, "variable": "h", "error": 0.02}},
        analysis={"localisation": {"radius": 8}},
        smoother=esmda(4),
        jobs={"members": "all"},
    )
    run = run_in_process(config)
    prior, posterior = run.prior["k"].values, run.posterior["k"].values
    np.testing.assert_allclose(posterior[:, 14:], prior[:, 14:], rtol=1e-13)
    assert (posterior > 0).all() and np.median(posterior[:, [3, 5]]) < 0.3 * np.median(prior[:, [3, 5]])
    # The model has been run from the posterior, and not merely combined.
    np.testing.assert_array_equal(run.reanalysis["h"][0], posterior)


# Each line of the file `broken` has a member and the call of it that fails.
FAILING = PROGRAM.replace(
    "awk",
    'cd "$(dirname "$0")"; grep -qx "$2 $(grep -cx "$2" calls)" broken && exit 3; cd - > /dev/null\nawk',
)


def test_a_member_that_fails_in_a_pass_is_replaced_and_named(tmp_path):
    config = aquifer(tmp_path, FAILING, failures={"allowed": 1})
    (tmp_path / "broken").write_text("2 1\n3 2\n5 3\n")
    run = run_in_process(config, report=True)
    assert np.isfinite(matrix(run.posterior, "kr")).all()
    lost = summarise(run)["failed_members"]
    assert [(each.get("pass"), each["member"]) for each in lost] == [(None, 2), (1, 3), (2, 5)]
    assert "member 3 in pass 1" in (run.path / "report.html").read_text()
    # The last run's scores are those of its survivors.
    k, r = np.delete(matrix(run.posterior, "kr"), 4, axis=1)
    last = run.observations.query("station == 'near' and time == 180")["reanalysis"].item()
    assert last == pytest.approx(np.mean(r * (1 - np.exp(-180 * k / 500))), rel=1e-9)


def test_a_pass_that_stopped_resumes_with_the_members_that_it_lacks(tmp_path):
    config = aquifer(tmp_path, FAILING)
    (tmp_path / "broken").write_text("6 2\n")
    with pytest.raises(EnkfError, match="member 6"):
        run_in_process(config)
    resumed = run_in_process(config)
    calls = (tmp_path / "calls").read_text().split()
    assert {member: calls.count(member) for member in calls} == dict.fromkeys("1234578", 3) | {"6": 4}
    assert_same_bits(resumed, run_in_process(config, "output=whole"))


@pytest.mark.slow
def test_other_passes_reuse_the_run_of_the_prior(tmp_path):
    config = aquifer(tmp_path)
    run_in_process(config, report=True)
    changed = run_in_process(config, "smoother.iterations=1", report=True)
    assert len((tmp_path / "calls").read_text().split()) == 8 * (3 + 1)
    assert_same_bits(changed, run_in_process(config, "smoother.iterations=1", "output=fresh"))


def test_another_run_starts_from_the_posterior(tmp_path):
    calibrated = run_in_process(config := lines(tmp_path))
    later = ("cycles={start: 4, end: 6}", "ensemble={from_run: results}", "observations={}", "smoother=null")
    run = run_in_process(config, "output=later", "model.outputs=[level]", *later)
    np.testing.assert_array_equal(matrix(run.prior), matrix(calibrated.posterior))


def test_a_program_with_no_state_forecasts_from_the_posterior(tmp_path):
    calibrated = run_in_process(config := aquifer(tmp_path, smoother=esmda(1)))
    later = (
        "cycles={start: 180, end: 200}",
        "ensemble={from_run: results}",
        "observations={}",
        "smoother=null",
    )
    run = run_in_process(config, "output=later", *later, report=True)
    last = run.predictions.query("station == 'unseen' and time == 180")["mean"].item()
    assert last == pytest.approx(1.8 * float(calibrated.posterior["r"].mean()))


def test_changed_inputs_of_a_calibration_cannot_be_accepted(tmp_path):
    run_in_process(config := lines(tmp_path))
    with pytest.raises(EnkfError, match="--redo-from") as refusal:
        run_in_process(config, "observations.gauges.error=2", accept_changes=True)
    assert "--accept-changes" not in str(refusal.value)


def test_a_start_from_the_prior_of_an_ensemble_smoother_says_so(tmp_path):
    run_in_process(config := lines(tmp_path, smoother={"method": "es"}))
    later = ("cycles={start: 4, end: 6}", "ensemble={from_run: results}", "observations={}", "smoother=null")
    run = run_in_process(config, "output=later", "model.outputs=[level]", *later)
    assert "set ensemble.from_run.stage to `reanalysis`" in " ".join(summarise(run)["notes"])


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("smoother.iterations=0", "number of passes from 1 to 100"),
        ("smoother.iterations=[2, -1]", "positive factor"),
        ("smoother.method=es", "only `method: esmda` makes several passes"),
        ("smoother.lag=2", "takes all observations at once"),
        ("analysis.inflation=1.1", "no lost spread to restore"),
        ("ensemble.first_guess=levels.csv", "no effect without a `state`"),
        ("parameters.a.keep_spread=0.3", "sets no floor under a spread"),
        ("parameters={}", "state is missing"),
        ("analysis.localisation.radius=3", "radius"),
    ],
)
def test_a_setting_that_cannot_work_is_refused(tmp_path, assignment, message):
    with pytest.raises(EnkfError, match=message):
        run_in_process(lines(tmp_path), assignment)
