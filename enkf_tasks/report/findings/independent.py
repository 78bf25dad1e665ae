"""Findings on the analysis itself, from what it has not seen: a twin's truth, or withheld observations."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from enkf_tasks.plan import FREE_RUN
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.findings.advice import FEWEST_OBSERVATIONS, Finding, finding, less_sampling_error
from enkf_tasks.report.findings.smoothing import CLEAR_GAIN, LEAST_GAIN, gain
from enkf_tasks.report.pooling import Interval, margin, pooled
from enkf_tasks.report.wording import amount

# The spread is too small if the error is the first times as large, and surely the second.
_OVERCONFIDENT, _SURELY = 2.0, 1.4
# A healthy analysis may gain little over its forecast, but then its spread falls by less than this share of
# the variance.
_CLAIMED_GAIN = 0.2


@dataclass(frozen=True)
class _Judge:
    """Each stage's RMS `errors` and `spreads` in the cycles that are judged, against one independent record.

    `own_error` is that of the record itself, which is part of the errors and which no analysis can remove.
    """

    name: str
    errors: Mapping[str, np.ndarray]
    spreads: Mapping[str, np.ndarray]
    own_error: np.ndarray
    weights: np.ndarray

    def variance(self, stage: str) -> float:
        """Return a stage's mean squared error, without the record's own."""
        return pooled(self.errors[stage] ** 2 - self.own_error**2, self.weights)

    def spread(self, stage: str) -> float:
        return pooled(self.spreads[stage], self.weights, 2)

    def gain_over(self, stage: str) -> Interval:
        scale = max(self.variance(stage), self.spread("analysis") ** 2)
        return gain(self.errors[stage], self.errors["analysis"], self.weights, scale)


def _judges(evidence: Evidence) -> Iterator[_Judge]:
    def judge(
        name: str, series: Mapping[str, np.ndarray], error: str, spread: str, *more: np.ndarray
    ) -> _Judge:
        stages = (FREE_RUN.name, "forecast", "analysis")
        rows = slice(evidence.settled, None)
        errors, spreads = ({s: series[f"{s}_{kind}"][rows] for s in stages} for kind in (error, spread))
        return _Judge(name, errors, spreads, *(each[rows] for each in more))

    ones = np.ones(evidence.cycles)
    for name in evidence.testable:
        series = evidence.of_variable(name)
        yield judge(f"the truth of '{name}'", series, "state_error", "state_spread", 0 * ones, ones)
    for source in (each for each in evidence.plan.sources if each.use == "verify"):
        if evidence.judged[source.name].count >= FEWEST_OBSERVATIONS:
            series, name = evidence.of_source(source.name), f"the withheld source '{source.name}'"
            yield judge(name, series, "rmse", "spread", series["stated_error"], series["count"])


def _overconfident(evidence: Evidence, judge: _Judge) -> Finding | None:
    variance, spread = judge.variance("analysis"), judge.spread("analysis")
    doubt = margin(judge.errors["analysis"] ** 2 - judge.own_error**2, judge.weights)
    if not (variance > (_OVERCONFIDENT * spread) ** 2 > 0 and variance - doubt > (_SURELY * spread) ** 2):
        return None
    noise = evidence.plan.noise or any(each.noise for each in evidence.plan.forcing)
    return finding(
        "analysis_overconfident",
        f"Against {judge.name}, the analysis error is {amount(variance**0.5 / spread)} times its spread, so"
        " the spread is no error bar.",
        "Noise that is too smooth lets a few observations seem to fix a whole field: give it a shorter"
        " `length` or a rougher `shape`."
        if noise
        else "",
        f"Few members lose spread by chance: {less_sampling_error(evidence.plan)}.",
        "Check too that the source's `error` is not understated." if judge.own_error.any() else "",
    )


def _no_gain(evidence: Evidence, judge: _Judge) -> Finding | None:
    claimed = (
        1 - (judge.spread("analysis") / judge.spread("forecast")) ** 2 if judge.spread("forecast") else 0
    )
    for stage in (FREE_RUN.name, *["forecast"] * (claimed > _CLAIMED_GAIN)):
        if (found := judge.gain_over(stage)).value < LEAST_GAIN and found.high < CLEAR_GAIN:
            before, after = (pooled(judge.errors[each], judge.weights, 2) for each in (stage, "analysis"))
            return finding(
                "analysis_no_better",
                f"Against {judge.name}, the analysis is no better than the {stage.replace('_', ' ')}: its"
                f" error differs by {after / before - 1:+.1%}.",
                "The assimilated observations may say nothing about that, or the ensemble's covariances may"
                f" be wrong: check the `length` of the noise, and {less_sampling_error(evidence.plan)}.",
            )
    return None


def analysis(evidence: Evidence) -> list[Finding]:
    """Find an analysis that is too sure of itself against any judge, or that gains against none."""
    plan = evidence.plan
    if not (plan.model and plan.analysis.updates_cycles and any(map(evidence.assimilates, plan.sources))):
        return []
    judges = list(_judges(evidence))
    too_sure, idle = ([find(evidence, each) for each in judges] for find in (_overconfident, _no_gain))
    return [each for each in too_sure if each][:1] + [each for each in idle[:1] if each and all(idle)]
