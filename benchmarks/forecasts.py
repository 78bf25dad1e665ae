"""What extended forecasts cost: python benchmarks/forecasts.py [--repeats N]

The river example runs for a year without them and with a 7-day forecast from every analysis, as whole
commands on one core. What they add is compared with the model steps that they add, at the cost that a step
has in the stage `forecast` of the run without them.
"""

import argparse
import json
import tempfile
from pathlib import Path

from measuring import ENKF, clear, measure, row, table

CYCLES, LEADS = 365, 7
ONE_YEAR = ["--set", "cycles.end=1980-01-01", "--set", "free_run=false", "--cores", "1"]


def run(folder: Path, length: str) -> tuple[float, float]:
    """Return the seconds of the whole command, and those of the cycles' own forecasts."""
    clear(folder, "results")
    cost = measure([*ENKF, "run", "config.yaml", *ONE_YEAR, "--set", f"extended_forecast={length}"], folder)
    return cost.seconds, json.loads((folder / "results/logs/timings.json").read_text())["forecast"]["seconds"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    table(
        "Without", "With", "A step of the cycle", "Added, over 7 steps a day", "Over the 6 beyond the cycle"
    )
    with tempfile.TemporaryDirectory() as scratch:
        measure([*ENKF, "example", "river", "."], folder := Path(scratch))
        for _ in range(parser.parse_args().repeats):
            (without, steps), (whole, _) = run(folder, "null"), run(folder, f"{LEADS} days")
            ratios = (f"{(whole - without) / (leads * steps):.2f}" for leads in (LEADS, LEADS - 1))
            row(f"{without:.1f} s", f"{whole:.1f} s", f"{1000 * steps / CYCLES:.1f} ms", *ratios)


if __name__ == "__main__":
    main()
