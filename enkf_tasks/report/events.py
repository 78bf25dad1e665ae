"""What befell a run: members that were lost, and changes that were accepted."""

from collections.abc import Sequence
from typing import Any

from enkf_tasks.clock import Clock
from enkf_tasks.plan import Plan
from enkf_tasks.store.atomic import read_json
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.progress import names_in

_MOST_NAMED = 5


def lost_members(folder: RunFolder, plan: Plan, last: int) -> list[dict[str, Any]]:
    """Up to the cycle `last`. One that failed in the spin-up is listed under cycle 1, which replaced it."""
    lost = []
    for number in range(1, last + 1):
        for stage in ("forecast", *["free_run"] * plan.free_run):
            if any(name.startswith("failed_") for name in names_in(folder.inside(number, stage))):
                ensemble, time = (
                    getattr(folder.cycle(number), stage),
                    plan.clock.label(plan.clock.end(number)),
                )
                lost += [
                    {"cycle": number, "time": time, "stage": stage, "member": m, "why": ensemble.why_lost(m)}
                    for m in ensemble.failed()
                ]
    return lost


def lost_name(each: dict[str, Any]) -> str:
    run = " of the free run" * (each["stage"] == "free_run")
    return f"member {each['member']}{run} in cycle {each['cycle']} ({each['time']})"


def lost_line(lost: Sequence[dict[str, Any]]) -> str:
    named = ", ".join(map(lost_name, lost[-_MOST_NAMED:]))
    if len(lost) == 1:
        return f"One member failed, and was replaced from the survivors: {named}."
    return (
        f"{len(lost):,} times a member failed, and was replaced from the survivors"
        f"{'. The last were' * (len(lost) > _MOST_NAMED)}: {named}. If it is the extreme members that fail,"
        " the spread is too small."
    )


def accepted_changes(folder: RunFolder, clock: Clock) -> list[dict[str, Any]]:
    """Those that the earlier cycles were made without. `after` is the end of the last such cycle."""
    accepted = read_json(folder.inputs).get("accepted", []) if folder.inputs.exists() else []
    return [each | {"after": clock.label(clock.end(each["from_cycle"] - 1))} for each in accepted]


def accepted_line(each: dict[str, Any]) -> str:
    return f"Accepted after cycle {each['from_cycle'] - 1} ({each['after']}): {each['change']}."
