"""Running a config as a user would."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from enkf_tasks import Run, open_run


def enkf_run(config: Path) -> None:
    subprocess.run([sys.executable, "-m", "enkf_tasks", "run", config], check=True, stdout=subprocess.DEVNULL)


@contextmanager
def finished(config: dict[str, Any], **observed: Any) -> Iterator[Run]:
    """The results, in a folder that goes afterwards. `observed` are the columns of observed.csv."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if observed:
            pd.DataFrame(observed).to_csv(folder / "observed.csv", index=False)
        batched = {"jobs": {"members": "all", "cycles": 10_000}}
        (folder / "config.yaml").write_text(yaml.safe_dump(config | batched), encoding="utf-8")
        enkf_run(folder / "config.yaml")
        yield open_run(folder / "results")
