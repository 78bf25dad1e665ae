"""A user's own observation operator."""

import numpy as np
import pytest
import xarray as xr
from support.helpers import (
    BATCHED,
    IDENTITY,
    analyse,
    assert_same_bits,
    enkf,
    run_in_process,
    small_twin,
    write_config,
    write_members,
    write_table,
)

from enkf_tasks.config.load import load_config
from enkf_tasks.errors import EnkfError
from enkf_tasks.observations.operators import Operators
from enkf_tasks.planning.experiment import plan_experiment

PLAIN = {"inflation": "none", "outliers": "none"}
A = np.array([1.0, 2.0, 4.0, 3.5])
X, Y, Z = np.arange(6.0), np.arange(5.0), np.array([5.0, 20.0, 60.0])
SPEED = "np.hypot(observations.interpolate('u'), observations.interpolate('v'))"


def write_operator(folder, body, arguments=""):
    """The body begins on line 3."""
    lines = body if "return" in body else f"return {body}"
    (folder / "op.py").write_text(
        f"import numpy as np\ndef predict(state, observations{arguments}):\n    {lines}\n"
    )
    return "op.py:predict"


def ocean(folder, body, rows, analysis=PLAIN, arguments="", **source):
    """Fields that are linear in space, on a C grid. `t` is dry at x = 5, and at the last level at x = 4."""
    a = A[:, None, None]
    t = a[..., None] * (X + 10) - 0.1 * Z[:, None, None] + Y[:, None]
    t[..., 5] = t[:, 2, :, 4] = np.nan
    variables = {
        "u": (("y", "xu"), a * (X + 0.5) + Y[:, None], {"units": "m/s"}),
        "v": (("x", "yv"), a**2 * (Y + 0.5) - X[:, None]),
        "t": (("z", "y", "x"), t),
        "k": ((), A / 10),
    }
    ensemble = write_members(folder, variables, {"x": X, "xu": X + 0.5, "y": Y, "yv": Y + 0.5, "z": Z})
    count = len(next(iter(rows.values())))
    source = {
        "files": write_table(folder / "obs.csv", **{"value": np.arange(count) + 5.0} | rows),
        "variable": "u",
        "error": 0.5,
        "operator": write_operator(folder, body, arguments),
    } | source
    state = {"u": {"bounds": [None, 30]}, "v": {}, "t": {}, "k": {}}
    return write_config(folder, state=state, ensemble=ensemble, observations={"a": source}, analysis=analysis)


def assert_predicted(table, expected):
    np.testing.assert_allclose(table.forecast, expected.mean(axis=0), rtol=1e-12)
    np.testing.assert_allclose(table.forecast_spread, expected.std(axis=0, ddof=1), rtol=1e-12)


def test_speed_on_staggered_grids_gives_the_kalman_mean_of_the_augmented_state(tmp_path):
    x, y, value = np.array([1.2, 4.0]), np.array([3.3, 0.5]), np.array([45.0, 12.0])
    run = analyse(ocean(tmp_path, SPEED, {"x": x, "y": y, "value": value}))
    HA = np.hypot(A[:, None] * x + y, A[:, None] ** 2 * y - x)
    assert_predicted(run.observations, HA)
    both = np.column_stack([HA, A / 10])
    P = np.cov(both.T)
    mean = both.mean(axis=0) + P[:, :2] @ np.linalg.solve(
        P[:2, :2] + 0.25 * np.eye(2), value - HA.mean(axis=0)
    )
    assert mean[0] > 30, "beyond the bounds of `variable`, which have nothing to do with a speed"
    np.testing.assert_allclose(run.observations.analysis, mean[:2], rtol=1e-10)
    assert float(run.analysis.k.mean()) == pytest.approx(mean[2], rel=1e-10)


def test_the_units_and_the_name_of_the_variable_are_not_those_of_the_values(tmp_path):
    config = ocean(tmp_path, SPEED, {"x": [1]})
    (tmp_path / "obs.csv").write_text("x,y,u,a\n,,m/s,km/h\n1,1,3,36\n")
    assert analyse(config).observations.value.tolist() == [36]


def test_points_coordinates_scalars_and_options(tmp_path):
    body = "scale * observations.interpolate('t') * state['k'] + observations['depth'] * observations['y']"
    rows = {"x": [0.5, 4.5, 3.5, 4.0, 5.0], "y": [1.5, 2, 1, 1, 1], "depth": [12, 20, 60, 60, 5]}
    config = ocean(tmp_path, body, rows, arguments=", scale", variable="t", options={"scale": 2})
    table = analyse(config).observations
    assert table.status.tolist() == ["assimilated"] * 3 + ["below_bottom", "on_land"]
    wet_x, y, z = np.array([0.5, 4, 3]), np.array([1.5, 2, 1]), np.array([12, 20, 60])
    assert_predicted(table[:3], 2 * (A[:, None] * (wet_x + 10) - 0.1 * z + y) * A[:, None] / 10 + z * y)


def test_a_column_integral_needs_no_depth(tmp_path):
    body = "np.nansum(observations.column('t') * observations.levels('t'), axis=-1)"
    config = ocean(tmp_path, body, {"x": [1.5, 4, 5], "y": [2, 2, 2]}, variable="t", position="column")
    table = analyse(config).observations
    assert table.status.tolist() == ["assimilated", "assimilated", "on_land"]
    expected = [
        [sum((a * (x + 10) - z / 10 + 2) * z for z in Z[:n]) for x, n in ((1.5, 3), (4, 2))] for a in A
    ]
    assert_predicted(table[:2], np.array(expected))


def test_reads_leaves_out_what_any_of_its_variables_lacks(tmp_path):
    config = ocean(tmp_path, SPEED, {"x": [1, 1, 5.4], "y": [1, 0.2, 1]}, reads=["v"])
    assert analyse(config).observations.status.tolist() == ["assimilated", "outside_grid", "outside_grid"]
    experiment = plan_experiment(load_config(config), cycling=False)
    operators = Operators(experiment.plan.sources, experiment.variables, experiment.plan.clock)
    assert {variable.name for variable in operators.needs(experiment.windows[1])} == {"u", "v"}


@pytest.mark.slow
@pytest.mark.parametrize("position", ["point", "column"])
def test_local_analysis_equals_that_of_the_built_in_operator(tmp_path, position):
    """The operator reads `u`, and is placed on the grid of `t`."""
    local = PLAIN | {"localisation": {"radius": 2}}
    rows = {"x": [1.0, 2.5], "y": [1, 0.4], "depth": [5, 5]}
    config = ocean(tmp_path, "observations.interpolate('u')", rows, local, variable="t", position=position)
    own = analyse(config)
    plain = [f"observations.a.{each}" for each in ("variable=u", "operator=null", "position=null")]
    built_in = analyse(config, "output=other", *plain)
    xr.testing.assert_allclose(own.analysis.compute(), built_in.analysis.compute(), rtol=1e-11)
    assert (own.analysis.u[0, :, -1, -1] == A * 5.5 + 4).all()


@pytest.mark.parametrize("localisation", [None, {"radius": 1}])
def test_an_observation_with_no_position_reaches_everywhere(tmp_path, localisation):
    analysis = PLAIN | {"localisation": localisation}
    config = ocean(tmp_path, "state['u'].mean(axis=(1, 2))", {"value": [8.0]}, analysis, position="none")
    run = analyse(config, "state=[u]")
    prior = 3 * A + 2
    posterior = prior.mean() + prior.var(ddof=1) / (prior.var(ddof=1) + 0.25) * (8 - prior.mean())
    assert float(run.analysis.u.mean()) == pytest.approx(posterior, rel=1e-12)
    assert run.observations.analysis[0] == pytest.approx(posterior, rel=1e-12)


@pytest.mark.parametrize(
    ("compare", "shares"),
    [("at_time", [0.5, 0.5, 0]), ("at_end", [0, 0, 1]), ("window_mean", [0.25, 0.5, 0.25])],
)
def test_a_rating_curve_is_applied_at_each_step_and_then_averaged(tmp_path, compare, shares):
    body = (
        "state['store'] ** 2 * (observations.time - np.datetime64('2020-01-01')).astype('m8[h]').astype(int)"
    )
    source = {
        "files": write_table(tmp_path / "q.csv", time=["2020-01-01T06:00"], value=[3]),
        "variable": "store",
        "error": 1,
        "operator": write_operator(tmp_path, body),
        "compare": compare,
    }
    config = write_config(
        tmp_path,
        "def step(state, start, end):\n    return {'store': state['store'] + 1}\n",
        model={"step": "12 h"},
        cycles={"start": "2020-01-01", "end": "2020-01-03", "every": "1 day"},
        state=["store"],
        ensemble=write_members(tmp_path, {"store": ((), A)}),
        observations={"q": source},
        jobs=BATCHED,
    )
    assert_predicted(
        run_in_process(config).observations, 6 * (np.add.outer(A, [0, 1, 2]) ** 2 @ shares)[:, None]
    )


def test_a_parameter_that_only_the_operator_uses_is_estimated(tmp_path):
    """The prediction is linear in the parameter's log, and negative, which the transform of `s` is not."""
    source = {
        "files": write_table(tmp_path / "q.csv", time=[1], value=[-4.5]),
        "variable": "s",
        "error": 0.1,
        "operator": write_operator(tmp_path, "np.log(state['gain']) - 5"),
        "reads": [],
    }
    config = write_config(
        tmp_path,
        IDENTITY,
        cycles={"start": 0, "end": 1, "every": 1},
        state={"s": {"transform": "log"}},
        parameters={"gain": {"mean": 1, "std": 0.5, "transform": "log", "keep_spread": 0}},
        ensemble=write_members(tmp_path, {"s": ((), A)}),
        observations={"q": source},
        analysis=PLAIN,
    )
    run = run_in_process(config)
    prior = np.log(run.initial.gain.values)
    posterior = prior.mean() + prior.var(ddof=1) / (prior.var(ddof=1) + 0.01) * (0.5 - prior.mean())
    assert np.log(run.analysis.gain.values).mean() == pytest.approx(posterior, rel=1e-9)
    assert run.observations.analysis[0] == pytest.approx(posterior - 5, rel=1e-9)


def test_a_command_model_is_observed_at_the_records_of_its_history(tmp_path):
    """The history lacks `other`, and the parameter."""
    (tmp_path / "m.py").write_text(
        "import shutil, netCDF4\n"
        "shutil.copy('input.nc', 'output.nc')\n"
        "with netCDF4.Dataset('input.nc') as file, netCDF4.Dataset('his.nc', 'w') as history:\n"
        "    history.createDimension('time', None)\n"
        "    history.createVariable('time', 'f8', 'time')[:] = [0.25]\n"
        "    history.createVariable('s', 'f8', 'time')[:] = [file['s'][...] + 3]\n"
    )
    source = {
        "files": write_table(tmp_path / "q.csv", time=[0.25], value=[3]),
        "variable": "s",
        "error": 1,
        "operator": write_operator(tmp_path, "state['gain'] * state['s'] ** 2 + state['other']"),
    }
    config = write_config(
        tmp_path,
        model={"command": "python m.py", "input": "input.nc", "output": "output.nc", "history": "his.nc"},
        cycles={"start": 0, "end": 1, "every": 1},
        state=["s", "other"],
        parameters={"gain": {"mean": 1, "std": 0.5}},
        ensemble=write_members(tmp_path, {"s": ((), A[:2]), "other": ((), A[2:])}),
        observations={"q": source},
    )
    run = run_in_process(config)
    assert_predicted(run.observations, (run.initial.gain.values * (A[:2] + 3) ** 2 + A[2:])[:, None])


def test_merged_rows_are_predicted_at_their_mean_place(tmp_path):
    table = analyse(ocean(tmp_path, SPEED, {"x": [1.4, 1.8], "y": [2.1, 2.3]}, merge=True)).observations
    assert table.status.tolist() == ["merged", "merged", "assimilated"]
    assert_predicted(table[2:], np.hypot(A * 1.6 + 2.2, A**2 * 2.2 - 1.6)[:, None])


def twin(folder, body, **changes):
    source = {
        "variable": "u",
        "error": 1e-3,
        "synthetic": {"count": 9},
        "operator": write_operator(folder, body),
    }
    plain = {"variable": "u", "error": 0.3, "synthetic": {"count": 4, "per_cycle": 3}}
    return small_twin(folder, observations={"own": source, "plain": plain}, **changes)


def test_a_twin_observes_its_truth_through_the_operator(tmp_path):
    run = run_in_process(twin(tmp_path, "np.exp(observations.interpolate('u'))", jobs=BATCHED))
    rows = run.observations.query("source == 'own'")
    truth = run.truth.u.compute()
    exact = [np.exp(truth.sel(time=row.time).values[int(row.y), int(row.x)]) for row in rows.itertuples()]
    assert len(rows) == 27
    assert 0.5e-3 < np.std(rows.value - exact) < np.abs(rows.value - exact).max() < 5e-3


@pytest.mark.slow
def test_same_bits_whatever_the_jobs_even_if_it_uses_blas_and_changes_its_arguments(tmp_path):
    body = (
        "u = state['u']; u **= 2; observations.interpolate('u')[:] = 0; observations['x'][:] = 0\n"
        "    return u.reshape(len(u), -1) @ np.sin(np.outer(np.arange(48), observations['x'] + 1)) / 48"
    )
    config = twin(tmp_path, body)
    together = run_in_process(config, "jobs.members=all", "output=all")
    assert_same_bits(run_in_process(config), together)
    last = together.observations.query("source == 'own' and cycle == 3")
    u = together.forecast.u[-1].values.reshape(5, -1)
    assert_predicted(last, u**2 @ np.sin(np.outer(np.arange(48), last.x + 1)) / 48)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "source", "message"),
    [
        ("1 / 0", {}, r"operator of 'a' failed.*ZeroDivisionError.*\n.*op.py, line 3: return 1 / 0"),
        (
            "state['u']",
            {},
            r"shape \(1, 5, 6\).*\n.*op.py, line 2\n.*\(members, observations\), here \(1, 2\)",
        ),
        ("state['k']", {}, r"shape \(1,\)"),
        ("return", {}, "returned NoneType"),
        ("observations.interpolate('u') * 1j", {}, "returned complex128"),
        ("np.log(observations.interpolate('u') - 3)", {}, r"nan.* x 1\b.*invalid value.*log\n.*line 3"),
        ("np.ma.masked_less(observations.interpolate('u'), 3)", {}, r"returned nan.*\n.*line 2"),
        (SPEED, {}, r"y 0.2.*\n.*\n'v' has no value there.*observations.a.reads"),
        ("observations.column('t').sum(axis=-1)", {}, "masked levels of 't'.*nansum"),
        ("observations.interpolate('t')", {}, r"observations.column\('t'\).*\n.*line 3"),
        ("observations.interpolate('uu')", {}, r"'uu' is not among.*Did you mean 'u'.*\n.*line 3"),
        ("state['t']", {"reads": "k"}, "'t' is not among.*observations.a.reads"),
        ("observations['lat']", {}, "no coordinate 'lat'. Choose from: y, x"),
        ("observations.levels('u')", {}, "'u' has no levels"),
        ("observations.time", {}, "`enkf analyse` reads no times"),
        ("observations.interpolate('u')", {"position": "none"}, "no position on the grid of 'u'"),
    ],
)
def test_a_faulty_operator_is_told_by_its_line(tmp_path, body, source, message):
    with pytest.raises(EnkfError, match=message):
        analyse(ocean(tmp_path, body, {"x": [1, 4], "y": [0.2, 2]}, **source))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"operator": "other.py:predict"}, "observations.a.operator: no file matches 'other.py'"),
        ({"operator": "op.py"}, "as in 'op.py:predict'"),
        ({"operator": "no_such_module:f"}, "failed to load: ModuleNotFoundError"),
        ({"operator": "op.py:predcit", "reads": ["vv"]}, "(?s)a.reads: 'vv'.*a.operator.*mean 'predict'"),
        ({"options": {"gain": 2}}, "unexpected keyword argument 'gain'.*observations.a.options"),
        ({"units": "m/s"}, "`units` would have no effect"),
        ({"operator": None, "options": {"gain": 2}}, "`options` would have no effect"),
        ({"operator": None, "position": "none"}, "`position` would have no effect"),
        ({"thickness": [1], "position": "column"}, "`thickness` would have no effect"),
    ],
)
def test_mistakes_are_found_before_anything_runs(tmp_path, source, message):
    with pytest.raises(EnkfError, match=message):
        plan_experiment(load_config(ocean(tmp_path, SPEED, {"x": [1], "y": [1]}, **source)), cycling=False)


def test_an_edit_is_reported_from_the_first_cycle_that_used_the_operator(tmp_path):
    source = {
        "files": write_table(tmp_path / "q.csv", time=[2], value=[3]),
        "variable": "s",
        "error": 1,
        "operator": write_operator(tmp_path, "gain * state['s']", ", gain"),
        "options": {"gain": 2},
    }
    cycles, ensemble = {"start": 0, "end": 2, "every": 1}, write_members(tmp_path, {"s": ((), A)})
    config = write_config(
        tmp_path, IDENTITY, cycles=cycles, state=["s"], ensemble=ensemble, observations={"q": source}
    )
    run_in_process(config)
    with pytest.raises(EnkfError, match=r"observations.q.options.*affects cycle 2"):
        run_in_process(config, "observations.q.options.gain=3")
    write_operator(tmp_path, "gain + state['s']", ", gain")
    with pytest.raises(EnkfError, match=r"content of observations.q.operator.*affects cycle 2"):
        run_in_process(config)
    assert_predicted(run_in_process(config, redo_from="2").observations, 2 + A[:, None])


@pytest.mark.slow
def test_jobs_run_the_operator_with_numpy_and_netcdf_alone(tmp_path):
    body = (
        "import sys; assert not {'pandas', 'scipy', 'xarray', 'pydantic'} & set(sys.modules)\n"
        "    return observations.interpolate('u') ** 3 + observations.time"
    )
    config = twin(tmp_path, body, smoother=None, cycles={"start": 0, "end": 1, "every": 1})
    enkf("run", config, "--set", "jobs.members=all", "--cores", 1)
    assert (tmp_path / "results" / "report.html").exists()
