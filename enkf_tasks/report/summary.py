"""A run in a few figures, and what looks wrong in them. This is the content of summary.json."""

from collections import Counter
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from enkf_tasks.gathering import status_counts
from enkf_tasks.grids.variable import Variable
from enkf_tasks.report import LABELS
from enkf_tasks.report.events import accepted_changes, lost_line, lost_members
from enkf_tasks.results import Run
from enkf_tasks.storage.atomic import read_json
from enkf_tasks.storage.folder import RunFolder
from enkf_tasks.storage.integrity import check
from enkf_tasks.storage.layout import read_variables

# Innovations twice their expected size, over the last third of the run and at least this many observations.
_DIVERGED_RATIO, _ENOUGH = 4.0, 20
_COLLAPSED_FRACTION = 0.3


def _number(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def _pooled(values: xr.DataArray, count: xr.DataArray, power: int = 1) -> float | None:
    """The mean, or with power 2 the RMS, over all the observations behind per-cycle values."""
    weight = count.where(np.isfinite(values), 0)
    return (
        _number(float((values**power * weight).sum() / weight.sum()) ** (1 / power)) if weight.sum() else None
    )


def _parameters(folder: RunFolder, variables: list[Variable], cycles: int) -> dict[str, dict[str, Any]]:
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
    for number in range(1, cycles + 1):
        for path in folder.cycle(number).forecast.path.glob("beyond_*.json"):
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


def _findings(diagnostics: xr.Dataset, summary: dict[str, Any], smoothed: list[str]) -> list[dict[str, str]]:
    findings = []
    late = diagnostics.isel(time=slice(2 * diagnostics.sizes["time"] // 3, None))
    for name, source in summary["sources"].items():
        recent = late.sel(source=name)
        ratio = _pooled(recent["innovation_ratio"], recent["count"]) or 0
        if "assimilated" in source["status"] and recent["count"].sum() >= _ENOUGH and ratio > _DIVERGED_RATIO:
            message = (
                f"Late in the run the innovations of '{name}' are {np.sqrt(ratio):.1f} times the size that"
                " the spread and the stated errors allow. Either the filter has diverged (raise `noise` or"
                " `analysis.inflation`, or lower `analysis.localisation.radius`) or"
                f" observations.{name}.error is too small."
            )
            findings.append({"code": "divergence", "message": message})
        if cycles := int(diagnostics["forecast_at_fault"].sel(source=name).sum()):
            message = (
                f"In {cycles} cycle{'s' * (cycles > 1)}, most of '{name}' lay beyond `analysis.outliers`. The"
                " forecast was taken to be at fault, and they were assimilated. Check the source's units,"
                " and the ensemble's spread."
            )
            findings.append({"code": "forecast_at_fault", "message": message})
    for name in smoothed if "reanalysis_state_spread" in diagnostics else ():
        spread = diagnostics.sel(variable=name)
        if (
            spread["reanalysis_state_spread"] < _COLLAPSED_FRACTION * spread["analysis_state_spread"]
        ).mean() > 0.25:
            message = (
                f"In many cycles the reanalysis spread of '{name}' is under {_COLLAPSED_FRACTION:.0%} of the"
                " analysis spread. Long lags remove variance by chance, so it may understate the error."
                " Lower `smoother.lag`, or set `smoother.decay`."
            )
            findings.append({"code": "reanalysis_collapsed", "message": message})
    return findings


def summarise(run: Run) -> dict[str, Any]:
    """Source scores pool all observations. Variable scores are time means of the RMS over wet cells."""
    folder, diagnostics = RunFolder(run.path), run.diagnostics
    plan = folder.read_plan()
    layout = read_variables(folder.layout)
    units = {variable.name: variable.units for variable in layout}
    statuses = status_counts(folder, diagnostics.sizes["time"])

    def by_stage(data: xr.Dataset, kind: str, reduce: Any) -> dict[str, float | None]:
        return {stage: reduce(data[f"{stage}_{kind}"]) for stage in LABELS if f"{stage}_{kind}" in data}

    sources = {}
    for source in plan.sources:
        data = diagnostics.sel(source=source.name)
        count = data["count"]
        sources[source.name] = {
            "variable": source.variable,
            "units": "" if source.operator else units[source.variable],
            "use": source.use,
            "count": int(count.sum()),
            "status": dict(statuses.get(source.name, Counter()).most_common()),
            "bias": by_stage(data, "bias", lambda values, count=count: _pooled(values, count)),
            "rmse": by_stage(data, "rmse", lambda values, count=count: _pooled(values, count, 2)),
            "spread": by_stage(data, "spread", lambda values, count=count: _pooled(values, count, 2)),
            "innovation_ratio": _pooled(data["innovation_ratio"], count),
        }
    variables = {}
    for name in diagnostics["variable"].values.tolist():
        data = diagnostics.sel(variable=name)
        variables[name] = {
            "units": units[name],
            "rmse": by_stage(data, "state_error", lambda values: _number(values.mean())),
            "spread": by_stage(data, "state_spread", lambda values: _number(values.mean())),
            "clipped": int(data["clipped"].sum()),
        }
    summary = {
        "members": plan.members,
        "cycles": diagnostics.sizes["time"],
        "inflation": _number(diagnostics["inflation"].mean()),
        "sources": sources,
        "variables": variables,
        "parameters": _parameters(folder, layout, diagnostics.sizes["time"]),
        "notes": folder.read_record()["notes"],
        "accepted_changes": accepted_changes(folder, plan.clock),
        "failed_members": lost_members(folder, plan, diagnostics.sizes["time"]),
    }
    if dropped := len(run.dropped):
        summary["notes"].append(
            f"`keep` has dropped the members of {dropped:,} of {summary['cycles']:,} cycles. Every score and"
            " figure here still covers all cycles."
        )
    findings = _findings(diagnostics, summary, [v.name for v in layout if v.is_state and plan.smoother])
    if summary["failed_members"]:
        findings.append({"code": "failed_members", "message": lost_line(summary["failed_members"])})
    if plan.model and plan.model.command:
        findings += _beyond_packing(folder, diagnostics.sizes["time"])
    return summary | {"findings": findings}
