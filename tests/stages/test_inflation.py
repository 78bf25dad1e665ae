"""`inflation: auto` through the pipeline, and the benchmark's loop in memory against that."""

import shutil
import tarfile
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from support.helpers import (
    BATCHED,
    CHECKOUT,
    IDENTITY,
    run_in_process,
    small_twin,
    write_config,
    write_members,
    write_table,
)

from benchmarks import inflation as benchmark
from enkf_tasks import open_run
from enkf_tasks.maths.noise import stream
from enkf_tasks.maths.update import anomalies, rotation
from enkf_tasks.stages import Job
from enkf_tasks.stages.inflation import inflation
from enkf_tasks.stages.update import update
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.reading import read_arrays

N, CELLS, OBSERVED = 20, 40, [0, 1, 2]
LOCAL = {"radius": 8, "spacing": "grid"}
# The truth drifts at the observed cells, and the members do not know it.
DRIFT = 0.4
FAILING = """
import numpy as np
def step(state, start, end):
    return {"u": np.where(state["who"] < -50, np.nan, state["u"])}
"""


def drifting(folder, times, analysis, **more):
    """Independent cells that a model leaves alone, of which the first few are observed at these times."""
    random, x = np.random.default_rng(0), np.arange(float(CELLS))
    past = xr.Dataset(
        {"u": (("time", "x"), random.normal(size=(30, CELLS)))}, {"time": np.arange(30), "x": x}
    )
    past.to_netcdf(folder / "past.nc")
    time = np.repeat(times, len(OBSERVED))
    value = DRIFT * time * np.tile([1, -1, 1], len(times)) + random.normal(size=len(time))
    table = write_table(folder / "a.csv", time=time, x=np.tile(OBSERVED, len(times)), value=value)
    config = {
        "cycles": {"start": 0, "end": int(times[-1]), "every": 1},
        "state": ["u"],
        "ensemble": (
            more.get("ensemble")
            or write_members(folder, {"u": ("x", random.normal(size=(N, CELLS)))}, {"x": x})
        ),
        "observations": {"a": {"files": table, "variable": "u", "error": 1}},
        "analysis": {"outliers": "none"} | analysis,
        "jobs": BATCHED,
    }
    return write_config(folder, **{"model_code": IDENTITY} | config | more)


def spreads(states):
    return states["u"].std("member", ddof=1).values


def lag_behind(run):
    """The mean distance from the truth at the observed cells, in the last cycle."""
    last = run.analysis.isel(time=-1)
    truth = DRIFT * float(last["time"]) * np.array([1, -1, 1])
    return np.abs(last["u"].mean("member").values[OBSERVED] - truth).mean()


@pytest.mark.slow
@pytest.mark.parametrize("localisation", [None, LOCAL])
@pytest.mark.parametrize("scheme", ["sqrt", "stochastic"])
def test_unobserved_cells_and_empty_windows_gain_no_spread(tmp_path, scheme, localisation):
    times = np.array([k for k in range(1, 71) if k % 7 not in (3, 4)])
    run = run_in_process(drifting(tmp_path, times, {"scheme": scheme, "localisation": localisation}))
    analysis, factor = run.analysis["u"].values, run.diagnostics["inflation_max"].values
    # Unchecked, this would have widened the ensemble a thousandfold.
    assert factor.prod() > 1000 and lag_behind(run) < 2

    empty = np.setdiff1d(np.arange(70), times - 1)
    np.testing.assert_array_equal(analysis[empty], analysis[empty - 1])
    assert (factor[empty] == 1).all()
    growth = (analysis.std(axis=1, ddof=1) / spreads(run.initial))[:, len(OBSERVED) :]
    # Perturbed observations add a little at random, with or without inflation.
    assert growth.max() < (1.2 if scheme == "stochastic" else 1 + 1e-9) and growth[-1].mean() <= 1 + 1e-9
    if localisation:
        assert (analysis[..., 10:] == run.initial["u"].values[:, 10:]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "analysis",
    [
        {"scheme": "denkf"},
        {"scheme": "serial", "localisation": LOCAL, "rotation": True},
        {"scheme": "sqrt", "localisation": LOCAL | {"method": "covariance"}},
        {"scheme": "hybrid", "static": {"files": "past.nc", "weight": 0.1, "scale": 0.01}},
    ],
    ids=["denkf", "serial", "tapered", "hybrid"],
)
def test_each_scheme_follows_a_drift_that_it_loses_without_inflation(tmp_path, analysis):
    run = run_in_process(drifting(tmp_path, np.arange(1, 26), analysis))
    # With no inflation the analysis is the mean of all observations so far, and lags by DRIFT * 13 = 5.2.
    assert lag_behind(run) < 2
    assert (spreads(run.analysis)[-1] / spreads(run.initial))[len(OBSERVED) :].max() < 1.05


@pytest.mark.slow
def test_a_lost_member_changes_neither_the_factor_nor_the_spread_that_the_survivors_would_have(tmp_path):
    random, x = np.random.default_rng(0), np.arange(6.0)
    u, who = random.normal(size=(N, 6)), np.where(np.arange(N) == 4, -99.0, 0)[:, None] * np.ones(6)
    runs = []
    for name, kept in (("lost", slice(None)), ("survivors", np.arange(N) != 4)):
        ensemble = write_members(tmp_path / name, {"u": ("x", u[kept]), "who": ("x", who[kept])}, {"x": x})
        more = {"ensemble": ensemble, "state": ["u", "who"], "failures": 1, "model_code": FAILING}
        config = drifting(tmp_path / name, np.array([1, 2]), {}, **more)
        runs.append(run_in_process(config))
    lost, survivors = runs
    assert (lost.analysis["who"] == 0).all() and lost.analysis.sizes["member"] == N
    assert (survivors.diagnostics["inflation"] > 1).all()
    np.testing.assert_allclose(lost.diagnostics["inflation"], survivors.diagnostics["inflation"], rtol=0.01)
    np.testing.assert_allclose(spreads(lost.analysis), spreads(survivors.analysis), rtol=0.02)


@pytest.mark.slow
def test_a_rotation_changes_no_factor_even_where_the_observations_come_and_go(tmp_path):
    """A model that leaves the members alone cannot tell, but unrotated lagged increments would."""
    config = drifting(tmp_path, np.arange(1, 7), {"localisation": LOCAL | {"radius": 1.5, "taper": "step"}})
    write_table(tmp_path / "a.csv", time=np.arange(1, 7), x=[0, 20] * 3, value=np.arange(1.0, 7))
    plain = run_in_process(config).diagnostics["inflation_max"]
    rotated = run_in_process(config, "output=rotated", "analysis.rotation=true").diagnostics["inflation_max"]
    assert plain[-1] > 1.1
    np.testing.assert_allclose(rotated, plain, rtol=1e-6)


@pytest.mark.slow
def test_a_run_that_starts_from_the_initial_ensemble_of_another_starts_with_no_memory(tmp_path):
    first = run_in_process(small_twin(tmp_path))
    config = small_twin(tmp_path, ensemble={"from_run": {"path": "results", "time": 0}}, output="second")
    xr.testing.assert_identical(run_in_process(config).analysis, first.analysis)


def test_a_cycle_of_format_1_is_finished_from_whichever_stage_it_had_reached(tmp_path):
    with tarfile.open(CHECKOUT / "tests/store/first_format/folders.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    folder, old = RunFolder(tmp_path / "finished"), xr.load_dataset(tmp_path / "expected/analysis.nc")["u"][2]
    last = folder.cycle(3)
    assert "lam" in read_arrays(last.inflation) and "h2" not in read_arrays(
        last.statuses_and_places, "place/"
    )
    with Job(folder) as job:
        shutil.rmtree(last.analysis.path)
        update(job, 3)
        xr.testing.assert_allclose(open_run(folder.path).analysis["u"][2].compute(), old, rtol=1e-9)
        inflation(job, 3)
    factor = read_arrays(last.inflation)["factor"]
    assert 1 <= factor.min() < factor.max() <= 1.4

    learnt = read_arrays(last.inflation, "memory/")["doubt"]
    run_in_process(tmp_path / "config.yaml", "output=interrupted", "cycles.end=2020-01-06")
    variances = [
        read_arrays(RunFolder(tmp_path / "interrupted").cycle(k).inflation, "memory/")["doubt"]
        for k in (3, 5)
    ]
    # The method starts afresh with the first new cycle, and learns on from there.
    np.testing.assert_allclose(variances[0], learnt)
    assert variances[1].mean() < variances[0].mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "factor"),
    [
        (benchmark.Lorenz(benchmark.LORENZ96, "sqrt", 7, 1, radius=14.56), "auto"),
        (benchmark.Lorenz(benchmark.WRONG_FORCING, "stochastic", 12, 1), "auto"),
        (benchmark.Lorenz(benchmark.LORENZ63, "sqrt", 10, 1, rotation=True), "auto"),
        (benchmark.Lorenz(benchmark.HALF_OBSERVED, "stochastic", 8, 1, radius=10), 1.1),
    ],
    ids=str,
)
def test_the_loop_of_the_benchmark_makes_the_analyses_of_the_pipeline(tmp_path, case, factor):
    system, members, cycles = case.system, case.members, 10
    source = {"variable": "x", "error": system.error, "synthetic": {"stride": system.stride}}
    analysis = {"scheme": case.scheme, "inflation": factor, "outliers": "none", "rotation": case.rotation}
    analysis["localisation"] = case.radius and {"radius": case.radius, "spacing": "grid"}
    model = {"builtin": system.model.__name__.rpartition(".")[2]}
    config = write_config(
        tmp_path,
        seed=1,
        cycles={"start": 0, "end": cycles * system.every, "every": system.every},
        model=model | ({"options": {"forcing": system.forcing}} if system.forcing else {}),
        state=["x"],
        ensemble={"size": members, "perturb": {"x": {"std": 1}}},
        twin={"options": {"forcing": 8}} if system.forcing else True,
        observations={"all": source},
        analysis=analysis,
        jobs=BATCHED,
    )
    run = run_in_process(config)

    def draws():
        for k, y in enumerate(run.observations["value"].to_numpy().reshape(cycles, -1), start=1):
            E = [stream(1, "observation errors", k, m + 1).standard_normal(len(y)) for m in range(members)]
            E = anomalies(np.transpose(E))[None] / np.sqrt(members - 1)
            turn = rotation(stream(1, "rotation", k), members)[None]
            yield y[None], E if case.scheme == "stochastic" else None, turn if case.rotation else None

    found = case.analyses(run.initial["x"].values.T[None], draws(), None if factor == "auto" else [factor])
    assert run.diagnostics["inflation_max"].max() > 1.03
    # The pipeline stores the lagged increments in single precision.
    np.testing.assert_allclose([A[0, 0].T for A in found], run.analysis["x"], rtol=0, atol=1e-5)
    truth = run.truth["x"].values[..., None]
    np.testing.assert_allclose(system.advance(truth[:-1], of_truth=True), truth[1:], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        benchmark.Lorenz(benchmark.LORENZ96, "stochastic", 40, 1.04),
        benchmark.Lorenz(benchmark.LORENZ96, "sqrt", 20, 1.02),
        benchmark.Lorenz(benchmark.WRONG_FORCING, "sqrt", 24, 1.15),
    ],
    ids=str,
)
def test_auto_is_near_a_tuned_factor_where_no_inflation_loses_the_truth(case):
    case, seeds = replace(case, burn_in=200, cycles=500), (11, 12)
    (auto,), (none, tuned) = case.errors(None, seeds), case.errors([1, case.near], seeds)
    assert not benchmark.diverged(auto, case.system.error) and benchmark.diverged(none, case.system.error)
    assert auto.mean() < (1 + case.system.margin) * tuned.mean()
