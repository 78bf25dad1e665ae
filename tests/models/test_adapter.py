"""What an adapter can bring, and what it gets whatever its kind."""

import sys
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr
from support.external import experiment
from support.helpers import BATCHED, run_in_process, write_config, write_members, write_table

from enkf_tasks import EnkfError, models
from enkf_tasks.models.adapter import Adapter
from enkf_tasks.plan import FORECAST
from enkf_tasks.stages import Job
from enkf_tasks.store.folder import RunFolder

CYCLES = {"start": 0, "end": 2, "every": 1}


class Falling(Adapter):
    """A body that falls with unit acceleration. Its speed is in a restart file, and not in the state."""

    reads_files = True
    restart_names = ("speed.txt",)
    speed = None
    events = None

    @staticmethod
    def claims(model):
        return model.function == "falling"

    def get_ready(self):
        self.events.append("ready")

    def close(self):
        self.events.append("closed")

    @contextmanager
    def continuing(self, restarts, target, member, folder):
        self.speed = float(restarts[0].read_text()) if restarts else 0.0
        yield
        (path,) = self.restart_files(target, member)
        path.parent.mkdir(parents=True)
        path.write_text(str(self.speed))

    def advance(self, state, call):
        before, self.speed = self.speed, self.speed + (call.end - call.start)
        return {"x": state["x"] + (self.speed**2 - before**2) / 2}

    @contextmanager
    def outputs(self, times, states, needed):
        """Report the middle of the cycle too, which lies 1/8 short of the straight line between its ends."""
        first, last = states
        yield np.linspace(*times, 3), [first, {"x": (first["x"] + last["x"]) / 2 - 1 / 8}, last]


class Unstable(Adapter):
    @staticmethod
    def claims(model):
        return model.function == "unstable"

    def advance(self, state, call):
        return {"x": np.where(state["x"] > 5, np.inf, state["x"])}


@pytest.fixture
def own_kinds(tmp_path, monkeypatch):
    """Put this module's kinds in the table, and return a config of three members for them."""
    monkeypatch.setitem(sys.modules, "enkf_tasks.models.made_up", sys.modules[__name__])
    monkeypatch.setattr(models, "_TABLE", (*models._TABLE, "made_up.Falling", "made_up.Unstable"))
    monkeypatch.setattr(Falling, "events", [])
    table = write_table(tmp_path / "a.csv", time=[0.5, 1.5], value=[3, 4])
    return write_config(
        tmp_path,
        "\n",
        cycles=CYCLES,
        state=["x"],
        ensemble=write_members(tmp_path, {"x": ((), np.array([0.0, 3.0, 6.0]))}),
        observations={"a": {"files": table, "variable": "x", "error": 1}},
        analysis={"scheme": "none"},
        jobs=BATCHED,
    )


def test_a_kind_brings_its_own_restart_files_outputs_and_lifetime(own_kinds):
    run = run_in_process(own_kinds, "model.python=model.py:falling")
    np.testing.assert_allclose(run.forecast.x, [[0.5, 3.5, 6.5], [2, 5, 8]])
    np.testing.assert_allclose(run.observations.forecast, 3 + np.array([0.5, 1.5]) ** 2 / 2)
    assert Falling.events == ["ready", "ready", "closed"]


def test_any_kind_has_its_failed_member_found_and_tried_again(own_kinds):
    with pytest.raises(EnkfError, match=r"member 3 from 0 to 1 \(cycle 1\) in each of 3 tries: it gave NaN"):
        run_in_process(own_kinds, "model.python=model.py:unstable", "model.retries=2")


def test_a_command_writes_restart_files_that_hold_the_analysis(tmp_path):
    run = run_in_process(experiment(tmp_path, {"command": "cp {input} {output}"}))
    with Job(RunFolder(run.path)) as job:
        adapter, last = job.dynamics(FORECAST).adapter, job.folder.cycle(2)
        adapter.write_analysed_restarts(last, 2)
    assert adapter.restart_bytes() == (tmp_path / "start.nc").stat().st_size
    assert not run.analysis.u[-1].equals(run.forecast.u[-1])
    for member in (1, 2):
        written = xr.load_dataset(*adapter.restart_files(last.analysis, member))
        np.testing.assert_array_equal(written.u, run.analysis.u[-1].sel(member=member))
