"""The first thing that a reader sees."""

from typing import Any

from enkf_tasks.report import LABELS
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.findings import HEADLINES
from enkf_tasks.report.findings.balance import ENOUGH
from enkf_tasks.report.findings.words import amount, listed
from enkf_tasks.report.tables import figure

_OVERCONFIDENT = 2.0


def _caveat(scores: dict[str, Any]) -> str:
    """The findings judge the forecast's spread. That of the analysis can fall short all the same."""
    rmse, spread = (scores[kind].get("analysis") for kind in ("rmse", "spread"))
    if not (rmse and spread):
        return ""
    factor = max(rmse**2 - (scores.get("stated_error") or 0) ** 2, 0) ** 0.5 / spread
    words = f"But the analysis error is {amount(factor)} times its spread: do not use that as an error bar."
    return words * (factor > _OVERCONFIDENT)


def _yardstick(summary: dict[str, Any], states: list[str]) -> tuple[str, dict[str, Any]] | None:
    """What the analysis has not seen: the truth, best of an observed variable, or else a withheld source."""
    observed = [source["variable"] for source in summary["sources"].values() if source["count"]]
    for name in sorted(states, key=lambda name: name not in observed):
        if summary["variables"][name]["rmse"].get("analysis") is not None:
            return f"the truth of '{name}'", summary["variables"][name]
    withheld = [(name, each) for name, each in summary["sources"].items() if each["use"] == "verify"]
    name, most = max(withheld, key=lambda pair: pair[1]["count"], default=("", {"count": 0}))
    return (f"the withheld source '{name}'", most) if most["count"] else None


def verdict(evidence: Evidence, summary: dict[str, Any]) -> dict[str, str]:
    """A `headline`, and a `message` on how well the run did."""
    sentences, gains = [], None
    if measure := _yardstick(summary, [variable.name for variable in evidence.layout if variable.is_state]):
        name, rmse = measure[0], {stage: e for stage, e in measure[1]["rmse"].items() if e is not None}
        units = f" {measure[1]['units']}" * (measure[1]["units"] not in ("", "1"))
        errors = listed([f"{figure(error)}{units} for the {LABELS[stage]}" for stage, error in rmse.items()])
        sentences.append(f"Against {name}, the RMS error is {errors}.")
        last = "reanalysis" if evidence.plan.analysis.deferred else "analysis"
        if last in rmse:
            gains = rmse[last] < rmse.get("free_run", rmse["forecast"])
    used = {n: s for n, s in summary["sources"].items() if s["status"].get("assimilated")}
    tested = [name for name in used if evidence.judged[name].count >= ENOUGH]
    if findings := summary["findings"]:
        headline = HEADLINES[findings[0]["code"]]
    elif not used:
        headline = "No observation was assimilated"
    elif not evidence.plan.model:
        headline = "No fault was found, as far as one analysis can show"
    elif not tested:
        headline = "No fault was found, but there are too few observations to be sure"
    else:
        headline = {True: "The filter works", None: "The filter is consistent with its observations"}.get(
            gains, "The analysis gains nothing, although the innovations look right"
        )
        sizes = sorted(f"{evidence.judged[name].ratio.value ** 0.5:.2f}" for name in tested)
        size = " to ".join(dict.fromkeys((sizes[0], sizes[-1])))
        sentences.append(
            f"The innovations are {size} times the size that the spread and the stated errors predict, which"
            " raises no alarm."
        )
        unscored = "To score the analysis itself, withhold a source with `use: verify`."
        sentences.append(_caveat(measure[1]) if measure else unscored)
    return {"headline": headline, "message": " ".join(sentences).rstrip()}
