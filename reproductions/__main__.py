"""Runs experiments, prints their tables, and writes those and their figures into docs/reproductions.md."""

import argparse
import re
import sys
from importlib import import_module
from pathlib import Path

from enkf_tasks.parallel.threads import use_one_blas_thread
from reproductions import NAMES

DOCS = Path(__file__).resolve().parent.parent / "docs"


def main() -> None:
    parser = argparse.ArgumentParser("python -m reproductions", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all: {', '.join(NAMES)}")
    parser.add_argument("--figures", type=Path, metavar="FOLDER", help="draw here, and leave docs/ alone")
    given = parser.parse_args()
    if unknown := [name for name in given.names if name not in NAMES]:
        parser.error(f"there is no experiment '{unknown[0]}'. Choose from: {', '.join(NAMES)}")
    use_one_blas_thread()
    from reproductions.drawing import save

    for name in given.names or NAMES:
        print(f"\n{name}\n", flush=True)
        experiment = import_module(f"reproductions.{name}")
        result = experiment.run()
        heading, *rows = (f"| {' | '.join(row)} |\n" for row in experiment.table(result))
        table = heading + "|---" * (heading.count("|") - 1) + "|\n" + "".join(rows)
        sys.stdout.write(table)
        save(experiment.draw(result), (given.figures or DOCS / "figures") / f"{name}.png")
        if not given.figures:
            page = DOCS / "reproductions.md"
            between = rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
            text = re.sub(between, f"\n{table}\n", page.read_text(encoding="utf-8"), count=1)
            page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
