"""Checks that MODFLOW 6 is installed. The example's files need no preparing."""

import shutil
from pathlib import Path

from enkf_tasks import EnkfError


def prepare(folder: Path) -> None:
    if shutil.which("mf6") is None:
        raise EnkfError("This example needs the program `mf6` on the PATH. Install conda-forge's modflow6.")
