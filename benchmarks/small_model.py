"""What the files and jobs cost a small model: python benchmarks/small_model.py [PYTHON_WITH_DAPPER]

Whole commands, start-up included, in turns; each time is the least of its repeats. DAPPER pins its own
dependencies, so give the interpreter of another environment that has it. Without one, its rows are left out.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import yaml

from enkf_tasks import open_run
from enkf_tasks.threads import thread_variables

CYCLES, BURN_IN, REPEATS = 2000, 400, 3
LORENZ = {
    "`sqrt`, 24 members": (24, {"inflation": 1.013}, 'EnKF("Sqrt", N=24, infl=1.013, rot=True)'),
    "local `sqrt`, 7 members": (
        7,
        {"inflation": 1.04, "localisation": {"radius": 14.56, "spacing": "grid"}},
        "LETKF(N=7, infl=1.04, rot=True, loc_rad=4)",
    ),
}
DAPPER = """
import dapper, dapper.da_methods as da
from dapper.mods.Lorenz96.sakov2008 import HMM
HMM.tseq.Ko = {cycles} - 1
dapper.set_seed(1)
method = da.{method}
method.assimilate(HMM, *HMM.simulate())
method.stats.average_in_time()
print("RMSE", method.avrgs.rmse.a.val)
"""


def seconds(command: list[str], folder: Path, **environment: str) -> float:
    began = time.perf_counter()
    with (folder / "printed").open("w") as log:
        subprocess.run(command, cwd=folder, stdout=log, stderr=log, check=True, env=os.environ | environment)
    return time.perf_counter() - began


def ours(folder: Path, config: dict[str, Any], *flags: str) -> float:
    shutil.rmtree(folder / "results", ignore_errors=True)
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return seconds([sys.executable, "-m", "enkf_tasks", "run", "config.yaml", *flags], folder)


def least(*timings: Callable[[], float]) -> np.ndarray:
    return np.min([[timing() for timing in timings] for _ in range(REPEATS)], axis=0)


def lorenz(folder: Path, python: str, name: str) -> str:
    members, analysis, method = LORENZ[name]
    config = {
        "seed": 1,
        "cycles": {"start": 0, "end": CYCLES * 0.05, "every": 0.05},
        "model": {"builtin": "lorenz96"},
        "state": ["x"],
        "ensemble": {"size": members, "perturb": {"x": {"std": 0.001**0.5}}},
        "twin": True,
        "observations": {"all": {"variable": "x", "error": 1, "synthetic": {"stride": 1}}},
        "analysis": analysis | {"rotation": True},
        "jobs": {"members": "all", "cycles": CYCLES},
    }
    script = DAPPER.format(cycles=CYCLES, method=method)
    our_time, their_time = least(
        lambda: ours(folder, config),
        # DAPPER makes a folder for its data in the home folder.
        lambda: seconds([python, "-c", script], folder, HOME=str(folder), MPLBACKEND="agg"),
    )
    our_error = float(open_run(folder / "results").diagnostics["analysis_state_error"][BURN_IN:].mean())
    their_error = float(re.findall(r"RMSE (\S+)", (folder / "printed").read_text())[-1])
    return (
        f"| Lorenz-96, {name} | {our_time:.1f} s, RMSE {our_error:.2f} | DAPPER: {their_time:.1f} s, RMSE"
        f" {their_error:.2f} | {our_time / their_time:.2f} |"
    )


def overhead(folder: Path) -> str:
    """What one more member adds to a cycle on one core: its job, and Snakemake's and the analysis' share."""
    few, many, cycles = 2, 22, 2
    xr.Dataset({"u": ("x", np.zeros(40))}).to_netcdf(folder / "start.nc")
    (folder / "model.py").write_text("def step(state, start, end):\n    return state\n")

    def run(members: int) -> float:
        config = {
            "cycles": {"start": 0, "end": cycles, "every": 1},
            "model": {"python": "model.py:step"},
            "state": ["u"],
            "ensemble": {"size": members, "first_guess": "start.nc", "perturb": {"u": {"std": 1}}},
            "twin": True,
            "observations": {"a": {"variable": "u", "error": 1, "synthetic": {"stride": 4}}},
        }
        return ours(folder, config, "--cores", "1")

    def imports() -> float:
        command = [sys.executable, "-c", "import numpy, netCDF4"]
        return float(np.mean([seconds(command, folder, **thread_variables(1)) for _ in range(10)]))

    small, large, bare = least(lambda: run(few), lambda: run(many), imports)
    # Each member also has a job that makes its initial state.
    job = (large - small) / ((many - few) * (cycles + 1))
    return f"| A member's job | {job:.3f} s | Importing numpy and netCDF4: {bare:.3f} s | {job / bare:.2f} |"


def main(python: str | None = None) -> None:
    print("| Case | enkf-tasks | Beside it | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in LORENZ if python else ():
            print(lorenz(Path(scratch), os.path.abspath(str(python)), name), flush=True)
        print(overhead(Path(scratch)))


if __name__ == "__main__":
    main(*sys.argv[1:])
