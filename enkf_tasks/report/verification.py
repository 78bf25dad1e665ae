"""What the summary, the terminal and the page say of the extended forecasts and their skill."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from enkf_tasks.analysis.skill import lead_times
from enkf_tasks.analysis.verification import ESTIMATES
from enkf_tasks.plan import Source
from enkf_tasks.report.charts import Curve, CurveChart, NoSuchFigure, Scale
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.wording import (
    BLACK,
    GREY,
    LEAST_SKILL,
    ORANGE,
    PURPLE,
    hindcast_line,
    lead_unit,
    with_units,
)
from enkf_tasks.store.forecasts import analysis_checksum, has_start, is_wanted

_SCORES = ("rmse", "bias", "spread", "crps", "crps_skill", "nse", "kge")
_LOOKS = dict(
    zip(ESTIMATES, [("forecast", ORANGE), ("persistence", PURPLE), ("free run", GREY)], strict=True)
)


def _skill_runs_out(leads: Sequence[float], skill: Sequence[float | None]) -> float | None:
    """Return the lead from which on there is no skill, or None if there is some at the last."""
    skilful = [row for row, each in enumerate(skill) if each is not None and each >= LEAST_SKILL]
    after = skilful[-1] + 1 if skilful else 0
    return leads[after] if after < len(leads) else None


def _of_source(evidence: Evidence, source: Source, table: pd.DataFrame) -> dict[str, Any]:
    by_estimate = dict(iter(table.groupby("estimate", sort=False)))
    forecast = by_estimate[ESTIMATES[0]]
    leads = _in_unit(evidence, forecast["lead"].to_numpy()).tolist()
    scores = {
        name: {score: [float(v) if np.isfinite(v) else None for v in rows[score]] for score in _SCORES}
        for name, rows in by_estimate.items()
    }
    runs_out = {name: _skill_runs_out(leads, own["crps_skill"]) for name, own in list(scores.items())[1:]}
    found = {"units": evidence.units(source), "lead": leads, "count": forecast["count"].tolist()}
    return found | {"estimates": scores, "skill_runs_out": runs_out}


def _in_unit(evidence: Evidence, leads: np.ndarray) -> np.ndarray:
    """Return leads in cycles as numbers of the clock's `lead_unit`."""
    clock = evidence.plan.clock
    return leads * clock.every.amount / lead_unit(clock)[1] if clock.calendar else lead_times(clock, leads)


def _notes(evidence: Evidence) -> list[str]:
    folder, plan, issues = evidence.folder, evidence.plan, evidence.issues
    clock, schedule = plan.clock, plan.extended_forecast

    def some(cycles: Sequence[int]) -> str:
        first = clock.label(clock.end(cycles[0]))
        return (
            f"{len(cycles):,} forecasts, the first from {first},"
            if cycles[1:]
            else f"The forecast from {first}"
        )

    notes = [hindcast_line([name for issue in issues.values() for name in issue.measured.tolist()])]
    redone = [
        k
        for k, each in issues.items()
        if k > evidence.cycles or each.analysis != analysis_checksum(folder, k)
    ]
    if redone:
        notes.append(
            f"{some(redone)} had other analyses than the run has now. What was issued is kept and scored as"
            f" it is. To replace it, give `enkf run` --reissue-from {clock.label(clock.end(redone[0]))}."
        )
    if schedule:
        scheduled = schedule.scheduled(evidence.cycles)
        if lacking := [k for k in scheduled if is_wanted(folder, plan, k) and not has_start(folder, k)]:
            notes.append(f"{some(lacking)} could not be issued, since `keep` had dropped the analysis.")
        if other := [k for k in scheduled if k in issues and issues[k].leads != schedule.leads_from(k)]:
            notes.append(
                f"{some(other)} had another length when issued than the config and the forcing give now. To"
                f" replace it, give `enkf run` --reissue-from {clock.label(clock.end(other[0]))}."
            )
    if lost := [k for k, issue in issues.items() if len(issue.why)]:
        count = sum(len(issues[k].why) for k in lost)
        why = issues[lost[-1]].why[-1].splitlines()[0]
        notes.append(
            f"{some(lost)} lost {count:,} member{'s' if count > 1 else ''}, and went on without. {why}"
        )
    return list(filter(None, notes))


def forecast_summary(evidence: Evidence) -> dict[str, Any] | None:
    """Return the entry `extended_forecast` of summary.json, or None if the run has no such forecasts."""
    plan, issues, skill = evidence.plan, evidence.issues, evidence.skill
    if not (issues or plan.extended_forecast):
        return None
    latest, clock = None, plan.clock
    if issues:
        last = max(issues)
        latest = {
            "time": clock.label(clock.end(last)),
            "until": clock.label(clock.end(last + issues[last].leads)),
        }
    own = ((source, skill[skill["source"] == source.name]) for source in plan.sources)
    return {
        "issued": len(issues),
        "latest": latest,
        "hindcast": any(len(issue.measured) for issue in issues.values()),
        "lead_units": lead_unit(clock)[0],
        "sources": {source.name: _of_source(evidence, source, rows) for source, rows in own if len(rows)},
        "notes": _notes(evidence),
    }


def _by_lead(
    evidence: Evidence, source: Source, name: str, title: str, score: str, **more: Any
) -> CurveChart:
    table = evidence.skill[evidence.skill["source"] == source.name]
    if table.empty:
        raise NoSuchFigure(
            f"The figure `{name}` needs extended forecasts that are scored against '{source.name}'."
        )
    by_estimate = dict(iter(table.groupby("estimate", sort=False)))
    forecast, unit = by_estimate[ESTIMATES[0]], lead_unit(evidence.plan.clock)[0]
    leads = _in_unit(evidence, forecast["lead"].to_numpy())
    curves = [
        Curve(_LOOKS[key][0], leads, rows[score].to_numpy(), _LOOKS[key][1])
        for key, rows in by_estimate.items()
    ]
    if score == "rmse":
        curves.append(Curve("spread", leads, forecast["spread"].to_numpy(), BLACK, "dashed"))
    whole = bool((leads == leads.round()).all())
    x = Scale(0, 1.04 * leads[-1], with_units("lead", unit), "whole number" if whole else "number")
    rows = {"count": forecast["count"].to_numpy()}
    return CurveChart(name=name, title=title, subject=source.name, x=x, curves=curves, rows=rows, **more)


def crps_by_lead(evidence: Evidence, source: Source) -> CurveChart:
    title, note = with_units("CRPS", evidence.units(source)), "The forecast has skill where it is the lowest."
    return _by_lead(evidence, source, "crps_by_lead", title, "crps", note=note, magnitudes=True)


def rmse_by_lead(evidence: Evidence, source: Source) -> CurveChart:
    title = with_units("RMS of observation minus estimate", evidence.units(source))
    note = "The forecast's error should be its spread and the observations' error together."
    return _by_lead(evidence, source, "rmse_by_lead", title, "rmse", note=note, magnitudes=True)


def bias_by_lead(evidence: Evidence, source: Source) -> CurveChart:
    title = with_units("Mean of observation minus estimate", evidence.units(source))
    return _by_lead(evidence, source, "bias_by_lead", title, "bias", reference=0)


BY_LEAD = (crps_by_lead, rmse_by_lead, bias_by_lead)
