"""Reading the statistics for the user: what is wrong, and which key to change. See docs/report.md."""

from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.findings import balance, limits, lost, smoothing
from enkf_tasks.report.findings.words import HEADLINES as HEADLINES
from enkf_tasks.report.findings.words import Finding as Finding


def find(evidence: Evidence) -> list[Finding]:
    """The gravest first. A fault that upsets every other statistic is reported without its consequences."""
    if grave := lost.collapse(evidence) + lost.divergence(evidence):
        found = grave + limits.inflation(evidence)
    else:
        found = balance.bias(evidence) or balance.variances(evidence)
        found += limits.inflation(evidence) + limits.rejections(evidence)
    found += limits.forecast_at_fault(evidence) + smoothing.collapse(evidence)
    return found + ([] if grave else smoothing.no_gain(evidence))
