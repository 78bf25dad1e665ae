"""Has Veros copy its `acc` set-up, and make a first restart file and a file with its coordinates."""

import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from enkf_tasks import EnkfError

SPIN_UP_DAYS = 30


def prepare(folder: Path) -> None:
    if find_spec("veros") is None:
        raise EnkfError("This example needs the Veros model. Install it with: pip install veros")
    veros = str(Path(sys.executable).with_name("veros"))
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        for arguments in (
            "copy-setup acc --to setup",
            f"run setup/acc.py -s runlen {SPIN_UP_DAYS * 86400} -s restart_output_filename start.h5",
        ):
            done = subprocess.run([veros, *arguments.split()], cwd=scratch, capture_output=True, text=True)
            if done.returncode:
                raise EnkfError(f"`veros {arguments}` failed:\n{(done.stdout + done.stderr)[-1000:]}")
        for made, name in {
            "setup/acc.py": "acc.py",
            "start.h5": "start.h5",
            "acc.snapshot.nc": "grid.nc",
        }.items():
            Path(scratch, made).rename(folder / name)
