"""A command model's own files: the state into a copy of them, and out of those that it writes."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from enkf_tasks.ensemble.encoding import open_input
from enkf_tasks.ensemble.members import Ensemble, copy_of
from enkf_tasks.ensemble.selection import find_variable, state_parts
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import MemberFile


def write_restart(
    old: MemberFile, paths: Sequence[Path], variables: Sequence[Variable], state: Mapping[str, np.ndarray]
) -> dict[str, int]:
    """Copy the files of `old` to `paths`, changing only the wet cells of the variables.

    Returns how many values of each lay beyond what its file can hold.
    """
    if lost := [path for path in old.paths if not os.path.isfile(path)]:
        raise EnkfError(
            f"{lost[0]} is missing. Restore it, or run again with --redo-from the time of its cycle."
        )
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
    new = old.at(paths)
    with copy_of([new], dict(zip(new.paths, old.paths, strict=True))) as target:
        return {v.name: target.write(v, v.grid.whole, state[v.name]) for v in variables}


def _check_form(file: MemberFile, variables: Sequence[Variable]) -> None:
    with ExitStack() as stack:
        parts = {file.where(variable.name).part for variable in variables}
        datasets = {part: stack.enter_context(open_input(file.paths[part])) for part in parts}
        for variable in variables:
            where = file.where(variable.name)
            dataset, grid = datasets[where.part], variable.grid
            if find_variable(dataset, f"/{where.name}") is None:
                raise EnkfError(f"{dataset.filepath()} has no variable '{where.name}'")
            found, wanted = dataset[where.name], dict(zip(grid.dimensions, grid.shape, strict=True))
            dimensions = where.dimensions or found.dimensions
            cells = state_parts(found, dimensions, file.cuts) if len(dimensions) == found.ndim else {}
            sizes = {name: len(each) for name, each in cells.items() if isinstance(each, range)}
            if {name: size for name, size in sizes.items() if size != 1 or name in wanted} != wanted:
                raise EnkfError(
                    f"'{where.name}' in {dataset.filepath()} has the dimensions {sizes or found.shape}, and"
                    f" the state has {wanted}. If the model adds records, take the last, as in grid.select:"
                    " {time: -1}"
                )


def read_restart(
    file: MemberFile, variables: Sequence[Variable], before: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The state in files that a model wrote. Land is where it was `before`, whatever the files hold there."""
    _check_form(file, variables)
    state = {}
    with Ensemble([file]) as source:
        for variable in variables:
            values, land = source.read(variable), np.isnan(before[variable.name])
            if bad := int((~np.isfinite(values) & ~land).sum()):
                raise EnkfError(
                    f"'{variable.name}' is NaN or missing in {bad} wet cells of its output. If the model is"
                    " unstable, shorten its time step, lower the noise or the inflation, or set bounds"
                )
            state[variable.name] = np.where(land, np.nan, values)
    return state
