"""The passes of a calibration by ES-MDA in a results folder, and how far they have come.

Pass p updates the initial ensemble and the noise of pass p - 1, and then runs the members. Pass 0 is the
prior, which the cycles run. All later ones lie with the reanalysis, and so are discarded whenever that is.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path

import numpy as np

from enkf_tasks.plan import Plan
from enkf_tasks.store.folder import CycleFolder, EnsembleFolder, RunFolder, batch_name
from enkf_tasks.store.progress import REANALYSED
from enkf_tasks.store.reading import read_groups

# The marker of a pass's update. It holds the misfit of the run before it.
UPDATED = "updated.npz"


class PassFolder(CycleFolder):
    """The analysis of one pass, which has the observations of all cycles as if they were those of one."""

    def __init__(self, folder: RunFolder, number: int | str) -> None:
        super().__init__(folder.path, number, folder.durable)
        self._home = folder.cycle(0).reanalysis.path / f"pass_{number}"
        self.updated = self._home / UPDATED
        self.noise = EnsembleFolder(self._home / "noise", folder.durable)

    @cached_property
    def path(self) -> Path:
        return self._home / "update"

    @cached_property
    def window(self) -> Path:
        return self.path / "observations.npz"


def last_file(folder: RunFolder, plan: Plan, number: int, batch: str) -> Path:
    """Return the file that a batch of members writes last in the run of a pass."""
    return folder.cycle(plan.clock.cycles).ensemble(plan.run_of_pass(number).name).predicted(batch)


def pending_passes(folder: RunFolder, plan: Plan) -> range:
    """Return the passes whose update or whose run is still to be finished."""
    if not plan.passes or folder.has(0, REANALYSED):
        return range(0)
    first = next((p for p in range(plan.passes, 1, -1) if PassFolder(folder, p).updated.exists()), 1)
    if all(last_file(folder, plan, first, batch_name(batch)).exists() for batch in plan.member_batches()):
        first += 1
    return range(first, plan.passes + 1)


def lost_in_pass(folder: RunFolder, plan: Plan, number: int) -> dict[int, str]:
    """Return the members that failed in any cycle of a pass's run, each with its first message."""
    lost: dict[int, str] = {}
    for cycle in range(1, plan.clock.cycles + 1):
        ensemble = folder.cycle(cycle).ensemble(plan.run_of_pass(number).name)
        lost |= {member: ensemble.why_lost(member) for member in ensemble.failed() if member not in lost}
    return dict(sorted(lost.items()))


@dataclass(frozen=True)
class Misfit:
    """How far one run lies from each `source`, and which members it has `lost`, and `why`.

    `rmse` is that of the members' mean. `members` (source, member) has the RMS of each member's misfits,
    each divided by its stated error.
    """

    source: np.ndarray
    rmse: np.ndarray
    members: np.ndarray
    lost: np.ndarray
    why: np.ndarray

    def stored(self) -> dict[str, np.ndarray]:
        return {f"misfit/{name}": values for name, values in vars(self).items()}


def read_misfits(folder: RunFolder, plan: Plan) -> list[Misfit]:
    """Return the misfit of each run whose successor has begun, and at the very end that of the last."""
    markers = [PassFolder(folder, number).updated for number in range(1, plan.passes + 1)]
    markers += [folder.cycle(0).reanalysed] if markers else []
    stored = (read_groups(path, ("misfit/",)) for path in takewhile(Path.exists, markers))
    return [Misfit(**{k.removeprefix("misfit/"): v for k, v in each.items()}) for each in stored]
