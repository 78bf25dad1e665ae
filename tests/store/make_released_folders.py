"""`python make_released_folders.py FORMAT` makes an archive of results folders as a release wrote them.

That release must be on the PYTHONPATH: commit e31dea2 for format 1, and commit 4e7cc95 for format 2.

An archive holds an experiment, its `finished` results, and results that were `interrupted` by a kill in the
middle of the last cycle. `expected` holds what that release's `open_run` read from the finished results. From
format 2 on, `expected_later` holds the same after that release has resumed them to a later end.
"""

import json
import os
import shutil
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
# What is added to the experiment from format 2 on.
TWIN = """\
twin: true
free_run: true
"""
SYNTHETIC = "b: {variable: u, error: 0.5, synthetic: {count: 3}}"
ARCHIVES = {1: "first_format", 2: "second_format"}
LATER = "cycles.end=2020-01-06"
MODEL = """\
import numpy as np


def step(state, start, end):
    decay, rain = (np.reshape(state[name], (-1, 1, 1)) for name in ("decay", "rain"))
    return {"u": decay * np.roll(state["u"], 1, axis=-1) + rain}
"""
STAGES = (
    "initial",
    "forecast",
    "analysis",
    "reanalysis",
    "smoothed_initial",
    "free_run",
    "truth",
    "diagnostics",
)


def write_experiment(folder: Path, format: int) -> None:
    random, days = np.random.default_rng(0), pd.date_range("2020-01-01", "2020-01-06")
    config = (
        CONFIG if format == 1 else CONFIG.replace("observations: {", f"observations: {{{SYNTHETIC}, ") + TWIN
    )
    (folder / "config.yaml").write_text(config)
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


def command(*assignments: str) -> list[str]:
    return [
        sys.executable,
        "-m",
        "enkf_tasks",
        "run",
        "config.yaml",
        *(f"--set={each}" for each in assignments),
    ]


def write_expected(results: Path, target: Path) -> None:
    run = open_run(results)
    target.mkdir()
    for stage in STAGES:
        if (dataset := getattr(run, stage)) is not None:
            dataset.to_netcdf(target / f"{stage}.nc")
    run.observations.to_csv(target / "observations.csv", index=False)


def run_until_killed(folder: Path) -> None:
    driver = subprocess.Popen(command("output=interrupted"), cwd=folder, start_new_session=True)
    last = folder / "interrupted/cycles/000003"
    while not (last / "weights.npz").exists():
        assert driver.poll() is None
        time.sleep(0.001)
    os.killpg(driver.pid, signal.SIGKILL)
    driver.wait()
    assert not (last / "diagnostics.npz").exists(), "The kill came too late. Try again."


def main(folder: Path, format: int) -> None:
    write_experiment(folder, format)
    subprocess.run(command("output=finished"), cwd=folder, check=True)
    assert json.loads((folder / "finished/run.json").read_text())["format"] == format
    run_until_killed(folder)
    write_expected(folder / "finished", folder / "expected")
    if format > 1:
        shutil.copytree(folder / "finished", folder / "later")
        subprocess.run(command("output=later", LATER), cwd=folder, check=True)
        write_expected(folder / "later", folder / "expected_later")
        shutil.rmtree(folder / "later")

    for path in (*folder.glob("*/*.json"), *folder.glob("*/.scratch/*.json"), *folder.glob("*/.driver.lock")):
        text = path.read_text().replace(str(folder), "/elsewhere")
        path.write_text(text.replace(f" on {os.uname()[1]}", " on host"))
    with tarfile.open(Path(__file__).with_name(ARCHIVES[format]) / "folders.tar.xz", "w:xz") as archive:
        for path in sorted(folder.iterdir()):
            archive.add(path, path.name, filter=anonymous)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), int(sys.argv[1]))
