"""Members for which the model fails: finding them, giving them up, and trying them again.

A crash or NaN shows in the member's own job. A member that blows up to a finite value shows only beside the
others, which may be in other jobs. So each job stores its members' peaks, and the next stage compares them.
Those files are removed when the cycle is finished.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths import blow_up
from enkf_tasks.models.adapter import TRUTH, MemberFailure, name_members
from enkf_tasks.plan import ENSEMBLE_RUNS, Plan
from enkf_tasks.store.atomic import write_arrays, write_json
from enkf_tasks.store.folder import EnsembleFolder, RunFolder, batch_name
from enkf_tasks.store.forecasts import EXTENDED, ForecastFolder
from enkf_tasks.store.passes import PassFolder, lost_in_pass
from enkf_tasks.store.progress import REANALYSED, names_in
from enkf_tasks.store.reading import read_array

_GO_ON = "Mend it and run the same command again"


def survivor(member: int, lost: Sequence[int], members: int) -> int:
    """Return the member itself or, if it is lost, the next one that is not, wrapping round after the last."""
    if member not in lost:
        return member
    return min(set(range(1, members + 1)) - set(lost), key=lambda other: (other - member) % members)


def one_by_one(members: range) -> list[range]:
    """Return a group for each member."""
    return [range(member, member + 1) for member in members]


def _when(ensemble: EnsembleFolder, cycle: int) -> str:
    if isinstance(ensemble, ForecastFolder):
        return f"the extended forecast from cycle {cycle}"
    when = f"cycle {cycle}" if cycle else "the spin-up"
    if ensemble.path.name.startswith(("pass_", "reanalysis")):
        return f"{when} of {ensemble.path.name.replace('_', ' ').replace('reanalysis', 'the last pass')}"
    if (run := ENSEMBLE_RUNS.get(ensemble.path.name)) and not (run.analysed or run.is_truth):
        when += f" of {run.title}"
    return when


def record_failure(ensemble: EnsembleFolder, member: int, cycle: int, message: str) -> None:
    record = {"member": member, "cycle": cycle, "message": message}
    write_json(ensemble.failure(member), record, ensemble.durable)


def _too_many(ensemble: EnsembleFolder, lost: Sequence[int], cycle: int, allowed: int) -> EnkfError:
    members = f"Members {', '.join(map(str, lost))}" if lost[1:] else f"Member {lost[0]}"
    return EnkfError(
        f"{members} failed in {_when(ensemble, cycle)}, and failures.allowed is {allowed}."
        f"\n{ensemble.why_lost(lost[-1])}\n{_GO_ON}, which tries them anew, or raise failures.allowed."
    )


class Attempts:
    """The groups of a job's `members` that have yet to go through the model, and the members that failed.

    Failures are recorded in `target`, from which the records of an earlier try at the same job are removed.
    """

    def __init__(
        self, folder: RunFolder, plan: Plan, target: EnsembleFolder, cycle: int, members: range
    ) -> None:
        self._logs, self._target, self._cycle, self._members = folder.logs, target, cycle, members
        self._allowed = 0 if members == TRUTH else plan.failures.allowed
        self._waiting: deque[range] = deque()
        self._lost: list[int] = []
        for member in target.failed():
            if member in members:
                target.failure(member).unlink()
        _peaks_file(target, members).unlink(missing_ok=True)

    def each(self, groups: Iterable[range]) -> Iterator[range]:
        """Yield the groups in order, and after a group that was `split`, each of its members."""
        self._waiting.extend(groups)
        while self._waiting:
            yield self._waiting.popleft()

    def split(self, group: range) -> None:
        """Have the members of a group that failed tried one by one, as they would be in jobs of their own."""
        self._waiting.extendleft(reversed(one_by_one(group)))

    def give_up(self, member: int, failure: MemberFailure) -> None:
        """Record that a member is lost, and raise if that is more than `failures.allowed` permits."""
        if not self._allowed:
            advice = _GO_ON
            if self._members != TRUTH:
                advice += ", or let the run go on without it with failures.allowed"
            raise EnkfError(f"{failure}\n{advice}.") from None
        record_failure(self._target, member, self._cycle, str(failure))
        self._lost.append(member)
        if len(self._lost) > self._allowed:
            raise _too_many(self._target, self._lost, self._cycle, self._allowed) from None

    def log(self, group: range) -> Path:
        run = EXTENDED if isinstance(self._target, ForecastFolder) else self._target.path.name
        return self._logs / f"model_{self._cycle:06d}_{run}_{batch_name(group)}.log"


def unknown_peaks(members: int, variables: Sequence[Variable]) -> np.ndarray:
    """Return the peaks of members that cannot be judged, such as those whose model crashed."""
    return np.full((members, 2, sum(variable.is_state for variable in variables)), np.nan)


def find_blown_up(peaks: np.ndarray, first: int, when: str, variables: Sequence[Variable]) -> dict[int, str]:
    """Return a message for each member that has blown up. The first of the `peaks` is member `first`."""
    found: dict[int, str] = {}
    if blow_up.surely_sound(peaks):
        return found
    for number, variable in enumerate(each for each in variables if each.is_state):
        began, reached = peaks[:, :, number].T
        blown, sound = blow_up.blown_up(reached, began, variable.bounds)
        beside = "it began with" if blown[np.isfinite(reached)].all() else "the sound members have"
        for row in np.flatnonzero(blown).tolist():
            found.setdefault(
                first + row,
                f"The model blew up for {name_members(range(first + row, first + row + 1))} in {when}:"
                f" '{variable.name}' reached a magnitude of {reached[row]:.3g}, and {beside} at most"
                f" {sound:.3g}. If it is unstable, shorten its time step, or lower the noise or the"
                f" inflation. If such values are real, give state.{variable.name}.bounds that hold them.",
            )
    return found


def _peaks_file(ensemble: EnsembleFolder, members: range) -> Path:
    return ensemble.path / f"peaks_{batch_name(members)}.npz"


def store_peaks(
    peaks: np.ndarray,
    members: range,
    ensemble: EnsembleFolder,
    cycle: int,
    plan: Plan,
    variables: Sequence[Variable],
) -> None:
    """Store a job's peaks (members, 2, state variables) for `give_up_blown_up`.

    The truth has no others to be compared with, so this raises at once if it has blown up. A job that holds
    every member stores nothing if all are plainly sound.
    """
    if members == TRUTH:
        for message in find_blown_up(peaks, TRUTH[0], _when(ensemble, cycle), variables).values():
            raise EnkfError(f"{message}\n{_GO_ON}.")
    elif len(members) < plan.members or not blow_up.surely_sound(peaks):
        write_arrays(_peaks_file(ensemble, members), {"peaks": peaks}, ensemble.durable)


def remove_peaks(ensemble: EnsembleFolder) -> None:
    for name in names_in(ensemble.path):
        if name.startswith("peaks_"):
            (ensemble.path / name).unlink()


def give_up_blown_up(
    ensemble: EnsembleFolder, cycle: int, plan: Plan, variables: Sequence[Variable]
) -> list[int]:
    """Record as lost, and return, the members that have blown up. All of the ensemble's jobs must have ended.

    The answer depends on the stored peaks alone, so it is the same if this is done again after a kill.
    """
    paths = [_peaks_file(ensemble, batch) for batch in plan.member_batches()]
    if not all(path.exists() for path in paths):
        return []
    peaks = np.concatenate([read_array(path, "peaks") for path in paths])
    found = find_blown_up(peaks, 1, _when(ensemble, cycle), variables)
    for member, message in found.items():
        record_failure(ensemble, member, cycle, message)
    return sorted(found)


def check_failures(ensemble: EnsembleFolder, cycle: int, plan: Plan) -> None:
    """Raise if an ensemble has lost more members than are allowed."""
    if len(lost := ensemble.failed()) > plan.failures.allowed:
        raise _too_many(ensemble, lost, cycle, plan.failures.allowed)


def _try_pass_again(folder: RunFolder, plan: Plan) -> None:
    """Do the same for the latest pass of a calibration."""
    started = [p for p in range(1, plan.passes + 1) if PassFolder(folder, p).updated.exists()]
    if not started or folder.has(0, REANALYSED):
        return
    if len(lost := lost_in_pass(folder, plan, started[-1])) > plan.failures.allowed:
        batches = [batch for batch in plan.member_batches() if any(member in batch for member in lost)]
        for cycle in range(plan.clock.cycles, 0, -1):
            made = folder.cycle(cycle).ensemble(plan.run_of_pass(started[-1]).name)
            for batch in batches:
                made.predicted(batch_name(batch)).unlink(missing_ok=True)


def try_again(folder: RunFolder, plan: Plan) -> None:
    """After a stop for too many failures, remove the output of the jobs that had them, so that they rerun."""
    _try_pass_again(folder, plan)
    # A twin's truth runs ahead of the members, so the cycle that failed need not be the last one started.
    last = folder.last_marked()
    for number in (each for each in folder.started_cycles() if each > last):
        cycle = folder.cycle(number)
        made = cycle.forecast if number else cycle.analysis
        lost = [made.failed(), *(cycle.ensemble(run.name).failed() for run in plan.member_runs(number))]
        if max(map(len, lost)) > plan.failures.allowed and not (
            cycle.statuses_and_places.exists() or cycle.diagnostics.exists()
        ):
            for batch in plan.member_batches():
                if any(member in batch for each in lost for member in each):
                    made.predicted(batch_name(batch)).unlink(missing_ok=True)
                    made.members(batch_name(batch)).unlink(missing_ok=True)
