"""Members that the model fails for: finding them in a batch, giving them up, and trying them again."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from enkf_tasks.errors import EnkfError
from enkf_tasks.models.adapter import TRUTH, MemberFailure
from enkf_tasks.plan import ENSEMBLE_RUNS, Plan
from enkf_tasks.store.atomic import write_json
from enkf_tasks.store.folder import EnsembleFolder, RunFolder, batch_name

if TYPE_CHECKING:
    from enkf_tasks.models.dynamics import Dynamics

Result = TypeVar("Result")

_GO_ON = "Mend it and run the same command again"


def survivor(member: int, lost: Sequence[int], members: int) -> int:
    """The member itself, or if it is lost the next that is not."""
    if member not in lost:
        return member
    return min(set(range(1, members + 1)) - set(lost), key=lambda other: (other - member) % members)


def _too_many(ensemble: EnsembleFolder, lost: Sequence[int], cycle: int, allowed: int) -> EnkfError:
    when = f"cycle {cycle}" if cycle else "the spin-up"
    if (run := ENSEMBLE_RUNS.get(ensemble.path.name)) and not run.analysed:
        when += f" of {run.title}"
    return EnkfError(
        f"Members {', '.join(map(str, lost))} failed in {when}, and failures.allowed is {allowed}."
        f"\n{ensemble.why_lost(lost[-1])}\n{_GO_ON}, which tries them anew, or raise failures.allowed."
    )


class Losses:
    """Those of one job's `members`, on their way to `target`."""

    def __init__(self, target: EnsembleFolder, members: range, cycle: int, dynamics: "Dynamics") -> None:
        self._target, self._members, self._cycle = target, members, cycle
        self._allowed, self._logs = dynamics.allowed, dynamics.folder.logs
        self._lost: list[int] = []
        for member in target.failed():
            if member in members:
                target.failure(member).unlink()

    def log(self, group: range) -> Path:
        return self._logs / f"model_{self._cycle:06d}_{self._target.path.name}_{batch_name(group)}.log"

    def each(
        self, groups: Iterable[range], attempt: Callable[[range], Result]
    ) -> Iterator[tuple[range, Result | None]]:
        """What `attempt` makes of each group, or None for a member that is given up.

        If a group fails, its members go one by one, just as they would in jobs of their own.
        """
        for group in groups:
            try:
                result = attempt(group)
            except MemberFailure as error:
                result, failure = None, str(error)
            if result is not None:
                yield group, result
            elif len(group) > 1:
                yield from self.each((range(member, member + 1) for member in group), attempt)
            else:
                self._give_up(group[0], failure)
                yield group, None

    def _give_up(self, member: int, message: str) -> None:
        if not self._allowed:
            other = ", or let the run go on without it with failures.allowed" * (self._members != TRUTH)
            raise EnkfError(f"{message}\n{_GO_ON}{other}.")
        write_json(
            self._target.failure(member),
            {"member": member, "cycle": self._cycle, "message": message},
            self._target.durable,
        )
        self._lost.append(member)
        if len(self._lost) > self._allowed:
            raise _too_many(self._target, self._lost, self._cycle, self._allowed)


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
            cycle.weights.exists() or cycle.diagnostics.exists()
        ):
            for batch in plan.member_batches():
                if any(member in batch for each in lost for member in each):
                    made.predicted(batch_name(batch)).unlink(missing_ok=True)
                    made.members(batch_name(batch)).unlink(missing_ok=True)
