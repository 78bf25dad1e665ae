"""Members that crash, hang or give NaN."""

import gc
import json
import os

import numpy as np
import psutil
import pytest
import xarray as xr
from support.external import experiment as command_experiment
from support.helpers import assert_same_bits, enkf, run_in_process, write_config, write_members, write_table

from enkf_tasks import EnkfError, open_run
from enkf_tasks.models.failures import try_again
from enkf_tasks.store.folder import RunFolder, parse_batch

# Each member carries its number in the first cell of `who`, which no observation reaches. A file such as
# `bad/3 1` says that member 3 fails in the step from time 1, and holds how often.
MODEL = """
import ctypes, os, pathlib, subprocess, time
import numpy as np
def step(state, start, end):
    u = 0.9 * state["u"] + np.sin(np.roll(state["u"], 1, axis=1))
    for row, member in enumerate(np.rint(state["who"][:, -1])):
        bad = pathlib.Path(f"bad/{member:g} {start:g}")
        if bad.exists() and (left := int(bad.read_text())):
            bad.write_text(str(left - 1))
            print("last words of", int(member))
            %s
    return {"u": u}
"""
FAULTS = {
    "raise ValueError('too hot')": r"raised ValueError: too hot\n  at .*model.py, line 11",
    "raise SystemExit(4)": "raised SystemExit: 4",
    "os._exit(0)": "ended with exit code 0",
    "ctypes.string_at(0)": r"Segmentation fault.*model.py\", line 11 in step",
    "u[row, 2] = np.inf": "NaN or overflowed in 1 cells of 'u'",
}
NAN = "u[row] = np.nan"


def experiment(folder, fault=NAN, **changes):
    (folder / "bad").mkdir(parents=True)
    u, who = np.random.default_rng(1).normal(size=(5, 6)), np.arange(1.0, 6)[:, None] * np.ones(6)
    table = write_table(folder / "o.csv", time=[1, 2, 3], x=[0, 1, 0], value=[1, 2, 0])
    config = {
        "cycles": {"start": 0, "end": 3, "every": 1},
        "model": {"step": 0.5},
        "state": ["u", "who"],
        "ensemble": write_members(folder, {"u": ("x", u), "who": ("x", who)}, {"x": np.arange(6.0)}),
        "noise": {"u": {"std": 0.2, "length": 1, "time": 1}},
        "observations": {"a": {"files": table, "variable": "u", "error": 0.5}},
        "analysis": {"localisation": {"radius": 3, "spacing": "grid"}, "inflation": "none"},
        "jobs": {"members": "all"},
    }
    return write_config(folder, MODEL % fault, **config | changes)


def spoil(config, member, time, times=99):
    (config.parent / f"bad/{member} {time}").write_text(str(times))


def mend(config):
    for path in config.parent.glob("bad/*"):
        path.unlink()


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return run_in_process(experiment(tmp_path_factory.mktemp("undisturbed")))


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_member_is_found_in_its_batch_and_tried_again_before_the_run_stops(tmp_path, fault, undisturbed):
    config = experiment(tmp_path, fault)
    spoil(config, 3, 1.5, times=5)
    with pytest.raises(EnkfError, match=r"member 3 from 1.5 to 2 \(cycle 2\) in each of 2 tries") as told:
        run_in_process(config)
    told.match(f"(?s){FAULTS[fault]}")
    told.match(r"(?s)model_000002_forecast_0003.log, ends:.*last words of 3")
    # Two failures are left: one for the batch, and one for the member's first try.
    assert_same_bits(run_in_process(config), undisturbed)
    assert (tmp_path / "bad/3 1.5").read_text() == "0"


@pytest.mark.slow
def test_a_hung_function_is_ended_with_its_children_and_says_where_it_hung(tmp_path, undisturbed):
    fault = "child = subprocess.Popen(['sleep', '99']); open('pid', 'w').write(str(child.pid)); child.wait()"
    config = experiment(tmp_path, fault, model={"step": 0.5, "timeout": 2, "retries": 0}, jobs={"members": 1})
    spoil(config, 2, 0, times=2)
    with pytest.raises(EnkfError, match=r"(?s)member 2 .*time limit of 2 s.*model.py\", line 11 in step"):
        run_in_process(config)
    child = int((tmp_path / "pid").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE
    assert_same_bits(run_in_process(config, "model.retries=1"), undisturbed)


def test_a_model_is_loaded_once_by_a_job_and_its_files_are_flushed(tmp_path):
    config = experiment(tmp_path)
    (tmp_path / "model.py").write_text(
        "import atexit, os, time\nlog = open('calls', 'a')\n"
        # It is not ended while it is still tidying up.
        "def step(state, start, end):\n    start or atexit.register(time.sleep, 0.02)\n"
        "    print(os.getpid(), file=log)\n    return state\n"
    )
    run_in_process(config)
    gc.collect()
    calls = (tmp_path / "calls").read_text().split()
    assert len(calls) == 6 and len(set(calls)) == 1 and int(calls[0]) != os.getpid()
    assert not psutil.pid_exists(int(calls[0]))


def test_a_full_disk_costs_no_member(tmp_path):
    config = experiment(tmp_path, "raise OSError(28, os.strerror(28))", failures=1)
    spoil(config, 3, 0)
    with pytest.raises(EnkfError, match="No space left"):
        run_in_process(config)
    assert not RunFolder(tmp_path / "results").cycle(1).forecast.failed()


def test_the_truth_is_never_given_up(tmp_path):
    config = experiment(tmp_path, failures=1, twin={"initial": "ens/mem4.nc"})
    spoil(config, 4, 0)
    with pytest.raises(EnkfError, match=r"failed for the truth from 0 to 0.5 \(cycle 1\) in each of 2"):
        run_in_process(config)


def test_more_failures_than_leave_a_spread_are_not_allowed(tmp_path):
    with pytest.raises(EnkfError, match="losing 4 of 5 members"):
        run_in_process(experiment(tmp_path, failures=4))


def moments(members):
    return members.mean(axis=0), np.cov(members.T)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["sqrt", "none"])
def test_the_analysis_is_that_of_the_survivors_whatever_the_batching(tmp_path, scheme):
    analysis = {"scheme": scheme} | ({"inflation": "none"} if scheme == "sqrt" else {})
    config = experiment(tmp_path, failures=1, analysis=analysis)
    spoil(config, 3, 0.5)
    run = run_in_process(config, "cycles.end=1")
    assert_same_bits(run, run_in_process(config, "cycles.end=1", "jobs.members=2", "output=other"))
    forecast = run.forecast["u"][0].values
    assert np.isnan(forecast).any(axis=1).tolist() == [False, False, True, False, False]
    mean, P = moments(np.delete(forecast, 2, axis=0))
    K = P[0] / (P[0, 0] + 0.5**2) * (scheme == "sqrt")
    expected = mean + K * (1 - mean[0]), P - np.outer(K, P[0])
    for found, wanted in zip(moments(run.analysis["u"][0].values), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-12)


def test_the_smoother_uses_the_survivors_alone(tmp_path):
    config = experiment(tmp_path, failures=1, analysis={"inflation": "none"}, smoother={"lag": 1})
    spoil(config, 3, 0.5)
    run = run_in_process(config, "cycles.end=1")
    start, seen = np.delete(run.initial["u"].values, 2, 0), np.delete(run.forecast["u"][0, :, 0].values, 2)
    mean, P = moments(np.column_stack([start, seen]))
    K = P[-1] / (P[-1, -1] + 0.5**2)
    found = moments(run.smoothed_initial["u"].values)
    np.testing.assert_allclose(found[0], (mean + K * (1 - mean[-1]))[:-1], atol=1e-12)
    np.testing.assert_allclose(found[1], (P - np.outer(K, P[-1]))[:-1, :-1], atol=1e-12)


def test_a_job_that_runs_again_forgets_its_earlier_failures(tmp_path, undisturbed):
    config = experiment(tmp_path, failures={"allowed": 1})
    for member in (2, 4):
        spoil(config, member, 1)
    with pytest.raises(EnkfError, match=r"(?s)Members 2, 4 failed in cycle 2.*last words of 4"):
        run_in_process(config)
    mend(config)
    assert_same_bits(run_in_process(config), undisturbed)


@pytest.mark.slow
def test_the_free_run_goes_on_from_a_survivor_and_the_spin_up_is_made_good_in_cycle_1(tmp_path):
    config = experiment(tmp_path, failures=1, free_run=True)
    spoil(config, 3, -0.5)
    run = run_in_process(config, "ensemble.spin_up=1", "cycles.end=2")
    lost = [False, False, True, False, False]
    assert run.initial["u"].isnull().any("x").values.tolist() == lost
    assert run.forecast["u"].isnull().any("x").values.tolist() == [lost, [False] * 5]
    assert run.analysis["u"].notnull().all() and run.free_run["who"][-1, :, 0].values.tolist() == [
        1,
        2,
        4,
        4,
        5,
    ]
    mend(config)
    spoil(config, 5, 0)
    run = run_in_process(config, "output=other")
    assert run.free_run["who"][:2, :, 0].fillna(0).values.tolist() == [[1, 2, 3, 4, 0], [1, 2, 3, 4, 1]]
    spread = np.sqrt(run.free_run["u"][0, :4].var("member", ddof=1).mean())
    assert run.diagnostics["free_run_state_spread"].sel(variable="u")[0] == pytest.approx(float(spread))


def test_a_lost_member_of_a_command_goes_on_with_a_survivors_files(tmp_path):
    line = "test {cycle}{member} != 12; cp {input} {output}; (cat {input2}; echo {member}) > {output2}"
    ensemble = {"size": 3, "first_guess": ["start.nc", "way.txt"], "perturb": {"u": {"std": 1, "length": 2}}}
    config = command_experiment(tmp_path, {"command": line}, ensemble=ensemble, failures=1)
    (tmp_path / "way.txt").write_text("")
    run = run_in_process(config)
    assert (run.path / "cycles/000002/forecast/restart_0002/input2.txt").read_text().split() == ["3", "2"]
    xr.testing.assert_equal(run.forecast["u"][1].drop_vars("time"), run.analysis["u"][0].drop_vars("time"))


@pytest.mark.slow
def test_jobs_of_their_own_stop_for_too_many_and_try_them_again_and_all_say_so(tmp_path):
    config = experiment(tmp_path, "ctypes.string_at(0)", failures=1, jobs={"members": 2})
    flags = ["--set", "cycles.end=1"]
    for member in (1, 4):
        spoil(config, member, 0)
    for printed in (enkf("run", config, *flags, fails=True), enkf("status", config, *flags)):
        assert "Members 1, 4 failed in cycle 1" in printed and "last words of 4" in printed
    (tmp_path / "bad/1 0").unlink()
    line = "One member failed, and was replaced from the survivors: member 4 in cycle 1 (1)."
    assert line in enkf("run", config, *flags) and line in (tmp_path / "results/report.html").read_text()
    summary = json.loads((tmp_path / "results/summary.json").read_text())
    assert {"code": "failed_members", "message": line} in summary["findings"]
    assert [(each["cycle"], each["member"]) for each in summary["failed_members"]] == [(1, 4)]
    alone = run_in_process(config, "cycles.end=1", "output=other", "jobs.members=all")
    assert_same_bits(open_run(tmp_path / "results"), alone)


BLOW_UP = "u[row, 2] = 1e30"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "time", "changes"),
    [
        (BLOW_UP, 0.5, {"smoother": {"lag": 1}, "free_run": True}),
        ("u[row] = -1e9", 0, {"state": {"u": {"bounds": [-9, 9]}, "who": {}}}),
        (BLOW_UP, -0.5, {}),
    ],
    ids=["one cell", "all cells, hidden by bounds", "spin-up"],
)
def test_a_member_that_blows_up_is_lost_just_as_one_with_nan_whatever_the_batching(
    tmp_path, fault, time, changes
):
    settings = ["cycles.end=2", "ensemble.spin_up=0.5"]
    configs = [
        experiment(tmp_path / name, each, failures=1, **changes) for name, each in (("a", NAN), ("b", fault))
    ]
    for config in configs:
        spoil(config, 3, time)
    wanted = run_in_process(configs[0], *settings)
    for size in (1, 2, 5):
        run = run_in_process(configs[1], *settings, f"jobs.members={size}", f"output=by{size}")
        assert_same_bits(run, wanted)
        forecast = RunFolder(run.path).cycle(1).forecast
        assert forecast.failed() == [3] and "blew up for member 3" in forecast.why_lost(3)
        assert not list(run.path.rglob("peaks_*"))


@pytest.mark.slow
def test_a_blow_up_stops_the_run_by_name_and_the_member_is_tried_again(tmp_path, undisturbed):
    config = experiment(tmp_path, BLOW_UP, jobs={"members": 1})
    spoil(config, 3, 1.5, times=1)
    with pytest.raises(EnkfError, match=r"(?s)Member 3 failed in cycle 2.*'u' reached a magnitude of 1e\+30"):
        run_in_process(config)
    assert_same_bits(run_in_process(config), undisturbed)


def test_a_truth_that_blows_up_stops_the_run(tmp_path):
    config = experiment(tmp_path, BLOW_UP, failures=1, twin={"initial": "ens/mem4.nc"})
    spoil(config, 4, 0)
    with pytest.raises(EnkfError, match="blew up for the truth in cycle 1"):
        run_in_process(config)


def test_a_fill_value_that_the_model_leaves_in_masked_cells_is_no_blow_up(tmp_path):
    model = "import numpy as np\ndef step(s, start, end):\n    return {'u': np.nan_to_num(s['u'], nan=1e20)}"
    members = np.array([[1.0, np.nan], [2.0, np.nan], [3.0, np.nan]])
    ensemble = write_members(tmp_path, {"u": (("x",), members)})
    config = write_config(
        tmp_path, model, cycles={"start": 0, "end": 1, "every": 1}, state=["u"], ensemble=ensemble
    )
    np.testing.assert_array_equal(run_in_process(config).forecast["u"][0], members)


def test_members_that_blew_up_are_tried_again_although_later_cycles_have_begun(tmp_path):
    config = experiment(tmp_path, BLOW_UP)
    spoil(config, 3, 0)
    with pytest.raises(EnkfError, match="blew up"):
        run_in_process(config)
    folder = RunFolder(tmp_path / "results")
    # A twin's truth makes these folders as it runs ahead.
    for later in (2, 3):
        folder.cycle(later).truth.path.mkdir(parents=True)
    holding = folder.cycle(1).forecast.path
    before = {path.name for path in holding.glob("member_*")}
    try_again(folder, folder.read_plan())
    (gone,) = before - {path.name for path in holding.glob("member_*")}
    assert 3 in parse_batch(gone.removeprefix("member_").removesuffix(".nc"))
