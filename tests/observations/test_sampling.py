"""Interpolating the members to observed profiles, in models whose cells hold means over layers."""

import numpy as np
import pytest
import xarray as xr
from support.helpers import (
    IDENTITY,
    analyse,
    assert_same_bits,
    run_in_process,
    write_config,
    write_members,
    write_table,
)
from support.paper_spline import paper_spline

from enkf_tasks.config.load import load_config
from enkf_tasks.errors import EnkfError
from enkf_tasks.observations import sampling
from enkf_tasks.planning.experiment import plan_experiment

X, DIMENSIONS = np.arange(4.0), ("layer", "x")


def columns():
    """Five members of four layers: 100 m deep at x = 0 and 1, 40 m at x = 2, and land at x = 3."""
    rng = np.random.default_rng(0)
    h = rng.uniform(1, 3, (5, 4, 4))
    h[0, 1] = h[1, 0] = h[2, 3] = 0
    h *= [100, 100, 40, np.nan] / h.sum(axis=1, keepdims=True)
    return h, np.where(h == 0, 99, rng.normal(10, 3, h.shape) + 0 * h)


def in_column(h, t, depth):
    return np.array([paper_spline(a[a > 0], b[a > 0], depth) for a, b in zip(h, t, strict=True)])


def layered(folder, variables, rows, coordinates=None, config=None, **source):
    ensemble = write_members(folder, variables, {"x": X} | (coordinates or {}))
    table = write_table(folder / "obs.csv", value=10.0, **rows)
    source = {"files": table, "variable": "t", "thickness": "h", "error": 1} | source
    analysis = {"inflation": "none", "outliers": "none"}
    config = {"state": list(variables), "ensemble": ensemble, "analysis": analysis} | (config or {})
    return write_config(folder, observations={"ctd": source}, **config)


def assert_predicted(table, expected):
    np.testing.assert_allclose(table.forecast, np.mean(expected, axis=1), rtol=1e-9)
    np.testing.assert_allclose(table.forecast_spread, np.std(expected, axis=1, ddof=1), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "order", ["top first", "bottom first", "numbered upwards", "layers last", "in small passes"]
)
def test_each_member_is_interpolated_in_its_own_layers(tmp_path, monkeypatch, order):
    h, t = columns()
    variables, coordinates = {"h": (DIMENSIONS, h), "t": (DIMENSIONS, t)}, {}
    if order in ("bottom first", "numbered upwards"):
        variables = {name: (DIMENSIONS, values[:, ::-1]) for name, (_, values) in variables.items()}
        levels = [-0.9, -0.6, -0.4, -0.1] if order == "bottom first" else [1, 2, 3, 4]
        coordinates = {"layer": ("layer", levels, {"positive": "up"})}
    elif order == "layers last":
        variables["t"] = (DIMENSIONS[::-1], t.swapaxes(1, 2))
    elif order == "in small passes":
        monkeypatch.setattr(sampling, "_VALUES_PER_PASS", 100)
    cases = [
        # x, depth, and the weight of each column or the status
        (0, 0, {0: 1}),
        (0, 37, {0: 1}),
        (0, 100, {0: 1}),
        (0.25, 60, {0: 0.75, 1: 0.25}),
        (1.5, 30, {1: 0.5, 2: 0.5}),
        (1.5, 70, {1: 1}),
        (2.5, 10, {2: 1}),
        (0, 100.1, "below_bottom"),
        (2.5, 41, "below_bottom"),
        (3, 10, "on_land"),
        (9, 10, "outside_grid"),
        (1, -1, "outside_grid"),
        (0, 37, "duplicate"),
    ]
    x, depth, outcomes = zip(*cases, strict=True)
    table = analyse(layered(tmp_path, variables, {"x": x, "depth": depth}, coordinates)).observations
    assert table.status.tolist() == [each if isinstance(each, str) else "assimilated" for each in outcomes]
    assert table.depth.tolist() == list(depth)
    expected = [
        sum(weight * in_column(h[..., i], t[..., i], z) for i, weight in weights.items())
        for _, z, weights in cases[:7]
    ]
    assert_predicted(table[:7], expected)


def test_thicknesses_are_updated_by_their_covariance_with_the_profile(tmp_path):
    h, t = columns()
    run = analyse(layered(tmp_path, {"h": (DIMENSIONS, h), "t": (DIMENSIONS, t)}, {"x": [1], "depth": [45]}))
    predicted = in_column(h[..., 1], t[..., 1], 45)
    P = np.cov(predicted, h[..., 1].T)
    expected = h[..., 1].mean(axis=0) + P[0, 1:] / (P[0, 0] + 1) * (10 - predicted.mean())
    np.testing.assert_allclose(run.analysis.h[0, :, :, 1].mean("member"), expected, rtol=1e-9)


def test_a_staggered_variable_takes_the_thicknesses_at_the_observation(tmp_path):
    h, t = columns()
    u = np.sin(t + 1)
    variables = {"h": (DIMENSIONS, h), "t": (("layer", "xu"), u)}
    config = layered(tmp_path, variables, {"x": [0.75, 1.5], "depth": [50, 71]}, {"xu": X + 0.5})
    table = analyse(config).observations
    assert table.status.tolist() == ["assimilated", "below_bottom"]
    here = 0.25 * h[..., 0] + 0.75 * h[..., 1]
    assert_predicted(
        table[:1], [0.75 * in_column(here, u[..., 0], 50) + 0.25 * in_column(here, u[..., 1], 50)]
    )


def test_fixed_layers_with_a_step_in_the_bottom_and_an_ice_shelf(tmp_path):
    t, fixed = np.random.default_rng(1).normal(size=(5, 4, 4)), np.array([10, 20, 30, 40.0])
    t[:, 2:, 1] = t[:, 0, 2] = np.nan
    rows = {"x": [0.5, 2, 1, 1, 2], "depth": [95, 15, 30, 31, 5]}
    config = layered(
        tmp_path, {"t": (("z", "x"), t)}, rows, {"z": [-5.0, -20, -45, -80]}, thickness=fixed.tolist()
    )
    table = analyse(config).observations
    assert table.status.tolist() == ["assimilated"] * 3 + ["below_bottom"] * 2
    h = np.tile(fixed, (5, 1))
    assert_predicted(
        table[:3], [in_column(h, t[..., 0], 95), in_column(h[:, 1:], t[:, 1:, 2], 5), t[:, 1, 1]]
    )


@pytest.mark.slow
@pytest.mark.parametrize(("units", "metre"), [("cm", 100), ("Pa", 9806), ("1", 1)])
def test_one_column_with_units_to_convert(tmp_path, units, metre):
    h, t = (each[..., 0] for each in columns())
    variables = {"h": ("layer", metre * h, {"units": units}), "t": ("layer", t, {"units": "degC"})}
    config = layered(tmp_path, variables, {"depth": [0]})
    (tmp_path / "obs.csv").write_text("depth,t\nkm,K\n0.042,283.15\n")
    table = analyse(config).observations
    assert table.value[0] == pytest.approx(10)
    assert_predicted(table, [in_column(h, t, 42)])


def test_an_operator_gets_layered_variables_by_the_spline(tmp_path):
    h, t = columns()
    (tmp_path / "op.py").write_text(
        "def f(state, at):\n    return at.interpolate('t') * at.interpolate('s') + at.interpolate('eta')\n"
    )
    variables = {"h": (DIMENSIONS, h), "t": (DIMENSIONS, t), "s": (DIMENSIONS, t**2), "eta": ("x", t[:, 2])}
    table = analyse(layered(tmp_path, variables, {"x": [1], "depth": [55]}, operator="op.py:f")).observations
    h, t = h[..., 1], t[..., 1]
    assert_predicted(table, [in_column(h, t, 55) * in_column(h, t**2, 55) + t[:, 2]])


@pytest.mark.slow
def test_a_local_twin_observes_the_layers_of_its_truth_whatever_the_jobs(tmp_path):
    h, t = columns()
    xr.Dataset({"h": (DIMENSIONS, h[4]), "t": (DIMENSIONS, t[4] + 1)}, {"x": X}).to_netcdf(
        tmp_path / "true.nc"
    )
    (tmp_path / "model.py").write_text(IDENTITY)
    twin = {
        "model": {"python": "model.py:step"},
        "cycles": {"start": 0, "end": 2, "every": 1},
        "twin": {"initial": "true.nc"},
        "analysis": {"localisation": {"radius": 2}},
    }
    variables = {"h": (DIMENSIONS, h), "t": (DIMENSIONS, t)}
    config = layered(
        tmp_path, variables, {"x": [0]}, config=twin, files=None, synthetic={"stride": 2}, error=1e-4
    )
    run = run_in_process(config)
    assert_same_bits(run, run_in_process(config, "jobs.members=all", "output=all"))
    table = run.observations
    assert table.query("cycle == 1").groupby("x").size().to_dict() == {0: 4, 2: 2}
    assert "below_bottom" not in set(table.status)
    exact = [
        paper_spline(h[4, :, int(row.x)], t[4, :, int(row.x)] + 1, row.depth) for row in table.itertuples()
    ]
    np.testing.assert_allclose(table.value, exact, atol=5e-4)


@pytest.mark.parametrize(
    ("name", "levels", "radius"),
    [("layer", [1, 2, 3, 4], 0.5), ("z", [-5.0, -20, -45, -80], 15), ("depth", [-5.0, -20, -45, -80], 15)],
)
def test_a_vertical_radius_is_counted_from_the_layer_that_holds_the_depth(tmp_path, name, levels, radius):
    t, fixed = np.random.default_rng(1).normal(size=(5, 4, 4)), [10, 20, 30, 40]
    local = {"localisation": {"radius": 9, "vertical_radius": radius, "taper": "step"}, "inflation": "none"}
    variables, config = {"t": ((name, "x"), t)}, {"analysis": local | {"outliers": "none"}}
    run = analyse(
        layered(tmp_path, variables, {"x": [1], "depth": [48]}, {name: levels}, config, thickness=fixed)
    )
    assert (run.analysis.t[0] != t).any(["member", "x"]).values.tolist() == [False, False, True, False]
    prior = in_column(np.tile(fixed, (5, 1)), t[..., 1], 48)
    gain = prior.var(ddof=1) / (prior.var(ddof=1) + 1)
    assert run.observations.analysis[0] == pytest.approx(prior.mean() + gain * (10 - prior.mean()))


def test_a_changed_depth_is_a_changed_observation(tmp_path):
    h, t = columns()
    variables = {"h": (DIMENSIONS, h), "t": (DIMENSIONS, t)}
    configs = (layered(tmp_path, variables, {"x": [1], "depth": [depth]}) for depth in (20, 21))
    assert (
        len({plan_experiment(load_config(each), cycling=False).windows[1].digest() for each in configs}) == 2
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"thickness": "hh"}, "thickness: 'hh' is not in `state`. Did you mean 'h'"),
        ({"thickness": "t"}, "names the observed variable"),
        ({"thickness": "eta"}, "does not give a thickness to each of the 4 layers"),
        ({"thickness": "zero"}, "nowhere above zero"),
        ({"thickness": "mass"}, "'kg m-2', which gives no depth"),
        ({"thickness": [1, 2]}, "lists 2 layers, and 't' has 4"),
        ({"thickness": [1, 2, 0, 1]}, "list of positive numbers"),
        ({"variable": "eta"}, "'eta' must have one axis of layers"),
        ({}, "(?s)No observation is usable.*1 below_bottom.*depth: observations 500"),
    ],
)
def test_mistakes(tmp_path, source, message):
    h, t = columns()
    variables = {
        "h": (DIMENSIONS, h),
        "t": (DIMENSIONS, t),
        "eta": ("x", t[:, 0]),
        "zero": (DIMENSIONS, 0 * h),
        "mass": (DIMENSIONS, h, {"units": "kg m-2"}),
    }
    with pytest.raises(EnkfError, match=message):
        plan_experiment(
            load_config(layered(tmp_path, variables, {"x": [1], "depth": [500]}, **source)), cycling=False
        )


def test_the_depths_of_cells_tell_that_layers_are_stored_bottom_first(tmp_path):
    h, t = columns()
    middles = np.broadcast_to(np.array([80.0, 50, 30, 10])[:, None] + X, h.shape)
    variables = {
        "h": (DIMENSIONS, h[:, ::-1], {"coordinates": "depth"}),
        "t": (DIMENSIONS, t[:, ::-1], {"coordinates": "depth"}),
        "depth": (DIMENSIONS, middles, {"units": "m", "positive": "down"}),
    }
    config = layered(tmp_path, variables, {"x": [1], "depth": [20]}, config={"state": ["h", "t"]})
    assert_predicted(analyse(config).observations, [in_column(h[..., 1], t[..., 1], 20)])
