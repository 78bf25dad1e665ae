"""Stopping `enkf run` by a signal to its own process alone."""

import os
import signal
import time
from contextlib import suppress

import psutil
import pytest
from support.external import experiment
from support.helpers import BATCHED, assert_same_bits, run_in_process
from support.running import start, wait_until

from enkf_tasks.cli.status import status
from enkf_tasks.config.load import load_config
from enkf_tasks.parallel.descendants import STOP_SIGNALS, Interrupted, interrupted_by

# In cycle 2 it hangs, with a child in a session of its own, until a file named `go` lies beside the config.
HANGING = """
if test {cycle} = 2 -a ! -e {here}/go; then (setsid sleep 300 &); touch {here}/hung; sleep 300; fi
cp {input} {output}
"""


def alive(processes):
    found = []
    for each in processes:
        with suppress(psutil.NoSuchProcess):
            if each.is_running() and each.status() != psutil.STATUS_ZOMBIE:
                found.append(each)
    return found


def wait_for_end(processes):
    deadline = time.monotonic() + 30
    while left := alive(processes):
        assert time.monotonic() < deadline, left
        time.sleep(0.05)


@pytest.fixture
def hung(tmp_path):
    """Yield the config of a run that hangs, its process, and all the processes that it has started."""
    ensemble = {"size": 3, "first_guess": "start.nc", "perturb": {"u": {"std": 1, "length": 2}}}
    config = experiment(tmp_path, {"command": HANGING}, ensemble=ensemble, jobs=BATCHED, failures=1)
    driver, started = start(config, "--cores", "1"), []
    try:
        wait_until((tmp_path / "hung").exists, driver)
        started += psutil.Process(driver.pid).children(recursive=True)
        yield config, driver, started
    finally:
        for each in (driver, *alive(started)):
            each.kill()
        driver.wait()
        driver.stdout.close()


@pytest.mark.slow
def test_sigterm_ends_every_job_and_the_run_resumes_with_no_member_lost(hung):
    config, driver, started = hung
    assert "sleep" in {each.name() for each in started}
    driver.terminate()
    assert "Interrupted" in driver.communicate(timeout=60)[0] and driver.returncode == 128 + signal.SIGTERM
    assert not alive(started) and not list(config.parent.glob("results/cycles/*/*/failed_*"))
    config.with_name("go").touch()
    assert_same_bits(run_in_process(config), run_in_process(config, "output=undisturbed"))


@pytest.mark.slow
def test_after_sigkill_status_names_the_job_and_killing_that_ends_its_model(hung, capsys):
    config, driver, started = hung
    (snakemake,) = (each for each in started if "enkf_tasks.driver.start_snakemake" in each.cmdline())
    driver.kill()
    driver.wait()
    wait_for_end([snakemake])
    status(load_config(config))
    headline = capsys.readouterr().out.splitlines()[1]
    assert "its jobs are still running" in headline
    (job,) = (each for each in started if f"(or: kill {each.pid})" in headline)
    job.kill()
    wait_for_end(started)
    status(load_config(config))
    assert "Not running" in capsys.readouterr().out


@pytest.mark.parametrize("number", STOP_SIGNALS)
def test_a_signal_interrupts_once_unless_it_is_ignored(number):
    earlier = signal.signal(number, signal.SIG_IGN)
    try:
        with interrupted_by(STOP_SIGNALS):
            assert signal.getsignal(number) == signal.SIG_IGN
        signal.signal(number, signal.SIG_DFL)
        with interrupted_by(STOP_SIGNALS):
            with pytest.raises(Interrupted) as stop:
                os.kill(os.getpid(), number)
            os.kill(os.getpid(), number)
        assert stop.value.number == number and signal.getsignal(number) == signal.SIG_DFL
    finally:
        signal.signal(number, earlier)
