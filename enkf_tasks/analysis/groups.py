"""Variable localisation: which sources may update a variable, and the groups of variables that follow."""

from collections.abc import Collection, Sequence

from enkf_tasks.grids.variable import Variable, noise_name
from enkf_tasks.plan import Analysis, Source
from enkf_tasks.store.groups import Group, Kind


def _is_among(variable: Variable, names: Collection[str]) -> bool:
    """Tell whether a variable is named. Red noise goes by the name of its variable or its forcing."""
    return variable.name in (map(noise_name, names) if variable.is_noise else names)


def sources_of(variable: Variable, settings: Analysis, sources: Sequence[Source]) -> tuple[str, ...]:
    """Return the names of the sources that may update a variable."""
    if _is_among(variable, settings.never_update):
        return ()
    assimilated = (each for each in sources if each.use == "assimilate")
    return tuple(
        each.name
        for each in assimilated
        if not each.updates or _is_among(variable, (*each.updates, each.bias))
    )


def group_variables(
    settings: Analysis, sources: Sequence[Source], variables: Sequence[Variable]
) -> tuple[Group, ...]:
    """Return the groups that each need an X5, or none if one X5 from all sources serves every variable."""
    if not (settings.never_update or settings.by_correlation or any(each.updates for each in sources)):
        return ()
    unlimited = (tuple(each.name for each in sources if each.use == "assimilate"), Kind.AT_PLACES)
    correlated = settings.by_correlation.parameters if settings.by_correlation else ()
    found: dict[tuple[tuple[str, ...], Kind], list[str]] = {}
    if any(each.output for each in sources):
        # A model's output is none of the variables, so its predictions follow all sources.
        found[unlimited] = []
    for variable in variables:
        own = sources_of(variable, settings, sources)
        kind = Kind.BY_CORRELATION if variable.name in correlated else Kind.AT_PLACES
        found.setdefault((own, kind if own else Kind.HELD), []).append(variable.name)
    if list(found) == [unlimited]:
        return ()
    return tuple(Group(tuple(names), own, kind) for (own, kind), names in found.items())


def not_fitted(settings: Analysis, sources: Sequence[Source], variables: Sequence[Variable]) -> set[str]:
    """Return the sources that may not update the variable that they observe."""
    named = {variable.name: variable for variable in variables}
    observing = (each for each in sources if not each.output)
    return {s.name for s in observing if s.name not in sources_of(named[s.variable], settings, sources)}
