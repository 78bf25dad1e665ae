"""Kills at random moments: python benchmarks/interruptions.py [KILLS [SEED]]

Each experiment is run once undisturbed. Then it is killed and run again with the same command until it ends.
After every kill, each stored file must equal the undisturbed run's byte for byte, and at the end the two
folders must hold the same files. The tests run a short version.
"""

import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr
import yaml

KINDS = ("process group", "driver alone", "one job", "Ctrl-C")
EXPERIMENTS: dict[str, dict[str, Any]] = {
    "a job per member": {"keep": "last"},
    "batched": {"jobs": {"members": "all", "cycles": 2}, "free_run": True, "smoother": {"lag": "all"}},
    "batched, with `keep`": {"jobs": {"members": "all", "cycles": 3}, "keep": {"every": 4}},
    "a command": {
        "model": {"command": "sleep 0.05; cp {input} {output}"},
        "jobs": {"members": 2},
        "keep": {"every": 2},
    },
}


@dataclass(frozen=True)
class Kill:
    kind: str
    stage: str
    writing: bool


def write_experiment(folder: Path, cycles: int, changes: dict[str, Any]) -> Path:
    folder.mkdir(exist_ok=True)
    xr.Dataset({"u": (("y", "x"), np.zeros((40, 60)))}).to_netcdf(folder / "start.nc")
    (folder / "model.py").write_text(
        "import numpy as np\n"
        "def step(state, start, end):\n"
        "    return {'u': 0.9 * np.roll(state['u'], 1, axis=-1) + 0.3 * np.sin(state['u'])}\n"
    )
    config = {
        "cycles": {"start": 0, "end": cycles, "every": 1},
        "model": {"python": "model.py:step"},
        "state": ["u"],
        "ensemble": {"size": 3, "first_guess": "start.nc", "perturb": {"u": {"std": 1, "length": 5}}},
        "noise": {"u": {"std": 0.3, "length": 5, "time": 1}},
        "twin": True,
        "observations": {"a": {"variable": "u", "error": 0.3, "synthetic": {"count": 30}}},
        "analysis": {"scheme": "stochastic", "localisation": {"radius": 15}},
        "smoother": {"lag": 1},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config | changes))
    return folder / "config.yaml"


def stored_files(results: Path) -> dict[Path, bytes]:
    """Those that have their own name. A job that outlived its driver may be dropping some."""
    paths = [Path(root, name) for root, _, names in os.walk(results / "cycles") for name in names]
    found = {}
    for path in (path for path in [*paths, results / "estimates.nc"] if not path.name.startswith(".")):
        with suppress(FileNotFoundError):
            found[path.relative_to(results)] = path.read_bytes()
    return found


def _jobs(driver: psutil.Process) -> dict[psutil.Process, str]:
    """With their stages, and with any second process. That of a Python model is a copy, and is left out."""
    found: dict[psutil.Process, str] = {}
    with suppress(psutil.Error):
        for job in driver.children(recursive=True):
            words = job.cmdline()
            if words[1:3] == ["-m", "enkf_tasks.job"] and words != psutil.Process(job.ppid()).cmdline():
                found[job] = words[5]
    return found


def _being_written(job: psutil.Process) -> set[str]:
    with suppress(psutil.Error):
        return {file.path for file in job.open_files() if file.path.endswith(".partial")}
    return set()


def _wait_for_moment(driver: psutil.Popen, chance: random.Random, in_a_job: bool) -> psutil.Process | None:
    """Returns the job that the moment falls in, if any.

    A short job spends most of its life importing, so most moments are chosen by the files that it writes.
    """
    if not in_a_job and chance.random() < 0.15:
        with suppress(psutil.TimeoutExpired):
            driver.wait(chance.uniform(0.3, 2))
        return next(iter(_jobs(driver)), None)
    seen: dict[psutil.Process, str] = {}
    ordinal = chance.randint(1, 4)
    while driver.poll() is None:
        time.sleep(0.04)
        for job, stage in _jobs(driver).items():
            if job in seen:
                continue
            seen[job] = stage
            if len(seen) < ordinal and stage != "report":
                continue
            if chance.random() < 0.3:
                time.sleep(chance.uniform(0, 0.4))
            else:
                files, written = chance.randint(1, 20 if stage in ("cycles", "follow") else 1), set[str]()
                while len(written) < files and job.is_running() and driver.poll() is None:
                    time.sleep(0.002)
                    written |= _being_written(job)
            if job.is_running():
                return job
    return None


def _kill(driver: psutil.Popen, kind: str, chance: random.Random) -> Kill | None:
    """None if the run ended first."""
    job = _wait_for_moment(driver, chance, in_a_job=kind == "one job")
    try:
        writing = bool(job and _being_written(job))
        stage = (
            job.cmdline()[5] if job else "Snakemake's start" if driver.children() else "the driver's start"
        )
        if kind in ("process group", "Ctrl-C"):
            os.killpg(driver.pid, signal.SIGINT if kind == "Ctrl-C" else signal.SIGKILL)
        elif victim := driver if kind == "driver alone" else job:
            victim.kill()
    except (psutil.Error, ProcessLookupError, IndexError):  # It has just ended.
        return _kill(driver, kind, chance) if driver.poll() is None else None
    driver.wait(300)
    return Kill(kind, stage, writing) if driver.returncode else None


def kill_until_finished(config: Path, undisturbed: Path, chance: random.Random, most: int) -> Iterator[Kill]:
    """After `most` kills the run is left in peace."""
    results, log, expected = (
        config.parent / "results",
        config.parent / "printed.txt",
        stored_files(undisturbed),
    )
    kinds = itertools.cycle(chance.sample(KINDS, len(KINDS)))
    for count in itertools.count():
        with log.open("w") as output:
            driver = psutil.Popen(
                [sys.executable, "-m", "enkf_tasks", "run", config, "--cores", "2"],
                stdout=output,
                stderr=output,
                start_new_session=True,
                # A shell starts its background jobs deaf to Ctrl-C.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
        try:
            kill = _kill(driver, next(kinds), chance) if count < most else None
            driver.wait(900)
        except BaseException:
            os.killpg(driver.pid, signal.SIGKILL)
            raise
        printed, found = log.read_text(), stored_files(results)
        differing = [path for path in found.keys() & expected.keys() if found[path] != expected[path]]
        assert not differing, (kill, differing)
        if not kill:
            assert driver.returncode == 0, printed
            assert found.keys() == expected.keys(), found.keys() ^ expected.keys()
            assert not list(results.rglob("*.partial"))
            return
        if kill.kind == "one job":
            assert "Traceback" not in printed and "was ended by a signal" in printed, printed
        elif kill.stage != "the driver's start":  # Python itself answers a Ctrl-C during its first imports.
            assert "Traceback" not in printed and "Error" not in printed, printed
        yield kill


def main(wanted: int = 120, seed: int = 0) -> None:
    chance, kills = random.Random(seed), list[tuple[str, Kill]]()
    with tempfile.TemporaryDirectory() as scratch:
        for runs, (name, changes) in enumerate(itertools.cycle(EXPERIMENTS.items())):
            if len(kills) >= wanted and runs >= len(EXPERIMENTS):
                break
            folder = Path(scratch, name)
            if not folder.exists():
                config = write_experiment(folder, 8 if "cycles" in changes.get("jobs", {}) else 4, changes)
                command = [
                    sys.executable,
                    "-m",
                    "enkf_tasks",
                    "run",
                    str(config),
                    "--set",
                    "output=undisturbed",
                ]
                subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            shutil.rmtree(folder / "results", ignore_errors=True)
            found = kill_until_finished(folder / "config.yaml", folder / "undisturbed", chance, most=24)
            kills += [(name, kill) for kill in found]
            print(f"{name}: the same bytes; {len(kills)} kills so far", file=sys.stderr, flush=True)
    counts = Counter((kill.stage, kill.kind) for _, kill in kills)
    print(f"| Stage | {' | '.join(KINDS)} |\n|---|{'---|' * len(KINDS)}")
    for stage in dict.fromkeys(stage for stage, _ in counts):
        print(f"| {stage} | {' | '.join(str(counts[stage, kind]) for kind in KINDS)} |")
    writing = sum(kill.writing for _, kill in kills)
    print(f"\n{len(kills)} kills in {runs} runs, {writing} of them while the job had a file half written.")
    print(", ".join(f"{name}: {count}" for name, count in Counter(name for name, _ in kills).items()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
