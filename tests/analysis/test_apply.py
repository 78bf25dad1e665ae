"""Local analysis, inflation and the smoother against a loop over columns, with chunks made tiny."""

import numpy as np
import pytest
import xarray as xr
from support import theory
from support.helpers import (
    IDENTITY,
    analyse,
    assert_same_bits,
    run_in_process,
    small_twin,
    write_config,
    write_members,
    write_table,
)
from support.sizes import shrink

N, CYCLES = 6, 3
LAT, LON = np.arange(-60.0, 61, 20), np.arange(0.0, 360, 30)


@pytest.fixture(autouse=True)
def tiny_chunks(monkeypatch):
    shrink(monkeypatch.setattr, 400)


def local_weights(HA, y, lon, lat, stride):
    """X5 (lat, lon, N, N) at every stride-th column, and linear between those, across the seam too."""
    X5 = np.empty((7, 12, N, N))
    for j, i in np.ndindex(7, 12):
        X5[j, i] = theory.sqrt_weights(
            HA, y, 0.5, theory.gaspari_cohn(theory.chord(LON[i], LAT[j], lon, lat), 7000)
        )
    if stride:
        for j in range(7):
            X5[j] = (1 - j % 3 / 3) * X5[j - j % 3] + j % 3 / 3 * X5[min(j - j % 3 + 3, 6)]
        X5[:, 1::2] = (X5[:, ::2] + np.roll(X5[:, ::2], -1, axis=1)) / 2
    return X5


def times(A, X5):
    return np.einsum("zjin,jinm->zjim", A, X5)


@pytest.mark.parametrize(
    ("spacing", "lag"), [("grid", 1), ("grid", "all"), ("6672 km", 2), ("6672 km", "all")]
)
def test_filter_and_smoother_on_a_sphere_with_masked_cells_and_levels(tmp_path, spacing, lag):
    random = np.random.default_rng(0)
    A = random.normal(size=(2, 7, 12, N))
    A[:, 2:4, 5] = A[1, 5] = np.nan
    bias = random.normal(size=N)
    rows, columns, y = np.array([0, 3, 4, 5]), np.array([0, 11, 2, 7]), random.normal(size=(CYCLES, 4))
    table = write_table(
        tmp_path / "a.csv",
        time=np.repeat([1, 2, 3], 4),
        lon=np.tile(LON[columns], 3),
        lat=np.tile(LAT[rows], 3),
        depth=0,
        value=y.ravel(),
    )
    variables = {"t": (("lon", "depth", "lat"), A.transpose(3, 2, 0, 1)), "bias": ((), bias)}
    config = write_config(
        tmp_path,
        "def step(state, start, end):\n    return {'t': 0.9 * state['t'] + 0.2 * state['bias'][:, None, None,"
        " None]}\n",
        cycles={"start": 0, "end": CYCLES, "every": 1},
        state=["t", "bias"],
        ensemble=write_members(tmp_path, variables, {"depth": [0, 50], "lat": LAT, "lon": LON}),
        observations={"a": {"files": table, "variable": "t", "error": 0.5}},
        analysis={
            "localisation": {"radius": "7000 km", "spacing": spacing},
            "inflation": {"factor": 1.1, "everywhere": True},
            "outliers": "none",
        },
        smoother={"lag": lag},
        jobs={"members": 4},
    )
    run = run_in_process(config, threads=2)

    analyses, weights = [A], []
    for k in range(CYCLES):
        A = 0.9 * A + 0.2 * bias
        HA = A[0, rows, columns]
        weights.append(local_weights(HA, y[k], LON[columns], LAT[rows], spacing != "grid"))
        A = theory.inflated(times(A, weights[k]), 1.1)
        # A variable with no position gets the global weights.
        bias = theory.inflated(bias @ theory.sqrt_weights(HA, y[k], 0.5), 1.1)
        analyses.append(A)
    smoothed = []
    for k, A in enumerate(analyses):
        for X5 in weights[k : CYCLES if lag == "all" else k + lag]:
            A = times(A, X5)
        smoothed.append(A)

    def ordered(data):
        return data["t"].transpose(..., "depth", "lat", "lon", "member")

    np.testing.assert_allclose(ordered(run.analysis), analyses[1:], rtol=0, atol=1e-12)
    np.testing.assert_allclose(run.analysis["bias"][-1], bias, rtol=0, atol=1e-12)
    np.testing.assert_allclose(ordered(run.reanalysis), smoothed[1:], rtol=0, atol=1e-12)
    np.testing.assert_allclose(ordered(run.smoothed_initial), smoothed[0], rtol=0, atol=1e-12)
    for stage, states in (("analysis", analyses), ("reanalysis", smoothed)):
        at_stations = np.array(states[1:])[:, 0, rows, columns]
        np.testing.assert_allclose(run.observations[stage], at_stations.mean(axis=-1).ravel(), atol=1e-12)
        np.testing.assert_allclose(
            run.observations[f"{stage}_spread"], at_stations.std(axis=-1, ddof=1).ravel(), atol=1e-12
        )


def ring(folder, members=N, **analysis):
    """30 cells on a line, observed once, at cell 0."""
    A = np.random.default_rng(1).normal(size=(members, 30))
    config = {
        "state": ["u"],
        "ensemble": write_members(folder, {"u": (("x",), A)}),
        "observations": {
            "a": {"files": write_table(folder / "a.csv", x=[0], value=1.5), "variable": "u", "error": 0.5}
        },
        "analysis": {"localisation": {"radius": 4}} | analysis,
    }
    return A, write_config(folder, **config)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["sqrt", "stochastic"])
@pytest.mark.parametrize(
    "inflation",
    ["auto", "random_ensemble", 1.2, {"factor": 1.2, "apply_to": "forecast"}, {"relaxation": 0.5}],
)
@pytest.mark.parametrize(("periodic", "reached"), [([], [0, 1, 2, 3]), (["x"], [0, 1, 2, 3, 27, 28, 29])])
def test_places_out_of_reach_keep_every_bit(tmp_path, scheme, inflation, periodic, reached):
    A, config = ring(tmp_path, scheme=scheme, inflation=inflation)
    analysis = analyse(config, f"grid.periodic={periodic}").analysis["u"][0].values
    assert np.flatnonzero((analysis != A).any(axis=0)).tolist() == reached


def test_the_random_ensemble_gives_a_map_of_factors_that_follows_the_strength_of_the_update(tmp_path):
    A, config = ring(tmp_path, inflation="none")
    plain = analyse(config).analysis["u"][0].values
    factor = analyse(config, "analysis.inflation=random_ensemble").analysis["u"][0].values.std(
        axis=0
    ) / plain.std(axis=0)
    # One observation shrinks one of the N - 1 directions, by 1 / (1 + S'S) in variance.
    shrunk = 1 / (1 + theory.gaspari_cohn(np.arange(4), 4) * A[:, 0].var(ddof=1) / 0.25)
    np.testing.assert_allclose(factor[:4], np.sqrt((N - 1) / (N - 2 + shrunk)), atol=0.04)
    assert (np.diff(factor[:5]) < 0).all()


def test_neighbouring_places_share_their_perturbed_observations(tmp_path):
    _, config = ring(
        tmp_path, scheme="stochastic", inflation="none", localisation={"radius": 99, "taper": "step"}
    )
    local = analyse(config).analysis["u"].values
    np.testing.assert_allclose(local, analyse(config, "analysis.localisation=null").analysis["u"], atol=1e-13)


@pytest.mark.slow
def test_threads_change_no_bit(tmp_path):
    config = small_twin(tmp_path)
    assert_same_bits(
        run_in_process(config, threads=1), run_in_process(config, "output=b", "jobs.members=all", threads=3)
    )


@pytest.mark.slow
def test_no_stage_reads_more_than_a_chunk_or_a_member_at_once(tmp_path, monkeypatch):
    from enkf_tasks.ensemble.members import Ensemble

    # The update reads three times as much at once as the other stages.
    shrink(monkeypatch.setattr, 100)
    sizes, read = [], Ensemble.read
    monkeypatch.setattr(
        Ensemble, "read", lambda *a, **k: sizes.append((values := read(*a, **k)).size) or values
    )
    xr.Dataset({"u": (("y", "x"), np.zeros((20, 20)))}).to_netcdf(tmp_path / "wide.nc")
    config = small_twin(tmp_path, jobs={"members": "all"}, smoother={"lag": "all"})
    run_in_process(config, "ensemble.first_guess=wide.nc", "cycles.end=2", report=True)
    assert max(sizes) <= 400


def test_noise_is_updated_with_the_state_and_not_inflated(tmp_path):
    config = write_config(
        tmp_path,
        IDENTITY,
        cycles={"start": 0, "end": 2, "every": 1},
        state=["v"],
        ensemble=write_members(tmp_path, {"v": ((), np.arange(6.0))}),
        noise={"v": {"std": 0.5, "time": 1e30}},
        observations={
            "a": {"files": write_table(tmp_path / "a.csv", time=[1], value=2), "variable": "v", "error": 0.5}
        },
        analysis={"inflation": 1.3},
    )
    run = run_in_process(config)
    forecast, analysis = run.forecast.compute(), run.analysis.compute()
    X5 = theory.sqrt_weights(forecast["v"].values[:1], np.array([2.0]), 0.5)
    np.testing.assert_allclose(analysis["v_noise"][0], forecast["v_noise"].values[0] @ X5, atol=1e-13)
    # With an endless memory, the next cycle adds the updated noise itself.
    np.testing.assert_allclose(forecast["v"][1], analysis["v"][0] + 0.5 * analysis["v_noise"][0], atol=1e-13)
