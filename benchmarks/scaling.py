"""How cost grows, as ratios measured side by side: python benchmarks/scaling.py

It needs 5 GB of disk in the temporary folder and some minutes.
"""

import argparse
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
import yaml
from cases import Ocean, analyse
from measuring import ENKF, Cost, best_of, clear, measure, row, table


def run(folder: Path, cycles: int, **settings: object) -> Cost:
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
    clear(folder, "results")
    return measure([*ENKF, "run", "config.yaml"], folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2)
    repeats, small = parser.parse_args().repeats, Ocean(levels=10)
    oceans = {
        "Ten times the state: 2.2 GB against 0.22 GB": (small, replace(small, levels=100)),
        "Ten times the observations: 200,000 against 20,000": [
            replace(small, observations=count) for count in (20_000, 200_000)
        ],
    }

    def compare(name: str, less: partial[Cost], more: partial[Cost]) -> None:
        one, ten = best_of(repeats, {"less": less, "more": more}).values()
        row(
            name,
            f"{ten.seconds / one.seconds:.1f}x ({ten.seconds:.1f} s, {one.seconds:.1f} s)",
            f"{ten.megabytes / one.megabytes:.1f}x ({ten.megabytes:.0f} MB, {one.megabytes:.0f} MB)",
        )

    table("Case", "Time", "Peak memory")
    for name, pair in oceans.items():
        with tempfile.TemporaryDirectory() as scratch:
            rivals = []
            for number, ocean in enumerate(pair):
                ocean.write(folder := Path(scratch, str(number)))
                rivals.append(partial(analyse, folder, ocean.config(spacing="auto")))
            compare(name, *rivals)
    with tempfile.TemporaryDirectory() as scratch:
        batched, folder = {"members": "all", "cycles": 100}, Path(scratch)
        smoothed = partial(run, folder, jobs=batched, smoother={"lag": "all"})
        compare(
            "Ten times the cycles, with `lag: all`: 1,000 against 100",
            partial(smoothed, 100),
            partial(smoothed, 1000),
        )
        compare(
            "3 cycles of 20 trivial members, a job for each against one for all",
            partial(run, folder, 3, jobs=batched),
            partial(run, folder, 3),
        )


if __name__ == "__main__":
    main()
