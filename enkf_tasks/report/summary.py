"""The content of summary.json: a run's scores, what happened to it, its findings and its verdict."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from enkf_tasks.analysis.innovation_statistics import BANDS
from enkf_tasks.clock import Clock
from enkf_tasks.models import adapter_for
from enkf_tasks.observations.window import Status
from enkf_tasks.plan import FREE_RUN, Plan, Source
from enkf_tasks.report.calibration import calibration_summary, lost_in_passes
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.findings import HEADLINES, find
from enkf_tasks.report.findings.advice import FEWEST_OBSERVATIONS
from enkf_tasks.report.impact import impact_summary
from enkf_tasks.report.pooling import pooled
from enkf_tasks.report.verification import forecast_summary
from enkf_tasks.report.wording import (
    STAGES,
    amount,
    coverage_lines,
    listed,
    lost_line,
    stages_in,
    three_digits,
)
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.progress import FINISHED, is_dropped, names_in
from enkf_tasks.store.reading import read_array, read_groups, read_json

# The verdict warns if the analysis error is more than this many times the analysis spread.
_OVERCONFIDENT = 2.0
_MOST_COVERED = 3
_UNSCORED = "To score the {} itself, withhold a source with `use: verify`."


class Results(Protocol):
    """Anything with the path of a results folder, such as a `Run` or a `RunFolder`."""

    path: Path


def _number(value: float) -> float | None:
    """Return the value as JSON can hold it, which is as None if it is not finite."""
    return float(value) if np.isfinite(value) else None


def lost_members(folder: RunFolder, plan: Plan, last: int) -> list[dict[str, Any]]:
    """List the members that failed up to the cycle `last`. Cycle 1 has those that failed in the spin-up."""
    lost = []
    for number in range(1, last + 1):
        for stage in (run.name for run in plan.member_runs(number)):
            if any(name.startswith("failed_") for name in names_in(folder.inside(number, stage))):
                ensemble = getattr(folder.cycle(number), stage)
                time = plan.clock.label(plan.clock.end(number))
                lost += [
                    {"cycle": number, "time": time, "stage": stage, "member": m, "why": ensemble.why_lost(m)}
                    for m in ensemble.failed()
                ]
    return lost


def accepted_changes(folder: RunFolder, clock: Clock) -> list[dict[str, Any]]:
    """List the changes that the user accepted. `after` is the end of the last cycle made without each."""
    accepted = read_json(folder.inputs).get("accepted", []) if folder.inputs.exists() else []
    return [each | {"after": clock.label(clock.end(each["from_cycle"] - 1))} for each in accepted]


def _status_counts(folder: RunFolder, finished: int) -> dict[str, Counter[str]]:
    """Count by source what became of the observations in the finished cycles, and of those in no cycle."""
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(Status), int))
    for cycle in range(finished + 1):
        window = read_groups(folder.window(cycle), ("source", "status"))
        status = (
            read_array(folder.inside(cycle, FINISHED), "observation/status") if cycle else window["status"]
        )
        for name in set(window["source"].tolist()):
            totals[name] += np.bincount(status[window["source"] == name], minlength=len(Status))
    return {
        name: Counter({each.name.lower(): int(counts[each]) for each in Status if counts[each]})
        for name, counts in totals.items()
    }


def _beyond_packing(folder: RunFolder, cycles: int) -> list[dict[str, str]]:
    """Return a finding for each variable whose analysis the model's packed restart files could not hold."""
    counts: Counter[str] = Counter()
    for cycle in range(1, cycles + 1):
        for path in folder.cycle(cycle).forecast.path.glob("beyond_*.json"):
            counts.update(read_json(path))
    return [
        {
            "code": "packed_range",
            "message": (
                f"{count:,} values of '{name}' lay beyond what the model's packed restart files can hold, so"
                " it went on from the edge of their range and not from the analysis. Have it write"
                f" floating-point numbers, or set `state.{name}.bounds` to that range."
            ),
        }
        for name, count in sorted(counts.items())
    ]


def _by_stage(
    series: Mapping[str, np.ndarray], kind: str, weights: np.ndarray | float = 1.0, power: int = 1
) -> dict[str, float | None]:
    stored = (stage for stage in STAGES if f"{stage}_{kind}" in series)
    return {stage: _number(pooled(series[f"{stage}_{kind}"], weights, power)) for stage in stored}


def _without_crps(series: Mapping[str, np.ndarray], stage: str = "forecast") -> np.ndarray:
    """Return for each cycle whether it was scored in results format 1, which had no CRPS."""
    return np.isfinite(series[f"{stage}_rmse"]) & np.isnan(series[f"{stage}_crps"])


def _source_scores(evidence: Evidence, source: Source) -> dict[str, Any]:
    series = evidence.of_source(source.name)
    count, units = series["count"], evidence.units(source)
    # What the analyses imply, and how much they took, has a meaning only where cycles are analysed.
    analysed = not evidence.plan.ensemble_smoother
    implied = {
        f"implied_{whose}_error": _number(np.sqrt(variance) if variance >= 0 and analysed else np.nan)
        for whose in ("observation", "forecast")
        for variance in [pooled(series[f"implied_{whose}_variance"], count)]
    }
    ranks = series["rank_histogram"]
    return {
        "variable": source.output or source.variable,
        "units": units,
        "use": source.use,
        "count": int(count.sum()),
        "bias": _by_stage(series, "bias", count),
        "rmse": _by_stage(series, "rmse", count, 2),
        "spread": _by_stage(series, "spread", count, 2),
        # A CRPS over only some of the cycles would be mistaken for that of the whole run.
        "crps": {
            stage: None if _without_crps(series, stage).any() else score
            for stage, score in _by_stage(series, "crps", count).items()
        },
        **{
            band: _by_stage(series, band, count)
            for band in BANDS
            # Cycles of an earlier release have none, and a share of the rest would pass for the whole.
            if count.any() and np.isfinite(series[f"forecast_{band}"][count > 0]).all()
        },
        "innovation_ratio": _number(pooled(series["innovation_ratio"], count)),
        "stated_error": _number(pooled(series["stated_error"], count, 2)),
        **implied,
        "signal_freedom": _number(
            pooled(series["signal_freedom"], (count > 0) & (evidence.assimilates(source) and analysed))
        ),
        "rank_histogram": np.nansum(ranks, axis=0).astype(int).tolist() if ranks.ndim > 1 else [],
    }


def scores(evidence: Evidence) -> dict[str, Any]:
    """Score each source over its observations, and each variable by the time mean of its RMS over cells."""
    variables = {}
    for variable in evidence.variables:
        series = evidence.of_variable(variable.name)
        variables[variable.name] = {
            "units": variable.units,
            "rmse": _by_stage(series, "state_error"),
            "spread": _by_stage(series, "state_spread"),
            "clipped": int(np.nansum(series["clipped"])),
        }
    sources = {source.name: _source_scores(evidence, source) for source in evidence.plan.sources}
    return {"sources": sources, "variables": variables}


def _caveat(scores: dict[str, Any], stage: str, label: str) -> str:
    """Warn if a spread is far below its error, in a run that is too short to make that a finding."""
    rmse, spread = (scores[kind].get(stage) for kind in ("rmse", "spread"))
    if not (rmse and spread):
        return ""
    factor = max(rmse**2 - (scores.get("stated_error") or 0) ** 2, 0) ** 0.5 / spread
    if factor <= _OVERCONFIDENT:
        return ""
    return f"But the {label} error is {amount(factor)} times its spread: do not use that as an error bar."


def _independent_scores(summary: dict[str, Any], states: list[str]) -> tuple[str, dict[str, Any]] | None:
    """Return the name and the scores of something that the analysis has not seen, if there is any.

    That is a twin's truth, preferably of an observed variable, or else the largest withheld source.
    """
    observed = [source["variable"] for source in summary["sources"].values() if source["count"]]
    for name in sorted(states, key=lambda name: name not in observed):
        if summary["variables"][name]["rmse"].get("analysis") is not None:
            return f"the truth of '{name}'", summary["variables"][name]
    withheld = [(name, each) for name, each in summary["sources"].items() if each["use"] == "verify"]
    name, most = max(withheld, key=lambda pair: pair[1]["count"], default=("", {"count": 0}))
    return (f"the withheld source '{name}'", most) if most["count"] else None


def _fit_line(misfits: dict[str, Any], assimilated: list[str]) -> str:
    """Say how far the passes of ES-MDA have brought down the misfit of the source that is fitted worst."""
    name = max(assimilated, key=lambda name: misfits[name]["in_errors"][-1])
    prior, *_, last = map(amount, misfits[name]["in_errors"])
    others = " No assimilated source is fitted worse." if assimilated[1:] else ""
    return f"The members' misfit to '{name}' fell from {prior} to {last} times its stated errors.{others}"


def _verdict(evidence: Evidence, summary: dict[str, Any]) -> dict[str, str]:
    """Return what a reader sees first: a `headline`, and a `message` on how well the run did."""
    sentences, gains, stages = [], None, stages_in(summary)
    states = [variable.name for variable in evidence.layout if variable.is_state]
    fields = [variable.name for variable in evidence.variables if variable.grid.size > 1]
    if measure := _independent_scores(summary, states or fields):
        name, rmse = (
            measure[0],
            {s: e for s, e in measure[1]["rmse"].items() if e is not None and s in stages},
        )
        units = "" if measure[1]["units"] in ("", "1") else f" {measure[1]['units']}"
        errors = listed(
            [f"{three_digits(error)}{units} for the {stages[stage].label}" for stage, error in rmse.items()]
        )
        sentences.append(f"Against {name}, the RMS error is {errors}.")
        last = "reanalysis" if evidence.plan.ensemble_smoother else "analysis"
        if last in rmse:
            gains = rmse[last] < rmse.get(FREE_RUN.name, rmse["forecast"])
    sentences += coverage_lines(summary)[:_MOST_COVERED]
    used = {n: s for n, s in summary["sources"].items() if s["status"].get("assimilated")}
    tested = [name for name in used if evidence.judged[name].count >= FEWEST_OBSERVATIONS]
    if findings := summary["findings"]:
        headline = HEADLINES[findings[0]["code"]]
    elif not used:
        headline = "No observation was assimilated"
    elif not evidence.plan.model:
        headline = "No fault was found, as far as one analysis can show"
    elif evidence.plan.passes:
        headline = "The calibrated model fits its observations" if evidence.complete else "No fault so far"
        sentences += [_fit_line(summary["calibration"]["misfit"], list(used))] if evidence.complete else []
        sentences.append(
            _caveat(measure[1], "reanalysis", "posterior") if measure else _UNSCORED.format("posterior")
        )
    elif not tested:
        headline = "No fault was found, but there are too few observations to be sure"
    else:
        if gains is None:
            headline = "The filter is consistent with its observations"
        elif gains:
            headline = "The filter works"
        else:
            headline = "The analysis gains nothing, although the innovations look right"
        ratios = sorted(summary["sources"][name]["innovation_ratio"] or 0.0 for name in tested)
        size = " to ".join(dict.fromkeys(map(three_digits, (ratios[0], ratios[-1]))))
        settled = ", once the start is left out" if ratios[-1] > _OVERCONFIDENT and evidence.settled else ""
        sentences.append(f"The innovation ratio is {size}, which raises no alarm{settled}.")
        last = evidence.estimate
        sentences.append(
            _caveat(measure[1], last, stages[last].label) if measure else _UNSCORED.format("analysis")
        )
    return {"headline": headline, "message": " ".join(sentences).rstrip()}


def summary_of(evidence: Evidence) -> dict[str, Any]:
    folder, plan, cycles = evidence.folder, evidence.plan, evidence.cycles
    overall = evidence.statistics.overall
    summary: dict[str, Any] = {
        "members": plan.members,
        "cycles": cycles,
        "inflation": _number(pooled(overall["inflation"])),
        "log_likelihood": _number(overall["log_likelihood"].sum()),
        **scores(evidence),
        "parameters": {
            name: each | ({"spread_at_floor": True} if name in evidence.at_floor else {})
            for name, each in evidence.parameters.items()
        },
        "notes": folder.read_record()["notes"],
        "accepted_changes": accepted_changes(folder, plan.clock),
        "failed_members": lost_members(folder, plan, cycles) + lost_in_passes(evidence),
    }
    if plan.ensemble_smoother:
        summary["calibration"] = calibration_summary(evidence)
    if forecasts := forecast_summary(evidence):
        summary["extended_forecast"] = forecasts
    if plan.impact:
        summary["impact"] = impact_summary(evidence)
    statuses = _status_counts(folder, cycles)
    for name, source in summary["sources"].items():
        source["status"] = dict(statuses.get(name, Counter()).most_common())
    if dropped := sum(is_dropped(folder, cycle, "forecast") for cycle in range(1, cycles + 1)):
        summary["notes"].append(
            f"`keep` has dropped the members of {dropped:,} of {cycles:,} cycles. Every score and figure here"
            " still covers all cycles."
        )
    by_source = [evidence.of_source(source.name) for source in plan.sources]
    if any(_without_crps(each).any() and np.isfinite(each["forecast_crps"]).any() for each in by_source):
        summary["notes"].append(
            "The first cycles were made in format 1, with that release's `inflation: auto` and `spacing:"
            " auto`. They have no CRPS, and are not in the rank histograms. `--redo-from start` makes all"
            " cycles alike."
        )
    findings = find(evidence)
    if summary["failed_members"]:
        findings.append({"code": "failed_members", "message": lost_line(summary["failed_members"])})
    if plan.model and adapter_for(plan.model, plan.clock).restart_names:
        findings += _beyond_packing(folder, cycles)
    summary["findings"] = findings
    return summary | {"verdict": _verdict(evidence, summary)}


def summarise(results: Results) -> dict[str, Any]:
    return summary_of(Evidence.read(RunFolder(results.path)))
