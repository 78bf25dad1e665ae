"""Findings on the safeguards that acted too often: the limit of adaptive inflation, and the outlier test."""

import math

import numpy as np

from enkf_tasks.maths.inflation import LARGEST
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.findings import culprits
from enkf_tasks.report.findings.advice import Finding, finding, less_sampling_error, more_spread
from enkf_tasks.report.pooling import pooled

# Inflation is reported if it was at its limit in more than this share of the analyses.
_AT_LIMIT = 0.25
# Outliers are reported beyond this share, this number, and this multiple of what a Gaussian would give.
_REJECTED, _FEWEST_REJECTED, _TIMES_EXPECTED = 0.05, 10, 3
_FEWEST_CYCLES = 10
# Cycles running in which most of a source was left out are reported if they lost so many rows in all.
_FEWEST_LEFT_OUT = 3


def inflation(evidence: Evidence) -> list[Finding]:
    plan = evidence.plan
    if not (sources := [source for source in plan.sources if evidence.assimilates(source)]):
        return []
    counts = [evidence.of_source(source.name)["count"][evidence.settled :] for source in sources]
    observed = np.sum(counts, axis=0) > 0
    share = pooled(evidence.statistics.overall["inflation_at_limit"][evidence.settled :], observed)
    if not share > _AT_LIMIT or np.count_nonzero(observed) < _FEWEST_CYCLES:
        return []
    return [
        finding(
            "inflation_at_limit",
            f"`analysis.inflation: auto` was at its limit of {LARGEST:g} in {share:.0%} of the analyses, so"
            " it cannot make up for what the ensemble lacks. The statistics cannot tell model error from too"
            f" few members. For the first, {more_spread(plan, sources[0].variable)}. For the second,"
            f" {less_sampling_error(plan)}. Stated errors that are far too small have the same effect.",
        )
    ]


def _cycles_left_out(evidence: Evidence, name: str) -> np.ndarray:
    """Return the rows of the cycles in which most of a source was left out.

    A stretch of such cycles does not count if it is one cycle, after which the forecast took the blame.
    """
    series = evidence.of_source(name)
    seen = np.flatnonzero(series["count"] + series["outliers"] > 0)
    rejected, blamed = series["outliers"][seen], np.append(series["forecast_at_fault"][seen] > 0, False)
    edges = np.flatnonzero(np.diff(rejected > series["count"][seen], prepend=False, append=False))
    stretches = [
        seen[first:stop]
        for first, stop in edges.reshape(-1, 2)
        if rejected[first:stop].sum() >= min(_FEWEST_LEFT_OUT, (series["count"] + series["outliers"]).sum())
        and not (stop - first == 1 and blamed[stop])
    ]
    return np.concatenate([seen[:0], *stretches])


def left_out(evidence: Evidence) -> list[Finding]:
    found = []
    for name in evidence.judged:
        if not len(rows := _cycles_left_out(evidence, name)):
            continue
        when = ""
        if evidence.plan.model:
            first = evidence.when(rows[0])
            when = f" in {len(rows):,} cycles, first in {first}" if len(rows) > 1 else f" in {first}"
        found.append(
            finding(
                "source_left_out",
                f"Most of '{name}' lay beyond `analysis.outliers`{when}, and those rows were left out.",
                culprits.of_outliers(evidence, name, rows),
                f"Look at them in `run.observations`. Declare any fill value in"
                f" `observations.{name}.missing`, and check the source's units. If they are right and the"
                " forecast is wrong, widen the ensemble or set `analysis.outliers: none`.",
            )
        )
    return found


def rejections(evidence: Evidence) -> list[Finding]:
    if not (threshold := evidence.plan.analysis.outliers):
        return []
    expected, found = math.erfc(threshold / 2**0.5), []
    for name, own in evidence.judged.items():
        # The cycles in which most of the source was left out have a finding of their own.
        rows = np.setdiff1d(np.flatnonzero(own.series["outliers"]), _cycles_left_out(evidence, name))
        rejected = int(own.series["outliers"][rows].sum())
        share = rejected / max(rejected + own.series["count"].sum(), 1)
        if rejected < _FEWEST_REJECTED or share <= max(_REJECTED, _TIMES_EXPECTED * expected):
            continue
        if own.ratio.value < 1.5:
            cause = (
                "The rest fit, so these look like gross errors: find them in `run.observations`, and leave"
                f" them out with `observations.{name}.flags` or `observations.{name}.range`. If they are real"
                " extremes, raise `analysis.outliers`."
            )
        else:
            cause = (
                "The rest are far off too, so the statistics cannot tell gross errors from too small a"
                f" spread or `observations.{name}.error`. Mend those before you raise `analysis.outliers`."
            )
        what = f"{rejected:,} observations of '{name}', {share:.0%} of them, were rejected as outliers."
        found.append(finding("many_rejections", what, culprits.of_outliers(evidence, name, rows), cause))
    return found


def forecast_at_fault(evidence: Evidence) -> list[Finding]:
    counts = {name: int(own.series["forecast_at_fault"].sum()) for name, own in evidence.judged.items()}
    return [
        finding(
            "forecast_at_fault",
            f"In {cycles} cycle{'s' if cycles > 1 else ''}, most of '{name}' lay beyond `analysis.outliers`."
            " The forecast was taken to be at fault, and they were assimilated. Check the source's units, and"
            " the ensemble's spread.",
        )
        for name, cycles in counts.items()
        if cycles
    ]
