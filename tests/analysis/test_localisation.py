"""The paths of a large analysis, reached by making chunks small: against the plain paths, and float64."""

import numpy as np
import pytest
import xarray as xr
from support import theory
from support.helpers import IDENTITY, analyse, run_in_process, write_config, write_members, write_table
from support.sizes import shrink

from enkf_tasks.analysis import apply, solver
from enkf_tasks.analysis.localisation import LocalObservations
from enkf_tasks.cli.analyse import analyse_files
from enkf_tasks.config.load import load_config
from enkf_tasks.errors import EnkfError
from enkf_tasks.maths import gram, inflation
from enkf_tasks.parallel import graph
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.reading import read_arrays

N, M = 10, 150
AXES = {"depth": np.array([0.0, 40]), "lat": np.arange(-45.0, 46, 15), "lon": np.arange(0.0, 360, 24)}
RADIUS = 5000


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    shrink(monkeypatch.setattr, 6000)


@pytest.fixture
def solved(monkeypatch):
    """The precision of each tile that is solved."""
    found, system = [], gram.Grams.system
    monkeypatch.setattr(gram.Grams, "system", lambda sums: found.append(sums.SS.dtype.name) or system(sums))
    return found


def ocean(folder, dtype="f8", mean=0.0, scale=1.0, error=1.0, smooth=0.0, **changes):
    """The config, the members (depth, lat, lon, N), and the observations' cells and values."""
    random = np.random.default_rng(0)
    A = (1 - smooth) * random.normal(size=(2, 7, 15, N + 1)) + smooth * random.normal(size=N + 1)
    A = (mean + scale * A).astype(dtype)
    A[1, 2, 3] = A[:, 6, 14] = np.nan
    j, i = random.integers(0, 6, M), random.integers(0, 9, M)
    y = A[0, j, i, N] + scale * error * random.normal(size=M)
    at = {"lon": AXES["lon"][i], "lat": AXES["lat"][j], "depth": 0}
    table = write_table(folder / "a.csv", **at, value=y, time=np.linspace(0.1, 2, M))
    config = {
        "state": ["t"],
        "ensemble": write_members(folder, {"t": (tuple(AXES), np.moveaxis(A[..., :N], -1, 0))}, AXES),
        "observations": {"a": {"files": table, "variable": "t", "error": scale * error}},
        "analysis": {"localisation": {"radius": f"{RADIUS} km"}, "outliers": "none"},
    }
    code = IDENTITY if "cycles" in changes else None
    return write_config(folder, code, **config | changes), A[..., :N].astype(float), (j, i, y)


def members(data):
    return data["t"].transpose(..., "member").values


def plainly(monkeypatch):
    monkeypatch.setattr(LocalObservations, "compact_batches", lambda *_: None)
    monkeypatch.setattr(solver, "packs", lambda *_: False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        ["analysis.scheme=denkf", "analysis.localisation.taper=step"],
        ["analysis.scheme=stochastic", "analysis.localisation.spacing=3400 km"],
        ["analysis.rotation=true", "analysis.localisation.vertical_radius=60"],
        ["analysis.scheme=hybrid", "analysis.static=past.nc", "observations.a.radius=4000 km"],
    ],
    ids=lambda settings: settings[0],
)
def test_tiles_and_packing_change_no_analysis(tmp_path, monkeypatch, solved, settings):
    config, A, _ = ocean(tmp_path)
    past = np.random.default_rng(1).normal(size=(5, 2, 7, 15)) + 0 * A[..., 0]
    xr.Dataset({"t": (("time", *AXES), past)}, AXES).to_netcdf(tmp_path / "past.nc")
    fast = analyse(config, *settings)
    assert solved
    plainly(monkeypatch)
    plain = analyse(config, *settings, "output=plain")
    np.testing.assert_allclose(members(fast.analysis), members(plain.analysis), rtol=0, atol=1e-12)
    np.testing.assert_allclose(fast.observations["analysis"], plain.observations["analysis"], atol=1e-12)
    ours, theirs = (
        read_arrays(RunFolder(run.path).cycle(1).statuses_and_places, "place/") for run in (fast, plain)
    )
    for name in ("reached", *inflation.SUMS):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-12, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(("lag", "spacing"), [(2, "3400 km"), ("all", "grid")])
def test_the_smoother_reads_packed_weights_as_it_does_whole_ones(tmp_path, monkeypatch, lag, spacing):
    config, _, _ = ocean(tmp_path, cycles={"start": 0, "end": 2, "every": 1}, smoother={"lag": lag})
    settings = f"analysis.localisation.spacing={spacing}", "jobs.members=all"
    fast = run_in_process(config, *settings)
    plainly(monkeypatch)
    plain = run_in_process(config, *settings, "output=plain")
    shapes = [np.load(RunFolder(run.path).cycle(1).x5).shape[1:] for run in (fast, plain)]
    assert shapes == [(N * (N + 3) // 2,), (N, N)]
    for stage in ("smoothed_initial", "reanalysis"):
        np.testing.assert_allclose(members(getattr(fast, stage)), members(getattr(plain, stage)), atol=1e-12)


def reference(A, observed, error, local):
    """In float64, by the singular values of S, which lose nothing to its condition."""
    j, i, y = observed
    HA, result = A[0, j, i], np.empty_like(A)
    for row, column in np.ndindex(A.shape[1:3]):
        apart = theory.chord(AXES["lon"][column], AXES["lat"][row], AXES["lon"][i], AXES["lat"][j])
        root = (
            np.sqrt(theory.gaspari_cohn(apart, RADIUS).clip(0) if local else np.ones(M))
            / error
            / np.sqrt(N - 1)
        )
        U, s, Vt = np.linalg.svd(root[:, None] * (HA - HA.mean(axis=1, keepdims=True)), full_matrices=False)
        w = Vt.T @ (s / (1 + s**2) * (U.T @ (root * (y - HA.mean(axis=1)))))
        mean = A[:, row, column].mean(axis=-1, keepdims=True)
        result[:, row, column] = mean + (A[:, row, column] - mean) @ (Vt.T / np.hypot(1, s) @ Vt + w[:, None])
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "precision"),
    [
        ({}, "float32"),
        ({"smooth": 0.7, "error": 0.4}, "float32"),
        ({"mean": 1e5}, "float32"),
        ({"scale": 1e-25}, "float32"),
        ({"smooth": 0.99, "error": 0.02}, "float64"),
        ({"error": 1e-5}, None),
    ],
    ids=str,
)
def test_float32_agrees_with_float64_however_badly_conditioned(tmp_path, solved, case, precision):
    config, A, observed = ocean(tmp_path, "f4", **case)
    scale, eps = case.get("scale", 1), np.finfo("f4").eps
    for local in (True, False):
        run = analyse(config, "analysis.inflation=none", *([] if local else ["analysis.localisation=null"]))
        expected = reference(A, observed, scale * case.get("error", 1), local)
        # One rounding of the value, and that of the weights times the anomalies, which docs state.
        np.testing.assert_allclose(members(run.analysis)[0], expected, rtol=eps, atol=1e-5 * scale)
    assert precision in solved if precision else len(solved) < 3


@pytest.mark.slow
@pytest.mark.parametrize("local", [True, False])
def test_memory_sets_the_chunks_and_neither_it_nor_the_cores_change_a_bit(tmp_path, monkeypatch, local):
    shrink(monkeypatch.setattr, 1000)
    monkeypatch.setattr(apply, "chunk_values", lambda megabytes: 10 * megabytes)
    config, _, _ = ocean(tmp_path, "f4")
    parts, on_threads, results = [], graph._on_threads, []
    monkeypatch.setattr(graph, "_on_threads", lambda *given: parts.append(given[::2]) or on_threads(*given))
    for memory, cores, threads in ((50, 3, 1), (1000, 3, 3)):
        settings = [f"memory={memory} MB", *([] if local else ["analysis.localisation=null"])]
        analyse_files(load_config(config, settings), cores)
        results.append([path.read_bytes() for path in sorted((tmp_path / "results/analysis").iterdir())])
        assert max(count for _, count in parts) == threads
        results.append(sum(len(items) for items, _ in parts))
        parts.clear()
    assert results[0] == results[2] and results[1] > results[3]


def test_a_budget_that_is_too_small_or_has_no_unit_is_refused(tmp_path):
    config, _, _ = ocean(tmp_path)
    for given, words in (("10 MB", "one thread needs 50 MB"), ("500", "not a size such as '500 MB'")):
        with pytest.raises(EnkfError, match=f"memory.*{words}"):
            load_config(config, [f"memory={given}"])
