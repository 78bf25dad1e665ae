"""Findings on a reanalysis that is not worth having, or whose spread cannot be believed."""

import numpy as np

from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.findings.advice import FEWEST_OBSERVATIONS, Finding, finding
from enkf_tasks.report.pooling import Interval, margin, pooled, ratio_of
from enkf_tasks.report.wording import amount, listed

_COLLAPSED_FRACTION, _OFTEN = 0.3, 0.25
# A spread is borne out if the squared error is at most the first times its square, and refuted beyond the
# second.
_BORNE_OUT, _REFUTED = 2.0, 9.0
# The smoother gains nothing if it removes less than the first share of the error's variance, and surely less
# than the second. The shares of the RMS error are half as large.
LEAST_GAIN, CLEAR_GAIN = 0.02, 0.1


def _shorter_lag(evidence: Evidence) -> str:
    if evidence.plan.ensemble_smoother:
        return "Use `smoother.method: enks` with a short `smoother.lag`, or raise `ensemble.size`."
    return "Lower `smoother.lag`, or set `smoother.decay`."


def _borne_out(evidence: Evidence, variable: str) -> bool:
    """Return whether a withheld source finds the reanalysis no further off than its spread says."""
    withheld = (
        evidence.judged[s.name] for s in evidence.plan.sources if s.use == "verify" and s.variable == variable
    )
    return any(
        own.count >= FEWEST_OBSERVATIONS
        and own.in_errors("reanalysis_rmse") - 1 < _BORNE_OUT * own.in_errors("reanalysis_spread")
        for own in withheld
    )


def collapse(evidence: Evidence) -> list[Finding]:
    """Find the variables whose reanalysis spread understates the error."""
    found = []
    for name in (variable.name for variable in evidence.variables if variable.is_state):
        series = evidence.of_variable(name)
        spread, filtered = series["reanalysis_state_spread"], series["analysis_state_spread"]
        if not (made := np.isfinite(spread)).any():
            continue
        true, before = (
            ratio_of(*(series[f"{stage}_state_{kind}"][evidence.settled :] for kind in ("error", "spread")))
            for stage in ("reanalysis", "analysis")
        )
        if true.value > _REFUTED and true.low > _BORNE_OUT * before.value and name in evidence.testable:
            what = f"The reanalysis error of '{name}' is {amount(true.value**0.5)} times its spread."
            what += " Long lags remove variance by chance."
        elif np.count_nonzero(spread < _COLLAPSED_FRACTION * filtered) > max(_OFTEN * made.sum(), 1) and not (
            true.value < _BORNE_OUT or _borne_out(evidence, name)
        ):
            what = (
                f"In many cycles the reanalysis spread of '{name}' is under {_COLLAPSED_FRACTION:.0%} of the"
                " analysis spread. Long lags remove variance by chance, so it may understate the error."
            )
        else:
            continue
        found.append(finding("reanalysis_collapsed", what, _shorter_lag(evidence)))
    return found


def gain(before: np.ndarray, after: np.ndarray, weights: np.ndarray, scale: float) -> Interval:
    """Return the fall in the mean square from `before` to `after`, as a share of `scale`."""
    if not scale > 0:
        return Interval()
    gains = (before**2 - after**2) / scale
    # Half the usual margin: to overlook a small gain does no harm.
    return Interval.around(pooled(gains, weights), margin(gains, weights) / 2)


def no_gain(evidence: Evidence) -> list[Finding]:
    """Find whether the reanalysis fails to beat the analysis, on the truth or on withheld observations."""
    plan, gains = evidence.plan, {}
    # The last reanalysis of the EnKS is the last analysis.
    smoothed = plan.clock.cycles - (not plan.ensemble_smoother)
    weights = (np.arange(evidence.cycles) < smoothed).astype(float)
    for name in (variable.name for variable in evidence.variables if variable.is_state and plan.twin):
        before, after = (evidence.of_variable(name)[f"{s}_state_error"] for s in ("analysis", "reanalysis"))
        gains[f"the truth of '{name}'"] = gain(before, after, weights, pooled(before, weights, 2) ** 2)
    for source in (source for source in plan.sources if source.use == "verify" and not plan.twin):
        if (own := evidence.judged[source.name].within(0, smoothed)).count >= FEWEST_OBSERVATIONS:
            # The observations' own errors are no part of what the smoother could gain.
            state = own.mean("analysis_rmse", 2) ** 2 - own.mean("stated_error", 2) ** 2
            scale = max(state, own.mean("analysis_spread", 2) ** 2)
            gains[f"'{source.name}'"] = gain(
                own["analysis_rmse"], own["reanalysis_rmse"], own["count"], scale
            )
    gains = {name: each for name, each in gains.items() if np.isfinite(each.high)}
    if not gains or any(each.value >= LEAST_GAIN or each.high >= CLEAR_GAIN for each in gains.values()):
        return []
    change = (1 - max(each.value for each in gains.values())) ** 0.5 - 1
    against = f"Against {listed(list(gains))}, the reanalysis"
    if all(each.high < 0 for each in gains.values()) and change > 0.01:
        worse = f"{against} has an error {change:.0%} larger than the analysis."
        return [
            finding("reanalysis_no_better", worse, "Later analyses add noise to it.", _shorter_lag(evidence))
        ]
    return [
        finding(
            "reanalysis_no_better",
            f"{against} is no better than the analysis: its error differs by {change:+.1%}.",
            "The statistics cannot tell whether later observations say nothing about earlier states, or"
            " sampling noise spoils what they say. Try a lower `smoother.lag` or a larger `ensemble.size`, or"
            " leave `smoother` out and save its time.",
        )
    ]
