"""Planning what an observation may change: `updates`, `never_update` and `localise_by_correlation`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from enkf_tasks.analysis.groups import group_variables, sources_of
from enkf_tasks.config.schema import Config
from enkf_tasks.errors import Problems, some_names, suggest
from enkf_tasks.grids.variable import Variable, noise_name
from enkf_tasks.maths.localisation import correlation_threshold
from enkf_tasks.plan import ByCorrelation, Plan
from enkf_tasks.store.groups import Kind, group_number

_NEVER, _CORRELATION = "analysis.never_update", "analysis.localise_by_correlation"
# Beyond this many cycles, the cost of `lag: all` with localisation by correlation is worth a note.
_MANY_CYCLES = 300


def _unknown_names(config: Config, key: str, names: Sequence[str]) -> Iterator[str]:
    noisy = [name for name, each in config.forcing.items() if each.noise]
    known = [*config.state, *config.parameters, *config.biases, *noisy]
    owners = {noise_name(name): name for name in (*config.noise, *noisy)}
    for name in (name for name in names if name not in known):
        if name in config.forcing:
            yield (
                f"{key}: the forcing '{name}' has no `noise`, which is all that an analysis can change of it."
                " Remove it."
            )
        elif name in owners:
            yield f"{key}: '{name}' goes with '{owners[name]}'. Name that instead."
        else:
            yield f"{key}: '{name}' is no state variable, parameter or forcing. {suggest(name, known)}"


def _mistakes_in_names(config: Config) -> Iterator[str]:
    never = config.analysis.never_update
    yield from _unknown_names(config, _NEVER, never)
    for name, source in config.observations.items():
        key = f"observations.{name}.updates"
        yield from _unknown_names(config, key, source.updates)
        if source.updates and not config.analysis.traits.assimilates:
            yield (
                f"{key} would have no effect, because analysis.scheme is `{config.analysis.scheme}`. Remove"
                " it."
            )
        for each in (each for each in source.updates if each in never):
            yield f"{key}: '{each}' is in {_NEVER} too. Keep it in one place."
    if correlation := config.analysis.localise_by_correlation:
        if not config.parameters:
            yield f"{_CORRELATION} acts on `parameters`, and there are none. Remove it."
        for name in correlation.parameters if config.parameters else ():
            if name in config.state:
                yield (
                    f"{_CORRELATION}: '{name}' is in `state`, which is localised by distance. Use"
                    " analysis.localisation."
                )
            elif name not in config.parameters:
                yield f"{_CORRELATION}: '{name}' is not in `parameters`. {suggest(name, config.parameters)}"


def _contradictions(config: Config, plan: Plan, variables: Sequence[Variable]) -> Iterator[str]:
    """Yield a message for each setting that the groups of variables leave without a meaning."""
    groups = group_variables(plan.analysis, plan.sources, variables)
    held = [name for group in groups if group.kind == Kind.HELD for name in group.variables]
    if (
        plan.analysis.never_update
        and len(held) == len(variables)
        and any(s.use == "assimilate" for s in plan.sources)
    ):
        yield f"{_NEVER} leaves nothing to update. Remove a name, or set analysis.scheme to `none`."
    if held and plan.analysis.rotation:
        yield (
            "analysis.rotation mixes every variable of the members, but no source may change"
            f" {some_names(held, 5)}. Remove the rotation, or let a source update them."
        )
    for name in (name for name in held if name in config.parameters):
        if config.parameters[name].given("keep_spread"):
            yield (
                f"parameters.{name}.keep_spread would have no effect, because no source may change it. Remove"
                " it."
            )
    if not ((given := config.analysis.localise_by_correlation) and config.parameters):
        return
    idle = [name for name in given.parameters or config.parameters if name in held]
    if idle and (given.parameters or len(idle) == len(config.parameters)):
        yield (
            f"{_CORRELATION} would have no effect on '{idle[0]}', because no source may change it. Remove it"
            " there."
        )
    if given.threshold is None and correlation_threshold(plan.members) >= 1:
        yield (
            f"{_CORRELATION}: with {plan.members} members no correlation can exceed 3/sqrt(N), so nothing"
            " would be updated. Use more members (about 100 suit it), or give a `threshold`."
        )


def plan_updates(config: Config, plan: Plan, variables: Sequence[Variable]) -> Plan:
    """Return the plan with its limits on what each source may change. `variables` include the red noise."""
    problems = Problems()
    for message in _mistakes_in_names(config):
        problems.add(message)
    problems.raise_any()
    analysis = replace(plan.analysis, never_update=tuple(sorted(set(config.analysis.never_update))))
    if given := config.analysis.localise_by_correlation:
        names = tuple(sorted(set(given.parameters or config.parameters)))
        analysis = replace(analysis, by_correlation=ByCorrelation(names, given.threshold))
    sources = tuple(
        replace(each, updates=tuple(sorted(set(config.observations[each.name].updates))))
        for each in plan.sources
    )
    plan = replace(plan, analysis=analysis, sources=sources)
    for message in _contradictions(config, plan, variables):
        problems.add(message)
    problems.raise_any()
    return plan


def update_notes(plan: Plan, variables: Sequence[Variable]) -> list[str]:
    """Return what the user should know of these limits, since the config does not say it in so many words."""
    settings, notes = plan.analysis, list[str]()
    if not (groups := group_variables(settings, plan.sources, variables)):
        return notes
    owners = {noise_name(each.name): f"the noise of {each.name}" for each in plan.forcing}
    named = {*settings.never_update, *map(noise_name, settings.never_update)}
    left = (v for v in variables if v.name not in named and not sources_of(v, settings, plan.sources))
    if held := [owners.get(v.name, v.name) for v in left if not v.is_noise or v.name in owners]:
        notes.append(
            f"No source's `updates` names {', '.join(held)}, so no analysis changes"
            f" {'them' if held[1:] else 'it'}."
        )
    for source in (each for each in plan.sources if not each.output):
        if len({group_number(groups, name) for name in (source.variable, *source.reads)}) > 1:
            notes.append(
                f"observations.{source.name} reads variables that are not updated alike. Its statistics after"
                f" the analysis take all of them to be updated as '{source.variable}' is."
            )
    all_later = plan.smoother and plan.smoother.lag is None and settings.updates_cycles
    if settings.by_correlation and all_later and plan.clock.cycles > _MANY_CYCLES:
        notes.append(
            f"With {_CORRELATION}, the time that `lag: all` takes grows with the square of the number of"
            " cycles. A number for smoother.lag is quicker."
        )
    return notes
