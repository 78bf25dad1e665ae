"""Makes folders.tar.xz. Run it with commit e31dea2, the release that wrote format 1, on the PYTHONPATH.

The archive holds an experiment, its `finished` results, results that were `interrupted` by a kill in the last
cycle, and in `expected` what that release's `open_run` read from the finished ones.
"""

import os
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from enkf_tasks import open_run

CONFIG = """\
seed: 5
cycles: {start: 2020-01-01, end: 2020-01-04, every: 1 day}
model: {python: "model.py:step"}
state: [u]
grid: {periodic: [x]}
ensemble: {size: 4, first_guess: start.nc, perturb: {u: {std: 1, length: 2}}}
noise: {u: {std: 0.3, length: 2, time: 1 day}}
forcing: {rain: {file: rain.csv, noise: {std: 0.2}}}
parameters: {decay: {mean: 0.9, std: 0.02}}
observations: {a: {files: a.csv, variable: u, error: 0.5}}
analysis: {localisation: {radius: 4, spacing: 2}, inflation: auto}
smoother: {lag: 2}
jobs: {members: 2}
"""
MODEL = """\
import numpy as np


def step(state, start, end):
    decay, rain = (np.reshape(state[name], (-1, 1, 1)) for name in ("decay", "rain"))
    return {"u": decay * np.roll(state["u"], 1, axis=-1) + rain}
"""
STAGES = ("initial", "forecast", "analysis", "reanalysis", "smoothed_initial", "diagnostics")


def write_experiment(folder: Path) -> None:
    random, days = np.random.default_rng(0), pd.date_range("2020-01-01", "2020-01-06")
    (folder / "config.yaml").write_text(CONFIG)
    (folder / "model.py").write_text(MODEL)
    xr.Dataset({"u": (("y", "x"), np.zeros((4, 6)))}).to_netcdf(folder / "start.nc")
    pd.DataFrame({"time": days, "rain": random.uniform(0, 0.3, 6)}).to_csv(folder / "rain.csv", index=False)
    places = {"time": days[1:].repeat(4), "x": random.uniform(0, 5, 20), "y": random.uniform(0, 3, 20)}
    pd.DataFrame(places | {"value": random.normal(size=20)}).to_csv(folder / "a.csv", index=False)


def anonymous(entry: tarfile.TarInfo) -> tarfile.TarInfo | None:
    if Path(entry.name).name in (".snakemake", "logs", "__pycache__", "report.html"):
        return None
    entry.uname = entry.gname = ""
    return entry


with tempfile.TemporaryDirectory() as scratch:
    folder = Path(scratch)
    write_experiment(folder)
    command = [sys.executable, "-m", "enkf_tasks", "run", "config.yaml", "--set"]
    subprocess.run([*command, "output=finished"], cwd=folder, check=True)
    driver = subprocess.Popen([*command, "output=interrupted"], cwd=folder, start_new_session=True)
    while not (folder / "interrupted/cycles/000003/weights.npz").exists():
        time.sleep(0.01)
    os.killpg(driver.pid, signal.SIGKILL)
    driver.wait()

    run = open_run(folder / "finished")
    (folder / "expected").mkdir()
    for stage in STAGES:
        getattr(run, stage).to_netcdf(folder / f"expected/{stage}.nc")
    run.observations.to_csv(folder / "expected/observations.csv", index=False)

    for path in (*folder.glob("*/*.json"), *folder.glob("*/.scratch/*.json"), *folder.glob("*/.driver.lock")):
        path.write_text(
            path.read_text().replace(scratch, "/elsewhere").replace(f" on {os.uname()[1]}", " on host")
        )
    with tarfile.open(Path(__file__).with_name("folders.tar.xz"), "w:xz") as archive:
        for path in sorted(folder.iterdir()):
            archive.add(path, path.name, filter=anonymous)
