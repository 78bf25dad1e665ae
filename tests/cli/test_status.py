"""`enkf status` and `enkf report`, before, during and after a run."""

import os
import re
import shutil

import numpy as np
import pytest
from support.helpers import run_in_process, small_twin, snapshot
from typer.testing import CliRunner

from enkf_tasks import EnkfError
from enkf_tasks.cli.app import app
from enkf_tasks.cli.status import latest_scores, seconds_between
from enkf_tasks.config.load import load_config
from enkf_tasks.driver.prepare import lock_and_prepare
from enkf_tasks.driver.segments import next_segment
from enkf_tasks.report.summary import summarise
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.slurm_jobs import note_jobs


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).output


@pytest.fixture
def halfway(tmp_path):
    """A run of five cycles that has finished three."""
    config = small_twin(tmp_path, cycles={"start": 0, "end": 5, "every": 1}, jobs={"members": "all"})
    run_in_process(config, "cycles.end=3")
    lock_and_prepare(load_config(config))[1].release()
    return config


def test_before_any_run_nothing_is_made(tmp_path):
    config = small_twin(tmp_path)
    assert "Not started" in command("status", config)
    with pytest.raises(EnkfError, match="Nothing has run"):
        command("report", config)
    assert not (tmp_path / "results").exists()


def test_status_tells_a_live_run_from_a_stopped_one_and_from_its_copy(halfway):
    results = halfway.parent / "results"
    _, lock = lock_and_prepare(load_config(halfway))
    shutil.copytree(results, halfway.parent / "copy")
    before = snapshot(results)
    assert f"(process {os.getpid()} on" in command("status", halfway)
    assert "Not running" in command("status", halfway, "--set", "output=copy")
    assert snapshot(results) == before
    lock.release()
    for cycle in range(4):
        os.utime(RunFolder(results).cycle(cycle).diagnostics, (0, 600 * cycle))
    printed = command("status", halfway, "--set", "cycles.end=9")
    assert "Not running" in printed and "asks for 9 cycles" in printed and "Failures: none" in printed
    assert "Cycles: 3 of 5 finished, up to 3.\nReanalyses: 1 of 5 finished." in printed
    assert "Time left: about 0:20:00" in printed
    assert re.search(r"(?s)Scores of cycles 1 to 3:.*truth of u", printed)


def test_status_names_damaged_files_and_says_how_far_it_has_looked(halfway, monkeypatch):
    cycles = halfway.parent / "results/cycles"
    assert "Warning" not in command("status", halfway)
    paths = [cycles / "000001/analysis/member_0001-0005.nc", cycles / "000002/weights.npy"]
    paths.append(cycles / "000003/diagnostics.npz")
    os.truncate(paths[0], 100)
    paths[1].write_bytes(paths[1].read_bytes()[::-1])
    os.truncate(paths[2], 100)
    printed = command("status", halfway)
    assert all(f"Warning: {path} is damaged" in printed for path in paths) and "Only the" not in printed
    monkeypatch.setattr("enkf_tasks.store.audit._QUICK_SECONDS", 0)
    printed = command("status", halfway)
    assert str(paths[2]) in printed and str(paths[1]) not in printed and "cycles 3 to 3 were" in printed


@pytest.mark.slow
def test_a_truncated_output_is_named_and_made_again(tmp_path, capsys):
    config = small_twin(tmp_path, cycles={"start": 0, "end": 1, "every": 1}, smoother=None, keep="last")
    folder = RunFolder(run_in_process(config, report=True).path)
    for path in (folder.estimates, folder.summary, folder.report):
        whole = path.read_bytes()
        for size in (0, 20, len(whole) // 2, len(whole) - 3):
            path.write_bytes(whole[:size])
            printed = command("status", config)
            assert f"Warning: {path} is damaged" in printed and "Finished." not in printed
        plan, lock = lock_and_prepare(load_config(config))
        lock.release()
        assert f"{path} was not whole" in capsys.readouterr().err and next_segment(folder, plan, 1, []).last
        path.write_bytes(whole)
        assert next_segment(folder, plan, 1, []) is None and "Finished." in command("status", config)


def test_status_names_the_slurm_jobs_that_have_outlived_the_run(halfway, monkeypatch):
    (squeue := halfway.with_name("squeue")).write_text("#!/bin/sh\necho '41|RUNNING'\n")
    squeue.chmod(0o755)
    monkeypatch.setenv("PATH", str(halfway.parent), prepend=os.pathsep)
    note_jobs(halfway.parent / "results", "ours")
    assert "Slurm still has these jobs of it: 41 (running)." in command("status", halfway)


def test_the_pace_leaves_out_the_pause_between_two_runs():
    assert seconds_between(np.array([0, 10, 20, 1005, 1010.0]), began=1000) == 5
    assert seconds_between(np.array([0, 10, 500, 510.0]), began=1000) == 10
    assert seconds_between(np.array([0.0]), began=1000) is None


def test_the_latest_scores_are_those_of_the_summary(tmp_path):
    run = run_in_process(small_twin(tmp_path, smoother=None, jobs={"members": "all"}))
    folder = RunFolder(run.path)
    latest, summary = latest_scores(folder, range(1, 4)), summarise(run)
    for group, name in (("sources", "a"), ("variables", "u")):
        assert latest[group][name]["rmse"] == pytest.approx(summary[group][name]["rmse"])
    assert latest["sources"]["a"]["innovation_ratio"] == pytest.approx(
        summary["sources"]["a"]["innovation_ratio"]
    )


@pytest.mark.slow
def test_a_report_during_a_run_adds_the_page_alone_and_does_not_finish_it(halfway):
    folder = RunFolder(halfway.parent / "results")
    plan, lock = lock_and_prepare(load_config(halfway))
    before = snapshot(folder.path)
    assert "The report on 3 of 5 cycles" in command("report", halfway)
    after = snapshot(folder.path)
    lock.release()
    assert after.pop(folder.report) and after == before
    assert "this page shows 3 of 5 cycles" in folder.report.read_text()
    assert next_segment(folder, plan, 5, []).last
    run_in_process(halfway, report=True)
    final = folder.report.read_text()
    assert "not finished" not in final and "Finished." in command("status", halfway)
    folder.report.unlink()
    command("report", halfway)
    assert folder.report.read_text() == final
