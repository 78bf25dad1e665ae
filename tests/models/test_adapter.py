"""A kind of model, or a built-in model, is added with one file and one line."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support.external import experiment
from support.helpers import BATCHED, run_in_process, write_config, write_members, write_table

import enkf_tasks
from enkf_tasks import EnkfError, models, open_run
from enkf_tasks.models.adapter import Adapter
from enkf_tasks.plan import FORECAST
from enkf_tasks.stages import Job
from enkf_tasks.store.folder import RunFolder

TENDENCY = '''\
"""A model that is given as its tendency dx/dt = f(x), with `python: file.py:tendency f`."""

from functools import cached_property, partial

from enkf_tasks.models.adapter import Adapter, Call, State
from enkf_tasks.models.builtin import runge_kutta
from enkf_tasks.plan import Model
from enkf_tasks.user_code import UsersFunction


class TendencyModel(Adapter):
    @staticmethod
    def claims(model: Model) -> bool:
        return model.function.startswith("tendency ")

    @cached_property
    def _code(self) -> UsersFunction:
        name = self.model.function.removeprefix("tendency ")
        return UsersFunction(self.model.module, name, self.model.directory, "model.python", "The model")

    def check_settings(self) -> None:
        super().check_settings()
        self._code.check_call(["x"], self.model.options, "model")

    def advance(self, state: State, call: Call) -> State:
        tendency = partial(self._code.function, **self.model.options)
        names = [variable.name for variable in self.variables if variable.is_state]
        with self._code.running(f"for {call.describe(self.clock)}"):
            return {name: runge_kutta(tendency, state[name], call.end - call.start, 0.01) for name in names}
'''

LOGISTIC = '''\
"""Logistic growth, dx/dt = rate x (1 - x), solved exactly."""

from collections.abc import Sequence

import numpy as np

from enkf_tasks.models.builtin import BuiltinModel, FirstGuess, coefficient

MODEL = BuiltinModel(coefficients=("rate",), coefficient_fields=True)


def first_guess(variables: Sequence[str] = ("x",), **_: float) -> FirstGuess:
    return {variables[0]: ((), np.array(0.5))}


def step(
    state: dict[str, np.ndarray],
    start: float,
    end: float,
    *,
    variables: Sequence[str] = ("x",),
    rate: float = 1.0,
) -> dict[str, np.ndarray]:
    x = state[variables[0]]
    growth = np.exp(coefficient(state, "rate", rate, x.ndim) * (end - start))
    return {variables[0]: x * growth / (1 + x * (growth - 1))}
'''

CYCLES = {"start": 0, "end": 2, "every": 1}


def with_recipe(folder, name, code, table, last_entry, line):
    """Return a function that runs `enkf` from a copy of the package, which has one more file and line."""
    package = folder / "copy" / "enkf_tasks"
    source = Path(enkf_tasks.__file__).parent
    shutil.copytree(source, package)
    for beside in ("workflow", "resources"):
        shutil.copytree(source.parent / beside, package.parent / beside)
    shutil.copy(source.parent / "Snakefile", package.parent)
    (package / "models" / name).write_text(code)
    before, after = (package / table).read_text().split(f"    {last_entry}\n")
    (package / table).write_text(f"{before}    {last_entry}\n    {line}\n{after}")

    def enkf(*arguments):
        done = subprocess.run(
            [sys.executable, "-m", "enkf_tasks", *map(str, arguments)],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(package.parent)},
            capture_output=True,
            text=True,
        )
        return done.returncode, done.stdout + done.stderr

    return enkf


@pytest.mark.slow
def test_a_new_kind_of_model_gives_the_kalman_filter(tmp_path):
    enkf = with_recipe(
        tmp_path,
        "tendency.py",
        TENDENCY,
        "models/__init__.py",
        '"command.CommandModel",',
        '"tendency.TendencyModel",',
    )
    config = write_config(
        tmp_path,
        "def decay(x, rate):\n    return -rate * x\n",
        model={"python": "model.py:tendency decay", "options": {"rate": 0.5}},
        cycles=CYCLES,
        state=["x"],
        ensemble=write_members(tmp_path, {"x": ((), np.array([1.0, 2.0, 3.0]))}),
        observations={
            "a": {"files": write_table(tmp_path / "a.csv", time=[1], value=[2]), "variable": "x", "error": 1}
        },
        analysis={"scheme": "sqrt", "inflation": "none"},
        jobs=BATCHED,
    )
    status, printed = enkf("run", config)
    assert status == 0, printed
    # The members start with mean 2 and variance 1, and each cycle multiplies them by `decay`.
    decay = np.exp(-0.5)
    gain = decay**2 / (decay**2 + 1)
    last = open_run(tmp_path / "results").forecast.x[-1].values
    assert last.mean() == pytest.approx(decay * (2 * decay + gain * (2 - 2 * decay)), rel=1e-9)
    assert last.var(ddof=1) == pytest.approx(decay**4 * (1 - gain), rel=1e-9)

    status, printed = enkf("check", config, "--set", "model.timeout=5")
    assert status != 0 and "model.timeout would have no effect" in printed


@pytest.mark.slow
def test_a_new_builtin_model_follows_its_exact_solution(tmp_path):
    enkf = with_recipe(tmp_path, "logistic.py", LOGISTIC, "config/model.py", '"vorticity",', '"logistic",')
    config = write_config(
        tmp_path,
        model={"builtin": "logistic"},
        cycles=CYCLES,
        state=["fish"],
        ensemble={"size": 3},
        parameters={"rate": {"mean": 1, "std": 0.2}},
        jobs=BATCHED,
    )
    status, printed = enkf("run", config)
    assert status == 0, printed
    last = open_run(tmp_path / "results").forecast.isel(time=-1)
    np.testing.assert_allclose(last.fish, 1 / (1 + np.exp(-2 * last.rate)), rtol=1e-12)

    status, printed = enkf("check", config, "--set", "model.options.rat=2")
    assert status != 0 and "Did you mean 'rate'" in printed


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
