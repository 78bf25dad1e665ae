"""The codes and headlines of the findings, and the advice that several of them give."""

from enkf_tasks.plan import Plan
from enkf_tasks.report.wording import listed, sentences

Finding = dict[str, str]

# Scripts rely on the codes: add to them, never change them.
HEADLINES = {
    "divergence": "The filter has diverged",
    "ensemble_collapsed": "The ensemble has collapsed",
    "biased_source": "Observations and forecast differ by a bias",
    "errors_too_small": "Observation errors are stated too small",
    "errors_too_large": "Observation errors are stated too large",
    "spread_too_small": "The spread is too small",
    "spread_too_large": "The spread is too large",
    "innovations_too_large": "The spread or the stated errors are too small",
    "innovations_too_small": "The spread or the stated errors are too large",
    "analysis_overconfident": "The analysis is too sure of itself",
    "analysis_no_better": "The analysis gains nothing",
    "inflation_at_limit": "Inflation is at its limit",
    "many_rejections": "Many observations were rejected",
    "source_left_out": "Most of a source was left out",
    "forecast_at_fault": "The forecast was far from most observations",
    "reanalysis_collapsed": "The reanalysis spread has collapsed",
    "reanalysis_no_better": "The reanalysis is no better than the filter",
    "poor_fit": "The calibrated model does not fit its observations",
    "posterior_too_narrow": "The posterior is too narrow",
    "failed_members": "Members failed",
    "packed_range": "Restart files could not hold the analysis",
}
# A source with fewer observations than this is not judged.
FEWEST_OBSERVATIONS = 50


def finding(code: str, *message: str) -> Finding:
    return {"code": code, "message": sentences(*message)}


def _noise_keys(plan: Plan, variable: str) -> list[str]:
    """Return the config keys that set the model error of a variable, or else of the others."""
    own = [f"`noise.{each.variable}.std`" for each in plan.noise if each.variable == variable]
    others = [f"`noise.{each.variable}.std`" for each in plan.noise]
    return own or [*others, *(f"`forcing.{each.name}.noise.std`" for each in plan.forcing if each.noise)][:3]


def more_spread(plan: Plan, variable: str) -> str:
    """Say how to raise a variable's spread in this run, as a clause with no capital and no full stop."""
    analysis, keys = plan.analysis, _noise_keys(plan, variable)
    if analysis.traits.single_state:
        return "raise `analysis.static.scale`"
    if not plan.model:
        return "set `analysis.inflation: {factor: ..., apply_to: forecast}`, or make a wider ensemble"
    ways = [f"raise {listed(keys, 'or')}" if keys else f"add model error under `noise.{variable}`"]
    if analysis.updates_cycles and analysis.inflation.method != "auto":
        if analysis.inflation.method in ("fixed", "relaxation"):
            ways.insert(0, "raise `analysis.inflation` or set it to `auto`")
        else:
            ways.insert(0, "set `analysis.inflation: auto`")
    return ", or ".join(ways)


def less_spread(plan: Plan, variable: str) -> str:
    """Say how to lower a variable's spread in this run, as a clause."""
    analysis, keys = plan.analysis, _noise_keys(plan, variable)
    if analysis.traits.single_state:
        return "lower `analysis.static.scale`"
    if not plan.model:
        return "make a narrower ensemble for `ensemble.members`"
    if analysis.inflation.method in ("fixed", "relaxation"):
        keys = ["`analysis.inflation`", *keys]
    ways = [f"lower {listed(keys, 'or')}"] if keys else []
    if analysis.inflation.method == "random_ensemble" or (analysis.inflation.method == "auto" and not keys):
        ways.append("give `analysis.inflation` a small fixed factor")
    return ", or ".join(ways) or "lower the `std` under `ensemble.perturb`"


def less_sampling_error(plan: Plan) -> str:
    if plan.analysis.localisation:
        return "lower `analysis.localisation.radius` or raise `ensemble.size`"
    return "set `analysis.localisation.radius` or raise `ensemble.size`"
