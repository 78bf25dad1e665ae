"""Writing a user's files, and running the product on them."""

import hashlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml

from enkf_tasks import open_run
from enkf_tasks.cli.analyse import analyse_files
from enkf_tasks.config.load import load_config
from enkf_tasks.driver.batch import run_cycles
from enkf_tasks.driver.prepare import lock_and_prepare
from enkf_tasks.stages import Job
from enkf_tasks.stages.calibration_run import calibration_run
from enkf_tasks.stages.calibration_update import calibration_update
from enkf_tasks.stages.cycle import start
from enkf_tasks.stages.extended_forecast import extended_forecast
from enkf_tasks.stages.issue import issue
from enkf_tasks.stages.reanalysis import reanalysis
from enkf_tasks.stages.report import report as report_stage
from enkf_tasks.stages.verification import verification
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.passes import PassFolder, pending_passes

CHECKOUT = Path(__file__).parents[2]
ENKF = [sys.executable, "-m", "enkf_tasks"]
IDENTITY = "def step(state, start, end):\n    return state\n"
BATCHED = {"members": "all", "cycles": 1000}


def enkf(*arguments, cwd=None, fails=False):
    """The real command, and so the real Snakemake. Returns all that it printed."""
    done = subprocess.run([*ENKF, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, timeout=900)
    printed = done.stdout + done.stderr
    assert (done.returncode != 0) == fails, printed
    assert "Traceback" not in printed
    return printed


def write_config(folder, model_code=None, **config):
    if model_code:
        (folder / "model.py").write_text(model_code)
        config["model"] = {"python": "model.py:step", **config.get("model", {})}
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return folder / "config.yaml"


def write_members(folder, variables, coordinates=None, **netcdf):
    """`variables` is name -> (dimensions, values), the values with one more axis in front for the member."""
    (folder / "ens").mkdir(exist_ok=True, parents=True)
    for member in range(len(next(iter(variables.values()))[1])):
        one = {name: (spec[0], spec[1][member], *spec[2:]) for name, spec in variables.items()}
        xr.Dataset(one, coordinates).to_netcdf(folder / "ens" / f"mem{member + 1}.nc", **netcdf)
    return {"members": "ens/*.nc"}


def write_table(path, **columns):
    pd.DataFrame(columns).to_csv(path, index=False)
    return path.name


def calibrate(job):
    for iteration in pending_passes(job.folder, job.plan):
        if not PassFolder(job.folder, iteration).updated.exists():
            calibration_update(job, iteration)
        for members in job.plan.member_batches():
            calibration_run(job, iteration, members)


def issue_forecasts(job):
    plan = job.plan
    cycles = range(1, plan.clock.cycles + 1)
    for members in plan.member_batches() if plan.cycles_per_job == 1 else [range(1, plan.members + 1)]:
        extended_forecast(job, cycles, members)
    issue(job, cycles)


def run_in_process(config, *assignments, threads=1, report=False, **flags):
    """The stages that the rules call, in their order, without the seconds that Snakemake takes to start."""
    file = load_config(config, assignments)
    plan, lock = lock_and_prepare(file, **flags)
    try:
        with Job(RunFolder(file.output), threads) as job:
            if job.folder.finished() < 0:
                start(job)
            run_cycles(job, range(1, plan.clock.cycles + 1))
            calibrate(job)
            if plan.smoother:
                reanalysis(job, range(plan.clock.cycles + 1))
            if plan.extended_forecast:
                issue_forecasts(job)
            if job.folder.forecasts.exists():
                verification(job)
            if report:
                report_stage(job)
    finally:
        lock.release()
    return open_run(file.output)


def analyse(config, *assignments):
    file = load_config(config, assignments)
    analyse_files(file, cores=2)
    return open_run(file.output)


def assert_same_bits(first, second):
    for name in (
        "initial",
        "forecast",
        "analysis",
        "reanalysis",
        "smoothed_initial",
        "free_run",
        "truth",
        "diagnostics",
        "extended_forecast",
    ):
        one, other = getattr(first, name), getattr(second, name)
        assert (one is None) == (other is None), name
        if one is not None:
            xr.testing.assert_identical(one.compute(), other.compute())
    pd.testing.assert_frame_equal(first.observations, second.observations, check_exact=True)
    if first.skill is not None:
        pd.testing.assert_frame_equal(first.skill, second.skill, check_exact=True)


def snapshot(folder):
    """Tells whether any file below a folder has been changed or written again."""
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {path: (path.stat().st_ino, hashlib.sha256(path.read_bytes()).hexdigest()) for path in files}


def small_twin(folder, **changes):
    """A twin experiment with every feature on, which takes little time."""
    xr.Dataset({"u": (("y", "x"), np.zeros((6, 8)))}).to_netcdf(folder / "start.nc")
    model = (
        "import numpy as np\n"
        "def step(state, start, end):\n"
        "    return {'u': 0.9 * np.roll(state['u'], 1, axis=-1) + 0.3 * np.sin(state['u'])}\n"
    )
    config = {
        "seed": 3,
        "cycles": {"start": 0, "end": 3, "every": 1},
        "model": {"step": 0.5},
        "state": ["u"],
        "grid": {"periodic": ["x"]},
        "ensemble": {
            "size": 5,
            "first_guess": "start.nc",
            "perturb": {"u": {"std": 1, "length": 2}},
            "spin_up": 1.5,
        },
        "noise": {"u": {"std": 0.3, "length": 2, "time": 1}},
        "twin": True,
        "free_run": True,
        "observations": {"a": {"variable": "u", "error": 0.3, "synthetic": {"count": 12, "per_cycle": 3}}},
        "analysis": {"scheme": "stochastic", "localisation": {"radius": 4, "spacing": 2}},
        "smoother": {"lag": 2},
    }
    return write_config(
        folder, model, **{key: value for key, value in (config | changes).items() if value is not None}
    )
