"""Segments: the stretches of cycles into which a run is cut, one for each call of Snakemake.

Snakemake plans by recursion back to the first cycle that a rule could make, and overflows its stack near 245
cycles. So the rules only ever match the cycles of one segment, and the files of earlier ones are plain
inputs.
"""

from dataclasses import dataclass, replace

from enkf_tasks.plan import Plan
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.forecasts import pending_forecasts
from enkf_tasks.store.passes import pending_passes
from enkf_tasks.store.progress import REANALYSED

# A segment has at most so many cycles in a row (or jobs of many cycles), and about so many jobs in all.
MAX_CHAIN = 50
MAX_JOBS = 2500
# Forecasts that are left to make are shared among about so many jobs, even if one could take them all.
_JOBS_OF_FORECASTS = 16

Span = tuple[int, ...]
"""The first and the last cycle of one job."""


@dataclass(frozen=True)
class Segment:
    """The work for one call of Snakemake.

    `finished` is the last cycle that was finished before it, or -1 if there is no initial ensemble yet.
    `cycles`, `reanalyses` and `forecasts` have a span for each job. A segment that `verifies` scores the
    extended forecasts, and the `last` one ends with the report. `passes` are those of a calibration.
    """

    finished: int
    cycles: tuple[Span, ...]
    reanalyses: tuple[Span, ...]
    last: bool
    forecasts: tuple[Span, ...] = ()
    verifies: bool = False
    passes: tuple[int, ...] = ()

    @property
    def end(self) -> int:
        return self.cycles[-1][-1] if self.cycles else max(self.finished, 0)

    def written(self, plan: Plan) -> list[int]:
        """Return the cycles into whose folders this segment's jobs may write."""
        # The report writes into the last cycle, and a job of many cycles smooths those before its own.
        behind = (plan.smoother and plan.smoother.lag) or 0
        spans: tuple[Span, ...] = (
            (max(self.finished - behind, 0), self.end),
            *self.reanalyses,
            *self.forecasts,
        )
        spans += ((0, self.end),) if self.passes else ()
        return sorted({cycle for first, last in spans for cycle in range(first, last + 1)})

    def reanalysed_by(self, plan: Plan, cycle: int) -> list[int]:
        """Return the reanalyses that the run must wait for once it has finished `cycle`.

        Without `keep` there are none. With it, they are those whose lag ends at this cycle, since members can
        be dropped only after them. Reanalyses that are overdue count as due at the start of the segment.
        """
        if not (plan.keep.drops and plan.smoother and plan.smoother.lag):
            return []
        due = cycle - plan.smoother.lag
        return [k for _, k in self.reanalyses if k == due or (k < due and cycle == self.finished)]


def _spans(cycles: list[int], size: int) -> tuple[Span, ...]:
    return tuple(
        (part[0], part[-1]) for first in range(0, len(cycles), size) if (part := cycles[first : first + size])
    )


def pending_reanalyses(folder: RunFolder, plan: Plan) -> list[int]:
    """Return the cycles that still lack their reanalysis."""
    cycles = range(plan.clock.cycles + 1) if plan.smoother else ()
    return [cycle for cycle in cycles if not folder.has(cycle, REANALYSED)]


def forecasts_alone(plan: Plan, finished: int, due: list[int]) -> Segment:
    """Return a segment with no cycles, which makes as many of these extended forecasts as it can hold."""
    size = plan.cycles_per_job
    most = MAX_JOBS * size if size > 1 else max(MAX_JOBS // (len(plan.member_batches()) + 1), 1)
    due = due[:most]
    return Segment(finished, (), (), False, _spans(due, min(size, len(due) // _JOBS_OF_FORECASTS + 1)), True)


def next_segment(folder: RunFolder, plan: Plan, finished: int, pending: list[int]) -> Segment | None:
    """Choose the next segment, or return None if all is done. `pending` is from `pending_reanalyses`.

    Extended forecasts run beside a segment's cycles until those are finished. What is left of them waits for
    the end of the run, or with `keep` for the end of the segment, since their analyses stay on disk
    meanwhile.
    """
    due = pending_forecasts(folder, plan)
    overdue = [cycle for cycle in due if cycle <= finished]
    ended = finished >= plan.clock.cycles
    if overdue and (ended or plan.keep.drops):
        alone = forecasts_alone(plan, finished, overdue)
        return replace(alone, last=ended and not pending and alone.forecasts[-1][-1] == due[-1])
    segment = _next_cycles(folder, plan, finished, pending)
    if not segment or not (due or folder.forecasts.exists()):
        return segment
    if not segment.cycles:
        return replace(segment, verifies=segment.last)
    # No forecast can start from the cycles of the last job until the segment is over.
    beside = [cycle for cycle in due if cycle < segment.cycles[-1][0]][: segment.end - max(finished, 0)]
    last = segment.last and not due
    return replace(segment, last=last, forecasts=_spans(beside, plan.cycles_per_job), verifies=last)


def segment_cycles(plan: Plan) -> int:
    """Return the most cycles that one segment has."""
    # A link of the chain is a cycle with a job for each stage, or else a job of many cycles.
    runs = 2 if plan.extended_forecast else 1
    jobs_per_link = runs * len(plan.member_batches()) + 6 if plan.cycles_per_job == 1 else 2
    return max(1, min(MAX_CHAIN, MAX_JOBS // jobs_per_link)) * plan.cycles_per_job


def _next_cycles(folder: RunFolder, plan: Plan, finished: int, pending: list[int]) -> Segment | None:
    total, size = plan.clock.cycles, plan.cycles_per_job
    if (
        finished >= total
        and not pending
        and all(p.exists() for p in (folder.report, folder.summary, folder.estimates))
    ):
        return None
    first = max(finished, 0) + 1
    end = min(first + segment_cycles(plan) - 1, total)
    ready = [cycle for cycle in pending if plan.smoothed_until(cycle) <= end]
    if plan.smoother and plan.smoother.lag is None:
        reanalyses, postponed = _spans(ready, total + 1), 0
    else:
        # A job of many cycles itself makes the reanalyses that become due, and `keep` then drops their
        # inputs. So only those that were due before this segment get jobs of their own.
        separate = (
            ready if size == 1 else [cycle for cycle in ready if plan.smoothed_until(cycle) <= finished]
        )
        reanalyses, postponed = _spans(separate[: MAX_JOBS * size], size), len(separate[MAX_JOBS * size :])
    cycles = _spans(list(range(first, end + 1)), size)
    passes = pending_passes(folder, plan) if end == total else range(0)
    room = max(MAX_JOBS // (len(plan.member_batches()) + 1) - len(cycles), 0 if cycles else 1)
    if len(passes) > (room := min(room, MAX_CHAIN // 2)):
        return Segment(finished, cycles, (), last=False, passes=tuple(passes[:room]))
    return Segment(finished, cycles, reanalyses, last=end == total and not postponed, passes=tuple(passes))
