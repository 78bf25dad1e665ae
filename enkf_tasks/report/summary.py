"""A run in a few figures, and what looks wrong in them. This is the content of summary.json."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import netCDF4
import numpy as np

from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import Source
from enkf_tasks.report import LABELS
from enkf_tasks.report.events import accepted_changes, lost_line, lost_members
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.findings import find
from enkf_tasks.report.pooling import number, pooled
from enkf_tasks.report.samples import status_counts
from enkf_tasks.report.verdict import verdict
from enkf_tasks.store.atomic import read_json
from enkf_tasks.store.dropped import is_dropped
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.integrity import check


class Results(Protocol):
    """A `Run` or a `RunFolder`."""

    path: Path


def _parameters(folder: RunFolder, variables: Sequence[Variable], cycles: int) -> dict[str, dict[str, Any]]:
    """The mean and spread of each scalar parameter, at the start and after the last analysis."""
    scalars = [variable for variable in variables if variable.is_parameter and not variable.grid.axes]
    found: dict[str, dict[str, Any]] = {variable.name: {} for variable in scalars}
    for when, cycle in {"initial": 0, "final": cycles}.items() if scalars else ():
        check(folder.cycle(cycle).analysis.moments)
        with netCDF4.Dataset(folder.cycle(cycle).analysis.moments) as moments:
            for name, each in found.items():
                each[when] = {kind: float(moments[f"{name}_{kind}"][...]) for kind in ("mean", "spread")}
    return found


def _beyond_packing(folder: RunFolder, cycles: int) -> list[dict[str, str]]:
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
    stored = (stage for stage in LABELS if f"{stage}_{kind}" in series)
    return {stage: number(pooled(series[f"{stage}_{kind}"], weights, power)) for stage in stored}


def _without_crps(series: Mapping[str, np.ndarray], stage: str = "forecast") -> np.ndarray:
    """By cycle, whether it was scored in format 1, which had none."""
    return np.isfinite(series[f"{stage}_rmse"]) & np.isnan(series[f"{stage}_crps"])


def _source_scores(evidence: Evidence, source: Source) -> dict[str, Any]:
    series = evidence.of_source(source.name)
    count, units = series["count"], evidence.units(source)
    implied = {
        f"implied_{whose}_error": number(np.sqrt(variance) if variance >= 0 else np.nan)
        for whose in ("observation", "forecast")
        for variance in [pooled(series[f"implied_{whose}_variance"], count)]
    }
    ranks = series["rank_histogram"]
    return {
        "variable": source.variable,
        "units": units,
        "use": source.use,
        "count": int(count.sum()),
        "bias": _by_stage(series, "bias", count),
        "rmse": _by_stage(series, "rmse", count, 2),
        "spread": _by_stage(series, "spread", count, 2),
        # One over some of the cycles would pass for a score of the run.
        "crps": {
            stage: None if _without_crps(series, stage).any() else score
            for stage, score in _by_stage(series, "crps", count).items()
        },
        "innovation_ratio": number(pooled(series["innovation_ratio"], count)),
        "stated_error": number(pooled(series["stated_error"], count, 2)),
        **implied,
        "signal_freedom": number(
            pooled(series["signal_freedom"], (count > 0) & evidence.assimilates(source))
        ),
        "rank_histogram": np.nansum(ranks, axis=0).astype(int).tolist() if ranks.ndim > 1 else [],
    }


def scores(evidence: Evidence) -> dict[str, Any]:
    """Source scores pool all observations. Variable scores are time means of the RMS over wet cells."""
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


def summary_of(evidence: Evidence) -> dict[str, Any]:
    folder, plan, cycles, overall = (
        evidence.folder,
        evidence.plan,
        evidence.cycles,
        evidence.statistics.overall,
    )
    summary: dict[str, Any] = {
        "members": plan.members,
        "cycles": cycles,
        "inflation": number(pooled(overall["inflation"])),
        "log_likelihood": number(overall["log_likelihood"].sum()),
        **scores(evidence),
        "parameters": _parameters(folder, evidence.layout, cycles),
        "notes": folder.read_record()["notes"],
        "accepted_changes": accepted_changes(folder, plan.clock),
        "failed_members": lost_members(folder, plan, cycles),
    }
    statuses = status_counts(folder, cycles)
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
    if plan.model and plan.model.command:
        findings += _beyond_packing(folder, cycles)
    summary["findings"] = findings
    return summary | {"verdict": verdict(evidence, summary)}


def summarise(results: Results) -> dict[str, Any]:
    return summary_of(Evidence.read(RunFolder(results.path)))
