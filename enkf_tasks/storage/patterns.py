"""Finding the files that a config names."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from enkf_tasks.errors import EnkfError


def find_files(patterns: Sequence[str], base: Path, key: str) -> list[Path]:
    """The files that match, each pattern's in natural order: mem2 comes before mem10."""

    def natural(name: str) -> list[int | str]:
        return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]

    found: dict[Path, None] = {}
    for pattern in (str(Path(pattern).expanduser()) for pattern in patterns):
        names = [pattern] if (base / pattern).is_file() else glob.glob(pattern, root_dir=base, recursive=True)
        files = [base / name for name in sorted(names, key=natural) if (base / name).is_file()]
        if not files:
            raise EnkfError(f"{key}: no file matches '{pattern}'. Paths are relative to {base}.")
        found |= dict.fromkeys(files)
    return list(found)
