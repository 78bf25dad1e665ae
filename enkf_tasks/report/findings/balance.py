"""Findings on innovations that are biased, or not of the size that the spread and the stated errors allow."""

from dataclasses import dataclass

import numpy as np

from enkf_tasks.plan import Source
from enkf_tasks.report.consistency import Consistency
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.findings import culprits
from enkf_tasks.report.findings.advice import (
    FEWEST_OBSERVATIONS,
    Finding,
    finding,
    less_sampling_error,
    less_spread,
    more_spread,
)
from enkf_tasks.report.pooling import Interval, ratio_of
from enkf_tasks.report.wording import amount, as_sentence, listed, quoted, sentences

# A mean innovation is a bias beyond this share of the innovations' expected size.
_BIAS = 0.3
# The other thresholds are ratios of variances. a and b are the factors of `consistency`, by which the true
# variances of the observation error and of the forecast error exceed what the filter assumes.
# An innovation ratio beyond this, or under its inverse, is a finding by itself.
_RATIO = 2.0
# So is a or b beyond these, if the ratio bears it out. The threshold for a small b is mild, because too much
# inflation raises the error along with the spread, and b then stays near 1/2.
_LARGE_A, _LARGE_B, _SMALL_B = 4.0, 3.0, 0.6
_LARGE_RATIO, _SMALL_RATIO = 1.4, 0.85
# A factor is to blame if it is surely beyond the first, and the one to mend first if it leads by the second.
_BLAMED, _LEAD = 1.25, 2.0
# Not even a single draw of the truth lies five spreads off.
_BEYOND_CHANCE = 25.0


def _judged(evidence: Evidence) -> list[tuple[Source, Consistency]]:
    pairs = [(source, evidence.judged[source.name]) for source in evidence.plan.sources]
    return [(source, own) for source, own in pairs if own.count >= FEWEST_OBSERVATIONS]


def _off_centre(own: Consistency) -> bool:
    return abs(own.bias.value) > _BIAS and own.bias.low * own.bias.high > 0


def _is_biased(evidence: Evidence, own: Consistency) -> bool:
    # With no analysis to correct it, a right ensemble may stay off to one side by its spread all through.
    free = 0 if evidence.plan.analysis.updates_cycles else 2 * own.share**0.5
    # Where the innovations are far too large anyway, a mean is a symptom unless it makes half of the excess.
    excess = own.ratio.value - own.bias.value**2 > _RATIO and own.bias.value**2 < (own.ratio.value - 1) / 2
    return _off_centre(own) and abs(own.bias.value) > free and not excess


def bias(evidence: Evidence) -> list[Finding]:
    """Return a finding for each variable that has a biased source."""
    judged, found = _judged(evidence), []
    biased = [(source, own) for source, own in judged if _is_biased(evidence, own)]
    for variable in dict.fromkeys(source.variable for source, _ in biased):
        here = sorted(
            (each for each in biased if each[0].variable == variable), key=lambda e: -abs(e[1].bias.value)
        )
        names = [source.name for source, _ in here]
        sound = [
            source.name for source, _ in judged if source.variable == variable and source.name not in names
        ]
        offsets = [
            f"'{source.name}' lies {amount(abs(own.mean('forecast_bias')), evidence.units(source))}"
            f" {'above' if own.bias.value > 0 else 'below'} the forecast"
            for source, own in here
        ]
        check = f"correct its values, check `observations.{names[0]}.units`"
        if evidence.assimilates(here[0][0]):
            check += f", or set `observations.{names[0]}.use: verify`"
        opposed = [source.name for source, own in here if own.bias.value * here[0][1].bias.value < 0]
        if len(opposed) == len(here) - 1 and len(opposed) + len(sound) > 1:
            cause = f"'{names[0]}' alone differs from the other sources, so suspect it: {check}."
        elif opposed:
            cause = (
                "The sources disagree, and the filter settles between them, so the statistics cannot tell"
                f" which is wrong. If it is '{names[0]}', {check}."
            )
        elif sound:
            cause = (
                f"The forecast agrees with {quoted(sound)}, so suspect '{names[0]}', or the model where it"
                f" measures: {check}."
            )
        else:
            cause = (
                f"The statistics cannot tell a biased source from a biased model. For the source, {check}."
                f" For the model, estimate the cause under `parameters`, or give `noise.{variable}` a long"
                " `time`."
            )
        stations = (culprits.of_bias(evidence, source.name, evidence.units(source)) for source, _ in here)
        found.append(finding("biased_source", f"On average {listed(offsets)}.", *stations, cause))
    return found


@dataclass(frozen=True)
class _Imbalance:
    """A source whose innovations are too large, if `high`, or else too small.

    `cause` is errors, spread or unknown, and `factor` is the true variance of that over the assumed.
    """

    source: Source
    own: Consistency
    high: bool
    cause: str
    factor: float


def _beyond(estimate: Interval, high: bool, factor: float = _BLAMED) -> bool:
    return estimate.low > factor if high else estimate.high < 1 / factor


def _cause(own: Consistency, a: Interval, b: Interval, high: bool, assimilated: bool) -> str:
    """Return which is to blame for the size of the innovations: errors, spread or unknown."""
    errors, spread = _beyond(a, high), _beyond(b, high)
    if not high:
        # Innovations cannot be smaller than either of their parts.
        errors |= own.ratio.high < (1 - own.share) / _BLAMED
        spread |= own.ratio.high < own.share / _BLAMED
    # Innovations that repeat mean too small a gain, so b > a; those that alternate mean the opposite.
    repeating, alternating = (
        assimilated and each for each in (own.persistence.low > 0, own.persistence.high < 0)
    )
    for_spread, for_errors = (repeating, alternating) if high else (alternating, repeating)
    if errors and spread:
        # The spread follows the stated errors, so those come first unless the spread is further off.
        leads = b.value > _LEAD * a.value if high else b.high < a.value / _LEAD
        return "spread" if leads or (for_spread and high) else "errors"
    errors, spread = errors or for_errors, spread or for_spread
    if not (errors or spread):
        errors, spread = _beyond(a, high, 1), _beyond(b, high, 1)
    return "unknown" if errors == spread else "errors" if errors else "spread"


def _against_truth(evidence: Evidence, variable: str) -> Interval:
    """Return the factor b as a twin's truth gives it, which is unknown if the truth cannot tell."""
    series = evidence.of_variable(variable)
    error, spread = (series[f"forecast_state_{kind}"][evidence.settled :] for kind in ("error", "spread"))
    true = ratio_of(error, spread)
    if (error**2 > _BEYOND_CHANCE * spread**2).all():
        return Interval(true.value, _BEYOND_CHANCE, np.inf)
    return true if variable in evidence.testable else Interval()


def _imbalance(evidence: Evidence, source: Source, own: Consistency) -> _Imbalance | None:
    plan, ratio, (a, b) = evidence.plan, own.ratio, own.factors
    if np.isfinite((true := _against_truth(evidence, source.variable)).low):
        b = true
    # A right ensemble of few members has an error in its mean and in its variance, and both raise the ratio.
    size = plan.members + (plan.analysis.static.size if plan.analysis.static else 0)
    allowance = 1 + own.share / size + 2 * own.share**2 / max(size - 1, 1)
    high = ratio.low > allowance and ratio.value > _RATIO * allowance
    high |= b.value > _LARGE_B * allowance and b.low > _RATIO and (b is true or ratio.low > 1)
    high |= a.value > _LARGE_A and a.low > _RATIO and ratio.low > 1 and ratio.value > _LARGE_RATIO * allowance
    low = ratio.high < 1 and ratio.value < 1 / _RATIO
    low |= a.value < 1 / _LARGE_A and a.high < 1 / _RATIO and ratio.high < 1 and ratio.value < _SMALL_RATIO
    # Where a makes up for b, the two equations do not fit: a flood's errors are no multiple of its spread.
    alone = b is true or a.value < _RATIO
    low |= ratio.high < 1 and ratio.value < _SMALL_RATIO and b.value < _SMALL_B and b.high < 1 and alone
    if not (high or low):
        return None
    assimilated = evidence.assimilates(source) and not plan.ensemble_smoother
    cause = _cause(own, a, b, high, assimilated)
    if b is true and _beyond(b, high) and (cause == "unknown" or not _beyond(a, high)):
        cause = "spread"
    if cause == "errors" and high and _off_centre(own):
        # A wrong model leaves errors that no member has, and those pass for the observations' own.
        cause = "unknown"
    return _Imbalance(source, own, high, cause, (a if cause == "errors" else b).value)


def _size(evidence: Evidence, each: _Imbalance) -> str:
    ratio = each.own.ratio.value
    size = f"{ratio**0.5:.2f}" if 0.5 < ratio < 2 else amount(ratio**0.5)
    return sentences(
        f"The innovations of '{each.source.name}' are {size} times their expected size.",
        culprits.of_large_innovations(evidence, each.source.name) if each.high else "",
    )


def _of_errors(evidence: Evidence, each: _Imbalance) -> Finding:
    name, units = each.source.name, evidence.units(each.source)
    stated = each.own.mean("stated_error", 2)
    implied = (
        f"They imply an error of about {amount(stated * each.factor**0.5, units)}" if each.factor > 0 else ""
    )
    implied = implied or f"The error must be {'more' if each.high else 'less'} than that"
    unresolved = "It must also cover what the ensemble cannot represent, such as detail finer than the grid."
    return finding(
        "errors_too_small" if each.high else "errors_too_large",
        _size(evidence, each),
        f"The stated error is {amount(stated, units)}. {implied}.",
        f"{'Raise' if each.high else 'Lower'} `observations.{name}.error`, or the errors in its files.",
        unresolved if each.high else "",
    )


def _of_spread(evidence: Evidence, group: list[_Imbalance]) -> Finding:
    each = max(group, key=lambda each: each.own.count)
    variable, advice = each.source.variable, more_spread if each.high else less_spread
    plan, cells = evidence.plan, sum(v.grid.size for v in evidence.variables)
    few = bool(each.high and plan.model and evidence.assimilates(each.source) and cells > plan.members > 1)
    if each.factor > 0:
        cause = f"The forecast's error in '{variable}' is about {amount(each.factor**0.5)} times its spread,"
    else:
        cause = f"The forecast's error in '{variable}' is {'above' if each.high else 'below'} its spread,"
    return finding(
        "spread_too_small" if each.high else "spread_too_large",
        _size(evidence, each),
        f"{cause} so the filter trusts the forecast too {'much' if each.high else 'little'}.",
        as_sentence(advice(plan, variable)),
        f"Too few members for the state do the same: {less_sampling_error(plan)}." if few else "",
    )


def _of_unknown_cause(evidence: Evidence, each: _Imbalance) -> Finding:
    way, advice = ("small", more_spread) if each.high else ("large", less_spread)
    return finding(
        "innovations_too_large" if each.high else "innovations_too_small",
        _size(evidence, each),
        f"The statistics cannot tell whether the spread is too {way} or the stated errors are.",
        f"If you trust `observations.{each.source.name}.error`,"
        f" {advice(evidence.plan, each.source.variable)}.",
        f"If not, {'raise' if each.high else 'lower'} it.",
    )


def variances(evidence: Evidence) -> list[Finding]:
    """Return the findings on stated errors and on a spread that do not fit the innovations."""
    if evidence.plan.members < 2 and not evidence.plan.analysis.static:
        return []
    found = list(filter(None, (_imbalance(evidence, source, own) for source, own in _judged(evidence))))
    errors = [each for each in found if each.cause == "errors"]
    findings = [_of_errors(evidence, each) for each in errors]
    if any(evidence.assimilates(each.source) for each in errors):
        # Wrong errors misweigh the analysis, and so make the spread look wrong to every source.
        return findings
    spread = [each for each in found if each.cause == "spread"]
    for high in (True, False):
        if group := [each for each in spread if each.high == high]:
            findings.append(_of_spread(evidence, group))
        elif unknown := [each for each in found if each.cause == "unknown" and each.high == high]:
            findings.append(_of_unknown_cause(evidence, max(unknown, key=lambda each: each.own.count)))
    return findings
