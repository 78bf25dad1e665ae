"""Kills at random moments: python benchmarks/interruptions.py [KILLS [SEED [STAGE...]]]

Each experiment is run once undisturbed. Then it is killed and run again with the same command until it ends.
After every kill, each stored file must equal the undisturbed run's byte for byte, and at the end the two
folders must hold the same files. Name stages to aim every kill at them, since the short ones are
seldom met by chance. The tests run a short version.
"""

import itertools
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr
import yaml

BEFORE_JOBS, BETWEEN_JOBS = "reading the inputs", "Snakemake, between jobs"
KINDS = ("process group", "driver alone", "one job", "Ctrl-C")
STAGES = [
    "initial",
    "truth",
    "forecast",
    "weights",
    "inflation",
    "update",
    "diagnostics",
    "cycles",
    "reanalysis",
    "report",
]
EXPERIMENTS: dict[str, dict[str, Any]] = {
    "a job per member": {"keep": "last"},
    "batched": {"jobs": {"members": "all", "cycles": 4}, "free_run": True, "smoother": {"lag": "all"}},
    "batched, with `keep`": {"jobs": {"members": "all", "cycles": 5}, "keep": {"every": 4}},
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


@dataclass
class Job:
    stage: str
    processes: list[int] = field(default_factory=list)
    writing: bool = False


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


def _jobs(group: int) -> list[Job]:
    """All of a job's processes, whatever started them, print to its log, which is named after its stage."""
    jobs: dict[Path, Job] = {}
    for pid in psutil.pids():
        with suppress(psutil.Error, ProcessLookupError):
            if os.getpgid(pid) != group:
                continue
            files = {file.fd: Path(file.path) for file in psutil.Process(pid).open_files()}
            stage = re.match("[a-z]*", files[1].name)[0] if 1 in files else ""
            if stage in STAGES:
                job = jobs.setdefault(files[1], Job(stage))
                job.processes.append(pid)
                job.writing |= any(path.suffix == ".partial" for path in files.values())
    return list(jobs.values())


def _stop_at_a_moment(
    driver: psutil.Popen, chance: random.Random, in_a_job: bool, aim: Sequence[str]
) -> Job | None:
    """Leaves the run stopped, unless it has ended. Returns a job that the moment falls in, if any.

    A file is half written for a tiny share of the time, so a moment that finds one is favoured.
    """
    anywhere, patience = not (in_a_job or aim) and chance.random() < 0.15, chance.uniform(0, 40)
    time.sleep(chance.uniform(0.3, 2.5) * anywhere)
    while driver.poll() is None:
        os.killpg(driver.pid, signal.SIGSTOP)
        jobs = [job for job in _jobs(driver.pid) if job.stage in (aim or STAGES)]
        if (writing := [job for job in jobs if job.writing]) and chance.random() < 0.3:
            return chance.choice(writing)
        # The report takes as long as many other jobs.
        patience -= any(job.stage != "report" for job in jobs) or 0.2 * bool(jobs)
        if anywhere or patience < 0:
            return chance.choice(jobs) if jobs else None
        os.killpg(driver.pid, signal.SIGCONT)
        time.sleep(chance.uniform(0, 0.03))
    return None


def _kill(driver: psutil.Popen, kind: str, chance: random.Random, aim: Sequence[str]) -> Kill | None:
    """None if the run ended first."""
    job = _stop_at_a_moment(driver, chance, kind == "one job", aim)
    if driver.poll() is not None:
        return None
    stage = job.stage if job else BETWEEN_JOBS if driver.children() else BEFORE_JOBS
    with suppress(ProcessLookupError):
        if kind == "one job":
            os.kill(chance.choice(job.processes), signal.SIGKILL)
        elif kind == "driver alone":
            driver.kill()
        else:
            os.killpg(driver.pid, signal.SIGINT if kind == "Ctrl-C" else signal.SIGKILL)
    # A process that was being forked when the group was stopped may be born stopped, after the signal to go
    # on. So that signal is sent again until the run has ended.
    deadline, ended = time.monotonic() + 300, False
    while not ended:
        assert time.monotonic() < deadline, f"The run did not end after a kill ({kind}, in {stage})."
        time.sleep(0.05)
        ended = driver.poll() is not None
        with suppress(ProcessLookupError):
            os.killpg(driver.pid, signal.SIGCONT)
    return Kill(kind, stage, bool(job and job.writing)) if driver.returncode else None


def kill_until_finished(
    config: Path, undisturbed: Path, chance: random.Random, most: int, aim: Sequence[str] = ()
) -> Iterator[Kill]:
    """After `most` kills, or three in the report, the run is left in peace."""
    results, log, expected = (
        config.parent / "results",
        config.parent / "printed.txt",
        stored_files(undisturbed),
    )
    kinds = itertools.cycle(chance.sample(KINDS, len(KINDS)))
    stages = Counter[str]()
    while True:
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
            kill = (
                _kill(driver, next(kinds), chance, aim)
                if stages.total() < most and stages["report"] < 3
                else None
            )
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
        elif kill.stage != BEFORE_JOBS:  # Python itself answers a Ctrl-C during its first imports.
            assert "Traceback" not in printed and "Error" not in printed, printed
        stages[kill.stage] += 1
        yield kill


def main(wanted: int = 100, seed: int = 0, aim: Sequence[str] = ()) -> None:
    chance, kills = random.Random(seed), list[tuple[str, Kill]]()
    with tempfile.TemporaryDirectory() as scratch:
        for runs, (name, changes) in enumerate(itertools.cycle(EXPERIMENTS.items())):
            if len(kills) >= wanted and runs >= len(EXPERIMENTS):
                break
            folder = Path(scratch, name)
            if not folder.exists():
                config = write_experiment(folder, 24 if "cycles" in changes.get("jobs", {}) else 4, changes)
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
            found = kill_until_finished(folder / "config.yaml", folder / "undisturbed", chance, 16, aim)
            kills += [(name, kill) for kill in found]
            print(f"{name}: the same bytes; {len(kills)} kills so far", file=sys.stderr, flush=True)
    counts = Counter((kill.stage, kill.kind) for _, kill in kills)
    print(f"| Stage | {' | '.join(KINDS)} |\n|---|{'---|' * len(KINDS)}")
    for stage in (BEFORE_JOBS, BETWEEN_JOBS, *STAGES):
        print(f"| {stage} | {' | '.join(str(counts[stage, kind]) for kind in KINDS)} |")
    writing = sum(kill.writing for _, kill in kills)
    print(f"\n{len(kills)} kills in {runs} runs, {writing} of them while the job had a file half written.")
    print(", ".join(f"{name}: {count}" for name, count in Counter(name for name, _ in kills).items()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), aim=sys.argv[3:])
