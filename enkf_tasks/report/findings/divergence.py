"""Findings on a filter that its observations have ceased to correct: divergence, and a collapsed ensemble."""

import numpy as np

from enkf_tasks.report.consistency import Consistency
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.findings.advice import (
    Finding,
    finding,
    less_sampling_error,
    more_spread,
)
from enkf_tasks.report.pooling import pooled
from enkf_tasks.report.wording import amount, as_sentence, quoted

# Divergence means innovations of twice their expected size, over at least so many observations.
_DIVERGED_RATIO, _ENOUGH = 4.0, 20
# A stretch that is over, or that began in the last third, counts from so many cycles and such a share of all.
_SHORTEST, _SMALLEST_SHARE = 10, 0.03
# The squared error must have grown by this factor.
_GROWTH = 3.0
# A twin has lost its truth if the error is this many times the spread.
_TIMES_THE_SPREAD = 4.0
# An ensemble has collapsed if its spread is under this share of the stated error.
_COLLAPSED = 0.01
# A spread under this share of the innovations is a rounding error.
_ROUNDING = 1e-12


def _bad_stretch(evidence: Evidence, whole: Consistency) -> Consistency | None:
    """Return the cycles with far too large innovations, if they last to the end or last long."""
    stretch, late = whole.worst_stretch(), whole.within(evidence.late)
    if stretch.count < _ENOUGH:
        return None
    if late.count >= _ENOUGH and late.ratio.value > _DIVERGED_RATIO and stretch.cycles.stop > evidence.late:
        return stretch
    long = len(stretch.rows) >= max(_SHORTEST, _SMALLEST_SHARE * len(whole.rows))
    begun_well = (
        whole.within(0, stretch.cycles.start).count >= _ENOUGH and stretch.cycles.stop > evidence.settled
    )
    return (
        stretch if long and begun_well and np.median(stretch["innovation_ratio"]) > _DIVERGED_RATIO else None
    )


def _has_grown(stretch: Consistency) -> bool:
    """Return whether the innovations were once far smaller. Wrongly stated errors do not make them grow."""
    onset = stretch.cycles.start
    earlier = (stretch.within(first, onset) for first in (0, onset // 2))
    now = stretch.in_errors("forecast_rmse")
    return any(each.count >= _ENOUGH and now > _GROWTH * each.in_errors("forecast_rmse") for each in earlier)


def _stays_lost(stretch: Consistency) -> bool:
    """Return whether a stretch that has not grown may be divergence, and not a bias or noisy observations."""
    unbiased = stretch.ratio.value - stretch.bias.value**2
    independent = stretch.persistence.value + 2 / np.sqrt(len(stretch.rows)) < 0.5
    return (
        unbiased > _DIVERGED_RATIO
        and stretch.in_errors("analysis_rmse") > _DIVERGED_RATIO
        and not independent
    )


def _against_truth(evidence: Evidence) -> tuple[str, int, float] | None:
    """Return a variable whose error grew far beyond its spread, the row where that began, and the factor."""
    for name in evidence.testable:
        series = evidence.of_variable(name)
        error, spread = series["analysis_state_error"], series["analysis_state_spread"]
        late_error, late_spread = (pooled(each[evidence.late :], power=2) for each in (error, spread))
        onset = int(np.argmin(np.cumsum(np.append(0, np.where(error > 2 * spread, 1, -1)))[:-1]))
        grown = onset > 0 and late_error**2 > _GROWTH * np.median(error[:onset]) ** 2
        if grown and late_error > _TIMES_THE_SPREAD * late_spread > 0:
            return name, onset, late_error / late_spread
    return None


def _advice(evidence: Evidence, variable: str) -> str:
    plan = evidence.plan
    return f"{as_sentence(more_spread(plan, variable))} If the state is large, {less_sampling_error(plan)}."


def divergence(evidence: Evidence) -> list[Finding]:
    plan, found = evidence.plan, []
    if not plan.model or plan.ensemble_smoother:
        return []
    sources = [s for s in plan.sources if evidence.assimilates(s) and evidence.judged[s.name].count]
    for source in sources:
        stretch = _bad_stretch(evidence, evidence.judged[source.name].within(0))
        if stretch and ((grown := _has_grown(stretch)) or _stays_lost(stretch)):
            found.append((stretch.cycles.start, source, stretch, grown))
    if not found:
        if not (lost := _against_truth(evidence)):
            return []
        name, onset, factor = lost
        began = f"The filter lost the truth near {evidence.when(onset)}."
        since = f"Late in the run the error of '{name}' is {amount(factor)} times its spread."
        return [finding("divergence", began, since, _advice(evidence, name))]

    onset, source, stretch, grown = min(found, key=lambda each: each[0])
    names, after = [each[1].name for each in found], stretch.within(stretch.cycles.stop)
    size = (
        f"the innovations of '{source.name}' are {amount(stretch.ratio.value**0.5)} times the size that the"
    )
    size += " spread and the stated errors allow"
    if after.count >= _ENOUGH and len(after.rows) >= _SHORTEST:
        span = f"From {evidence.when(onset)} to {evidence.when(stretch.cycles.stop - 1)} {size}: the filter"
        span += " diverged, and then recovered."
    else:
        span = f"From {evidence.when(onset)} on, {size}."
    others = (
        f"The same goes for {quoted([name for name in names if name != source.name])}." if names[1:] else ""
    )
    if not grown and not stretch.persistence.low > 0:
        caution = (
            "With so few cycles the statistics cannot tell divergence from an"
            f" `observations.{source.name}.error` that is far too small. Check that first."
        )
    elif len(names) < len(sources):
        caution = f"Not all sources show it, so check too whether {quoted(names)} went bad then."
    else:
        caution = "The ensemble is so sure of itself that the observations no longer correct it."
    return [finding("divergence", span, others, caution, _advice(evidence, source.variable))]


def collapse(evidence: Evidence) -> list[Finding]:
    plan = evidence.plan
    if plan.members < 2 and not plan.analysis.static:
        return []
    for source in filter(evidence.assimilates, plan.sources):
        whole = evidence.judged[source.name].within(0)
        if not (late := whole.within(evidence.late)).count:
            continue
        # A bounded variable may have no spread for a season, so it must have none in all the late cycles.
        spread = np.quantile(late.spread / late["stated_error"], 0.9)
        # Even a constant, measured by every observation so far, would have ten times this spread.
        unearned = spread < 0.1 / np.sqrt(whole.count)
        # Innovations of the spread's size show that it is the stated error which is out of proportion.
        innovations = late.in_errors("forecast_rmse") ** 0.5
        if innovations < min(_COLLAPSED, spread / _COLLAPSED):
            continue
        if spread < _COLLAPSED and (unearned or late.ratio.low > 2):
            size = (
                f"{amount(100 * spread)}% of their stated error"
                if spread > _ROUNDING * innovations
                else "zero"
            )
            equal_at_start = plan.model and whole.spread[0] == 0
            start = ", or perturb the start with `ensemble.perturb`" if equal_at_start else ""
            return [
                finding(
                    "ensemble_collapsed",
                    "The members have become all but equal: their spread at the observations of"
                    f" '{source.name}' is {size}, so the analysis ignores them.",
                    as_sentence(more_spread(plan, source.variable) + start),
                )
            ]
    return []
