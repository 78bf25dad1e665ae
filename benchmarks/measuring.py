"""Timing whole commands, side by side."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

ENKF = [sys.executable, "-m", "enkf_tasks"]
# A child starts out with its parent's peak memory on record, so a small process starts each command.
_STARTER = """
import os, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
with open(sys.argv[1], "w") as file:
    print(time.perf_counter() - began, usage.ru_maxrss, file=file)
sys.exit(status != 0)
"""


@dataclass(frozen=True, order=True)
class Cost:
    """Seconds on the wall clock, and the peak memory of the largest process."""

    seconds: float
    megabytes: float

    def __add__(self, other: "Cost") -> "Cost":
        """Of one command after another."""
        return Cost(self.seconds + other.seconds, max(self.megabytes, other.megabytes))

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:.0f} MB"


def warm(paths: Iterable[Path]) -> None:
    """So that every rival finds its input in the system's cache, as it would just after the forecast."""
    for path in paths:
        with path.open("rb", buffering=0) as file:
            while file.read(2**20):
                pass


def measure(command: Sequence[object], folder: Path) -> Cost:
    warm(folder.glob("ens/*.nc"))
    with tempfile.NamedTemporaryFile("r") as record:
        words = [sys.executable, "-S", "-c", _STARTER, record.name, *map(str, command)]
        done = subprocess.run(words, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode:
            raise SystemExit(f"{' '.join(words[5:])} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
        seconds, peak = map(float, record.read().split())
    return Cost(seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024))


def in_turn(repeats: int, rivals: Mapping[str, Callable[[], Cost]]) -> dict[str, list[Cost]]:
    """The rivals take turns, so that a busy spell of the machine falls on all of them."""
    found: dict[str, list[Cost]] = {name: [] for name in rivals}
    for _ in range(repeats):
        for name, rival in rivals.items():
            found[name].append(rival())
    return found


def best_of(repeats: int, rivals: Mapping[str, Callable[[], Cost]]) -> dict[str, Cost]:
    return {name: min(costs) for name, costs in in_turn(repeats, rivals).items()}


def clear(folder: Path, pattern: str) -> None:
    """Delete a rival's last output, and let the disk catch up, before its clock starts."""
    for path in folder.glob(pattern):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    os.sync()


def table(*header: str) -> None:
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
