import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import theory
from support.helpers import run_in_process, small_twin, write_config, write_members, write_table

from enkf_tasks.errors import EnkfError
from enkf_tasks.models import lorenz96

AT, ERRORS = np.array([1, 4, 6, 10]), np.array([0.5, 0.5, 0.8, 0.8])
H = np.eye(12)[AT]
MODEL = """
import numpy as np
def step(state, start, end, shift=1):
    return {"u": 0.9 * np.roll(state["u"], shift, axis=-1)}
"""


def experiment(folder, cycles=2, source=None, **changes):
    """Two sources of two stations each. Those of `b` have no names. Returns the config and the values."""
    random = np.random.default_rng(0)
    start, y = random.normal(size=(8, 12)), random.normal(size=(cycles, 4))
    time, sources = np.repeat(np.arange(1, cycles + 1), 2), {}
    for name, own, names in (("a", slice(2), {"station": ["p", "q"] * cycles}), ("b", slice(2, 4), {})):
        rows = {"time": time, "x": np.tile(AT[own], cycles), "value": y[:, own].ravel(), **names}
        sources[name] = {"files": write_table(folder / f"{name}.csv", **rows), "variable": "u"}
        sources[name] |= {"error": float(ERRORS[own][0]), **(source or {})}
    config = {
        "cycles": {"start": 0, "end": cycles, "every": 1},
        "state": ["u"],
        "ensemble": write_members(folder, {"u": (("x",), start)}, {"x": np.arange(12.0)}),
        "observations": sources,
        "analysis": {"inflation": "none", "outliers": "none"},
        "impact": True,
    }
    return write_config(folder, MODEL, **config | changes), y


def exact(run, y, gain, shift=1, judges=slice(None)):
    """Carry each observation's part of the increment through the model, and weigh it by both errors."""
    A, M = run.forecast["u"][0].values.T, 0.9 * np.roll(np.eye(12), shift, axis=0)
    parts = (H @ M @ gain(np.cov(A)) * (y[0] - H @ A.mean(axis=1)) / ERRORS[:, None])[judges]
    without = ((H @ M @ A.mean(axis=1) - y[1]) / ERRORS)[judges]
    with_them = ((H @ run.forecast["u"][1].values.mean(axis=0) - y[1]) / ERRORS)[judges]
    np.testing.assert_allclose(run.impact["impact"].sum(), np.mean(with_them**2 - without**2), atol=1e-12)
    return parts.T @ (with_them + without) / len(without)


def kalman_gain(P, R):
    return P @ H.T @ np.linalg.inv(H @ P @ H.T + R)


@pytest.mark.parametrize(
    ("analysis", "factor"),
    [
        ({"inflation": "none"}, 1),
        ({"inflation": 1.3, "rotation": True}, 1),
        ({"inflation": {"factor": 1.3, "apply_to": "forecast"}, "scheme": "serial"}, 1.3),
    ],
)
def test_on_a_linear_model_each_stations_impact_is_exact(tmp_path, analysis, factor):
    config, y = experiment(tmp_path, analysis=analysis | {"outliers": "none"})
    run = run_in_process(config)
    expected = exact(run, y, lambda P: kalman_gain(factor**2 * P, np.diag(ERRORS**2)))
    np.testing.assert_allclose(run.impact["impact"], expected, atol=1e-12)
    assert run.impact["station"].fillna("").tolist() == ["p", "q", "", ""]
    assert run.impact["x"].tolist() == AT.tolist() and run.impact["helped"].tolist() == list(expected < 0)


def test_it_is_exact_with_correlated_errors_and_against_one_source(tmp_path):
    config, y = experiment(tmp_path, source={"correlation": 5}, impact={"against": "b"})
    run = run_in_process(config)
    R = np.outer(ERRORS, ERRORS) * np.exp(-np.abs(AT[:, None] - AT) / 5) * np.kron(np.eye(2), np.ones((2, 2)))
    expected = exact(run, y, lambda P: kalman_gain(P, R), judges=slice(2, 4))
    np.testing.assert_allclose(run.impact["impact"], expected, atol=1e-12)


def test_vertical_localisation_keeps_the_impact_on_its_level(tmp_path):
    """Two levels that no observation links give the impacts of two separate experiments."""
    config, _ = experiment(tmp_path, analysis={"inflation": "none", "localisation": {"radius": 7}})
    alone = run_in_process(config, "observations.b.use=verify", "impact={against: a}", "output=alone")
    start = np.repeat(alone.initial["u"].values[:, None], 2, axis=1)
    depth = ("depth", [0.0, 50.0], {"units": "m", "positive": "down"})
    write_members(tmp_path, {"u": (("depth", "x"), start)}, {"depth": depth, "x": np.arange(12.0)})
    levels = "observations.a.at={depth: 0}", "observations.b.at={depth: 50}"
    both = run_in_process(config, *levels, "impact={against: a}", "analysis.localisation.vertical_radius=10")
    np.testing.assert_allclose(both.impact["impact"], [*alone.impact["impact"], 0, 0], atol=1e-12)


def test_a_local_analysis_tapers_each_observations_reach(tmp_path):
    local = {"inflation": "none", "outliers": "none", "localisation": {"radius": 7}}
    config, y = experiment(tmp_path, analysis=local)
    run = run_in_process(config)
    before, Ya, Xf = (H @ each.values.T for each in (run.forecast.u[0], run.analysis.u[0], run.forecast.u[1]))
    gain = theory.gaspari_cohn(np.abs(AT[:, None] - AT), 7) * theory.covariance(Xf, Ya) / ERRORS**2
    parts = gain * (y[0] - before.mean(axis=1)) / ERRORS[:, None]
    without = H @ (0.9 * np.roll(run.forecast.u[0].values.mean(axis=0), 1))
    errors = (Xf.mean(axis=1) + without - 2 * y[1]) / ERRORS
    np.testing.assert_allclose(run.impact["impact"], parts.T @ errors / 4, atol=1e-12)


def test_a_lost_member_is_left_out_of_both_forecasts(tmp_path):
    """Its replacement keeps the survivors' mean and covariance, so the impacts stay exact."""
    config, y = experiment(tmp_path, failures=1, jobs={"members": 3})
    crash = "    assert start or not (state['u'][:, 0] == FIRST).any()\n    return"
    first = float(np.random.default_rng(0).normal(size=(8, 12))[1, 0])
    (tmp_path / "model.py").write_text(f"FIRST = {first!r}" + MODEL.replace("    return", crash))
    run = run_in_process(config)
    A, M = np.delete(run.forecast["u"][0].values, 1, axis=0).T, 0.9 * np.roll(np.eye(12), 1, axis=0)
    means = run.forecast["u"][1].values.mean(axis=0), M @ A.mean(axis=1)
    with_it, without = (np.mean(((H @ mean - y[1]) / ERRORS) ** 2) for mean in means)
    assert run.diagnostics["failed_members"].values.tolist() == [1, 0]
    assert run.impact["impact"].sum() == pytest.approx(with_it - without, abs=1e-12)


@pytest.mark.slow
def test_on_lorenz96_the_sources_rank_as_they_do_when_each_is_left_out(tmp_path):
    """One source is good, one is poor, and one is far worse than it is said to be."""
    size, stated, true = 12, {"good": 0.2, "poor": 1.0, "bad": 0.3}, {"good": 0.0, "poor": 0.0, "bad": 1.5}
    random = np.random.default_rng(0)
    start = lorenz96.step({"x": 8 + random.normal(size=(1, size))}, 0, 5, size=size)["x"]
    first = lorenz96.step({"x": start}, 0, 0.1, size=size)["x"]
    second = lorenz96.step({"x": first}, 0, 0.1, size=size)["x"]
    rows = {"time": 0.2, "i": np.arange(size), "value": second[0]}
    sources = {"judge": {"files": write_table(tmp_path / "j.csv", **rows), "error": 1, "use": "verify"}}
    for number, name in enumerate(stated):
        at = np.arange(number, size, 3)
        rows = {"time": 0.1, "i": at, "value": first[0, at] + true[name]}
        sources[name] = {"files": write_table(tmp_path / f"{name}.csv", **rows), "error": stated[name]}
    members = start + 0.5 * random.normal(size=size) + 0.5 * random.normal(size=(100, size))
    config = write_config(
        tmp_path,
        cycles={"start": 0, "end": 0.2, "every": 0.1},
        model={"builtin": "lorenz96", "options": {"size": size}},
        state=["x"],
        ensemble={"members": "ens.nc"},
        observations={name: each | {"variable": "x"} for name, each in sources.items()},
        analysis={"inflation": "none", "outliers": "none"},
        impact=True,
    )
    xr.Dataset({"x": (("member", "i"), members)}, {"i": np.arange(size)}).to_netcdf(tmp_path / "ens.nc")

    def error(run):
        return np.mean((run.forecast["x"][1].values.mean(axis=0) - second[0]) ** 2)

    def without(*names):
        withheld = (f"observations.{name}.use=verify" for name in names)
        return error(run_in_process(config, f"output={'_'.join(names)}", "impact=false", *withheld))

    run = run_in_process(config)
    estimated = run.impact.groupby("source")["impact"].sum()
    denied = pd.Series({name: error(run) - without(name) for name in estimated.index})
    assert estimated.sum() == pytest.approx(error(run) - without(*stated), rel=0.25)
    assert estimated.sort_values().index.tolist() == denied.sort_values().index.tolist()
    assert (np.sign(estimated) == np.sign(denied)).all() and estimated["bad"] > 0 > estimated["good"]


def test_keep_and_resuming_change_nothing_and_asking_later_is_named(tmp_path):
    config, _ = experiment(tmp_path, cycles=4, analysis={"localisation": {"radius": 7}})
    whole = run_in_process(config)
    run_in_process(config, "output=kept", "keep=last", "cycles.end=2")
    kept = run_in_process(config, "output=kept", "keep=last")
    assert {1, 2} <= set(kept.dropped) and whole.impact["count"].tolist() == [3] * 4
    pd.testing.assert_frame_equal(kept.impact, whole.impact, check_exact=True)
    plain = run_in_process(config, "output=later", "impact=false", "cycles.end=2")
    assert plain.impact is None and plain.analysis.equals(whole.analysis.isel(time=slice(2)))
    with pytest.raises(EnkfError, match="impact was not set"):
        run_in_process(config, "output=later")


@pytest.mark.slow
def test_the_summary_and_the_page_have_the_table_and_the_map(tmp_path):
    config = small_twin(tmp_path, impact=True, smoother=None, free_run=None)
    run = run_in_process(config, "analysis.outliers=none", report=True)
    summary = json.loads((run.path / "summary.json").read_text())["impact"]
    assert summary["cycles"] == 2 and len(summary["stations"]) == len(run.impact) == 12
    assert summary["sources"]["a"]["impact"] == pytest.approx(run.impact["impact"].sum())
    judges = run.observations.query("cycle > 1 and status == 'assimilated'")
    assert summary["error"] == pytest.approx((((judges.value - judges.forecast) / judges.error) ** 2).mean())
    assert "<figcaption>The impact of a</figcaption>" in (run.path / "report.html").read_text()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"impact": {"against": "c"}}, "'c' is not in `observations`"),
        ({"analysis": {"scheme": "denkf"}}, "Choose `sqrt` or `stochastic` or `serial`"),
        ({"analysis": {"scheme": "stochastic", "subensembles": 2}}, "with analysis.subensembles"),
        ({"source": {"updates": ["u"]}}, "with observations.a.updates"),
        ({"smoother": {"method": "es"}}, "an ensemble smoother has none"),
    ],
)
def test_what_hides_the_gain_is_refused(tmp_path, changes, message):
    with pytest.raises(EnkfError, match=message):
        run_in_process(experiment(tmp_path, **changes)[0])
