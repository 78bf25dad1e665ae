"""The small built-in models."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.helpers import BATCHED, run_in_process, write_config, write_members

from enkf_tasks import EnkfError
from enkf_tasks.config.load import load_config
from enkf_tasks.models import advection, lorenz63, lorenz96, scalar, vorticity
from enkf_tasks.planning.experiment import plan_experiment


def ring(x):
    return [(x[(i + 1) % len(x)] - x[i - 2]) * x[i - 1] - x[i] + 7 for i in range(len(x))]


def butterfly(p):
    return [10 * (p[1] - p[0]), 20 * p[0] - p[1] - p[0] * p[2], p[0] * p[1] - 8 / 3 * p[2]]


@pytest.mark.parametrize(
    ("model", "tendency", "options"), [(lorenz96, ring, {"forcing": 7}), (lorenz63, butterfly, {"rho": 20})]
)
def test_the_lorenz_models_converge_at_fourth_order(model, tendency, options):
    x = model.first_guess(["u"])["u"][1]
    exact = solve_ivp(lambda _, x: tendency(x), (0, 0.2), x, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    coarse, fine = (
        np.abs(model.step({"u": x[None]}, 0, 0.2, variables=["u"], dt=dt, **options)["u"][0] - exact).max()
        for dt in (0.004, 0.002)
    )
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("speed", [1, -2, 0.37])
def test_advection_carries_a_wave_unchanged(speed):
    def wave(time):
        return np.sin(2 * np.pi * 3 * (np.arange(50) - speed * time) / 50)[None]

    np.testing.assert_allclose(advection.step({"u": wave(1)}, 1, 4, speed=speed)["u"], wave(4), atol=1e-12)


def test_the_scalar_model_is_exact():
    state = {"x": np.array([3.0, 3.0]), "damping": np.array([0, 0.5])}
    found = scalar.step(state, 1, 3, trend=1.5, bias=-0.5)["x"]
    np.testing.assert_allclose(found, [5, 2 + np.exp(-1)], rtol=1e-14)


@pytest.mark.parametrize(
    ("model", "shape"), [(lorenz96, (9,)), (lorenz63, (3,)), (advection, (9,)), (scalar, ())]
)
def test_a_parameter_acts_as_its_option_and_the_batch_changes_no_bit(model, shape):
    generator = np.random.default_rng(0)
    u = generator.normal(size=(19, *shape))
    values = {name: generator.uniform(1, 2, 19) for name in model.MODEL.coefficients}
    together = model.step({"u": u} | values, 0, 0.3, variables=["u"])["u"]
    for i in range(19):
        options = {name: each[i] for name, each in values.items()}
        alone = model.step({"u": u[i : i + 1]}, 0, 0.3, variables=["u"], **options)["u"]
        np.testing.assert_array_equal(alone[0], together[i])


def configured(folder, builtin, options=None, **changes):
    config = {
        "cycles": {"start": 0, "end": 0.1, "every": 0.1},
        "model": {"builtin": builtin, "options": options or {}},
        "state": ["x"],
        "ensemble": {"size": 3},
        "jobs": BATCHED,
    }
    return write_config(folder, **config | changes)


def test_own_members_of_any_name_and_size_run_on_a_ring(tmp_path):
    u = np.random.default_rng(0).normal(size=(3, 7))
    members = write_members(tmp_path, {"wind": (("site",), u)}, {"site": np.arange(7) * 2.0})
    config = configured(tmp_path, "lorenz96", state=["wind"], ensemble=members)
    assert plan_experiment(load_config(config), cycling=True).variables[0].grid.axes[0].period == 14
    np.testing.assert_array_equal(
        run_in_process(config).forecast.wind[0], lorenz96.step({"x": u}, 0, 0.1)["x"]
    )
    with pytest.raises(EnkfError, match=r"which is not model\.options\.size"):
        plan_experiment(load_config(config, ["model.options.size=40"]), cycling=True)
    with pytest.raises(EnkfError, match="one variable of 3 values"):
        plan_experiment(load_config(config, ["model.builtin=lorenz63"]), cycling=True)


def test_lorenz63_is_the_same_as_three_numbers_or_as_one_variable(tmp_path):
    apart = run_in_process(configured(tmp_path, "lorenz63", state=["z", "x", "y"])).forecast
    joined = run_in_process(configured(tmp_path, "lorenz63", output="joined")).forecast
    np.testing.assert_array_equal(np.stack([apart[name] for name in "xyz"], axis=-1), joined.x)


GUESS = {"mean": 8, "std": 1}


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({}, {"state": ["u", "v"]}, "one variable of any name, not u, v"),
        ({"forcin": 8}, {}, "Did you mean 'forcing'"),
        ({"forcing": "eight"}, {}, "must be a number"),
        ({"size": 3}, {}, "whole number of at least 4"),
        ({"dt": 0}, {}, "greater than 0"),
        ({}, {"twin": {"options": {"size": 8}}}, "the truth has the members' size"),
        ({"forcing": 8}, {"parameters": {"forcing": GUESS}}, "parameters.forcing takes its place"),
        ({}, {"parameters": {"forcing": GUESS}, "twin": {"options": {"forcing": 8}}}, "to twin.parameters"),
        ({}, {"parameters": {"F": GUESS}}, "parameters.F: `lorenz96` would not use it"),
    ],
)
def test_what_would_be_ignored_or_cannot_run_is_refused(tmp_path, options, changes, message):
    with pytest.raises(EnkfError, match=message):
        plan_experiment(load_config(configured(tmp_path, "lorenz96", options, **changes)), cycling=True)


def test_each_member_of_the_vorticity_model_has_its_own_coefficients():
    """Parallel jets do not advect themselves, so their strength relaxes exponentially."""
    jets = vorticity.first_guess(16)["vorticity"][1] / 4
    own = {"forcing": np.array([1, 3.0]), "drag": np.array([0.5, 0.1]), "viscosity": np.array([0.01, 0.04])}
    found = vorticity.step(own | {"vorticity": np.stack([jets, jets])}, 0, 1, size=16, dt=0.02)["vorticity"]
    rate = own["drag"] + 16 * own["viscosity"]
    strength = own["forcing"] / rate + (1 - own["forcing"] / rate) * np.exp(-rate)
    np.testing.assert_allclose(found, strength[:, None, None] * jets, atol=1e-8)


def test_the_vorticity_model_says_what_it_would_not_use(tmp_path):
    config = write_config(
        tmp_path,
        cycles={"start": 0, "end": 1, "every": 1},
        model={"builtin": "vorticity"},
        state=["vorticity"],
        ensemble={"size": 2},
        parameters={"drag": {"mean": 0.1, "std": 0.01}, "drg": {"mean": 1, "std": 1}},
    )
    assert plan_experiment(load_config(config), True).notes == [
        "parameters.drg: `vorticity` would not use it. Did you mean 'drag'?"
    ]
    for change, message in (
        ("model.options.drag=1", "takes its place"),
        ("parameters.drag.length=3", "field"),
    ):
        with pytest.raises(EnkfError, match=message):
            plan_experiment(load_config(config, [change]), True)
