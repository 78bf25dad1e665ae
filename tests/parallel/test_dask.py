"""A real scheduler and two worker processes on loopback give the bits of one process, whoever dies."""

import os
import signal
import subprocess
import sys
import time
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from support import model_files, two_variables
from support.helpers import (
    CHECKOUT,
    analyse,
    assert_same_bits,
    enkf,
    run_in_process,
    small_twin,
    write_config,
    write_members,
    write_table,
)
from support.sizes import shrink

from enkf_tasks import EnkfError, open_run
from enkf_tasks.analysis.apply import MemberUpdate
from enkf_tasks.analysis.solver import Solver
from enkf_tasks.parallel.cluster import _ScratchFiles

pytestmark = pytest.mark.slow

SMALL = 200
# In each worker: cut small blocks, and die in the middle of whatever a file in its folder names.
PRELOAD = f"""
import os, signal, sys
sys.path.insert(0, {str(CHECKOUT / "tests")!r})
from support.sizes import shrink
from enkf_tasks.ensemble.members import Ensemble
shrink(setattr, {SMALL})

def fatal(name, method):
    def wrapped(self, *arguments, **options):
        result = method(self, *arguments, **options)
        try:
            os.rename(name, name + ".done")
        except FileNotFoundError:
            return result
        os.kill(os.getpid(), signal.SIGKILL)
    return wrapped

Ensemble.read, Ensemble.write = fatal("read", Ensemble.read), fatal("write", Ensemble.write)
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    (folder / "preload.py").write_text(PRELOAD)
    common = ["--host", "127.0.0.1", "--scheduler-file", "scheduler.json", "--no-dashboard"]
    common += ["--dashboard-address", "127.0.0.1:0"]
    roles = [
        ["scheduler", "--port", "0"],
        ["worker", "--nworkers", "2", "--nthreads", "2", "--preload", "preload.py"],
    ]
    with (folder / "log").open("w") as log:
        processes = [
            subprocess.Popen(
                [sys.executable, "-m", "dask", *role, *common], cwd=folder, stderr=log, start_new_session=True
            )
            for role in roles
        ]
    try:
        while (folder / "log").read_text().count("Registered to") < 2:
            assert all(process.poll() is None for process in processes), (folder / "log").read_text()
            time.sleep(0.1)
        yield folder
    finally:
        for process in processes:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@pytest.fixture
def on_cluster(cluster, monkeypatch):
    """The assignments for a run there. From their use on, this process can make no weights and no update."""
    shrink(monkeypatch.setattr, SMALL)

    def assignments():
        for kind in (Solver, MemberUpdate):
            monkeypatch.delattr(kind, "__init__")
        return f"dask.scheduler_file={cluster / 'scheduler.json'}", "output=distributed"

    return assignments


@pytest.mark.parametrize(
    ("smoother", "deaths"), [({"lag": 2}, ["read", "write"]), ({"lag": "all"}, []), ({"method": "es"}, [])]
)
def test_a_run_is_unchanged_by_the_cluster_and_by_its_workers_dying(
    tmp_path, cluster, on_cluster, smoother, deaths
):
    analysis = {"rotation": True, "localisation": {"radius": 4, "spacing": 2}}
    config = small_twin(
        tmp_path,
        smoother=smoother,
        free_run=None,
        analysis=analysis,
        cycles={"start": 0, "end": 2, "every": 1},
    )
    here = run_in_process(config)
    for name in deaths:
        (cluster / name).touch()
    assert_same_bits(here, run_in_process(config, *on_cluster()))
    assert all((cluster / f"{name}.done").exists() for name in deaths)
    assert not [*tmp_path.rglob("*.partial"), *(tmp_path / "distributed/.scratch").iterdir()]


def test_the_workers_read_and_write_members_by_the_users_functions(tmp_path, on_cluster):
    model_files.text_members(tmp_path)
    analyse(model_files.configure(tmp_path, model_files.FUNCTIONS), *on_cluster())
    found = [
        np.loadtxt(tmp_path / f"distributed/analysis/m{m}.txt", skiprows=1) for m in range(model_files.N)
    ]
    np.testing.assert_allclose(found, model_files.analysed(model_files.H), rtol=0, atol=1e-12)


def test_groups_of_variables_and_localisation_by_correlation_are_unchanged_by_the_cluster(
    tmp_path, on_cluster
):
    analysis = {"localise_by_correlation": 0.3, "localisation": {"radius": 3}, "inflation": "auto"}
    limits = {"updates": ["u", "k", "f"]}, {"updates": "u"}
    config = two_variables.experiment(tmp_path, *limits, analysis, smoother={"lag": "all"})
    assert_same_bits(
        run_in_process(config, "cycles.end=2"), run_in_process(config, "cycles.end=2", *on_cluster())
    )


def test_one_analysis_of_packed_files_with_land_bounds_and_a_static_ensemble(tmp_path, on_cluster):
    random = np.random.default_rng(0)
    A = np.where(random.random((9, 7)) < 0.2, np.nan, random.normal(size=(4, 9, 7)))
    packing = {"u": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -32768, "zlib": True}}
    xr.Dataset({"u": (("time", "y", "x"), random.normal(size=(6, 9, 7)))}).to_netcdf(tmp_path / "past.nc")
    table = write_table(tmp_path / "a.csv", x=np.arange(7), y=np.arange(7), value=2.0)
    config = write_config(
        tmp_path,
        state={"u": {"bounds": [None, 1]}},
        ensemble=write_members(tmp_path, {"u": (("y", "x"), A)}, encoding=packing),
        observations={"a": {"files": table, "variable": "u", "error": 0.3}},
        analysis={"scheme": "hybrid", "static": "past.nc", "localisation": {"radius": 4}},
    )
    here, there = analyse(config), analyse(config, *on_cluster())
    xr.testing.assert_identical(here.analysis.compute(), there.analysis.compute())
    xr.testing.assert_identical(here.diagnostics, there.diagnostics)
    assert here.diagnostics["clipped"].sum() > 0


def test_a_task_that_has_been_finished_is_not_computed_again_when_dask_has_forgotten_it(tmp_path):
    done = []

    def compute(chunk):
        done.append(f"computed {chunk}")
        return {"u": np.ones(3)}

    def write(chunk, arrays):
        done.append(f"wrote {chunk}")
        return {"clipped": arrays["u"].sum().astype(int)}

    work = SimpleNamespace(reading=lambda: nullcontext(compute), writing=lambda outputs: nullcontext(write))
    files = _ScratchFiles(SimpleNamespace(scratch=tmp_path, work=work), chunks=2, outputs=1)
    for _ in range(2):
        for batch in files.batches:
            files.process(batch)
        assert files.complete(range(1), None) == {"clipped": 6}
    assert done == ["computed 0", "computed 1", "wrote 0", "wrote 1"]


def test_a_mistake_on_a_worker_reaches_the_user_in_its_own_words(tmp_path, on_cluster):
    (tmp_path / "mine.py").write_text("def weights(S, d):\n    return 1 / 0\n")
    with pytest.raises(EnkfError, match=r"The scheme failed.*ZeroDivisionError"):
        run_in_process(small_twin(tmp_path), "analysis.scheme=mine.py:weights", *on_cluster())


def test_a_scheduler_that_is_absent_or_has_no_workers_is_named(tmp_path):
    from distributed import LocalCluster

    config = small_twin(tmp_path)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty:
        setting = f"dask={{scheduler: '{empty.scheduler_address}', wait: 1}}"
        with pytest.raises(EnkfError, match="has had no worker for 1 s"):
            run_in_process(config, setting)
    with pytest.raises(EnkfError, match="cannot be reached"):
        run_in_process(config, setting)
    with pytest.raises(EnkfError, match=r"unknown key 'core'. Did you mean 'cores'"):
        run_in_process(config, "dask.jobqueue.options.core=1")


def test_a_run_starts_its_own_workers_on_slurm_and_gives_them_back(tmp_path, slurm):
    config = small_twin(
        tmp_path, cycles={"start": 0, "end": 1, "every": 1}, jobs={"members": "all", "cycles": 2}
    )
    options = (
        "{cores: 1, memory: 2 GB, scheduler_options: {host: 127.0.0.1}, worker_extra_args: [--host,"
        " 127.0.0.1]}"
    )
    enkf("run", config, "--set", f"dask.jobqueue.options={options}", "--set", "output=distributed")
    assert_same_bits(run_in_process(config), open_run(tmp_path / "distributed"))
    assert "Registered to" in "".join(
        log.read_text() for log in (tmp_path / "distributed/logs/dask").iterdir()
    )
    assert "dask-worker" not in subprocess.check_output(["squeue", "-t", "PD,R", "-o", "%j"], text=True)
