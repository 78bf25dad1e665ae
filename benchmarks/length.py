"""Measure whether a long run slows down or grows.

    python benchmarks/length.py batched|members [CYCLES [FOLDER]]

`batched` is 10,000 cycles of Lorenz-96 with 40 members, 100 cycles to a job. `members` is 400 cycles of two
members with a job for each member and each stage. Both have a smoother and `keep`. The run is watched from
outside, and its last eighth is compared with its first. A FOLDER is left in place.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import yaml

from enkf_tasks.store.folder import RunFolder

ENKF = [sys.executable, "-m", "enkf_tasks"]
CASES: dict[str, tuple[int, dict[str, Any]]] = {
    "batched": (
        10_000,
        {
            "model": {"builtin": "lorenz96"},
            "state": ["u"],
            "ensemble": {"size": 40, "perturb": {"u": {"std": 1}}},
            "twin": True,
            "observations": {"a": {"variable": "u", "error": 1, "synthetic": {"stride": 1}}},
            "jobs": {"members": "all", "cycles": 100},
        },
    ),
    "members": (
        400,
        {
            "model": {"builtin": "scalar"},
            "state": ["u"],
            "ensemble": {"size": 2, "perturb": {"u": {"std": 1}}},
            "noise": {"u": {"std": 1}},
            "observations": {"a": {"files": "a.csv", "variable": "u", "error": 1}},
        },
    ),
}
STEP = 0.05


def write_experiment(folder: Path, cycles: int, settings: dict[str, Any]) -> None:
    times = STEP * np.arange(1, cycles + 1)
    pd.DataFrame({"time": times, "value": np.sin(times)}).to_csv(folder / "a.csv", index=False)
    shared = {
        "cycles": {"start": 0, "end": round(STEP * cycles, 2), "every": STEP},
        "smoother": {"lag": 2},
        "keep": {"every": 100},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(shared | settings))


def files_below(*folders: Path) -> tuple[int, int]:
    """Return the number of files below the folders, and their total size in bytes."""
    sizes = []
    for root, _, names in (found for folder in folders for found in os.walk(folder)):
        for name in names:
            with suppress(FileNotFoundError):
                sizes.append(os.path.getsize(os.path.join(root, name)))
    return len(sizes), sum(sizes)


def _reference_time() -> float:
    """Return the CPU time of a fixed sum, which shows whether the machine itself has changed its speed."""
    began = time.thread_time()
    sum(range(50_000))
    return time.thread_time() - began


def _sample(driver: psutil.Process, folder: RunFolder) -> dict[str, float]:
    """Return the CPU time so far, the memory of each kind of process, and the size of the logs."""
    cpu, memory = 0.0, dict.fromkeys(("driver", "Snakemake", "fork server", "job"), 0.0)
    for process in (driver, *driver.children(recursive=True)):
        with suppress(psutil.Error), process.oneshot():
            # This includes the time of its children that have ended.
            cpu += sum(process.cpu_times()[:4])
            role = "driver" if process == driver else "job"
            if process.ppid() == driver.pid:
                role = (
                    "Snakemake" if "enkf_tasks.driver.start_snakemake" in process.cmdline() else "fork server"
                )
            memory[role] = max(memory[role], process.memory_info().rss / 1e6)
    count, size = files_below(folder.logs, folder.path / ".snakemake")
    found = {
        "wall": time.monotonic(),
        "cpu": cpu,
        "reference": _reference_time(),
        "logs": count,
        "kB": size / 1e3,
    }
    return memory | found


def run_and_sample(folder: Path, pause: float) -> pd.DataFrame:
    results, finished, samples = RunFolder(folder / "results"), -1, []
    driver = psutil.Popen([*ENKF, "run", "config.yaml"], cwd=folder, stdout=subprocess.DEVNULL)
    while driver.poll() is None:
        finished = results.finished(finished)
        with suppress(psutil.Error):
            samples.append(_sample(driver, results) | {"cycle": finished})
        time.sleep(pause)
    if driver.returncode:
        raise SystemExit("The run failed.")
    return pd.DataFrame(samples)


def costs_between(samples: pd.DataFrame, first: int, last: int) -> dict[str, float]:
    """Return the costs from when cycle `first` was seen to be finished until cycle `last` was."""
    part = samples.loc[(samples["cycle"] >= first).idxmax() : (samples["cycle"] >= last).idxmax()]
    gained = part.iloc[-1] - part.iloc[0]
    return {
        "Wall time per cycle, ms": 1e3 * gained["wall"] / gained["cycle"],
        "CPU time per cycle, ms": 1e3 * gained["cpu"] / gained["cycle"],
        "CPU time of a fixed sum, for the machine's own pace, ms": 1e3 * part["reference"].mean(),
        "Peak memory of `enkf run`, MB": part["driver"].max(),
        "Peak memory of Snakemake, MB": part["Snakemake"].max(),
        "Peak memory of the process that jobs are forked from, MB": part["fork server"].max(),
        "Peak memory of a job, MB": part["job"].max(),
        "Most files of logs and Snakemake's metadata": part["logs"].max(),
        "Their greatest size, kB": part["kB"].max(),
    }


def time_commands(folder: Path) -> None:
    """Print how long commands take on the finished run, each in a new process and with its imports."""
    opening = "import enkf_tasks; run = enkf_tasks.open_run('results'); "
    commands = {
        "`enkf run`, with nothing left to do": [*ENKF, "run", "config.yaml"],
        "`enkf status`": [*ENKF, "status", "config.yaml"],
        "`open_run`, and the last analysis": [sys.executable, "-c", opening + "run.analysis['u'][-1].load()"],
        "`open_run`, and all diagnostics": [sys.executable, "-c", opening + "run.diagnostics"],
    }
    print("| On the finished run | Wall time, s | CPU time, s |\n|---|---|---|")
    for name, command in commands.items():
        began = time.monotonic()
        _, status, usage = os.wait4(subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL).pid, 0)
        if status:
            raise SystemExit(f"{name} failed.")
        print(f"| {name} | {time.monotonic() - began:.1f} | {usage.ru_utime + usage.ru_stime:.1f} |")


def main(case: str, count: str = "", place: str = "") -> None:
    cycles, settings = int(count or CASES[case][0]), CASES[case][1]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(place or scratch)
        folder.mkdir(exist_ok=True)
        if not (folder / "results").exists():
            write_experiment(folder, cycles, settings)
            samples = run_and_sample(folder, 0.1 if case == "batched" else 0.3)
            samples.to_csv(folder / "samples.csv")
            start, end = (
                costs_between(samples, 0, cycles // 8),
                costs_between(samples, cycles - cycles // 8, cycles),
            )
            print(f"| {cycles:,} cycles | First eighth | Last eighth | Ratio |\n|---|---|---|---|")
            for name in start:
                print(f"| {name} | {start[name]:.4g} | {end[name]:.4g} | {end[name] / start[name]:.2f} |")
            files, size = files_below(folder / "results")
            print(f"\n{samples['cpu'].max():.0f} s of CPU time; {files:,} files of {size / 1e6:.0f} MB.\n")
        time_commands(folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
