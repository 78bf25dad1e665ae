"""This checkout beside another: python benchmarks/releases.py OTHER_CHECKOUT [CASE ...]

Both run the same whole commands on the same files, in turns, and their results are compared byte for byte.
`git worktree add` makes the other checkout. All cases need 13 GB of disk in the temporary folder.
"""

import argparse
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median

import netCDF4
from analysis import write_cycled
from cases import ERROR, Ocean, Slab, analyse
from measuring import ENKF, Cost, clear, in_turn, measure, row, table
from scaling import run as trivial_run
from small_model import LORENZ, lorenz_config, ours, trivial_config

Commands = Iterator[tuple[str, Callable[[], Cost]]]
# What differs by design between releases, or from one run to the next, is not among these.
RESULTS = ("analysis/**/*", "cycles/**/*", "observations.csv")


def local(folder: Path) -> Commands:
    (ocean := Ocean()).write(folder)
    yield "Local, `sqrt`", partial(analyse, folder, ocean.config(inflation="none"))
    yield "Local, `denkf`", partial(analyse, folder, ocean.config("denkf", inflation="none"))
    yield "Local, by default", partial(analyse, folder, ocean.config(spacing="auto"))
    yield (
        "Local, `memory: 150 MB`",
        partial(analyse, folder, ocean.config(spacing="auto") | {"memory": "150 MB"}),
    )


def whole(folder: Path) -> Commands:
    (slab := Slab()).write(folder)
    yield "Global", partial(analyse, folder, slab.config())
    yield "Global, where it has to inflate", partial(analyse, folder, slab.config(error=0.8 * ERROR))


def cycled(folder: Path) -> Commands:
    (ocean := Ocean()).write(folder)
    config = write_cycled(folder, ocean, "grid", 1) | {"jobs": {"members": "all"}}
    yield "Local, 2 cycles and their reanalysis", partial(ours, folder, config)


def resume(folder: Path) -> Cost:
    """Time a run that has nothing left to do, in a folder that the same release has made."""
    results, own = folder / "results", folder / f"results of {hash(os.environ['PYTHONPATH'])}"
    clear(folder, "results")
    if own.exists():
        own.rename(results)
    cost = [measure([*ENKF, "run", "config.yaml"], folder) for _ in range(2)][-1]
    shutil.copytree(results, own)
    return cost


def small(folder: Path) -> Commands:
    for name in LORENZ:
        yield f"Lorenz-96, {name}", partial(ours, folder, lorenz_config(name))
    yield "The last of these, resumed", partial(resume, folder)
    batched = {"members": "all", "cycles": 100}
    yield "3 trivial cycles in one job", partial(trivial_run, folder, 3, jobs=batched)
    yield (
        "100 trivial cycles, `lag: all`",
        partial(trivial_run, folder, 100, jobs=batched, smoother={"lag": "all"}),
    )
    yield "A job for each of 22 members", partial(ours, folder, trivial_config(folder, 22, 2), "--cores", "1")


CASES = {"local": local, "global": whole, "cycled": cycled, "small": small}


def digest(results: Path) -> bytes:
    total = hashlib.blake2b()
    for path in sorted(path for pattern in RESULTS for path in results.glob(pattern) if path.is_file()):
        with path.open("rb") as file:
            total.update(os.fsencode(path.relative_to(results)) + hashlib.file_digest(file, "sha1").digest())
    # This file names the release that wrote it, so only its values count.
    for path in results.glob("estimates.nc"):
        with netCDF4.Dataset(path) as estimates:
            estimates.set_auto_maskandscale(False)
            for name, variable in estimates.variables.items():
                total.update(name.encode() + variable[...].tobytes())
    return total.digest()


def race(name: str, command: Callable[[], Cost], folder: Path, other: Path, repeats: int) -> None:
    digests: dict[Path, bytes] = {}

    def under(checkout: Path) -> Cost:
        os.environ["PYTHONPATH"] = str(checkout)
        cost = command()
        if checkout not in digests:
            digests[checkout] = digest(folder / "results")
        return cost

    rivals = {"other": partial(under, other), "this": partial(under, Path(__file__).resolve().parents[1])}
    before, after = in_turn(repeats, rivals).values()
    ratios = [new.seconds / old.seconds for old, new in zip(before, after, strict=True)]
    best = min(after).seconds / min(before).seconds
    same = "yes" if len(set(digests.values())) == 1 else "NO"
    row(name, min(before), min(after), f"{best:.2f}x", f"{median(ratios):.2f}x", same)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=lambda text: Path(text).resolve(), metavar="OTHER_CHECKOUT")
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; by default, all"
    )
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    if not (given.other / "enkf_tasks").is_dir():
        parser.error(f"{given.other} is no checkout of enkf-tasks")
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(sorted(unknown))}")
    table("Case", "The other", "This checkout", "Ratio of the best", "Median ratio", "Same bytes")
    for case in given.cases or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            for name, command in CASES[case](Path(scratch)):
                race(name, command, Path(scratch), given.other, given.repeats)
            clear(Path(scratch), "*")


if __name__ == "__main__":
    main()
