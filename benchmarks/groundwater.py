"""How often the groundwater example's 90% band holds the truth: python benchmarks/groundwater.py

It needs `mf6` on the PATH, and half a minute of one core for each truth.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from measuring import ENKF, clear, measure, row, table

from enkf_tasks import open_run
from enkf_tasks.cli.example import write_example

GROUPS = {
    "Heads at the 12 wells (m)": "heads",
    "Heads at the 3 sites with no well (m)": "sites",
    "The river's leakage (m3/day)": "river",
}


def last_forecast(folder: Path, truth: int, assignments: list[str]) -> pd.DataFrame:
    """Calibrate on one truth, and return the prior's and the posterior's predictions for the last day."""
    clear(folder, "results")
    settings = (word for each in (f"twin.seed={truth}", *assignments) for word in ("--set", each))
    measure([*ENKF, "run", "config.yaml", *settings], folder)
    found = open_run(folder / "results").predictions
    found = found[found["time"] == found["time"].max()]
    return found.assign(
        seed=truth,
        held=found["truth"].between(found["q05"], found["q95"]),
        width=found["q95"] - found["q05"],
        error=found["mean"] - found["truth"],
    )


def share(rows: pd.DataFrame) -> str:
    """Return the share that is held. Its standard error is over truths, whose stations err together."""
    by_truth = rows.groupby("seed")["held"].mean()
    return f"{rows['held'].sum()} of {len(rows)}, {100 * by_truth.mean():.0f} ± {100 * by_truth.sem():.0f}%"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=20)
    parser.add_argument(
        "--first", type=int, default=1, help="the first twin.seed; tune on others than 1 to 20"
    )
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="as for enkf run")
    arguments, parts = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        write_example("groundwater", folder := Path(scratch), None)
        for truth in range(arguments.first, arguments.first + arguments.truths):
            parts.append(last_forecast(folder, truth, arguments.set))
            held = parts[-1].query("stage == 'reanalysis'")["held"]
            print(f"Truth {truth}: the band holds {held.sum()} of {len(held)}.", flush=True)
    found = pd.concat(parts)
    stages = [found[found["stage"] == stage] for stage in ("reanalysis", "forecast")]
    table("Forecast", "The band holds the truth", "Its width", "The prior's", "RMS error", "The prior's")
    for title, output in GROUPS.items():
        both = [each[each["output"] == output] for each in stages]
        widths = (f"{each['width'].mean():.3g}" for each in both)
        errors = (f"{(each['error'] ** 2).mean() ** 0.5:.3g}" for each in both)
        row(title, share(both[0]), *widths, *errors)
    row("All", share(stages[0]), *[""] * 4)


if __name__ == "__main__":
    main()
