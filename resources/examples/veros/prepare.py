"""Has Veros copy its `acc` set-up, and make a first restart file and a file with its coordinates."""

import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from enkf_tasks import EnkfError

SPIN_UP_DAYS = 30


def prepare(folder: Path) -> None:
    # pip puts the command beside Python in a virtual environment, and elsewhere on the PATH with `--user`.
    veros = shutil.which("veros", path=Path(sys.executable).parent) or shutil.which("veros")
    if veros is None or find_spec("veros") is None:
        raise EnkfError("This example needs Veros and its command. Install them with: pip install veros")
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
