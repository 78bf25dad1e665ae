"""Planning the observations' impact (EFSO), and refusing the analyses whose gain it would misjudge."""

from collections.abc import Iterator
from dataclasses import replace

from enkf_tasks.config.analysis import schemes_that
from enkf_tasks.config.schema import Config
from enkf_tasks.errors import Problems, suggest
from enkf_tasks.maths.schemes.interface import Scheme
from enkf_tasks.maths.schemes.sqrt import members_variance
from enkf_tasks.plan import Impact, Plan


def _shows_its_gain(scheme: Scheme) -> bool:
    """Tell whether the analysed members have the Kalman filter's covariance, from which the gain follows."""
    return scheme.posterior_variance is members_variance and not scheme.static


def _conflicts(config: Config, plan: Plan, against: list[str]) -> Iterator[str]:
    analysis, sources = config.analysis, config.observations
    for name in (name for name in against if name not in sources):
        yield f"impact.against: '{name}' is not in `observations`. {suggest(name, sources)}"
    if plan.ensemble_smoother:
        yield "impact judges an analysis by the next forecast, and an ensemble smoother has none. Remove it."
    if not (assimilated := {name: each for name, each in sources.items() if each.use == "assimilate"}):
        yield "impact would have no effect, because no source is assimilated. Remove it."
    if not _shows_its_gain(analysis.traits):
        yield (
            "impact takes the gain from the analysed members, which under this scheme do not show it. Choose"
            f" {schemes_that(_shows_its_gain, 'or')}."
        )
    limits = ("subensembles", "incremental", "never_update", "localise_by_correlation")
    keys = [f"analysis.{key}" for key in limits if getattr(analysis, key)]
    for name, source in assimilated.items():
        if source.updates:
            keys.append(f"observations.{name}.updates")
        if source.correlation and source.correlation.perturbations:
            keys.append(f"observations.{name}.correlation.perturbations")
    for key in keys:
        yield f"impact takes the gain from the analysed members, which with {key} do not show it. Remove one."


def plan_impact(config: Config, plan: Plan) -> Plan:
    """Return the plan with the sources against which the observations' impact is measured, if it is."""
    if not config.impact:
        return plan
    problems = Problems()
    for message in _conflicts(config, plan, config.impact.against):
        problems.add(message)
    problems.raise_any()
    return replace(plan, impact=Impact(tuple(sorted(set(config.impact.against or config.observations)))))
