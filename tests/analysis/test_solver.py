"""Every scheme through the stages and their files, against textbook formulas on a ring of cells."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import xarray as xr
from support import theory
from support.helpers import BATCHED, analyse, run_in_process, write_config, write_members, write_table
from support.sizes import USUAL_CHUNK, shrink

from enkf_tasks import EnkfError
from enkf_tasks.maths.noise import stream

N, CYCLES, RADIUS, ERROR = 6, 3, 5, 0.5
X = np.arange(12)
AT = {"a": np.array([7, 0, 3, 11]), "b": np.array([4, 1])}
CELLS = np.concatenate(list(AT.values()))
RANDOM = np.random.default_rng(0)
START, PAST, Y = RANDOM.normal(size=(12, N)), 3 + RANDOM.normal(size=(12, 9)), RANDOM.normal(size=(CYCLES, 6))
MODEL = (
    "import numpy as np\ndef step(state, start, end):\n    return {'u': 0.9 * np.roll(state['u'], 1,"
    " axis=1)}\n"
)
LOCAL = {"radius": RADIUS}
TAPERED = LOCAL | {"method": "covariance"}


@pytest.fixture(autouse=True)
def tiny_chunks(monkeypatch):
    shrink(monkeypatch.setattr, 100)


def apart(one, other):
    distance = np.abs(one[:, None] - other)
    return np.minimum(distance, 12 - distance)


def taper(cells, radius=RADIUS):
    return np.maximum(theory.gaspari_cohn(apart(cells, CELLS), radius), 0)


def experiment(folder, analysis=(), a=(), b=(), start=START, **more):
    xr.Dataset({"u": (("time", "x"), PAST.T)}, {"time": np.arange(9), "x": X}).to_netcdf(folder / "past.nc")
    sources = {}
    for (name, at), values, keys in zip(AT.items(), np.split(Y, [4], axis=1), (a, b), strict=True):
        time = np.repeat(np.arange(1, CYCLES + 1), len(at))
        table = write_table(folder / f"{name}.csv", time=time, x=np.tile(at, CYCLES), value=values.ravel())
        sources[name] = {"files": table, "variable": "u", "error": ERROR} | dict(keys)
    config = {
        "cycles": {"start": 0, "end": CYCLES, "every": 1},
        "state": ["u"],
        "grid": {"periodic": ["x"]},
        "ensemble": write_members(folder, {"u": (("x",), start.T)}, {"x": X}),
        "observations": sources,
        "analysis": {"inflation": "none", "outliers": "none"} | dict(analysis),
        "jobs": BATCHED,
    }
    return write_config(folder, MODEL, **config | more)


def members(states):
    return states["u"].values.swapaxes(-1, -2)


def noise(cycle):
    draws = np.stack(
        [stream(0, "observation errors", cycle, m).standard_normal(6) for m in range(1, N + 1)], 1
    )
    return draws - draws.mean(axis=1, keepdims=True)


def reference(scheme, localisation, A, HA, y, cycle, R=None, radius=RADIUS):
    """The analysis of any rows A that lie on the ring."""
    R = ERROR**2 * np.eye(6) if R is None else R
    root = scipy.linalg.sqrtm(R).real
    PH, HPH, errors = theory.covariance(A, HA), np.cov(HA), root @ noise(cycle)
    outer, inner = (
        (taper(X, radius), taper(CELLS, radius).T) if localisation else (np.ones((12, 6)), np.ones((6, 6)))
    )
    if scheme == "serial":
        return theory.eakf(A, HA, y, np.sqrt(R.diagonal()), outer, inner)
    if localisation != LOCAL:
        return theory.with_gain(A, HA, y, outer * PH, inner * HPH, R, scheme, errors)
    analysis = A.copy()
    for i, near in enumerate(outer > 0):
        root = scipy.linalg.sqrtm(R[np.ix_(near, near)]).real
        local = root @ np.diag(1 / outer[i, near]) @ root
        analysis[i] = theory.with_gain(
            A[[i]],
            HA[near],
            y[near],
            PH[[i]][:, near],
            HPH[np.ix_(near, near)],
            local,
            scheme,
            root @ noise(cycle)[near],
        )
    return analysis


def assert_follows(run, analysis_of, factor=1.0, tolerance=1e-10):
    """Each analysis, and any reanalysis, is what the reference makes of the run's forecast."""
    forecast, analysis = members(run.forecast), members(run.analysis)
    for k in range(CYCLES):
        expected = theory.inflated(analysis_of(forecast[k], forecast[k][CELLS], Y[k], k + 1), factor)
        np.testing.assert_allclose(analysis[k], expected, rtol=0, atol=tolerance)
    if run.reanalysis is not None:
        smoothed = analysis[0]
        for k in (1, 2):
            smoothed = analysis_of(smoothed, forecast[k][CELLS], Y[k], k + 1)
        np.testing.assert_allclose(members(run.reanalysis)[0], smoothed, rtol=0, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "localisation"),
    [(scheme, each) for scheme in ("sqrt", "stochastic", "denkf") for each in (None, LOCAL, TAPERED)]
    + [("serial", None), ("serial", LOCAL)],
)
def test_each_scheme_with_inflation_and_the_smoother(tmp_path, scheme, localisation):
    analysis = {"scheme": scheme, "localisation": localisation, "inflation": 1.1}
    run = run_in_process(experiment(tmp_path, analysis, smoother={"lag": "all"}), threads=2)
    assert_follows(run, lambda *given: reference(scheme, localisation, *given), 1.1)
    np.testing.assert_allclose(run.observations["analysis"][:6], members(run.analysis)[0, CELLS].mean(axis=1))


@pytest.mark.parametrize("scheme", ["sqrt", "serial"])
def test_a_source_may_have_its_own_radius(tmp_path, scheme):
    run = run_in_process(experiment(tmp_path, {"scheme": scheme, "localisation": LOCAL}, b={"radius": 2.5}))
    assert_follows(run, lambda *given: reference(scheme, LOCAL, *given, radius=np.repeat([5, 2.5], [4, 2])))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lag", "decay", "localisation"), [(3, 1, None), (3, 0.7, {"radius": 1.5}), ("all", 0.7, {"radius": 1.5})]
)
def test_one_rotation_turns_all_places_and_changes_no_moment(tmp_path, lag, decay, localisation):
    config = experiment(tmp_path, {"localisation": localisation}, smoother={"lag": lag, "decay": decay})
    plain, turned = run_in_process(config), run_in_process(config, "analysis.rotation=true", "output=turned")
    rotation = np.linalg.lstsq(members(plain.analysis)[0], members(turned.analysis)[0])[0]
    np.testing.assert_allclose(members(plain.analysis)[0] @ rotation, members(turned.analysis)[0], atol=1e-12)
    assert np.abs(rotation - np.eye(N)).max() > 0.5
    # The model is linear, so every later moment stays too, those across times among them.
    one, other = (members(run.reanalysis).reshape(-1, N) for run in (plain, turned))
    np.testing.assert_allclose(other.mean(axis=1), one.mean(axis=1), atol=1e-12)
    np.testing.assert_allclose(np.cov(other), np.cov(one), atol=1e-12)


CORRELATION = np.exp(-apart(AT["a"], AT["a"]) / 3)
SAMPLES = np.random.default_rng(1).normal(size=(4, 7)) * [[0.3], [0.4], [0.5], [0.6]]


def correlated(folder, form):
    """The keys of source a, and the covariance of all errors."""
    R = ERROR**2 * CORRELATION
    if form == "length":
        keys = {"correlation": 3}
    elif form == "by row":
        np.save(folder / "R.npy", np.kron(np.eye(CYCLES), CORRELATION))
        keys = {"correlation": {"matrix": "R.npy"}}
    elif form == "covariance":
        np.savetxt(folder / "R.csv", R := np.cov(SAMPLES), delimiter=",")
        keys = {"correlation": {"matrix": "R.csv"}, "error": None}
    else:
        xr.Dataset({"e": (("member", "station"), SAMPLES.T)}).to_netcdf(folder / "E.nc")
        keys, R = {"correlation": {"perturbations": "E.nc", "truncation": 1}, "error": None}, np.cov(SAMPLES)
    return keys, scipy.linalg.block_diag(R, ERROR**2 * np.eye(2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "scheme", "localisation"),
    [(form, "sqrt", None) for form in ("length", "by row", "covariance", "samples")]
    + [("length", scheme, each) for scheme in ("sqrt", "stochastic") for each in (LOCAL, TAPERED)],
)
def test_correlated_errors(tmp_path, form, scheme, localisation):
    keys, R = correlated(tmp_path, form)
    run = run_in_process(
        experiment(tmp_path, {"scheme": scheme, "localisation": localisation}, keys, smoother={"lag": 2})
    )
    assert_follows(run, lambda *given: reference(scheme, localisation, *given, R), tolerance=1e-9)
    np.testing.assert_allclose(run.observations["error"][:6], np.sqrt(R.diagonal()))
    HA = members(run.forecast)[0, CELLS]
    density = scipy.stats.multivariate_normal(HA.mean(axis=1), np.cov(HA) + R).logpdf(Y[0])
    np.testing.assert_allclose(run.diagnostics["log_likelihood"][0], np.nan if form == "samples" else density)


def test_local_perturbations_act_as_their_covariance_with_errors_that_grow_with_distance(tmp_path):
    keys, R = correlated(tmp_path, "samples")
    run = run_in_process(experiment(tmp_path, {"localisation": LOCAL}, keys))
    A = members(run.forecast)[0]
    for i, weight in enumerate(taper(X)):
        near = weight > 0
        HA, local = A[CELLS][near], R[np.ix_(near, near)] / np.sqrt(np.outer(weight[near], weight[near]))
        expected = theory.with_gain(
            A[[i]], HA, Y[0, near], theory.covariance(A[[i]], HA), np.cov(HA), local, "sqrt"
        )
        np.testing.assert_allclose(members(run.analysis)[0, [i]], expected, atol=1e-8)


def test_members_are_perturbed_by_mixtures_of_the_given_samples(tmp_path):
    keys, R = correlated(tmp_path, "samples")
    start = np.random.default_rng(2).normal(size=(12, 1000))
    ensemble = {"members": "all.nc"}
    xr.Dataset({"u": (("x", "member"), start)}, {"x": X}).to_netcdf(tmp_path / "all.nc")
    shrink(setattr, USUAL_CHUNK)
    run = run_in_process(
        experiment(tmp_path, {"scheme": "stochastic"}, keys, ensemble=ensemble), "cycles.end=1"
    )
    A = members(run.forecast)[0]
    _, P = theory.kalman_update(A.mean(axis=1), np.cov(A), np.eye(12)[CELLS], R, Y[0])
    observed = np.ix_(CELLS, CELLS)
    np.testing.assert_allclose(
        np.cov(members(run.analysis)[0])[observed], P[observed], atol=4 * 0.25 * np.sqrt(2 / 1000)
    )


@pytest.mark.slow
def test_a_twin_draws_its_errors_with_their_correlation_in_space_and_time(tmp_path):
    xr.Dataset({"u": ("x", np.zeros(2))}, {"x": [0, 1]}).to_netcdf(tmp_path / "start.nc")
    source = {
        "variable": "u",
        "error": 2,
        "synthetic": {"per_cycle": 2},
        "correlation": {"length": 2, "time": 2},
    }
    config = write_config(
        tmp_path,
        MODEL,
        cycles={"start": 0, "end": 150, "every": 1},
        state=["u"],
        ensemble={"size": 2, "first_guess": "start.nc"},
        twin=True,
        observations={"a": source},
        analysis={"scheme": "none"},
        jobs=BATCHED,
    )
    errors = run_in_process(config).observations["value"].to_numpy().reshape(-1, 4) / 2
    expected = np.kron(np.exp(-np.array([[0, 0.25], [0.25, 0]])), np.exp(-np.array([[0, 0.5], [0.5, 0]])))
    np.testing.assert_allclose(np.cov(errors.T), expected, atol=3 * np.sqrt(2 / 150))


def blended(A, localisation, weight, static, other=None):
    """The analysis of A; or of `other` members, which share only the members' part of the covariance."""
    own = np.cov(A) if weight < 1 else 0
    P = (1 - weight) * own + weight * 0.4 * np.cov(static)
    PH = P[:, CELLS] if other is None else (1 - weight) * theory.covariance(other, A[CELLS])
    A, HA, HPH = A if other is None else other, A[CELLS], P[np.ix_(CELLS, CELLS)]

    def analysis(y):
        if localisation != LOCAL:
            outer, inner = (taper(X), taper(CELLS)) if localisation else (1, 1)
            return theory.with_gain(A, HA, y, outer * PH, inner * HPH, ERROR**2 * np.eye(6), "sqrt")
        rows = [
            theory.with_gain(
                A[[i]],
                HA[w > 0],
                y[w > 0],
                PH[[i]][:, w > 0],
                HPH[np.ix_(w > 0, w > 0)],
                np.diag(ERROR**2 / w[w > 0]),
                "sqrt",
            )
            for i, w in enumerate(taper(X))
        ]
        return np.concatenate(rows)

    return analysis


@pytest.mark.slow
@pytest.mark.parametrize("localisation", [None, LOCAL, TAPERED])
@pytest.mark.parametrize("scheme", ["enoi", "hybrid"])
def test_a_static_ensemble_from_a_history_file(tmp_path, scheme, localisation):
    hybrid, static = scheme == "hybrid", {"files": "past.nc", "size": 5, "scale": 0.4}
    analysis = {
        "scheme": scheme,
        "localisation": localisation,
        "static": static | ({"weight": 0.3} if hybrid else {}),
    }
    config = experiment(
        tmp_path, analysis, start=START if hybrid else START[:, :1], smoother={"lag": 1} if hybrid else None
    )
    run, weight = run_in_process(config, report=not localisation), 0.3 if hybrid else 1
    forecast, found = members(run.forecast), members(run.analysis)
    for k in range(CYCLES):
        np.testing.assert_allclose(
            found[k], blended(forecast[k], localisation, weight, PAST[:, ::2])(Y[k]), atol=1e-10
        )
    np.testing.assert_allclose(run.observations["analysis"][:6], found[0, CELLS].mean(axis=1))
    if hybrid:
        smoothed = blended(forecast[1], localisation, weight, PAST[:, ::2], found[0])(Y[1])
        np.testing.assert_allclose(members(run.reanalysis)[0], smoothed, atol=1e-10)
    else:
        variance = ERROR**2 + 0.4 * PAST[AT["a"], ::2].var(axis=1, ddof=1)
        ratio = np.mean((Y[0, :4] - forecast[0, AT["a"], 0]) ** 2 / variance)
        assert run.diagnostics["innovation_ratio"].sel(source="a")[0] == pytest.approx(ratio)


@pytest.mark.parametrize("scheme", ["serial", "sqrt"])
def test_gains_and_covariances_are_tapered_in_the_vertical_too(tmp_path, scheme):
    depth, level = np.array([0.0, 10, 20]), np.array([0, 2, 1, 0, 1, 2])
    A, rows = np.random.default_rng(1).normal(size=(36, N)), 12 * level + CELLS
    table = write_table(tmp_path / "a.csv", x=CELLS, depth=depth[level], value=Y[0])
    localisation = TAPERED | {"vertical_radius": 25}
    config = write_config(
        tmp_path,
        state=["u"],
        grid={"periodic": ["x"]},
        ensemble=write_members(
            tmp_path, {"u": (("depth", "x"), A.T.reshape(N, 3, 12))}, {"depth": depth, "x": X}
        ),
        observations={"a": {"files": table, "variable": "u", "error": ERROR}},
        analysis={"scheme": scheme, "localisation": localisation, "inflation": "none", "outliers": "none"},
    )
    vertical = theory.gaspari_cohn(np.abs(np.repeat(depth, 12)[:, None] - depth[level]), 25)
    outer, HA = np.tile(taper(X), (3, 1)) * vertical, A[rows]
    if scheme == "serial":
        expected = theory.eakf(A, HA, Y[0], np.full(6, ERROR), outer, outer[rows])
    else:
        PH, HPH = outer * theory.covariance(A, HA), outer[rows] * np.cov(HA)
        expected = theory.with_gain(A, HA, Y[0], PH, HPH, ERROR**2 * np.eye(6), scheme, None)
    np.testing.assert_allclose(analyse(config).analysis["u"].values.reshape(N, 36).T, expected, atol=1e-10)


def test_enoi_of_one_file_with_masked_cells_and_a_history_in_other_units_and_parts(tmp_path):
    land = np.where(X == 5, np.nan, 0)[:, None]
    for part, values in enumerate(np.split(PAST, 3, axis=1)):
        history = xr.Dataset(
            {"u": (("x", "time"), 100 * values, {"units": "cm"})}, {"time": np.arange(3), "x": X}
        )
        history.to_netcdf(tmp_path / f"history{part}.nc")
    analysis = {"scheme": "enoi", "static": {"files": "history*.nc", "scale": 0.4}}
    config = experiment(
        tmp_path, analysis, {"select": {"time": 1}}, {"select": {"time": 1}}, START[:, :1] + land
    )
    run = analyse(config, "cycles=null", "model=null", "state={u: {units: m}}")
    expected = blended(START[:, :1], None, 1, PAST)(Y[0]) + land
    np.testing.assert_allclose(members(run.analysis)[0], expected, atol=1e-10)


@pytest.mark.parametrize("localisation", [None, LOCAL])
def test_the_ensemble_smoother_makes_one_analysis_of_a_free_run(tmp_path, localisation):
    run = run_in_process(experiment(tmp_path, {"localisation": localisation}, smoother={"method": "es"}))
    free = np.stack([0.9**k * np.roll(START, k, axis=0) for k in range(CYCLES + 1)])
    np.testing.assert_allclose(members(run.analysis), free[1:], atol=1e-14)
    found = np.concatenate([members(run.smoothed_initial)[None], members(run.reanalysis)])
    for i, weight in enumerate(taper(X) if localisation else np.ones((12, 6))):
        X5 = theory.sqrt_weights(free[1:, CELLS].reshape(-1, N), Y.ravel(), ERROR, np.tile(weight, CYCLES))
        np.testing.assert_allclose(found[:, i], free[:, i] @ X5, atol=1e-10)
    np.testing.assert_allclose(run.observations["reanalysis"], found[1:, CELLS].mean(axis=-1).ravel())


SCHEME = """
import numpy as np
def weights(S, d, E, share=1):
    N = S.shape[1]
    G = np.linalg.solve(np.eye(N) + S.T @ S, S.T)
    return np.eye(N) + G @ (d[:, None] / np.sqrt(N - 1) + share * E - S)
def unsummed(S, d):
    return 2 * np.eye(S.shape[1])
def misshapen(S, d):
    return S
def broken(S, d):
    return 1 / 0
"""


def test_a_scheme_of_ones_own_is_localised_inflated_and_smoothed(tmp_path):
    (tmp_path / "mine.py").write_text(SCHEME)
    analysis = {
        "scheme": {"python": "mine.py:weights", "options": {"share": 1}},
        "localisation": LOCAL,
        "inflation": 1.1,
    }
    run = run_in_process(experiment(tmp_path, analysis, smoother={"lag": 2}), threads=2)
    assert_follows(run, lambda *given: reference("stochastic", LOCAL, *given), 1.1)


@pytest.mark.slow
@pytest.mark.parametrize("localisation", [None, {"radius": 1.5}])
def test_the_survivors_of_a_failure_are_analysed_and_smoothed_as_if_alone(tmp_path, localisation):
    analysis = {"localisation": localisation, "inflation": {"factor": 1.1, "apply_to": "forecast"}}
    config = experiment(tmp_path, analysis, smoother={"lag": "all"}, failures=1)
    failing = (
        f"    state['u'][(end == 1) & (state['u'][:, 0] == {float(START[0, 2])!r})] = np.nan\n    return"
    )
    (tmp_path / "model.py").write_text(MODEL.replace("    return", failing))
    run = run_in_process(config)
    (tmp_path / "alone").mkdir()
    alone = run_in_process(
        experiment(tmp_path / "alone", analysis, start=np.delete(START, 2, axis=1), smoother={"lag": "all"})
    )
    assert run.diagnostics["failed_members"].values.tolist() == [1, 0, 0]
    for stage in ("analysis", "reanalysis", "smoothed_initial"):
        one, other = (members(getattr(each, stage)) for each in (run, alone))
        np.testing.assert_allclose(one.mean(axis=-1), other.mean(axis=-1), atol=1e-10)
        np.testing.assert_allclose(one.std(axis=-1, ddof=1), other.std(axis=-1, ddof=1), atol=1e-10)
    for name in (
        "forecast_rmse",
        "forecast_spread",
        "forecast_state_spread",
        "analysis_rmse",
        "log_likelihood",
    ):
        np.testing.assert_allclose(run.diagnostics[name], alone.diagnostics[name], atol=1e-10)


ENOI = "analysis={scheme: enoi, static: past.nc}|ensemble.members=ens/mem1.nc"
COVARIANCE = "analysis.localisation={radius: 5, method: covariance}"
A_FILE = "observations.a.correlation={matrix: R.txt}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        ("analysis.scheme=letkf", "is a local analysis, and needs `localisation`"),
        ("analysis.scheme=denfk", "Did you mean 'denkf'"),
        ("analysis={scheme: none, rotation: true}", "makes no analysis"),
        ("analysis.scheme=enoi", "needs `static`"),
        ("analysis.static=past.nc", "only `enoi` and `hybrid`"),
        ("analysis={scheme: enoi, static: past.nc}", "takes one state, and 6 members"),
        (f"{ENOI}|analysis.inflation=1.1", "`static.scale` sets its spread"),
        (f"{ENOI}|smoother.lag=1", "has no smoother"),
        (f"{ENOI}|noise.u.std=1", "only add error"),
        (f"{ENOI}|parameters.p={{mean: 1, std: 1}}", "cannot estimate"),
        (f"{ENOI}|analysis.static={{files: past.nc, weight: 0.5}}", "belongs to `hybrid`"),
        (f"{ENOI}|analysis.static={{files: past.nc, size: 10}}", "hold 9 states, and 10 are needed"),
        (f"{ENOI}|analysis.static=ens/mem2.nc", "hold 1 state, and 2 are needed"),
        (f"{ENOI}|analysis.static=short.nc", "members' grid"),
        (f"{ENOI}|analysis.static=gappy.nc", "lacks 'u' in 1 cells"),
        ("ensemble={size: 1, first_guess: ens/mem1.nc}", "at least 2"),
        ("smoother={method: es, lag: 2}", "all observations at once"),
        ("smoother={decay: 0.5}", "`lag` is missing"),
        ("smoother.method=es|analysis.inflation=auto", "no lost spread"),
        ("smoother.method=es|analysis={scheme: hybrid, static: past.nc}", "between times"),
        ("smoother.method=es|failures=1", "none can be replaced"),
        (f"{COVARIANCE}|analysis.localisation.taper=step", "is no covariance"),
        (f"{COVARIANCE}|observations.a.radius=2", "several radii"),
        (f"{COVARIANCE}|analysis.scheme=mine.py:weights", "cannot express"),
        (f"{COVARIANCE}|observations.a.correlation={{perturbations: R.txt}}", "subspace"),
        ("analysis={scheme: serial, localisation: {radius: 5, method: local_analysis}}", "tapers its gain"),
        (
            "analysis={scheme: serial, localisation: {radius: 5}}|observations.a.correlation=2",
            "mix the places",
        ),
        ("observations.a.radius=2", "needs a local analysis"),
        ("analysis.localisation={radius: 5, spacing: 3}|observations.a.radius=2", "exceeds the radius"),
        ("observations.a.use=verify|observations.a.correlation=2", "never assimilated"),
        ("observations.a.correlation={length: 2, truncation: 0.9}", "only `perturbations`"),
        ("observations.a.correlation={time: 2}", "no cycle has two observations that it joins"),
        ("observations.a.correlation={vertical_length: 2}", "no vertical axis"),
        (f"{A_FILE}|observations.a.error=0.7", "differs from the errors"),
        (
            f"{A_FILE}|observations.a.error=null",
            "has 2 rows, and the source has 12 observations at 4 stations",
        ),
        ("observations.b.correlation={matrix: bad.txt}", "negative eigenvalue"),
        ("observations.b.correlation={matrix: model.py}", "has no rows of numbers"),
        ("analysis.scheme=mine.py:weight", "Did you mean 'weights'"),
        ("analysis.scheme={python: 'mine.py:weights', options: {shore: 1}}", "cannot call"),
        ("analysis.scheme=mine.py:unsummed", "do not sum to 1"),
        ("analysis.scheme=mine.py:misshapen|observations.b=null", "Return the real 6 by 6"),
        ("analysis.scheme=mine.py:broken", "ZeroDivisionError.*\n.*mine.py, line 12"),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_reason(tmp_path, assignments, message):
    config = experiment(tmp_path)
    for name, text in {"mine.py": SCHEME, "R.txt": "4 1\n1 4", "bad.txt": "1 2\n2 1"}.items():
        (tmp_path / name).write_text(text)
    past = xr.load_dataset(tmp_path / "past.nc")
    past.isel(x=slice(5)).to_netcdf(tmp_path / "short.nc")
    past.where(past["x"] != 2).to_netcdf(tmp_path / "gappy.nc")
    with pytest.raises(EnkfError, match=message):
        run_in_process(config, *assignments.split("|"))
