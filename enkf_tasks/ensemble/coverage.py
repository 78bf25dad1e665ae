"""Which cells are active: those in which every one of the user's members holds a value."""

import itertools
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from enkf_tasks.ensemble.members import ONE_THREAD, Access, Ensemble
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths import blow_up
from enkf_tasks.parallel import chunks, graph
from enkf_tasks.plan import MemberFile


@dataclass(frozen=True)
class Coverage:
    """For each variable, True in the cells where every member in `files` has a value.

    `partly_missing` counts the cells, over all variables, where only some of the members have one.
    """

    active: dict[str, np.ndarray]
    partly_missing: int
    files: Sequence[MemberFile] = ()


def _scan(
    files: Sequence[MemberFile], variable: Variable, access: Access
) -> tuple[np.ndarray, int, int, np.ndarray]:
    """Return the cells that all members have, and how many cells only some have.

    The third result is the index of the first file with undeclared NaN in such a cell, or else `len(files)`.
    The last holds each member's largest magnitude.
    """
    grid, lock = variable.grid, threading.Lock()
    parts = chunks.cell_blocks(grid, 16)
    in_all = np.ones(grid.shape, bool)
    complete: set[int] = set()
    # For each block in which a member lacks a cell: the cells that some have, and the first file with NaN.
    gaps: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    peaks = [np.zeros(file.count) for file in files]

    def scan(number: int) -> None:
        with Ensemble([files[number]], access=access) as ensemble:
            if quick := ensemble.peaks_if_complete(variable):
                peaks[number][:] = quick
                complete.update(range(len(parts)))
                return
            dtype, each = ensemble.precision(variable), range(1, ensemble.size + 1)
            for member, (part, block) in itertools.product((range(m, m + 1) for m in each), enumerate(parts)):
                values, own = (
                    ensemble.read(variable, block, member, dtype),
                    peaks[number][member[0] - 1 :][:1],
                )
                np.maximum(own, blow_up.peaks(values), out=own)
                if (present := np.isfinite(values[0])).all():
                    complete.add(part)
                    continue
                undeclared = ensemble.undeclared_nan(variable, member, block)
                with lock:
                    if part not in gaps:
                        gaps[part] = (
                            np.zeros(present.shape, bool),
                            np.full(present.shape, len(files), np.int16),
                        )
                    in_any, first_with_nan = gaps[part]
                    in_all[block] &= present
                    in_any |= present
                    np.minimum(first_with_nan, number, out=first_with_nan, where=undeclared)

    graph.run_tasks(scan, range(len(files)), access.threads)
    partly_missing, broken = 0, len(files)
    for part, (in_any, first_with_nan) in gaps.items():
        in_any |= part in complete
        partly_missing += int((in_any & ~in_all[parts[part]]).sum())
        broken = int(first_with_nan.min(where=in_any, initial=broken))
    return in_all, partly_missing, broken, np.concatenate(peaks)


def _refuse_blown_up(files: Sequence[MemberFile], variable: Variable, active: np.ndarray) -> None:
    """Raise if a member has blown up in the `active` cells. Any others are left alone, whatever they hold."""
    peaks = np.zeros(sum(file.count for file in files))
    with Ensemble(files) as ensemble:
        for block in chunks.cell_blocks(variable.grid, ensemble.size):
            peaks = np.maximum(
                peaks, blow_up.peaks(np.where(active[block], ensemble.read(variable, block), 0))
            )
    blown, sound = blow_up.blown_up(peaks, bounds=variable.bounds)
    members = [(file, number) for file in files for number in range(1, file.count + 1)]
    problems = Problems()
    for (file, number), peak in itertools.compress(zip(members, peaks, strict=True), blown):
        which = f"its member {number}" if file.count > 1 else "this member"
        problems.add(
            f"{file.paths[file.where(variable.name).part]}: {which} has blown up. '{variable.name}' reaches"
            f" a magnitude of {peak:.3g}, and the sound members have at most {sound:.3g}. Make it again or"
            f" leave it out. If such values are real, give state.{variable.name}.bounds that hold them."
        )
    problems.raise_any()


def find_coverage(
    files: Sequence[MemberFile], variables: Sequence[Variable], access: Access = ONE_THREAD
) -> Coverage:
    """Find the active cells, reading one block of one member at a time. Refuse a member whose run failed."""
    active, partly_missing = {}, 0
    for variable in variables:
        in_all, partly, broken, peaks = _scan(files, variable, access)
        if broken < len(files):
            raise EnkfError(
                f"{files[broken].paths[files[0].where(variable.name).part]}: '{variable.name}' is NaN"
                " or infinite in cells where other members have values. If its model run failed, make it"
                " again or leave it out."
            )
        if not in_all.any():
            raise EnkfError(
                f"state: no cell of '{variable.name}' has a value in every member. Check the files."
            )
        if blow_up.blown_up(peaks, bounds=variable.bounds)[0].any():
            _refuse_blown_up(files, variable, in_all)
        active[variable.name] = in_all
        partly_missing += partly
    return Coverage(active, partly_missing, files)
