"""Planning the double ensemble, and refusing what would let a member help to make its own gain."""

import math
from collections.abc import Iterator
from dataclasses import replace

from enkf_tasks.config.analysis import schemes_that
from enkf_tasks.config.schema import Config
from enkf_tasks.errors import Problems
from enkf_tasks.maths.schemes.interface import Scheme
from enkf_tasks.plan import Plan

_KEY = "analysis.subensembles"


def _can_split(scheme: Scheme) -> bool:
    return scheme.perturbed and not scheme.static


def _conflicts(config: Config, plan: Plan, parts: int) -> Iterator[str]:
    analysis = config.analysis
    if not _can_split(analysis.traits):
        yield (
            f"{_KEY}: without perturbed observations, the gain of other members lets the spread run away."
            " Set analysis.scheme to"
            f" {schemes_that(_can_split, 'or')}."
        )
    elif analysis.tapers_covariance:
        yield f"{_KEY}: a tapered covariance is made from all members. Remove analysis.localisation.method."
    if analysis.localise_by_correlation:
        yield f"{_KEY}: analysis.localise_by_correlation takes its gain from all members. Remove one of them."
    if analysis.inflation.method == "random_ensemble":
        yield (
            f"{_KEY} already keeps the spread that the inflation `random_ensemble` would give back. Set"
            " analysis.inflation to `none` or `auto`."
        )
    for name, source in config.observations.items():
        if source.use == "assimilate" and source.correlation and source.correlation.perturbations:
            yield (
                f"{_KEY}: observations.{name}.correlation.perturbations are inverted in the subspace of all"
                " members. Give a `matrix` instead."
            )
    fewest = plan.members - plan.failures.allowed
    if parts > fewest or fewest - math.ceil(fewest / parts) < 2:
        lost = " that `failures` may leave" if plan.failures.allowed else ""
        yield (
            f"{_KEY}: the {fewest} members{lost} cannot make {parts} parts, each with a member of its own and"
            f" two others for its gain. Add members{', or lower it' if parts > max(fewest, 2) else ''}."
        )


def plan_subensembles(config: Config, plan: Plan) -> Plan:
    """Return the plan with the number of parts that its analysis splits the members into."""
    if not (parts := config.analysis.subensembles):
        return plan
    problems = Problems()
    for message in _conflicts(config, plan, parts):
        problems.add(message)
    problems.raise_any()
    return replace(plan, analysis=replace(plan.analysis, subensembles=parts))
