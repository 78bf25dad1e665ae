"""A real MPI program of two ranks as the model, with the config that the manual shows."""

import os
import re
import subprocess

import numpy as np
import pytest
import yaml
from support.browser import program
from support.external import experiment
from support.helpers import CHECKOUT, enkf

from enkf_tasks import open_run

pytestmark = pytest.mark.slow

# Open MPI may run as root and on cores that are busy, and keeps to this machine's loopback and memory.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
}


@pytest.fixture(scope="module")
def ocean(tmp_path_factory):
    program("mpirun")
    netcdf = subprocess.check_output([program("nc-config"), "--cflags", "--libs"], text=True).split()
    path = tmp_path_factory.mktemp("mpi") / "ocean"
    source = CHECKOUT / "tests/support/two_ranks.c"
    subprocess.run([program("mpicc"), source, "-o", path, *netcdf, "-lm"], check=True)
    return path


@pytest.fixture
def config(tmp_path, ocean, monkeypatch):
    for name, value in OPEN_MPI.items():
        monkeypatch.setenv(name, value)
    blocks = re.findall(r"(?s)```yaml\n(.*?)```", (CHECKOUT / "docs/own-model.md").read_text())
    model = yaml.safe_load(next(block for block in blocks if "mpirun" in block))["model"]
    model["resources"]["tasks"] = 2
    # A second try would hide a launch that fails now and then.
    model["retries"] = 0
    (tmp_path / "ocean").symlink_to(ocean)
    (tmp_path / "run.nml").write_text("&run cycle={cycle} start={start} length={seconds} /\n")
    return experiment(tmp_path, model)


def assert_both_ranks_worked(results):
    run = open_run(results)
    starts = np.stack([run.initial["u"].values.reshape(2, 5), run.analysis["u"].values[0]])
    mean = np.nanmean(starts, axis=-1, keepdims=True)
    np.testing.assert_allclose(run.forecast["u"].values, mean + 0.5 * (starts - mean), rtol=1e-12)
    # The first observation is at the time of the history's record, between a cell of each rank.
    inside = (mean + 0.5**0.75 * (starts - mean))[0]
    assert run.observations["forecast"][0] == pytest.approx(inside[:, :2].mean(), rel=1e-6)
    logs = [log.read_text() for log in results.glob("logs/model_*.log")]
    # A rank that is pinned would share its one core with its own threads, and with every other member.
    lines = [f"rank {rank} has 2 threads on {len(os.sched_getaffinity(0))} cores" for rank in (0, 1)]
    assert len(logs) == 4 and all(line in log for log in logs for line in lines)


def test_on_this_machine_with_two_members_at_once(config, tmp_path):
    enkf("run", config, "--cores", 8)
    assert_both_ranks_worked(tmp_path / "results")


def test_through_slurm(config, tmp_path, slurm):
    here = "jobs.slurm={weights: {local: true}, update: {local: true}}"
    enkf("run", config, "--profile", "slurm", "--set", here)
    assert_both_ranks_worked(tmp_path / "results")
