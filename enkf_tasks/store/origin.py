"""The files that a run with `ensemble.from_run` takes over from a cycle of another run.

They are copied into the folder `origin`, so that the other run may then be changed or deleted.
"""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import MemberFile
from enkf_tasks.store.atomic import write_json, writing
from enkf_tasks.store.folder import MEMBER, RunFolder, parse_batch
from enkf_tasks.store.reading import read_json
from enkf_tasks.store.variables import read_variables

VARIABLES_FILE, TRUTH_FILE = "layout.npz", "truth.nc"
FORECAST_FOLDER = "forecast/"
_RECORD = "origin.json"


@dataclass(frozen=True)
class Origin:
    """The cycle of another run from which this run starts.

    `record` describes that cycle. `files` maps the name of each file in the copy to where the file lies at
    present, which is either in the other run or in the copy.
    """

    record: Mapping[str, Any]
    files: Mapping[str, Path]

    @classmethod
    def kept_in(cls, folder: RunFolder) -> "Origin | None":
        """Return the copy in a results folder, or None if it is missing or incomplete."""
        path = folder.origin
        if not (path / _RECORD).exists():
            return None
        record = read_json(path / _RECORD)
        files = {name: path / name for name in record["files"]}
        return cls(record, files) if all(each.exists() for each in files.values()) else None

    def keep_in(self, folder: RunFolder) -> None:
        """Copy the files into a results folder, unless they are that folder's copy already."""
        path = folder.origin
        if self.files[VARIABLES_FILE] == path / VARIABLES_FILE:
            return
        folder.discard(path)
        for name, source in self.files.items():
            with writing(path / name) as partial:
                shutil.copyfile(source, partial)
        write_json(path / _RECORD, {**self.record, "files": list(self.files)})

    @property
    def variables(self) -> list[Variable]:
        return read_variables(self.files[VARIABLES_FILE])

    def _members(self, prefix: str) -> list[MemberFile]:
        return [
            MemberFile(str(path), len(parse_batch(path.stem.removeprefix("member_"))), MEMBER)
            for name, path in self.files.items()
            if name.startswith(f"{prefix}member_")
        ]

    @property
    def members(self) -> list[MemberFile]:
        return self._members("")

    @property
    def forecast(self) -> list[MemberFile]:
        """The forecast from which the members were analysed, if this run is to add their increments."""
        return self._members(FORECAST_FOLDER)

    @property
    def truth(self) -> MemberFile | None:
        return MemberFile(str(self.files[TRUTH_FILE]), 1, MEMBER) if TRUTH_FILE in self.files else None

    def restarts(self, member: int) -> list[Path]:
        """Return a member's restart files, in the order in which the command model names them."""
        return [self.files[f"restart_{member:04d}/{name}"] for name in self.record["restart_names"]]
