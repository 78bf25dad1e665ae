"""The unfinished files that a kill leaves behind, which the next command must clear wherever they lie."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support.external import experiment
from support.helpers import (
    BATCHED,
    assert_same_bits,
    enkf,
    run_in_process,
    small_twin,
    snapshot,
    write_config,
    write_members,
    write_table,
)

from enkf_tasks import open_run
from enkf_tasks.store.atomic import writing
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.leftovers import clear_leftovers, report_folder_prefix

# It stops in its second cycle for as long as a file named `stop` lies beside the config.
STOPPING = """
import os
def step(state, start, end):
    assert end < 2 or not os.path.exists("stop")
    return {"u": 0.9 * state["u"]}
"""
# As sitecustomize.py, it kills the first process that has written timings.json and is about to rename it.
KILLING = """
import os, signal, sys
ONCE = os.path.join(os.path.dirname(__file__), "kill")
def watch(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith("logs/timings.json") and os.path.exists(ONCE):
        os.unlink(ONCE)
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(watch)
"""


def smoothed_twin(folder):
    config = small_twin(folder, jobs=BATCHED, analysis={})
    (folder / "model.py").write_text(STOPPING)
    return config, {"cycles/000001/truth", "cycles/000001/free_run", "cycles/000001/analysis"}


def static_from_another_run(folder):
    (folder / "first").mkdir()
    first = run_in_process(experiment(folder / "first", {}, STOPPING))
    past = np.random.default_rng(0).normal(size=(4, 5))
    past[:, 2] = np.nan
    coordinates = {"time": np.arange(4), "x": np.arange(5.0)}
    xr.Dataset({"u": (("time", "x"), past)}, coordinates).to_netcdf(folder / "past.nc")
    changes = {
        "ensemble": {"from_run": {"path": str(first.path), "time": 2}},
        "analysis": {"scheme": "hybrid", "static": "past.nc"},
    }
    return experiment(folder, {}, STOPPING, **changes, jobs=BATCHED), {"static", "origin"}


def command_model(folder):
    line = f"test {{cycle}} -lt 2 -o ! -e '{folder}/stop' && cp {{input}} {{output}}"
    return experiment(folder, {"command": line}, jobs=BATCHED), {
        "cycles/000001/forecast/restart_0001",
        "work",
    }


def plant(results):
    """Put an unfinished file into every folder, and return those folders' paths within the results."""
    folders = [results, *(path for path in results.rglob("*") if path.is_dir())]
    for folder in folders:
        (folder / ".member_0001.nc.123.partial").write_text("half")
    if (results / "logs").exists():
        (results / "logs/.timings.json.123.partial").write_text("{")
    return {str(folder.relative_to(results)) for folder in folders}


def plant_what_must_stay(results):
    """Return a snapshot of files that are the user's, or that belong to a live trial of `enkf fit`."""
    names = [
        "mine/.notes.txt.123.partial",
        "fit/trial/logs/.timings.json.123.partial",
        "fit/trial/cycles/000001/.weights.npy.123.partial",
        "download.partial",
        ".hidden.partial",
    ]
    paths = [results / name for name in names]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("not a leftover")
    return {path: mark for path, mark in snapshot(results).items() if path in paths}


def unfinished(results):
    return {path for path in results.rglob("*") if path.name.endswith(".partial")}


def lasting(results):
    """Return a snapshot without the driver's lock and the scratch files, which each command writes anew."""
    passing = {".driver.lock", ".scratch"}
    return {path: mark for path, mark in snapshot(results).items() if not passing & set(path.parts)}


def test_the_planted_files_are_named_as_real_ones_are(tmp_path):
    with writing(tmp_path / "timings.json") as partial:
        partial.touch()
    assert partial == tmp_path / f".timings.json.{os.getpid()}.partial"


@pytest.mark.slow
@pytest.mark.parametrize("make", [smoothed_twin, static_from_another_run, command_model])
def test_the_same_command_clears_an_interrupted_run_and_a_finished_one(tmp_path, make):
    (config, special), results = make(tmp_path), tmp_path / "results"
    (tmp_path / "stop").touch()
    enkf("run", config, fails=True)
    (tmp_path / "stop").unlink()
    assert open_run(results).analysis.sizes["time"] == 1
    # The logs and the work of the failed job are all that resuming may replace.
    before = {
        path: mark
        for path, mark in lasting(results).items()
        if path.relative_to(results).parts[0] not in ("logs", "work", ".snakemake")
        and "000002" not in path.parts
    }
    assert plant(results) >= {".", "logs", "observations", "cycles", ".scratch", *special}
    others = plant_what_must_stay(results)
    enkf("run", config)
    assert unfinished(results) == set(others)
    assert (before | others).items() <= snapshot(results).items()
    assert_same_bits(open_run(results), run_in_process(config, "output=undisturbed"))

    for folder in ("mine", "fit"):
        shutil.rmtree(results / folder)
    before = lasting(results)
    assert plant(results) >= {"logs", "cycles/000002/analysis"}
    others = plant_what_must_stay(results)
    enkf("run", config)
    assert unfinished(results) == set(others)
    assert lasting(results) == before | others


def test_only_the_folders_of_dead_reports_are_cleared(tmp_path):
    def make(prefix, name="estimates.nc", old=False):
        folder = Path(tempfile.mkdtemp(prefix=prefix, dir=tmp_path))
        (folder / name).touch()
        for path in (folder, folder / name) if old else ():
            os.utime(path, (0, 0))
        return folder

    with subprocess.Popen(["true"]) as ended:
        make(report_folder_prefix().replace(str(os.getpid()), str(ended.pid), 1))
    make(".report", old=True)
    make(".report.1.another.machine.", old=True)
    staying = {
        make(report_folder_prefix(), old=True),
        make(f".report.{ended.pid}.another.machine."),
        make(".report", "notes.txt", old=True),
    }
    clear_leftovers(RunFolder(tmp_path))
    assert set(tmp_path.iterdir()) == staying


@pytest.mark.slow
def test_a_single_analysis_clears_its_folder(tmp_path):
    ensemble = write_members(tmp_path, {"u": ((), [0.0, 2.0])})
    source = {"files": write_table(tmp_path / "o.csv", value=[4]), "variable": "u", "error": 1}
    config = write_config(tmp_path, state=["u"], ensemble=ensemble, observations={"a": source})
    enkf("analyse", config)
    results = tmp_path / "results"
    before = lasting(results)
    # Only an analysis that was killed leaves this folder behind.
    (results / ".scratch").mkdir()
    assert plant(results) >= {".", "analysis", "observations", "cycles/000001", ".scratch"}
    others = plant_what_must_stay(results)
    enkf("analyse", config)
    assert unfinished(results) == set(others)
    # The analysis is made again, so its files are new ones with the same bytes.
    digests = [
        {path: digest for path, (_, digest) in found.items() if path.name != "timings.json"}
        for found in (lasting(results), before | others)
    ]
    assert digests[0] == digests[1]


@pytest.mark.slow
def test_a_run_resumes_cleanly_after_a_kill_just_before_the_timings_are_renamed(tmp_path, monkeypatch):
    config = experiment(tmp_path, {}, STOPPING, cycles={"start": 0, "end": 1, "every": 1})
    results, site = tmp_path / "results", tmp_path / "site"
    site.mkdir()
    (site / "sitecustomize.py").write_text(KILLING)
    (site / "kill").touch()
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
    # With one core no second job is running, which could be killed as well.
    assert "ended by a signal" in enkf("run", config, "--cores", 1, fails=True)
    (left,) = unfinished(results)
    assert left.match("logs/.timings.json.*.partial") and "seconds" in left.read_text()
    enkf("run", config)
    assert not unfinished(results)
    assert_same_bits(open_run(results), run_in_process(config, "output=undisturbed"))
