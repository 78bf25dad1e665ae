"""Disk, memory and CPU time of one cycle, by size: python benchmarks/sizing.py [SCALE]

The state is one float32 variable on a global grid of 50 levels, and the model costs nothing. The analysis is
local, with 10,000 observations, and there is a smoother with a lag of 1. Each stage runs as the job that
Snakemake would start, on one thread. SCALE multiplies the measured sizes; at 1 they need 10 GB of disk.

Figures for 1e8 and 1e9 values and 100 members are projected. Disk and time follow the line through the two
measured rows with 100 members, but for the weights, which do not grow with the grid. Memory grows from the
larger of those rows as it does between the two with 3 members.
"""

import csv
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import netCDF4
import numpy as np
import yaml

from enkf_tasks.store.lock import current_token
from enkf_tasks.store.progress import category_of

LEVELS, OBSERVATIONS = 50, 10_000
MEASURED = ((1e6, 100), (4e6, 100), (1e7, 3), (1e8, 3))
PROJECTED = (1e8, 1e9)
STAGES = ("forecast", "weights", "inflation", "update", "diagnostics", "reanalysis")
PREPARE = """
from pathlib import Path
from enkf_tasks.config.load import load_config
from enkf_tasks.driver.prepare import lock_and_prepare
lock_and_prepare(load_config(Path("config.yaml")))[1].release()
"""
INITIAL = """
from pathlib import Path
from enkf_tasks.stages import Job
from enkf_tasks.stages.cycle import start
from enkf_tasks.store.folder import RunFolder
with Job(RunFolder(Path.cwd())) as job:
    start(job)
"""

Row = dict[str, float]


def write_experiment(folder: Path, values: float, members: int) -> int:
    """Returns the size of the state, which is near `values`."""
    rows, random = round((values / LEVELS / 2) ** 0.5), np.random.default_rng(0)
    axes = {
        "depth": 10.0 * np.arange(LEVELS),
        "lat": np.linspace(-80, 80, rows),
        "lon": np.linspace(0, 360, 2 * rows, endpoint=False),
    }
    with netCDF4.Dataset(folder / "start.nc", "w") as dataset:
        for name, axis in axes.items():
            dataset.createDimension(name, len(axis))
            dataset.createVariable(name, "f8", (name,))[:] = axis
        state = dataset.createVariable("t", "f4", tuple(axes))
        for level in range(LEVELS):
            state[level] = 0
    with (folder / "a.csv").open("w") as file:
        table = random.uniform((1, 0, -79, 0, -1), (1, 360, 79, 0, 1), (OBSERVATIONS, 5))
        csv.writer(file).writerows([("time", "lon", "lat", "depth", "value"), *table.tolist()])
    (folder / "model.py").write_text("def step(state, start, end):\n    return state\n")
    config = {
        "cycles": {"start": 0, "end": 1, "every": 1},
        "model": {"python": "model.py:step"},
        "state": ["t"],
        "ensemble": {"size": members, "first_guess": "start.nc", "perturb": {"t": {"std": 1}}},
        "observations": {"a": {"files": "a.csv", "variable": "t", "error": 1}},
        "analysis": {"localisation": {"radius": "2000 km"}},
        "smoother": {"lag": 1},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return LEVELS * rows * 2 * rows


def measure(folder: Path, values: float, members: int) -> Row:
    row: Row = defaultdict(float, values=write_experiment(folder, values, members), members=members)
    results = folder / "results"

    def python(name: str, *words: str, cwd: Path = results) -> None:
        process = subprocess.Popen([sys.executable, *words], cwd=cwd, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"{name} failed.")
        row[f"seconds/{name}"] += usage.ru_utime + usage.ru_stime
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        row[f"memory/{name}"] = max(row[f"memory/{name}"], peak)

    def job(stage: str, *words: str, name: str = "") -> None:
        python(name or stage, "-m", "enkf_tasks.driver.job", current_token(results), "1", stage, *words)

    python("driver", "-c", PREPARE, cwd=folder)
    python("initial", "-c", INITIAL)
    for member in range(1, members + 1):
        job("forecast", "cycle=1", f"members={member}")
    for stage in STAGES[1:-1]:
        job(stage, "cycle=1")
    job("reanalysis", "cycles=0")
    # No later weights enter the last one, so it takes the usual disk, and less than the usual time.
    job("reanalysis", "cycles=1", name="last reanalysis")
    job("report")
    cycle = results / "cycles/000001"
    for path in (path for path in cycle.rglob("*") if path.is_file()):
        name = path.relative_to(cycle).as_posix()
        kind = "statistics" if not category_of(name) else "members" if "/" in name else "weights"
        row[f"disk/{kind}"] += path.stat().st_size
    row["disk/statistics"] += (results / "estimates.nc").stat().st_size
    print(dict(row), file=sys.stderr, flush=True)
    return row


def project(rows: list[Row], values: float) -> Row:
    def slope(key: str, first: Row, second: Row) -> float:
        return max(second[key] - first[key], 0) / (second["values"] - first["values"])

    base, found = rows[1], {}
    for key in base:
        pair = rows[2:] if key.startswith("memory/") else rows[:2]
        fixed = key in ("disk/weights", "seconds/weights", "seconds/inflation")
        found[key] = base[key] + (0 if fixed else slope(key, *pair) * (values - base["values"]))
    return found


def _bytes(size: float) -> str:
    unit, name = next((each for each in ((1e12, "TB"), (1e9, "GB")) if size >= each[0]), (1e6, "MB"))
    return f"{float(f'{size / unit:.2g}'):g} {name}"


def _seconds(time: float) -> str:
    unit, name = next((each for each in ((3600, "h"), (60, "min")) if time >= 2 * each[0]), (1, "s"))
    return f"{float(f'{time / unit:.2g}'):g} {name}"


def print_table(rows: list[Row]) -> None:
    def most(row: Row, *stages: str) -> str:
        return _bytes(max(row[f"memory/{stage}"] for stage in stages))

    lines = {
        "State values": lambda row: f"{row['values']:.0e}".replace("e+0", "e"),
        "Members": lambda row: f"{row['members']:.0f}",
        "Figures are": lambda row: "measured" if rows.index(row) < len(MEASURED) else "projected",
        "Jobs per cycle": lambda row: f"{row['members'] + len(STAGES) - 1:.0f}",
        **{
            f"Disk per cycle: {kind}": lambda row, kind=kind: _bytes(row[f"disk/{kind}"])
            for kind in ("members", "weights", "statistics")
        },
        "Memory: `enkf run`": lambda row: most(row, "driver"),
        "Memory: a member's job": lambda row: most(row, "initial", "forecast"),
        "Memory: any other job of a cycle": lambda row: most(row, *STAGES[1:]),
        "Memory: the report": lambda row: most(row, "report"),
        "CPU: a member's job": lambda row: _seconds(row["seconds/forecast"] / row["members"]),
        **{f"CPU: {s}": lambda row, s=s: _seconds(row[f"seconds/{s}"]) for s in STAGES[1:]},
    }
    for number, (name, cell) in enumerate(lines.items()):
        print(f"| {name} | {' | '.join(map(cell, rows))} |" + f"\n|---|{'---|' * len(rows)}" * (not number))


def main(scale: float = 1.0) -> None:
    rows = []
    for values, members in MEASURED:
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(measure(Path(scratch), scale * values, members))
    print_table(rows + [project(rows, values) for values in PROJECTED])


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
