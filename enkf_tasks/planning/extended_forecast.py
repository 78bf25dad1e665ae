"""Planning the extended forecasts: their length in cycles, and how far the forcing lets each of them go."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from enkf_tasks.clock import Clock
from enkf_tasks.config.forecasts import NEVER
from enkf_tasks.config.schema import Config
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import ExtendedForecast, Plan
from enkf_tasks.planning import scales
from enkf_tasks.planning.forcing import PlannedForcing
from enkf_tasks.store.forecasts import LEAD

MAX_LEADS = 9999


def in_cycles(value: float | str, key: str, clock: Clock) -> int:
    """Return a duration as a whole number of cycles."""
    duration = scales.duration(value, key, bool(clock.calendar))
    count = duration.amount / clock.every.amount
    if duration.in_months != clock.every.in_months or round(count) < 1 or abs(count - round(count)) > 1e-6:
        unit = "" if duration.in_months == clock.every.in_months else ", in months only if that is"
        raise EnkfError(
            f"{key}: {value} is not a whole number of cycles. Give a multiple of cycles.every{unit}."
        )
    return round(count)


def plan_schedule(config: Config, clock: Clock, variables: Sequence[Variable]) -> ExtendedForecast | None:
    """Return the forecasts that the config asks for, whatever the forcing allows."""
    if not (given := config.extended_forecast):
        return None
    if (leads := in_cycles(given.length, "extended_forecast.length", clock)) > MAX_LEADS:
        raise EnkfError(
            f"extended_forecast.length is {leads:,} cycles, and the limit is {MAX_LEADS:,}. Shorten it."
        )
    if LEAD in {*config.parameters, *(name for v in variables for name in (v.name, *v.grid.dimensions))}:
        raise EnkfError(
            f"extended_forecast: the name '{LEAD}' is taken by the forecasts' lead time. Rename that"
            " variable, or that dimension in the variables' `dimensions`."
        )
    if given.every == NEVER:
        return ExtendedForecast(leads, None)
    every = 1 if given.every is None else in_cycles(given.every, "extended_forecast.every", clock)
    return ExtendedForecast(leads, every)


def within_forcing(plan: Plan, forcing: Mapping[str, PlannedForcing]) -> tuple[Plan, list[str]]:
    """Return the plan with each forecast cut down to what its forcing covers, and notes that say so."""
    schedule, clock = plan.extended_forecast, plan.clock
    if not schedule:
        idle = [name for name, each in forcing.items() if each.issued]
        return plan, [
            f"Without `extended_forecast`, only `enkf forecast` uses forcing.{n}.forecast." for n in idle
        ]
    if not forcing:
        return plan, []
    shortened, before, scheduled = [], schedule.leads, schedule.scheduled(clock.cycles)
    short: list[int] = []
    blamed: dict[str, None] = {}
    for cycle in range(1, clock.cycles + 1):
        known = {name: each.known_until(clock.end(cycle), clock.tolerance) for name, each in forcing.items()}
        leads = min(max(clock.cycles_until(min(known.values())) - cycle, 0), schedule.leads)
        if leads != before:
            shortened.append((cycle, before := leads))
        if leads < schedule.leads and cycle in scheduled:
            short.append(cycle)
            blamed |= dict.fromkeys(name for name, end in known.items() if end == min(known.values()))
    schedule, notes = replace(schedule, shortened=tuple(shortened)), []
    if short:
        ends = [
            f"the forecasts of '{name}' do not cover them"
            if forcing[name].issued
            else f"'{name}' ends at {clock.label(forcing[name].reach)}"
            for name in blamed
        ]
        none = sum(not schedule.leads_from(cycle) for cycle in short)
        notes.append(
            f"The forcing ends too soon for {len(short):,} of the {len(scheduled):,} extended forecasts, the"
            f" first from {clock.label(clock.end(short[0]))}: {'; '.join(ends)}. They go as far as it does"
            + (f", and {none:,} cannot be issued." if none else ".")
        )
    if schedule.every and not scheduled:
        notes.append("No extended forecast is due yet, since extended_forecast.every is longer than the run.")
    return replace(plan, extended_forecast=schedule), notes
