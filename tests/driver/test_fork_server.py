"""Jobs that the fork server runs behave just as jobs that start by themselves."""

import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from support.helpers import enkf, small_twin
from support.running import start, wait_until

from enkf_tasks import open_run
from enkf_tasks.driver.fork_server import fork_server
from enkf_tasks.driver.stand_in import ADDRESS
from enkf_tasks.driver.stand_in import __file__ as stand_in_file

pytestmark = pytest.mark.slow
ONE_CYCLE = {"cycles": {"start": 0, "end": 1, "every": 1}, "smoother": None, "free_run": None, "noise": None}
THREE = {"size": 3, "first_guess": "start.nc"}


def test_members_do_not_share_numpys_global_generator(tmp_path):
    config = small_twin(tmp_path, ensemble=THREE, **ONE_CYCLE)
    (tmp_path / "model.py").write_text(
        "import sys, numpy as np\n"
        "def step(state, start, end):\n"
        "    assert sys.argv[0] == '-c', 'not a fork of the fork server'\n"
        "    return {'u': state['u'] + np.random.rand()}\n"
    )
    enkf("run", config)
    assert len(np.unique(open_run(tmp_path / "results").forecast["u"][0, :, 0, 0])) == 3


@pytest.mark.parametrize(("victim", "number"), [("stand-in", signal.SIGKILL), ("fork", signal.SIGTERM)])
def test_a_job_and_its_stand_in_end_together(tmp_path, victim, number):
    config = small_twin(tmp_path, ensemble=THREE, **ONE_CYCLE)
    (tmp_path / "model.py").write_text(
        "import os, time\n"
        "def step(state, start, end):\n"
        "    os.mkdir(f'{os.path.dirname(__file__)}/{os.getppid()}.pid')\n"
        "    time.sleep(600)\n"
    )
    driver = start(config, "--cores", "1")
    try:
        fork = psutil.Process(int(wait_until(lambda: list(tmp_path.glob("*.pid")), driver)[0].stem))
        others = psutil.Process(driver.pid).children(recursive=True)
        (stand_in,) = (each for each in others if each.cmdline()[4:6] == ["-m", "enkf_tasks.driver.job"])
        (fork if victim == "fork" else stand_in).send_signal(number)
        assert f"ended by a signal ({signal.strsignal(number)})" in driver.communicate(timeout=120)[0]
        fork.wait(60)
    finally:
        if driver.poll() is None:
            os.killpg(driver.pid, signal.SIGKILL)


def test_a_job_in_another_process_group_or_with_no_fork_server_works_itself():
    code = "from enkf_tasks.driver.stand_in import hand_over; hand_over(['wrong']); print('itself')"

    def outcome(**how):
        return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **how)

    # A server that failed to warm up would leave the job to work by itself.
    with fork_server(["enkf_tasks.models.output_reader"]):
        stale = os.environ.copy()
        assert "missing 2 required" in outcome().stderr
        assert outcome(process_group=0).stdout == "itself\n"
    assert outcome(env=stale).stdout == "itself\n" and not os.path.exists(stale[ADDRESS].partition(":")[2])


def test_a_stand_in_with_no_server_becomes_the_python_that_its_arguments_ask_for(tmp_path):
    (tmp_path / "own.py").write_text("import sys, numpy; print(*sys.argv[1:]); sys.exit(3)")
    command = [sys.executable, "-I", "-S", stand_in_file, "-m", "own", "token", "1", "report"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (3, "token 1 report\n")


def test_a_fork_runs_exit_handlers_and_flushes_the_files_that_a_users_code_left_open(tmp_path):
    source = {"variable": "u", "operator": "mine.py:predict", "error": 1, "synthetic": {"count": 2}}
    config = small_twin(tmp_path, ensemble=THREE, observations={"a": source}, **ONE_CYCLE)
    (tmp_path / "mine.py").write_text(
        "import atexit, sys\n"
        "if sys.argv[0] == '-c':\n"
        f"    log = open({str(tmp_path / 'log')!r}, 'a')\n"
        "    log.write('opened ')\n"
        "    atexit.register(log.write, 'ended ')\n"
        "def predict(state, observations):\n"
        "    return observations.interpolate('u')\n"
    )
    enkf("run", config)
    words = (tmp_path / "log").read_text().split()
    assert words.count("opened") == words.count("ended") >= 3
