"""With a linear model, the whole pipeline is the Kalman filter and the Rauch-Tung-Striebel smoother."""

import numpy as np
import pytest
from support import theory
from support.helpers import BATCHED, enkf, run_in_process, write_config, write_members, write_table

from enkf_tasks import open_run

M = np.array([[0.9, 0.3, 0], [-0.3, 0.9, 0.1], [0.1, 0, 0.95]])
MODEL = (
    "import numpy as np\ndef step(state, start, end):\n    return {'u': state['u'] @"
    f" np.array({M.tolist()}).T}}\n"
)
# time, x, value, error. Cycle 3 has none, and one lies between two cells.
OBSERVED = np.array([[1, 0, 0.7, 0.5], [1, 2, -0.4, 0.3], [2, 0.25, 1.1, 0.4], [4, 1, 0.2, 0.2]])


def experiment(folder, members, **more):
    time, x, value, error = OBSERVED.T
    config = {
        "cycles": {"start": 0, "end": 4, "every": 1},
        "state": ["u"],
        "ensemble": members,
        "observations": {
            "a": {
                "files": write_table(folder / "a.csv", time=time, x=x, value=value, error=error),
                "variable": "u",
            }
        },
        "analysis": {"inflation": "none", "outliers": "none"},
    }
    return write_config(folder, MODEL, **config | more)


def exact(mean, P, cycles=4, Q=0):
    """Forecasts, analyses and smoothed estimates as (mean, covariance), each list beginning at the start."""
    forecasts, analyses = [(mean, P)], [(mean, P)]
    for k in range(1, cycles + 1):
        forecasts.append((M @ analyses[-1][0], M @ analyses[-1][1] @ M.T + Q * np.eye(3)))
        _, x, y, error = OBSERVED[OBSERVED[:, 0] == k].T
        H = np.maximum(1 - np.abs(x[:, None] - np.arange(3)), 0)
        analyses.append(theory.kalman_update(*forecasts[-1], H, np.diag(error**2), y))
    smoothed = [analyses[-1]]
    for (mean, P), (next_mean, next_P) in zip(analyses[-2::-1], forecasts[:0:-1], strict=True):
        gain = P @ M.T @ np.linalg.inv(next_P)
        smoothed.insert(
            0, (mean + gain @ (smoothed[0][0] - next_mean), P + gain @ (smoothed[0][1] - next_P) @ gain.T)
        )
    return forecasts, analyses, smoothed


def assert_moments(states, moments, tolerance=1e-12):
    for members, (mean, P) in zip(np.asarray(states), moments, strict=True):
        np.testing.assert_allclose(members.mean(axis=0), mean, rtol=0, atol=tolerance)
        np.testing.assert_allclose(np.cov(members.T), P, rtol=0, atol=tolerance)


@pytest.mark.slow
def test_the_filter_and_the_whole_and_lagged_smoothers_are_exact(tmp_path):
    A = np.random.default_rng(0).normal(size=(5, 3))
    config = experiment(tmp_path, write_members(tmp_path, {"u": (("x",), A)}), smoother={"lag": "all"})
    enkf("run", config)
    run, start = open_run(tmp_path / "results"), (A.mean(axis=0), np.cov(A.T))
    forecasts, analyses, smoothed = exact(*start)
    assert run.analysis["u"].dims == ("time", "member", "x") and run.analysis["time"].values.tolist() == [
        1,
        2,
        3,
        4,
    ]
    assert (run.initial["u"] == A).all()
    assert_moments(run.forecast["u"], forecasts[1:])
    assert_moments(run.analysis["u"], analyses[1:])
    assert_moments([run.smoothed_initial["u"], *run.reanalysis["u"]], smoothed)

    enkf("run", config, "--set", "smoother.lag=1")
    run = open_run(tmp_path / "results")
    assert_moments(
        [run.smoothed_initial["u"], *run.reanalysis["u"]],
        [exact(*start, min(k + 1, 4))[2][k] for k in range(5)],
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["sqrt", "stochastic"])
def test_with_noise_a_large_ensemble_comes_within_sampling_error(tmp_path, scheme):
    write_members(tmp_path, {"u": (("x",), np.zeros((1, 3)))})
    members = {"size": 1500, "first_guess": "ens/mem1.nc", "perturb": {"u": {"std": 1}}}
    config = experiment(tmp_path, members, noise={"u": {"std": 0.4}}, smoother={"lag": 4}, jobs=BATCHED)
    run = run_in_process(config, f"analysis.scheme={scheme}")
    _, analyses, smoothed = exact(np.zeros(3), np.eye(3), Q=0.16)
    assert_moments(run.analysis["u"], analyses[1:], 5 / np.sqrt(1500))
    assert_moments(run.reanalysis["u"], smoothed[1:], 5 / np.sqrt(1500))


def test_innovation_statistics_follow_from_the_exact_filter(tmp_path):
    A = np.random.default_rng(0).normal(size=(5, 3))
    run = run_in_process(experiment(tmp_path, write_members(tmp_path, {"u": (("x",), A)})))
    forecasts, analyses, _ = exact(A.mean(axis=0), np.cov(A.T))
    y, variance = OBSERVED[:2, 2], OBSERVED[:2, 3] ** 2
    innovation, residual, HPH = (
        y - forecasts[1][0][::2],
        y - analyses[1][0][::2],
        np.diag(forecasts[1][1])[::2],
    )
    expected = {
        "forecast_bias": innovation.mean(),
        "forecast_rmse": np.sqrt(np.mean(innovation**2)),
        "forecast_spread": np.sqrt(HPH.mean()),
        "analysis_rmse": np.sqrt(np.mean(residual**2)),
        "innovation_ratio": np.mean(innovation**2 / (variance + HPH)),
        "implied_observation_variance": np.mean(innovation * residual),
        "implied_forecast_variance": np.mean(innovation * (innovation - residual)),
        "analysis_state_spread": np.sqrt(np.trace(analyses[1][1]) / 3),
    }
    first = run.diagnostics.sel(source="a", variable="u", time=1)
    assert {name: float(first[name]) for name in expected} == pytest.approx(expected, abs=1e-12)
    assert run.diagnostics["count"].values.ravel().tolist() == [2, 1, 0, 1]
