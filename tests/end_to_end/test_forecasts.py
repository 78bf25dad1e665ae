"""Extended forecasts through the real commands and Snakemake."""

import json
import os
import signal

import numpy as np
import pytest
import xarray as xr
from support.forecasting import MODEL, linear, readings
from support.helpers import assert_same_bits, enkf, run_in_process, snapshot, write_table
from support.running import start, wait_until

from enkf_tasks import open_run
from enkf_tasks.driver import job

pytestmark = pytest.mark.slow


def test_no_cycle_waits_for_a_forecast_and_a_killed_run_resumes(tmp_path):
    """Forecasts hang beyond the last cycle until they are let go, and cycle 3 waits until one does hang."""
    waits = (
        "    import os, time\n"
        "    if end > 4:\n"
        "        open('hangs', 'w').close()\n"
        "    in_cycle = os.nice(0) < 19\n"
        "    while not os.path.exists('go') and (end > 4 or (end == 3 and in_cycle and not"
        " os.path.exists('hangs'))):\n        time.sleep(0.05)\n"
    )
    config = linear(
        tmp_path,
        4,
        MODEL.replace("    rain =", waits + "    rain ="),
        extended_forecast=4,
        jobs={"members": 3},
    )
    process = start(config, "--cores", "2")
    try:
        wait_until((tmp_path / "results/cycles/000004/diagnostics.npz").exists, process)
        assert (tmp_path / "hangs").exists() and not list(tmp_path.glob("results/forecasts/*/issued.npz"))
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
    assert "Extended forecasts: 0 issued, 4 to come" in enkf("status", config)
    (tmp_path / "go").touch()
    printed = enkf("run", config)
    assert "4 forecasts are issued, the latest from 4 to 8" in printed and "persistence" in printed
    assert_same_bits(open_run(tmp_path / "results"), run_in_process(config, "output=straight"))
    assert not list((tmp_path / "results").rglob("*.partial")) and not (tmp_path / "results/work").exists()


def test_a_daily_operation_is_two_commands(tmp_path):
    config, results = linear(tmp_path, 2, extended_forecast=None, keep="last"), tmp_path / "results"
    assert "no analysis to forecast from" in enkf("forecast", config, "--length", 2, fails=True)
    enkf("run", config)
    assert "give --length" in enkf("forecast", config, fails=True)
    assert "The forecast from 2 to 4 is in" in enkf("forecast", config, "--length", 2)
    issued = snapshot(results / "forecasts/000002")
    assert "was issued before" in enkf("forecast", config, "--length", 1)
    write_table(tmp_path / "gauges.csv", **readings(3))
    enkf("run", config, "--set", "cycles.end=3")
    assert "The forecast from 3 to 6 is in" in enkf("forecast", config, "--length", 3)
    now, run = snapshot(results / "forecasts/000002"), open_run(results)
    assert all(now[path] == each for path, each in issued.items() if path.name != "scores.npz")
    np.testing.assert_array_equal(
        run.extended_forecast["x"].sel(time=2, lead=1), run.forecast["x"].sel(time=3)
    )
    summary = json.loads((results / "summary.json").read_text())["extended_forecast"]
    assert summary["sources"]["gauges"]["count"] == [2] and summary["latest"] == {"time": "3", "until": "6"}
    product = xr.load_dataset(results / "forecasts.nc")
    np.testing.assert_allclose(product["x_mean"], run.extended_forecast["x"].mean("member"))


def test_a_failed_forecast_ends_the_run_with_an_error_only_after_the_cycles(tmp_path):
    broken = MODEL.replace(
        "    rain =", "    assert end < 5 or __import__('os').path.exists('mended')\n    rain ="
    )
    config = linear(tmp_path, 3, broken, keep="last")
    printed = enkf("run", config, fails=True)
    assert "forecast from 2 could not be issued, nor could 1 later" in printed and "AssertionError" in printed
    assert open_run(tmp_path / "results").diagnostics.sizes["time"] == 3
    (tmp_path / "mended").touch()
    assert "3 forecasts are issued" in enkf("run", config)


def test_a_job_that_comes_after_its_cycles_keeps_its_priority_and_leaves_the_forecasts(tmp_path, monkeypatch):
    run = run_in_process(linear(tmp_path, 2, extended_forecast=None))
    monkeypatch.chdir(run.path)
    monkeypatch.setattr(os, "nice", lambda _: pytest.fail("The run would wait for a job of low priority."))
    monkeypatch.setattr(job, "use_one_blas_thread", lambda: None)
    assert job.main("token", "0", "extended_forecast", "cycles=1-1", "until=2", "members=0001-0006") == 0
    assert not (run.path / "forecasts").exists()
