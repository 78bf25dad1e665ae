"""The incremental analysis update, against the same steps taken by hand."""

import sys

import numpy as np
import pytest
import xarray as xr
from support import model_files
from support.helpers import assert_same_bits, run_in_process, write_config, write_members, write_table
from support.two_variables import CYCLES, MODEL, close, experiment, failing

from enkf_tasks import EnkfError

IAU = {"incremental": {"steps": 2}, "inflation": 1.2}
THIRDS = {"step": 1 / 3}
PROGRAM = """
import shutil, sys, netCDF4, numpy as np
shutil.copy(sys.argv[1], sys.argv[2])
with netCDF4.Dataset(sys.argv[2], "r+") as restart, netCDF4.Dataset(sys.argv[3]) as increment:
    if (restart["written"][:] != restart["u"][:]).any():
        sys.exit("the restart file was touched")
    restart["u"][:] = restart["written"][:] = 0.9 * restart["u"][::-1] + increment["u"][:]
"""


def by_hand(run, cycle, starts_as=slice(None)):
    """The forecast of the cycle after this one, which counts from 0."""
    code = {}
    exec(MODEL, code)
    forecast, analysis = (
        {name: each[name].values[cycle] for name in "uvkf"} for each in (run.forecast, run.analysis)
    )
    background = {name: forecast[name][starts_as] for name in "uv"}
    state = analysis | background
    for step in range(3):
        state |= code["step"](state, 0, 0)
        if step < 2:
            state |= {name: state[name] + (analysis[name] - background[name]) / 2 for name in "uv"}
    return state


def test_the_next_cycle_starts_from_the_forecast_and_adds_equal_shares(tmp_path):
    """The parameters take their analysis at once, and the free run has no increments."""
    run = run_in_process(config := experiment(tmp_path, analysis=IAU, model=THIRDS, free_run=True))
    for cycle in range(CYCLES - 1):
        for name, expected in by_hand(run, cycle).items():
            close(run.forecast[name][cycle + 1], expected)
    at_once = run_in_process(config, "analysis.incremental=null", "output=at_once")
    xr.testing.assert_identical(run.free_run.compute(), at_once.free_run.compute())


def test_a_lost_member_goes_from_a_survivors_forecast_to_its_own_analysis(tmp_path):
    k = (
        run_in_process(experiment(tmp_path, analysis=IAU, model=THIRDS, output="sound"))
        .analysis["k"]
        .values[0, 2]
    )
    run = run_in_process(experiment(tmp_path, analysis=IAU, model=THIRDS, model_code=failing(k), failures=1))
    assert run.diagnostics["failed_members"].values.tolist() == [0, 1, 0]
    borrowed = [by_hand(run, 1, [0, 1, other, 3, 4, 5])["u"] for other in (0, 1, 3, 4, 5)]
    assert sum(np.allclose(run.forecast["u"][2], each, rtol=0, atol=1e-10) for each in borrowed) == 1


def noisy(folder, **more):
    analysis = IAU | {"inflation": "auto", "scheme": "stochastic", "localisation": {"radius": 3}}
    return experiment(folder, analysis=analysis, model=THIRDS, noise={"u": {"std": 0.2, "time": 1}}, **more)


@pytest.mark.slow
def test_batches_resuming_and_keep_change_no_bit_and_the_first_lead_is_the_next_forecast(tmp_path):
    whole = run_in_process(config := noisy(tmp_path, extended_forecast=2))
    for name in ("u", "v", "k", "u_noise"):
        np.testing.assert_array_equal(whole.extended_forecast[name][:-1, 0], whole.forecast[name][1:])
    assert_same_bits(whole, run_in_process(config, "jobs={members: 4, cycles: 1}", "output=batches"))
    run_in_process(config, "keep=last", "output=last", "cycles.end=2")
    last = run_in_process(config, "keep=last", "output=last")
    assert not list(tmp_path.glob("last/cycles/000002/forecast/member_*"))
    np.testing.assert_array_equal(last.analysis["u"][-1], whole.analysis["u"][-1])
    np.testing.assert_array_equal(last.extended_forecast["u"][-1], whole.extended_forecast["u"][-1])


def test_a_run_from_another_adds_the_increment_that_was_left(tmp_path):
    """One of the members is lost in the cycle that is continued."""
    k = run_in_process(noisy(tmp_path, output="sound")).analysis["k"].values[0, 2]
    whole = run_in_process(config := noisy(tmp_path, model_code=failing(k), failures=1))
    assert whole.diagnostics["failed_members"].values.tolist() == [0, 1, 0]
    later = run_in_process(
        config, "ensemble.members=null", "ensemble.from_run=results", "cycles.start=2", "output=later"
    )
    np.testing.assert_array_equal(later.analysis["u"][0], whole.analysis["u"][2])


def test_a_run_cannot_go_on_without_the_forecast_that_it_starts_from(tmp_path):
    run_in_process(config := noisy(tmp_path), "cycles.end=2")
    next(tmp_path.glob("results/cycles/000002/forecast/member_*")).unlink()
    with pytest.raises(EnkfError, match=r"forecast/member_.* is missing"):
        run_in_process(config)
    assert not (tmp_path / "results/cycles/000003").exists()


def test_a_command_gets_each_share_in_its_restart_file(tmp_path):
    model_files.text_members(tmp_path)
    analysis, model = (
        {"inflation": "none", "outliers": "none", "incremental": {"steps": 2}},
        model_files.HALVING | {"step": 0.5},
    )
    run = run_in_process(
        model_files.configure(
            tmp_path, model_files.TEXT, cycles=model_files.CYCLES, model=model, analysis=analysis
        )
    )
    forecast = model_files.H / 4
    share = (run.analysis["h"].values[0] - forecast) / 2
    assert np.abs(share).min() > 1e-3
    close(run.forecast["h"][1], (forecast / 2 + share) / 2 + share)


def adding_program(folder, **changes):
    u = np.random.default_rng(0).normal(size=(2, 3))
    (folder / "program.py").write_text(PROGRAM)
    config = {
        "cycles": {"start": 0, "end": 2, "every": 1},
        "model": {"command": f"{sys.executable} program.py {{input}} {{output}} {{increment}}", "step": 0.5},
        "state": ["u"],
        "ensemble": write_members(folder, {"u": (("x",), u), "written": (("x",), u)}, {"x": np.arange(3)}),
        "observations": {
            "a": {
                "files": write_table(folder / "a.csv", time=[1], x=1, value=1.0),
                "variable": "u",
                "error": 0.5,
            }
        },
        "analysis": {"incremental": {"steps": 1}},
    }
    return write_config(folder, **config | changes)


@pytest.mark.slow
def test_a_program_that_adds_the_increment_itself_gets_its_untouched_restart(tmp_path):
    run = run_in_process(adding_program(tmp_path))
    forecast, analysis = run.forecast["u"].values[0], run.analysis["u"].values[0]
    assert np.abs(analysis - forecast).min() > 1e-3
    close(run.forecast["u"][1], 0.9 * (0.9 * forecast[:, ::-1] + analysis - forecast)[:, ::-1])


def test_noise_still_reaches_the_restart_of_such_a_program(tmp_path):
    model, noise = {"command": "test -s {increment} && cp {input} {output}", "step": 0.5}, {"u": {"std": 1}}
    run = run_in_process(adding_program(tmp_path, model=model, noise=noise, free_run=True))
    function = {"model_code": "def step(state, start, end):\n    return {}\n", "model": {"step": 0.5}}
    expected = run_in_process(
        adding_program(tmp_path, **function, noise=noise, free_run=True, output="function")
    )
    close(run.free_run["u"], expected.free_run["u"])


def test_the_placeholder_needs_an_increment(tmp_path):
    with pytest.raises(EnkfError, match=r"\{increment\} needs an increment to hand over"):
        run_in_process(adding_program(tmp_path, analysis={}))
