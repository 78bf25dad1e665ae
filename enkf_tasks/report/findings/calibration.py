"""Findings on a calibration by ES-MDA: a posterior that does not fit, or that is too sure of itself."""

import numpy as np

from enkf_tasks.report.calibration import member_misfits
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.findings.advice import Finding, finding, less_sampling_error
from enkf_tasks.report.pooling import pooled
from enkf_tasks.report.wording import amount

# A right posterior's members have a mean squared misfit of 1, with a standard deviation of sqrt(2 / count).
# A fit is poor beyond this misfit, and beyond so many of those deviations.
_POOR, _DEVIATIONS = 1.5, 5
# The last pass counts as a gain if it left less than this share of the misfit.
_STILL_FALLING = 0.8
# Errors at a few stations, or in a smooth field, are all but one draw. So only so many spreads are too many.
_TOO_SURE = 3.5


def _fit(evidence: Evidence) -> list[Finding]:
    found, misfits = [], member_misfits(evidence)
    for source in (each for each in evidence.plan.sources if evidence.assimilates(each)):
        if source.name not in misfits:
            continue
        *_, before, last = np.nanmedian(misfits[source.name], axis=1)
        count = evidence.of_source(source.name)["count"].sum()
        if last**2 <= max(_POOR**2, 1 + _DEVIATIONS * np.sqrt(2 / count)):
            continue
        cause = (
            "It was still falling in the last pass, so first raise `smoother.iterations`."
            if last < _STILL_FALLING * before
            else "More passes are unlikely to help."
        )
        found.append(
            finding(
                "poor_fit",
                f"The posterior's members miss '{source.name}' by {amount(last)} times its stated errors, so"
                " their spread understates what is not known.",
                cause,
                "The prior may be too narrow, or lack a parameter that matters; the ensemble may be too"
                f" small; or `observations.{source.name}.error` may leave out the model's own error.",
            )
        )
    return found


def _too_sure(evidence: Evidence) -> list[Finding]:
    """Compare the posterior's spread with its error, against withheld sources and the fields of a twin."""
    factors = {}
    for source in (each for each in evidence.plan.sources if each.use == "verify"):
        series = evidence.of_source(source.name)
        error, spread, stated = (
            pooled(series[name], series["count"], 2)
            for name in ("reanalysis_rmse", "reanalysis_spread", "stated_error")
        )
        factors[f"the withheld source '{source.name}'"] = error, np.hypot(spread, stated)
    for variable in (each for each in evidence.variables if each.grid.size > 1):
        series = evidence.of_variable(variable.name)
        error, spread = (pooled(series[f"reanalysis_state_{k}"], power=2) for k in ("error", "spread"))
        factors[f"the truth of '{variable.name}'"] = error, spread
    return [
        finding(
            "posterior_too_narrow",
            f"Against {name}, the posterior's error is {amount(error / expected)} times what its spread"
            " allows for, so its bands will not hold. Few members lose spread by chance:"
            f" {less_sampling_error(evidence.plan)}.",
        )
        for name, (error, expected) in factors.items()
        if error > _TOO_SURE * expected > 0
    ]


def posterior(evidence: Evidence) -> list[Finding]:
    return _fit(evidence) + _too_sure(evidence) if evidence.complete else []
