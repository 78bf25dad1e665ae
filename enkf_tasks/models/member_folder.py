"""What a command model finds in its folder, besides its restart and forcing files."""

import glob
import os
from collections.abc import Mapping, Sequence
from fnmatch import fnmatch
from itertools import takewhile
from pathlib import Path
from typing import Any

import netCDF4

from enkf_tasks.ensemble.define import define
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models.adapter import State
from enkf_tasks.models.placeholders import fill
from enkf_tasks.plan import Command


def read_template(path: str) -> str:
    """In whatever encoding it has: only its placeholders change, and every other byte stays."""
    return Path(path).read_bytes().decode(errors="surrogateescape")


def parameter_value(parameter: Variable, state: State, folder: Path) -> float | str:
    """A scalar's value, or the name of a file that holds the field."""
    values = state[parameter.name][0]
    if not parameter.grid.axes:
        return float(values)
    with netCDF4.Dataset(folder / f"{parameter.name}.nc", "w") as dataset:
        define(dataset, parameter, parameter.name)[...] = values
    return f"{parameter.name}.nc"


def _link(source: Path, folder: Path, name: str, written: Sequence[str]) -> None:
    """A folder in which the member has files of its own is linked file by file, but for those `written`."""
    target = folder / name
    if source.is_dir() and target.is_dir() and not target.is_symlink():
        for child in source.iterdir():
            _link(child, folder, os.path.join(name, child.name), written)
    elif not os.path.lexists(target) and not any(name == each or fnmatch(name, each) for each in written):
        target.symlink_to(source)


def place_files(command: Command, folder: Path, values: Mapping[str, Any]) -> None:
    """Links come last, so that nothing is written through one into the user's own folders."""
    written = [os.path.normpath(name) for name in (*command.outputs, command.history) if name]
    for name in (*written, *(each.name for each in command.files)):
        parents = takewhile(lambda part: not glob.has_magic(part), Path(name).parent.parts)
        folder.joinpath(*(parents if name in written else Path(name).parent.parts)).mkdir(
            parents=True, exist_ok=True
        )
    for each in sorted(command.files, key=lambda each: each.how == "link"):
        target = folder / each.name
        if each.how == "template":
            target.write_bytes(
                fill(read_template(each.path), values, each.path).encode(errors="surrogateescape")
            )
            target.chmod(os.stat(each.path).st_mode | 0o200)
        elif each.how == "link":
            _link(
                Path(each.path),
                folder,
                os.path.normpath(each.name),
                written if os.path.isdir(each.path) else (),
            )
        elif not target.exists():
            target.symlink_to(folder / values[each.path])
