"""Planning the incremental analysis update (IAU)."""

from dataclasses import replace

from enkf_tasks.config.schema import Config
from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import Plan

_KEY = "analysis.incremental"
# Cycles of months differ in length, and the shortest is among this many.
_CYCLES_TO_TRY = 48


def plan_incremental(config: Config, plan: Plan) -> Plan:
    """Return the plan with the number of steps over which each increment is added, if it is spread at all."""
    if not (given := config.analysis.incremental):
        return plan
    if not plan.model:
        raise EnkfError(
            f"{_KEY} needs a model to add the increments, and `enkf analyse` runs none. For files of"
            " increments,"
            " write `product: {increments: true}` in its place."
        )
    if not plan.analysis.updates_cycles:
        raise EnkfError(
            f"{_KEY} would have no effect, because the smoother makes no analysis of a cycle. Remove it."
        )
    if not config.state:
        raise EnkfError(f"{_KEY} would have no effect, because there is no `state` to add to. Remove it.")
    if plan.analysis.rotation:
        raise EnkfError(
            f"{_KEY} cannot spread analysis.rotation over time: it exchanges the members, whose increments"
            " would be as large as their spread. Remove one of the two."
        )
    clock = plan.clock
    cycles = range(1, min(clock.cycles, _CYCLES_TO_TRY if clock.every.in_months else 1) + 1)
    if given.steps > (fewest := min(len(clock.steps(cycle, plan.model.step)) - 1 for cycle in cycles)):
        raise EnkfError(
            f"{_KEY}.steps is {given.steps}, but a cycle has only {fewest} model"
            f" step{'s' if fewest > 1 else ''}. Lower it, or shorten model.step."
        )
    adds_itself = plan.model.command and plan.model.command.adds_increments
    if given.steps == fewest and plan.model.outputs and not adds_itself:
        raise EnkfError(
            f"{_KEY} adds the last share of an increment after the cycle's last step, so model.outputs would"
            " lack it, and the next analysis would correct the same error again. Lower `steps` or shorten"
            " model.step, so that a step follows."
        )
    return replace(plan, analysis=replace(plan.analysis, incremental_steps=given.steps))
