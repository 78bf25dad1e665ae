"""Parameters by the likelihood of the innovations."""

import json
from functools import cache

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from support.helpers import (
    BATCHED,
    run_in_process,
    small_twin,
    snapshot,
    write_config,
    write_members,
    write_table,
)
from support.stations import GAUGES, configured

from enkf_tasks import EnkfError, maths, open_run
from enkf_tasks.cli import fit as fitting
from enkf_tasks.config.load import load_config
from enkf_tasks.maths.likelihood import interval, maximise


@pytest.mark.parametrize(
    "correlation", [[[1]], [[1, -0.9], [-0.9, 1]], [[1, 0.8, 0.5], [0.8, 1, 0.3], [0.5, 0.3, 1]]]
)
def test_a_gaussian_likelihood_gives_its_mean_and_196_standard_deviations(correlation):
    keys = len(correlation)
    mean, std = np.array([0.43, 0.6, 0.3])[:keys], np.array([0.01, 0.1, 0.04])[:keys]
    counted = cache(lambda u: -(z := (u - mean) / std) @ np.linalg.solve(correlation, z) / 2)

    def f(u):
        assert np.all((u >= 0) & (u <= 1))
        return counted(tuple(u))

    best = maximise(f, keys)
    np.testing.assert_allclose((best - mean) / std, 0, atol=0.1)
    for i in range(keys):
        np.testing.assert_allclose((interval(f, best, i) - mean[i]) / std[i], [-1.96, 1.96], atol=0.12)
    assert counted.cache_info().currsize < 20 * keys**2


def test_an_interval_that_leaves_the_range_is_open():
    best = maximise(lambda u: 5 * u[0], 1)
    assert best == 1 and interval(lambda u: 5 * u[0], best, 0) == pytest.approx(
        (1 - 1.92 / 5, np.inf), abs=0.01
    )


@pytest.fixture
def fit(monkeypatch):
    def run_trial(file, *_):
        saved = file.base / "trial.yaml"
        saved.write_text(file.config.model_dump_json(exclude_unset=True))
        run_in_process(saved, "analysis.outliers=none")

    monkeypatch.setattr(fitting, "run_trial", run_trial)
    return lambda config, *ranges, burn_in=0: fitting.fit(load_config(config), ranges, (), burn_in, 1, None)


X = np.array([1.0, 2, 4, 5])
# The last lies so far out that the outlier check would drop it for the smaller errors.
Y = np.array([3.4, 2.1, 2.6, 1.2, 1.5, 0.4, 1.1, 5])


def decay(folder):
    table = write_table(folder / "y.csv", time=np.arange(1, 9), value=Y)
    return write_config(
        folder,
        cycles={"start": 0, "end": 8, "every": 1},
        model={"builtin": "scalar", "options": {"damping": 0.2}},
        state=["x"],
        ensemble=write_members(folder, {"x": ((), X)}),
        observations={"a": {"files": table, "variable": "x", "error": 1}},
        analysis={"inflation": "none"},
        jobs=BATCHED,
    )


@pytest.mark.slow
def test_on_a_linear_model_the_fit_is_that_of_the_exact_likelihood(tmp_path, fit):
    def exact(error):
        return (
            maths.kalman_filter(X.mean(), X.var(ddof=1), np.exp(-0.2), 1, Y, error**2)
            .log_likelihood[2:]
            .sum()
        )

    config = decay(tmp_path)
    found = fit(config, "observations.a.error=0.1:10", burn_in=1)
    for trial in found["trials"]:
        assert trial["log_likelihood"] == pytest.approx(exact(*trial["values"].values()), rel=1e-10)
    top = minimize_scalar(lambda error: -exact(error), bounds=(0.1, 10))
    ends = [brentq(lambda error: exact(error) + top.fun + 1.92, top.x, far) for far in (0.1, 10)]
    (ours,) = found["estimates"].values()
    assert ours["estimate"] == pytest.approx(top.x, rel=0.005) and ours["interval"] == pytest.approx(
        ends, rel=0.02
    )
    assert json.loads((tmp_path / "results/fit/fit.json").read_text()) == found

    cycles = tmp_path / "results/fit" / found["folder"] / "cycles"
    before = snapshot(cycles)
    assert fit(config, "observations.a.error=0.1:10", burn_in=1) == found and snapshot(cycles) == before
    write_table(tmp_path / "y.csv", time=np.arange(1, 9), value=Y + 1)
    with pytest.raises(EnkfError, match=r"Delete .* to fit afresh"):
        fit(config, "observations.a.error=0.1:10")


@pytest.mark.slow
def test_the_trials_of_a_twin_all_see_the_observations_of_the_config_as_written(tmp_path, fit):
    found = fit(small_twin(tmp_path, jobs=BATCHED), "observations.a.error=0.05:2")
    columns = ["time", "x", "y", "value"]
    twin, best = (
        open_run(tmp_path / "results/fit" / name).observations[columns] for name in ("twin", found["folder"])
    )
    np.testing.assert_allclose(best, twin, rtol=1e-12)


@pytest.mark.slow
def test_the_trials_of_a_twin_keep_the_names_and_errors_of_a_real_files_rows(tmp_path, fit):
    source = {
        "files": "real.csv",
        "columns": {"time": "day"},
        "synthetic": {},
        "error": {"relative": 0.1, "min": 2},
    }
    config = configured(tmp_path, GAUGES, source, {"real": "day,NA,1e3\n1,0,0\n2,0,0\n"}, jobs=BATCHED)
    best = open_run(
        tmp_path / "results/fit" / fit(config, "ensemble.perturb.v.std=0.5:2")["folder"]
    ).observations
    assert best["station"].tolist() == ["NA", "1e3"] * 2 and best["error"].tolist() == pytest.approx(
        [2, 3] * 2
    )
    with pytest.raises(EnkfError, match="relative cannot be fitted"):
        fit(config, "observations.o.error.relative=0.05:0.2")


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        (["model.options.trend=2"], "KEY=LOW:HIGH"),
        (["model.options.trend=2:1"], "LOW below HIGH"),
        (["model.options.trend=0:1"] * 2, "given twice"),
        (["model.options.trnd=0:1"], "Did you mean 'trend'"),
        (["observations.a.error=0:1"], "greater than 0"),
        (["smoother.decay=0.1:1"], "cannot be fitted"),
    ],
)
def test_a_bad_range_is_refused_before_any_run(tmp_path, fit, ranges, message):
    with pytest.raises(EnkfError, match=message):
        fit(decay(tmp_path), *ranges)
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_a_key_that_changes_nothing_is_refused(tmp_path, fit):
    model = "def step(state, start, end, unused):\n    return state\n"
    (tmp_path / "model.py").write_text(model)
    config = decay(tmp_path)
    text = config.read_text().replace("builtin: scalar", "python: model.py:step").replace("damping", "unused")
    config.write_text(text.replace("end: 8", "end: 1"))
    with pytest.raises(EnkfError, match="does not change the likelihood"):
        fit(config, "model.options.unused=0:1")
