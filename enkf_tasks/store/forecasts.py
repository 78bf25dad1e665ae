"""The extended forecasts in a results folder: where their files lie, and which are issued or still due.

They lie apart from the cycles, since an issued forecast is a record that outlasts any cycle's being redone.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import count
from pathlib import Path

import numpy as np

from enkf_tasks.grids.grid import OTHER, Axis
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import Plan
from enkf_tasks.store.atomic import flush, flush_all
from enkf_tasks.store.folder import EnsembleFolder, RunFolder, cycle_name
from enkf_tasks.store.integrity import checksum, read_listing
from enkf_tasks.store.progress import DROPPED, FINISHED, ISSUED, is_dropped, names_in
from enkf_tasks.store.reading import read_groups

LEAD = "lead"
# The logs of extended forecasts have this word in their names.
EXTENDED = "extended"
_VERIFIED, _GIVEN_UP = "verified", "failure.txt"


@lru_cache(maxsize=64)
def along_leads(variables: tuple[Variable, ...], leads: int) -> tuple[Variable, ...]:
    """Return the variables with a first axis for the leads from 0, which is the analysis, to `leads`."""
    axis = Axis(LEAD, leads + 1, OTHER)
    return tuple(replace(v, grid=replace(v.grid, axes=(axis, *v.grid.axes))) for v in variables)


@dataclass(frozen=True)
class Issue:
    """The record of an issued forecast, which covers `leads` cycles.

    `survived` has for each member the last lead before the model failed for it, and `why` a message for each
    that did fail. `measured` names the forcing that was the cycles' own. `analysis` is the checksum of the
    analysis that the forecast started from.
    """

    leads: int
    survived: np.ndarray
    why: np.ndarray
    measured: np.ndarray
    analysis: int

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {f"issue/{name}": np.asarray(value) for name, value in vars(self).items()}

    def alive(self) -> np.ndarray:
        """Return which members count at which lead, as (members, leads + 1)."""
        return self.survived[:, None] >= np.arange(self.leads + 1)


class ForecastFolder(EnsembleFolder):
    """The folder of the forecast from one cycle's analysis. Its member files hold every lead."""

    @classmethod
    def of(cls, folder: RunFolder, cycle: int) -> "ForecastFolder":
        return cls(folder.forecasts / cycle_name(cycle), folder.durable)

    @property
    def cycle(self) -> int:
        return int(self.path.name)

    @property
    def issued(self) -> Path:
        """The file with the `Issue`. It is written last, and so marks the forecast as issued."""
        return self.path / ISSUED

    @property
    def scores(self) -> Path:
        return self.path / "scores.npz"

    @property
    def verified(self) -> Path:
        """An empty file, which says that the scores are those of every lead, against the present cycles."""
        return self.path / _VERIFIED

    @property
    def given_up(self) -> Path:
        """The file that says why the forecast could not be made, if it has lost too many members."""
        return self.path / _GIVEN_UP

    @property
    def has_members(self) -> bool:
        return not (self.path / DROPPED).exists()

    def steps(self, batch: str) -> Path:
        """Return the file with a batch's states inside the leads whose observations were still to come."""
        return self.path / f"steps_{batch}.npz"

    def read_issue(self) -> Issue:
        leads, survived, why, measured, analysis = read_groups(self.issued, ("issue/",)).values()
        return Issue(int(leads), survived, why, measured, int(analysis))

    def delete(self, *prefixes: str) -> None:
        for name in names_in(self.path):
            if name.startswith(prefixes):
                (self.path / name).unlink(missing_ok=True)


def drop_members(forecasts: Sequence[ForecastFolder]) -> None:
    """Delete the members of some forecasts, once the files that record it are safely on the disk."""
    for forecast in forecasts:
        (forecast.path / DROPPED).touch()
    flush_all([str(path) for forecast in forecasts for path in (forecast.path / DROPPED, forecast.path)])
    for forecast in forecasts:
        forecast.delete("member_", "steps_", "outputs_")


def _has(folder: RunFolder, cycle: int, name: str) -> bool:
    return os.access(f"{folder.forecasts}/{cycle:06d}/{name}", os.F_OK)


def started_forecasts(folder: RunFolder) -> list[int]:
    return sorted(int(name) for name in names_in(folder.forecasts) if name.isdigit())


def issued_forecasts(folder: RunFolder) -> list[int]:
    """Return the cycles from whose analyses a forecast has been issued."""
    return [cycle for cycle in started_forecasts(folder) if _has(folder, cycle, ISSUED)]


def unverified_forecasts(folder: RunFolder) -> list[int]:
    return [cycle for cycle in issued_forecasts(folder) if not _has(folder, cycle, _VERIFIED)]


def failed_forecasts(folder: RunFolder) -> list[int]:
    return [cycle for cycle in started_forecasts(folder) if _has(folder, cycle, _GIVEN_UP)]


def is_wanted(folder: RunFolder, plan: Plan, cycle: int) -> bool:
    """Tell whether a forecast is still to be issued from a cycle's analysis, which must then be kept.

    One is wanted by the schedule, or because `enkf forecast` has made its folder.
    """
    schedule = plan.extended_forecast
    if not schedule or not schedule.leads_from(cycle) or _has(folder, cycle, ISSUED):
        return False
    return cycle in schedule.scheduled(plan.clock.cycles) or _has(folder, cycle, "")


def has_start(folder: RunFolder, cycle: int) -> bool:
    """Tell whether `keep` has left a cycle's analysis and its restart files."""
    return not (is_dropped(folder, cycle, "analysis") or is_dropped(folder, cycle, "forecast"))


def is_due(folder: RunFolder, plan: Plan, cycle: int) -> bool:
    """Tell whether a job is to make the forecast from a cycle, once that is finished."""
    return is_wanted(folder, plan, cycle) and has_start(folder, cycle) and not _has(folder, cycle, _GIVEN_UP)


def pending_forecasts(folder: RunFolder, plan: Plan) -> list[int]:
    """Return the cycles whose forecasts are due."""
    if not plan.extended_forecast:
        return []
    asked = {*plan.extended_forecast.scheduled(plan.clock.cycles), *started_forecasts(folder)}
    return [cycle for cycle in sorted(asked) if cycle <= plan.clock.cycles and is_due(folder, plan, cycle)]


def analysis_checksum(folder: RunFolder, cycle: int) -> int:
    """Return a number that changes with a finished cycle's analysis, but not with the batches of members."""
    name = "analysis/moments.nc"
    return (read_listing(folder.inside(cycle, FINISHED)).get(name) or checksum(folder.inside(cycle, name)))[1]


def set_aside(folder: RunFolder, cycles: Sequence[int]) -> Path:
    """Move issued forecasts to a new folder of superseded ones, which no run reads, and return that."""
    home = next(path for n in count(1) if not (path := folder.superseded / str(n)).exists())
    home.mkdir(parents=True)
    for cycle in cycles:
        ForecastFolder.of(folder, cycle).path.rename(home / cycle_name(cycle))
    for path in (home, folder.superseded, folder.forecasts):
        flush(path)
    return home
