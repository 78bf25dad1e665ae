"""Reading the user's member files for the first time: what they hold, and whether they agree."""

import glob
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.compare import difference
from enkf_tasks.grids.detect import describe, read_grid
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.settings import MemberFile
from enkf_tasks.storage.catalogue import catalogue
from enkf_tasks.storage.encoding import open_input
from enkf_tasks.storage.members import Ensemble

_MEMBER_NAMES = r"(n_?)?(members?|mem|ens|ensemble|ens(emble)?_?members?|member_id|reali[sz]ations?|number)"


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


def _member_dimension(dataset: netCDF4.Dataset, names: Sequence[str]) -> str | None:
    for name in names:
        if name not in dataset.variables:
            raise EnkfError(
                f"state: {dataset.filepath()} has no variable '{name}'. {suggest(name, dataset.variables)}"
            )
        if not np.issubdtype(dataset[name].dtype, np.number):
            raise EnkfError(
                f"state: '{name}' in {dataset.filepath()} is not numeric. Remove it from the state."
            )
    for dimension in dict.fromkeys(d for name in names for d in dataset[name].dimensions):
        attributes = describe(dataset[dimension]) if dimension in dataset.variables else {}
        if re.fullmatch(_MEMBER_NAMES, dimension.lower()) or attributes.get("standard_name") == "realization":
            if lacking := [name for name in names if dimension not in dataset[name].dimensions]:
                raise EnkfError(
                    f"state: '{lacking[0]}' in {dataset.filepath()} has no '{dimension}' dimension, as other "
                    "state variables have. Remove it from the state, or give each member its own."
                )
            return dimension
    return None


def describe_state(
    path: Path, bounds: Mapping[str, Sequence[float | None]], periodic: list[str]
) -> list[Variable]:
    """The state variables as one file has them. Packed and integer ones are kept as floating point."""
    variables = []
    grids: dict[tuple[str, ...], Grid] = {}
    with open_input(str(path)) as dataset:
        member = _member_dimension(dataset, list(bounds))
        for name in bounds:
            grid = read_grid(catalogue(dataset), name, member, periodic)
            stored = dataset[name]
            dtype = "f4" if stored.dtype.itemsize < 4 or stored.dtype.str[1:] == "f4" else "f8"
            attributes = {k: v for k, v in describe(stored).items() if k not in ("axis", "positive")}
            variables.append(
                Variable(name, grids.setdefault(grid.dimensions, grid), dtype, attributes, bounds[name])
            )
    known = [word for grid in grids.values() for axis in grid.axes for word in (axis.name, axis.role)]
    for name in periodic:
        if name not in known:
            raise EnkfError(f"grid.periodic: the state has no axis '{name}'. {suggest(name, known)}")
    return variables


def member_file(path: Path, variables: Sequence[Variable]) -> MemberFile:
    """How many members a file holds, after checking that they are on the grids of the state."""
    with open_input(str(path)) as dataset:
        member = _member_dimension(dataset, [variable.name for variable in variables])
        for variable in variables:
            if problem := difference(variable.grid, read_grid(catalogue(dataset), variable.name, member, [])):
                raise EnkfError(
                    f"{path} is on another grid than the first member: '{variable.name}' has {problem}. "
                    "All members must share one grid."
                )
        return MemberFile(str(path), len(dataset.dimensions[member]) if member else 1, member)


@dataclass(frozen=True)
class Coverage:
    """Per variable, the cells that every member has; and the count of cells that only some have."""

    wet: dict[str, np.ndarray]
    partly_missing: int


def find_coverage(files: Sequence[MemberFile], variables: Sequence[Variable]) -> Coverage:
    """Reads one member at a time."""
    wet, partly_missing = {}, 0
    for variable in variables:
        in_all, in_any = np.ones(variable.grid.shape, bool), np.zeros(variable.grid.shape, bool)
        first_with_nan = np.full(variable.grid.shape, -1, np.int16)
        for number, file in enumerate(files):
            with Ensemble([file]) as ensemble:
                for member in (range(m, m + 1) for m in range(1, file.count + 1)):
                    present = np.isfinite(ensemble.read(variable, members=member)[0])
                    in_all &= present
                    in_any |= present
                    if not present.all():
                        first_with_nan[ensemble.undeclared_nan(variable, member) & (first_with_nan < 0)] = (
                            number
                        )
        if (broken := first_with_nan[in_any & (first_with_nan >= 0)]).size:
            raise EnkfError(
                f"{files[broken.min()].path}: '{variable.name}' is NaN or infinite in cells where other"
                " members have values. If its model run failed, make it again or leave it out."
            )
        if not in_all.any():
            raise EnkfError(
                f"state: no cell of '{variable.name}' has a value in every member. Check the files."
            )
        wet[variable.name] = in_all
        partly_missing += int((in_any & ~in_all).sum())
    return Coverage(wet, partly_missing)
