"""Members for which the model fails: finding them in a batch, giving them up, and trying them again."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from enkf_tasks.errors import EnkfError
from enkf_tasks.models.adapter import TRUTH, MemberFailure
from enkf_tasks.plan import ENSEMBLE_RUNS, Plan
from enkf_tasks.store.atomic import write_json
from enkf_tasks.store.folder import EnsembleFolder, RunFolder, batch_name

_GO_ON = "Mend it and run the same command again"


def survivor(member: int, lost: Sequence[int], members: int) -> int:
    """Return the member itself or, if it is lost, the next one that is not, wrapping round after the last."""
    if member not in lost:
        return member
    return min(set(range(1, members + 1)) - set(lost), key=lambda other: (other - member) % members)


def one_by_one(members: range) -> list[range]:
    """Return a group for each member."""
    return [range(member, member + 1) for member in members]


def _too_many(ensemble: EnsembleFolder, lost: Sequence[int], cycle: int, allowed: int) -> EnkfError:
    when = f"cycle {cycle}" if cycle else "the spin-up"
    if (run := ENSEMBLE_RUNS.get(ensemble.path.name)) and not run.analysed:
        when += f" of {run.title}"
    return EnkfError(
        f"Members {', '.join(map(str, lost))} failed in {when}, and failures.allowed is {allowed}."
        f"\n{ensemble.why_lost(lost[-1])}\n{_GO_ON}, which tries them anew, or raise failures.allowed."
    )


class Attempts:
    """The groups of a job's `members` that have yet to go through the model, and the members that failed.

    Failures are recorded in `target`, from which those of an earlier try at the same job are removed.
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
        record = {"member": member, "cycle": self._cycle, "message": str(failure)}
        write_json(self._target.failure(member), record, self._target.durable)
        self._lost.append(member)
        if len(self._lost) > self._allowed:
            raise _too_many(self._target, self._lost, self._cycle, self._allowed) from None

    def log(self, group: range) -> Path:
        return self._logs / f"model_{self._cycle:06d}_{self._target.path.name}_{batch_name(group)}.log"


def check_failures(ensemble: EnsembleFolder, cycle: int, plan: Plan) -> None:
    """Raise if an ensemble has lost more members than are allowed."""
    if len(lost := ensemble.failed()) > plan.failures.allowed:
        raise _too_many(ensemble, lost, cycle, plan.failures.allowed)


def try_again(folder: RunFolder, plan: Plan) -> None:
    """After a stop for too many failures, remove the output of the jobs that had them, so that they rerun."""
    for number in folder.started_cycles()[-2:]:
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
