"""What the files and jobs cost a small model: python benchmarks/small_model.py [PYTHON_WITH_DAPPER]

Whole commands, start-up included, in turns; each time is the least of its repeats. DAPPER pins its own
dependencies, so give the interpreter of another environment that has it. Without one, its rows are left out.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import yaml
from measuring import ENKF, Cost, best_of, clear, measure, row, table

from enkf_tasks import open_run
from enkf_tasks.parallel.threads import thread_variables

CYCLES, BURN_IN = 2000, 400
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
print(method.avrgs.rmse.a.val, file=open("rmse", "w"), flush=True)
"""


def ours(folder: Path, config: dict[str, Any], *flags: str) -> Cost:
    clear(folder, "results")
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return measure([*ENKF, "run", "config.yaml", *flags], folder)


def lorenz_config(name: str) -> dict[str, Any]:
    members, analysis, _ = LORENZ[name]
    return {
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


def lorenz(folder: Path, python: str, name: str, repeats: int) -> None:
    config, method = lorenz_config(name), LORENZ[name][-1]
    script = DAPPER.format(cycles=CYCLES, method=method)
    # DAPPER makes a folder for its data in the home folder.
    theirs = ["env", f"HOME={folder}", "MPLBACKEND=agg", python, "-c", script]
    rivals = {"ours": lambda: ours(folder, config), "theirs": lambda: measure(theirs, folder)}
    our_time, their_time = (cost.seconds for cost in best_of(repeats, rivals).values())
    our_error = float(open_run(folder / "results").diagnostics["analysis_state_error"][BURN_IN:].mean())
    their_error = float((folder / "rmse").read_text())
    row(
        f"Lorenz-96, {name}",
        f"{our_time:.1f} s, RMSE {our_error:.2f}",
        f"DAPPER: {their_time:.1f} s, RMSE {their_error:.2f}",
        f"{our_time / their_time:.2f}x",
    )


def trivial_config(folder: Path, members: int, cycles: int) -> dict[str, Any]:
    """Write a model that does nothing, and return a config that gives each of its members a job."""
    xr.Dataset({"u": ("x", np.zeros(40))}).to_netcdf(folder / "start.nc")
    (folder / "model.py").write_text("def step(state, start, end):\n    return state\n")

    return {
        "cycles": {"start": 0, "end": cycles, "every": 1},
        "model": {"python": "model.py:step"},
        "state": ["u"],
        "ensemble": {"size": members, "first_guess": "start.nc", "perturb": {"u": {"std": 1}}},
        "twin": True,
        "observations": {"a": {"variable": "u", "error": 1, "synthetic": {"stride": 4}}},
    }


def overhead(folder: Path, repeats: int) -> None:
    """What one more member adds to a cycle on one core: its job, and Snakemake's and the analysis' share."""
    few, many, cycles = 2, 22, 2

    def run(members: int) -> Cost:
        return ours(folder, trivial_config(folder, members, cycles), "--cores", "1")

    def imports() -> Cost:
        settings = [f"{name}={value}" for name, value in thread_variables(1).items()]
        command = ["env", *settings, sys.executable, "-c", "import numpy, netCDF4"]
        return min(measure(command, folder) for _ in range(5))

    rivals = {"few": lambda: run(few), "many": lambda: run(many), "imports": imports}
    small, large, bare = (cost.seconds for cost in best_of(repeats, rivals).values())
    # Each member also has a job that makes its initial state.
    job = (large - small) / ((many - few) * (cycles + 1))
    row("A member's job", f"{job:.3f} s", f"Importing numpy and netCDF4: {bare:.3f} s", f"{job / bare:.2f}x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", nargs="?", type=os.path.abspath, metavar="PYTHON_WITH_DAPPER")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    table("Case", "`enkf run`", "Beside it", "Ratio")
    with tempfile.TemporaryDirectory() as scratch:
        for name in LORENZ if given.python else ():
            lorenz(Path(scratch), given.python, name, given.repeats)
        overhead(Path(scratch), given.repeats)


if __name__ == "__main__":
    main()
