"""A dask worker that has another release of enkf-tasks than the run is refused."""

import re

import pytest
from distributed import LocalCluster
from support.helpers import run_in_process, small_twin

import enkf_tasks
from enkf_tasks import EnkfError


@pytest.mark.slow
def test_a_worker_of_another_release_does_no_work_and_both_versions_are_named(tmp_path, monkeypatch):
    config, installed = (
        small_twin(tmp_path, cycles={"start": 0, "end": 1, "every": 1}),
        enkf_tasks.__version__,
    )
    # The worker is a new process, and so has the installed version.
    monkeypatch.setattr(enkf_tasks, "__version__", "99.0.0")
    message = f"A dask worker has enkf-tasks {installed}, and this run 99.0.0"
    with LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        setting = f"dask={cluster.scheduler_address}"
        with pytest.raises(EnkfError, match=re.escape(message)):
            run_in_process(config, setting)
        assert not list(tmp_path.glob("results/cycles/*/weights.*"))
        monkeypatch.undo()
        assert run_in_process(config, setting).analysis.sizes["time"] == 1
