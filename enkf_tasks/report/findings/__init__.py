"""The findings: what the statistics show to be wrong, and which key to change. docs/report.md lists them."""

from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.findings import balance, calibration, divergence, independent, limits, smoothing
from enkf_tasks.report.findings.advice import HEADLINES as HEADLINES
from enkf_tasks.report.findings.advice import Finding as Finding


def find(evidence: Evidence) -> list[Finding]:
    """Return the findings, gravest first. A fault that upsets every statistic hides its own consequences."""
    if evidence.plan.passes:
        # The cycles have run only the prior, which is expected to be wide and far off.
        found = divergence.collapse(evidence) or calibration.posterior(evidence)
        return found + limits.rejections(evidence) + limits.left_out(evidence)
    if grave := divergence.collapse(evidence) + divergence.divergence(evidence):
        found = grave + limits.inflation(evidence)
    else:
        found = balance.bias(evidence) or balance.variances(evidence) or independent.analysis(evidence)
        found += limits.inflation(evidence) + limits.rejections(evidence)
    found += limits.left_out(evidence) + limits.forecast_at_fault(evidence) + smoothing.collapse(evidence)
    return found + ([] if grave else smoothing.no_gain(evidence))
