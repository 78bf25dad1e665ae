"""Which cells of the user's members hold values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.settings import MemberFile
from enkf_tasks.storage.members import Ensemble


@dataclass(frozen=True)
class Coverage:
    """Per variable, the cells that every member in `files` has; and how many cells only some have."""

    wet: dict[str, np.ndarray]
    partly_missing: int
    files: Sequence[MemberFile] = ()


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
                f"{files[broken.min()].paths[files[0].where(variable.name).part]}: '{variable.name}' is NaN"
                " or infinite in cells where other members have values. If its model run failed, make it"
                " again or leave it out."
            )
        if not in_all.any():
            raise EnkfError(
                f"state: no cell of '{variable.name}' has a value in every member. Check the files."
            )
        wet[variable.name] = in_all
        partly_missing += int((in_any & ~in_all).sum())
    return Coverage(wet, partly_missing, files)
