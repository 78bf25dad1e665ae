"""The commands `enkf` and `snakemake`, as a user types them."""

import json
import os
import pty
import subprocess
import sys
from functools import partial

import pytest
from support.helpers import (
    CHECKOUT,
    ENKF,
    IDENTITY,
    assert_same_bits,
    enkf,
    run_in_process,
    small_twin,
    write_config,
    write_members,
)

from enkf_tasks import open_run
from enkf_tasks.driver.segments import MAX_CHAIN

pytestmark = pytest.mark.slow

TWO_CYCLES = {"start": 0, "end": 2, "every": 1}


def command(module, *arguments, fails=False, chain=MAX_CHAIN):
    """Run `python -m module` with segments of at most `chain` jobs in a row, and return what it prints."""
    code = (
        f"import runpy, enkf_tasks.driver.segments as s; s.MAX_CHAIN = {chain}; runpy.run_module('{module}',"
        " run_name='__main__')"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], cwd=CHECKOUT, capture_output=True, text=True
    )
    assert (done.returncode != 0) == fails, done.stderr
    assert "Traceback" not in done.stderr
    return done.stdout + done.stderr


snakemake = partial(command, "snakemake")


def counting(folder, cycles, **more):
    """Write an experiment whose model adds one to the state in each cycle."""
    members = write_members(folder, {"v": ((), [0.0, 1.0])})
    model = "def step(state, start, end):\n    return {'v': state['v'] + 1}\n"
    return write_config(
        folder, model, cycles={"start": 0, "end": cycles, "every": 1}, state=["v"], ensemble=members, **more
    )


def test_plain_snakemake_gives_the_same_bits_and_takes_nothing_from_the_demo(tmp_path):
    config = small_twin(tmp_path, free_run=None, jobs={"members": 3}, cycles=TWO_CYCLES)
    planned = snakemake("--dry-run", "--configfile", config, "--config", "seed=8")
    assert all(
        f"rule {rule}:" in planned
        for rule in (
            "initial",
            "forecast",
            "weights",
            "inflation",
            "update",
            "diagnostics",
            "reanalysis",
            "report",
        )
    )
    assert not (tmp_path / "results/run.json").exists()
    assert "The experiment is finished" in snakemake(
        "--cores", 2, "--configfile", config, "--config", "seed=8"
    )
    assert_same_bits(open_run(tmp_path / "results"), run_in_process(config, "output=b", "seed=8"))
    assert "Nothing to be done" in snakemake("--cores", 2, "--configfile", config, "--config", "seed=8")
    assert "seed was 8, and is now 3" in snakemake("--cores", 2, "--configfile", config, fails=True)


def test_plain_snakemake_says_that_it_did_one_segment_and_enkf_run_does_the_rest(tmp_path):
    chain = 2
    cycles = 6 * chain + 1
    config = counting(tmp_path, cycles, jobs={"members": "all", "cycles": 3}, smoother={"lag": 4})
    printed = snakemake("--cores", 2, "--configfile", config, chain=chain)
    assert f"{3 * chain} of {cycles} cycles are finished. Run the same command again" in printed
    assert open_run(tmp_path / "results").reanalysis.sizes["time"] == 3 * chain - 4
    command("enkf_tasks", "run", config, chain=chain)
    assert open_run(tmp_path / "results").reanalysis["v"][:, 0].values.tolist() == list(range(1, cycles + 1))


def test_a_long_run_with_a_job_per_stage_plans_only_its_next_segment(tmp_path):
    config = counting(tmp_path, 300, jobs={"members": "all"})
    run_in_process(config)
    planned = snakemake("--dry-run", "--configfile", config, "--config", "cycles={end: 1000}")
    assert planned.count("rule update:") == MAX_CHAIN
    assert "cycle=000301" in planned and "cycle=000300" not in planned


def test_a_terminal_shows_a_bar_with_the_time_left_and_then_the_scores(tmp_path):
    config = small_twin(tmp_path, jobs={"members": "all"}, cycles=TWO_CYCLES, smoother=None)
    screen, terminal = pty.openpty()
    process = subprocess.Popen(
        [*ENKF, "run", config],
        stdout=terminal,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "100"},
    )
    os.close(terminal)
    shown = b""
    try:
        while chunk := os.read(screen, 65536):
            shown += chunk
    except OSError:  # The other end has closed.
        pass
    assert process.wait() == 0
    error = json.loads((tmp_path / "results/summary.json").read_text())["variables"]["u"]["rmse"]["analysis"]
    for words in ("cycle 2 of 2", "━", " left", "truth of u", f"{error:#.3g}", "report.html"):
        assert words in shown.decode()
    assert "rule " not in shown.decode()


def test_a_failing_model_is_reported_in_words_and_the_run_goes_on_once_it_is_mended(tmp_path):
    config = counting(tmp_path, 2, jobs={"members": "all"})
    (tmp_path / "model.py").write_text(
        "def step(state, start, end):\n    if end == 2:\n        open('forcing.txt')\n    return state\n"
    )
    printed = enkf("run", config, fails=True)
    assert "failed for member 1 from 1 to 2 (cycle 2)" in printed and "FileNotFoundError" in printed
    assert "model.py, line 3: open('forcing.txt')" in printed
    (tmp_path / "model.py").write_text(IDENTITY)
    assert "the content of model.python has changed" in enkf("run", config, fails=True)
    assert "1 already finished" in enkf("run", config, "--accept-changes")


def test_what_follows_two_dashes_goes_to_snakemake(tmp_path):
    printed = enkf("run", counting(tmp_path, 2), "--", "--dry-run")
    assert "This was a dry-run" in printed and "did not finish" in printed
    assert not (tmp_path / "results/cycles").exists()


def test_check_tells_the_plan_and_writes_nothing(tmp_path):
    printed = enkf("check", small_twin(tmp_path))
    assert "5 members, 3 cycles from 0 to 3" in printed and "a: 108 to assimilate" in printed
    assert not (tmp_path / "results").exists()
    assert "no config file" in enkf("check", tmp_path / "none.yaml", fails=True)


def test_a_member_job_imports_nothing_heavy(tmp_path):
    run = run_in_process(small_twin(tmp_path))
    token = (run.path / ".driver.lock").read_text().split()[0]
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "enkf_tasks.driver.job",
        token,
        "1",
        "forecast",
        "cycle=2",
        "members=1",
    ]
    lines = subprocess.run(
        command, cwd=run.path, capture_output=True, text=True, check=True
    ).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}
    assert "netCDF4" in imported
    assert not imported & {"scipy", "pandas", "xarray", "dask", "pydantic", "yaml", "snakemake", "rich"}
