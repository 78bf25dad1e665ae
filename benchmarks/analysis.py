"""The analysis beside its yardsticks: python benchmarks/analysis.py [global] [reanalysis] [files] [weights]

With no names it runs all four, which needs 13 GB of disk in the temporary folder and some minutes.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from enkf_tasks.parallel.threads import use_one_blas_thread

use_one_blas_thread()

# ruff: disable[E402]
import netCDF4
import numpy as np
import yaml
from cases import ERROR, Ocean, Slab, analyse, write_observations
from measuring import Cost, best_of, clear, in_turn, measure, row, table, warm

from enkf_tasks.config.load import load_config
from enkf_tasks.driver.prepare import lock_and_prepare
from enkf_tasks.maths.packing import packed_size
from enkf_tasks.stages import Job
from enkf_tasks.stages.cycle import CYCLE, start
from enkf_tasks.stages.diagnostics import diagnostics
from enkf_tasks.stages.reanalysis import reanalysis as reanalysis_stage
from enkf_tasks.stages.reanalysis import smoothing_work
from enkf_tasks.stages.update import update as update_stage
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.variables import read_places

# ruff: enable[E402]

REWRITE = """
import glob, os, netCDF4
os.mkdir("rewritten")
for path in sorted(glob.glob("ens/*.nc")):
    with netCDF4.Dataset(path) as old, netCDF4.Dataset(path.replace("ens", "rewritten"), "w") as new:
        old.set_auto_maskandscale(False)
        new.set_fill_off()
        for name, dimension in old.dimensions.items():
            new.createDimension(name, len(dimension))
        for name, variable in old.variables.items():
            new.createVariable(name, variable.dtype, variable.dimensions)[:] = variable[:]
"""


def against_rewriting(folder: Path, repeats: int) -> None:
    """The yardstick is a loop that only reads and writes the same files, with no masking and no filling."""
    (slab := Slab()).write(folder)

    def alone(rival: Callable[[], Cost]) -> Cost:
        clear(folder, "re[ws]*")
        return rival()

    rivals = {
        "netCDF4 loop that reads and rewrites": partial(measure, [sys.executable, "-c", REWRITE], folder)
    }
    rivals["`enkf analyse`"] = partial(analyse, folder, slab.config())
    # `inflation: auto` finds nothing to do in the case as it is.
    rivals["The same, where it has to inflate"] = partial(analyse, folder, slab.config(error=0.8 * ERROR))
    found = in_turn(repeats, {name: partial(alone, rival) for name, rival in rivals.items()})
    # What the system takes to find memory for 4 GB of new files varies twofold from run to run.
    seconds = {name: np.percentile([cost.seconds for cost in found[name]], [0, 50, 100]) for name in found}
    table("Global case", "Best", "Median", "Worst", "Memory")
    for name, own in seconds.items():
        ratios = own / next(iter(seconds.values()))
        times = (f"{each:.1f} s, {ratio:.2f}x" for each, ratio in zip(own, ratios, strict=True))
        row(name, *times, f"{max(cost.megabytes for cost in found[name]):.0f} MB")


def write_cycled(folder: Path, ocean: Ocean, spacing: str, lag: int) -> dict[str, Any]:
    """Return a config for lag + 1 cycles of a model that does nothing, each with the case's observations."""
    with netCDF4.Dataset(folder / "obs.nc") as file:
        columns = {name: np.tile(file[name][:], lag + 1) for name in ("lon", "lat", "depth", "value")}
    write_observations(folder / "ens", columns, np.repeat(np.arange(lag + 1) + 1, ocean.observations))
    (folder / "model.py").write_text("def step(state, start, end):\n    return state\n")
    config = ocean.config(spacing=spacing, inflation="none") | {
        "cycles": {"start": "1990-01-01", "end": f"1990-01-{lag + 2:02d}", "every": "1 day"},
        "model": {"python": "model.py:step"},
        "smoother": {"lag": lag},
    }
    config["observations"]["sst"]["files"] = "ens/obs.nc"
    return config


def cycled(folder: Path, ocean: Ocean, spacing: str, lag: int) -> Job:
    (folder / "config.yaml").write_text(yaml.safe_dump(write_cycled(folder, ocean, spacing, lag)))
    _, lock = lock_and_prepare(file := load_config(folder / "config.yaml"))
    lock.release()
    start(job := Job(RunFolder(file.output), 2))
    for cycle in range(1, lag + 2):
        for step in CYCLE:
            step(job, cycle)
    return job


def reanalysis(folder: Path, repeats: int) -> None:
    """Stages of cycle 1, in this process. Each flushes its files to the disk, as in a run."""
    (ocean := Ocean()).write(folder)
    job = cycled(folder, ocean, "grid", 5)
    first = job.folder.cycle(1)
    ahead = [job.folder.cycle(cycle) for cycle in range(2, 7)]

    def timed(stage: Callable[[], object], *outputs: Path) -> Cost:
        for path in outputs:
            clear(path.parent, path.name)
        warm([*(each.x5 for each in (first, *ahead)), *first.path.glob("*/*.nc")])
        began = time.perf_counter()
        stage()
        return Cost(time.perf_counter() - began, 0)

    members_alone = partial(
        job.scheduler.run, partial(smoothing_work, job.assimilation, ocean.members, first, ahead, 1.0)
    )
    rivals = [
        (partial(update_stage, job, 1), first.diagnostics, first.analysis.path),
        (partial(diagnostics, job, 1),),
        (members_alone, first.reanalysis.path),
        (partial(reanalysis_stage, job, range(1, 2)), first.reanalysis.path),
    ]
    found = best_of(repeats, {str(number): partial(timed, *each) for number, each in enumerate(rivals)})
    update, statistics, members, whole = (cost.seconds for cost in found.values())
    table("Lag 5, one cycle", "Filter", "Reanalysis", "Ratio")
    for name, ours, smoothed in (
        ("Writing the members", update, members),
        ("With the statistics of each", update + statistics, whole),
        ("The `update` rule against the `reanalysis` rule", update, whole),
    ):
        row(name, f"{ours:.1f} s", f"{smoothed:.1f} s", f"{smoothed / ours:.1f}x")


def files(folder: Path, repeats: int) -> None:
    """What a budget and compression cost the Local case, with every default."""
    ocean, config = Ocean(), Ocean().config(spacing="auto")
    ocean.write(plain := folder / "plain")
    rivals = {"No `memory`": partial(analyse, plain, config)}
    for memory in ("150 MB", "50 MB"):
        rivals[f"`memory: {memory}`"] = partial(analyse, plain, config | {"memory": memory})
    table("Local case, by default", "Cost")
    for name, cost in best_of(repeats, rivals).items():
        row(name, cost)
    # Compressing takes so long that a few members show it.
    replace(ocean, members=12, compressed=True).write(packed := folder / "compressed")

    def rewrite() -> Cost:
        clear(packed, "rewritten")
        return measure(
            [sys.executable, "-c", REWRITE.replace(".dimensions)[", '.dimensions, "zlib")[')], packed
        )

    rivals = {"12 members, compressed": partial(analyse, packed, config), "The loop on those": rewrite}
    for name, cost in best_of(repeats, rivals).items():
        row(name, cost)


def weights(folder: Path, _: int) -> None:
    """The size of a cycle's weights, and what is lost by computing them at fewer places."""
    (ocean := Ocean(levels=1)).write(folder)

    def read(where: str) -> np.ndarray:
        found = []
        for member in range(1, ocean.members + 1):
            with netCDF4.Dataset(folder / where / Path(ocean.files(member)[0]).name) as file:
                found.append(np.asarray(file["temp"][:], float))
        return np.array(found)

    forecast, truth, exact = read("ens"), ocean.field(0, "temp"), None
    table("`spacing`", "Places", "Weights", "Increments differ by", "Error of the mean", "Spread")
    for spacing in ("grid", "auto", "333 km", "444 km"):
        analyse(folder, ocean.config(spacing=spacing, inflation="none"))
        analysis = read("results/analysis")
        exact = analysis if exact is None else exact
        places = int(read_places(RunFolder(folder / "results").places).needed.sum())
        row(
            f"`{spacing}`",
            f"{places:,}",
            f"{places * packed_size(ocean.members) * 4e-6:.0f} MB",
            f"{np.linalg.norm(analysis - exact) / np.linalg.norm(exact - forecast):.1%}",
            f"{np.sqrt(((analysis.mean(axis=0) - truth) ** 2).mean()):.4f}",
            f"{np.sqrt(analysis.var(axis=0, ddof=1).mean()):.4f}",
        )


def main() -> None:
    cases = {"global": against_rewriting, "reanalysis": reanalysis, "files": files, "weights": weights}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="|".join(cases))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(cases):
        parser.error(f"there is no case '{unknown.pop()}'")
    for name in arguments.names or cases:
        with tempfile.TemporaryDirectory() as scratch:
            cases[name](Path(scratch), arguments.repeats)


if __name__ == "__main__":
    main()
