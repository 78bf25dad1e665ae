"""A command model's restart files: putting the state into a copy of them, and reading it from new ones."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from enkf_tasks.ensemble import read_header
from enkf_tasks.ensemble.copies import copy_file
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import MemberFile


def write_restart(
    old: MemberFile, paths: Sequence[Path], variables: Sequence[Variable], state: Mapping[str, np.ndarray]
) -> dict[str, int]:
    """Copy the files of `old` to `paths`, changing only the active cells of the variables.

    Returns how many values of each variable lay beyond the range that its file can hold.
    """
    if lost := [path for path in old.paths if not os.path.isfile(path)]:
        raise EnkfError(
            f"{lost[0]} is missing. Restore it, or run again with --redo-from the time of its cycle."
        )
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
    new = old.at(paths)
    originals = dict(zip(new.paths, old.paths, strict=True))
    for copy, original in originals.items():
        copy_file(original, copy)
    with Ensemble([new], originals) as target:
        return {v.name: target.write(v, v.grid.whole, state[v.name]) for v in variables}


def _check_shapes(file: MemberFile, variables: Sequence[Variable]) -> None:
    """Raise unless the files that a model wrote hold every variable, on the dimensions of its grid."""
    with ExitStack() as stack:
        parts = {file.where(variable.name).part for variable in variables}
        headers = {part: stack.enter_context(read_header(file.paths[part])) for part in parts}
        for variable in variables:
            where, grid = file.where(variable.name), variable.grid
            header = headers[where.part]
            if not (found := header.variables.get(where.name)):
                raise EnkfError(f"{header.path} has no variable '{where.name}'")
            wanted, sizes = dict(zip(grid.dimensions, grid.shape, strict=True)), {}
            if len(dimensions := where.dimensions or found.dimensions) == len(found.shape):
                cells = header.state_parts(where.name, dimensions, file.cuts)
                sizes = {name: len(each) for name, each in cells.items() if isinstance(each, range)}
            if {name: size for name, size in sizes.items() if size != 1 or name in wanted} != wanted:
                raise EnkfError(
                    f"'{where.name}' in {header.path} has the dimensions {sizes or found.shape}, and the"
                    f" state has {wanted}. If the model adds records, take the last, as in grid.select:"
                    " {time: -1}"
                )


def read_restart(
    file: MemberFile, variables: Sequence[Variable], before: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the state in files that a model wrote. Cells that were masked `before` its step stay so."""
    _check_shapes(file, variables)
    state = {}
    with Ensemble([file]) as source:
        for variable in variables:
            values, masked = source.read(variable), np.isnan(before[variable.name])
            if bad := int((~np.isfinite(values) & ~masked).sum()):
                raise EnkfError(
                    f"'{variable.name}' is NaN or missing in {bad} active cells of its output. If the model"
                    " is unstable, shorten its time step, lower the noise or the inflation, or set bounds"
                )
            state[variable.name] = np.where(masked, np.nan, values)
    return state
