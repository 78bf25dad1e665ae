"""A calibration as a user runs it: by Snakemake, killed within a pass, and on Slurm."""

import os
import signal

import pytest
from support.calibration import PROGRAM, TRUE_K, TRUE_R, aquifer
from support.helpers import assert_same_bits, enkf, run_in_process
from support.running import start, wait_until

from enkf_tasks import open_run

pytestmark = pytest.mark.slow

# The second call of member 6 waits for as long as the file `hold` exists.
HELD = PROGRAM.replace(
    "awk",
    """here=$(dirname "$0")
while [ "$2 $(grep -cx 6 "$here/calls")" = "6 2" ] && [ -e "$here/hold" ]; do sleep 0.1; done
awk""",
)


def calls(folder):
    return (folder / "calls").read_text().split() if (folder / "calls").exists() else []


def test_a_calibration_that_is_killed_within_a_pass_resumes_there(tmp_path):
    config = aquifer(tmp_path, HELD, jobs={"members": 4})
    (tmp_path / "hold").touch()
    process = start(config, "--cores", "2")
    first_batch = tmp_path / "results/cycles/000001/reanalysis/pass_1/predicted_0001-0004.npz"
    wait_until(lambda: first_batch.exists() and calls(tmp_path).count("6") == 2, process)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    (tmp_path / "hold").unlink()
    assert "Passes: 0 of 2 finished" in enkf("status", config)
    printed = enkf("run", config)
    assert "Misfit in stated errors" in printed and "The calibrated model fits its observations" in printed
    assert [calls(tmp_path).count(member) for member in "12345678"] == [3, 3, 3, 3, 4, 4, 3, 3]
    run = open_run(tmp_path / "results")
    assert_same_bits(run, run_in_process(config, "output=whole", "jobs=null"))
    for name, truth in {"k": TRUE_K, "r": TRUE_R}.items():
        assert abs(run.posterior[name].mean() - truth) < 3 * run.posterior[name].std() < run.prior[name].std()


@pytest.mark.usefixtures("slurm")
def test_a_calibration_on_slurm_gives_the_same_bits(tmp_path):
    here = {"weights": {"local": True}, "update": {"local": True}}
    config = aquifer(tmp_path, jobs={"members": "all", "slurm": here})
    enkf("run", config, "--profile", "slurm")
    log = (tmp_path / "results/logs/snakemake.log").read_text()
    assert log.count("\nrule calibration_run:") == 2 and "localrule calibration" not in log
    assert_same_bits(open_run(tmp_path / "results"), run_in_process(config, "output=here", "jobs=null"))
