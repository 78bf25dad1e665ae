"""How cost grows, as ratios measured side by side: python benchmarks/scaling.py

It needs 4 GB of disk in the temporary folder and some minutes. Each time is the least of several runs.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml

ENKF = [sys.executable, "-m", "enkf_tasks"]
RANDOM = np.random.default_rng(0)


def measure(command: list[str], folder: Path) -> tuple[float, float]:
    """Seconds on the wall clock, and the peak memory of the largest process in MB."""
    began = time.perf_counter()
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    return time.perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def analysis(folder: Path, levels: int) -> tuple[float, float]:
    """A local analysis of 40 float32 members on a one-degree grid, with 5,000 surface observations."""
    coordinates = {"depth": np.arange(levels) * 10.0, "lat": np.arange(-79.5, 80), "lon": np.arange(0.5, 360)}
    for member in range(40):
        values = RANDOM.standard_normal((levels, 160, 360), "f4")
        xr.Dataset({"t": (tuple(coordinates), values)}, coordinates).to_netcdf(folder / f"m{member}.nc")
    places = {"lon": RANDOM.uniform(0, 360, 5000), "lat": RANDOM.uniform(-79, 79, 5000), "depth": 0}
    pd.DataFrame(places | {"value": RANDOM.standard_normal(5000)}).to_csv(folder / "obs.csv")
    config = {
        "state": ["t"],
        "ensemble": {"members": "m*.nc"},
        "observations": {"a": {"files": "obs.csv", "variable": "t", "error": 1}},
        "analysis": {"localisation": {"radius": "1500 km"}},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return min(measure([*ENKF, "analyse", "config.yaml"], folder) for _ in range(2))


def run(folder: Path, cycles: int, **settings: object) -> tuple[float, float]:
    """A twin experiment with 20 members of a model that costs nothing."""
    xr.Dataset({"u": ("x", np.zeros(40))}).to_netcdf(folder / "start.nc")
    (folder / "model.py").write_text("def step(state, start, end):\n    return {'u': 0.9 * state['u']}\n")
    config = {
        "cycles": {"start": 0, "end": cycles, "every": 1},
        "model": {"python": "model.py:step"},
        "state": ["u"],
        "ensemble": {"size": 20, "first_guess": "start.nc"},
        "noise": {"u": {"std": 1, "length": 4}},
        "twin": True,
        "observations": {"a": {"variable": "u", "error": 1, "synthetic": {"stride": 4}}},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config | settings))
    found = []
    for _ in range(2):
        shutil.rmtree(folder / "results", ignore_errors=True)
        found.append(measure([*ENKF, "run", "config.yaml"], folder))
    return min(found)


def main() -> None:
    batched = {"members": "all", "cycles": 100}
    smoothed = {"jobs": batched, "smoother": {"lag": "all"}}
    pairs = {
        "Local `enkf analyse`, 1.8 GB of members against 0.18 GB": lambda folder, big: analysis(
            folder, 200 if big else 20
        ),
        "`enkf run` with `lag: all`, 1,000 cycles against 100": lambda folder, big: run(
            folder, 1000 if big else 100, **smoothed
        ),
        "10 cycles, a job per member against one job for all": lambda folder, big: run(
            folder, 10, jobs={} if big else batched
        ),
    }
    print("| Case | Time | Peak memory |\n|---|---|---|")
    for name, case in pairs.items():
        with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
            (t0, m0), (t1, m1) = case(Path(first), False), case(Path(second), True)
        print(
            f"| {name} | {t1 / t0:.1f}x ({t1:.1f} s, {t0:.1f} s) | {m1 / m0:.1f}x ({m1:.0f} MB, {m0:.0f}"
            " MB) |",
            flush=True,
        )


if __name__ == "__main__":
    main()
