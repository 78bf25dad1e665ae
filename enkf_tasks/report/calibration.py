"""What a report says of a calibration: the misfit by pass, and each parameter's prior and posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.grids.variable import Variable
from enkf_tasks.report.charts import Curve, CurveChart, NoSuchFigure, Scale
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.pooling import evenly_spaced
from enkf_tasks.report.wording import BLACK, CALIBRATION_STAGES, DISTINCT_COLOURS, with_units
from enkf_tasks.store.atomic import write_csv
from enkf_tasks.store.folder import MEMBER

_MOST_TICKS, _MOST_BINS = 9, 30


def member_misfits(evidence: Evidence) -> dict[str, np.ndarray]:
    """Return for each source with observations the members' misfits in stated errors, as (run, member)."""
    runs = evidence.misfits
    own = (
        {str(name): np.array([run.members[at] for run in runs]) for at, name in enumerate(runs[0].source)}
        if runs
        else {}
    )
    return {name: each for name, each in own.items() if np.isfinite(each).any()}


def calibration_summary(evidence: Evidence) -> dict[str, Any]:
    """Return the summary's entry `calibration`. Each list has a value for the prior and for each pass."""
    plan, runs = evidence.plan, evidence.misfits
    assert plan.smoother
    misfit = {
        name: {
            "rmse": [float(run.rmse[run.source == name][0]) for run in runs],
            # One member that is far off would rule a mean.
            "in_errors": np.nanmedian(members, axis=1).tolist(),
        }
        for name, members in member_misfits(evidence).items()
    }
    return {"linearised": not plan.passes, "alphas": list(plan.smoother.alphas), "misfit": misfit}


def lost_in_passes(evidence: Evidence) -> list[dict[str, Any]]:
    """List the members that failed after the prior, as entries of the summary's `failed_members`."""
    return [
        {"pass": number, "stage": "reanalysis", "member": int(member), "why": str(why)}
        for number, run in enumerate(evidence.misfits)
        for member, why in zip(run.lost, run.why, strict=True)
        if number
    ]


def misfit_by_pass(evidence: Evidence) -> CurveChart:
    if not (sources := member_misfits(evidence)):
        raise NoSuchFigure(
            "`misfit_by_pass` is for a run of `smoother.method: esmda` that has made a pass over"
            " observations."
        )
    x, curves = np.arange(len(evidence.misfits)), []
    for (name, members), colour in zip(sources.items(), DISTINCT_COLOURS, strict=False):
        low, median, high = np.nanquantile(members, [0.05, 0.5, 0.95], axis=1)
        curves += [Curve(f"{name}, 5 to 95%", x, low, colour, "band", high), Curve(name, x, median, colour)]
    ticks = {float(at): str(at or "prior") for at in evenly_spaced(len(x), _MOST_TICKS)}
    return CurveChart(
        name="misfit_by_pass",
        title="Misfit of the members, in stated errors",
        note="The line is the median member. It should fall to about 1, and a little more if it is withheld.",
        extent=f"Only the first {len(curves) // 2} sources are drawn."
        if len(sources) > len(curves) // 2
        else "",
        x=Scale(-0.1, x[-1] + 0.1, "pass", named=ticks),
        curves=curves,
        reference=1,
        logarithmic=all(np.nanmin(members) > 0 for members in sources.values()),
        magnitudes=True,
    )


def _scalars(evidence: Evidence) -> list[Variable]:
    return [variable for variable in evidence.variables if variable.name in evidence.parameters]


def _histogram(label: str, values: np.ndarray, colour: str) -> Curve:
    """Return the outline of a histogram whose highest bar is 1, with bins that suit these values alone."""
    counts, edges = np.histogram(values, int(np.clip(len(values) ** 0.5, 4, _MOST_BINS)))
    x = np.repeat(edges if np.ptp(values) else np.full(len(edges), values[0]), 2)
    heights = np.pad(np.repeat(counts / counts.max(), 2), 1)
    return Curve(label, x, heights, colour, "plain")


def prior_and_posterior(evidence: Evidence, variables: Sequence[Variable] | None = None) -> list[CurveChart]:
    """Chart these scalar parameters, or all. A run that is no finished calibration has no such charts."""
    variables = _scalars(evidence) if variables is None else variables
    if evidence.estimate != "reanalysis" or not variables:
        return []
    stages = [evidence.scalar_members(0, stage, variables) for stage in ("analysis", "reanalysis")]
    truth = {}
    if evidence.plan.twin:
        with Ensemble([evidence.folder.cycle(0).truth_file]) as stored:
            truth = {variable.name: stored.read(variable).ravel() for variable in variables}
    charts = []
    for variable in variables:
        name, values = variable.name, [each[variable.name] for each in (*stages, truth) if each]
        # A prior that spans orders of magnitude would squeeze all else into one corner.
        if logarithmic := bool(0 < 30 * min(map(np.min, values)) < max(map(np.max, values))):
            values = [np.log10(each) for each in values]
        named = zip(CALIBRATION_STAGES.values(), values, strict=False)
        curves = [_histogram(stage.label, each, stage.colour) for stage, each in named]
        curves += [Curve("truth", np.repeat(each, 2), np.arange(2.0), BLACK, "dashed") for each in values[2:]]
        low, high = (float(extreme(np.concatenate(values))) for extreme in (np.min, np.max))
        room, label = 0.03 * (high - low), with_units(name, variable.units)
        charts.append(
            CurveChart(
                name="prior_and_posterior",
                title=label,
                subject=name,
                extent="Each histogram of the members is scaled to its highest bar.",
                x=Scale(low - room, high + room, f"log10 of {label}" if logarithmic else label),
                curves=curves,
                magnitudes=True,
            )
        )
    return charts


def write_posterior(evidence: Evidence) -> None:
    """Write posterior.csv, with a row for each member and a column for each scalar parameter."""
    if evidence.estimate == "reanalysis" and (scalars := _scalars(evidence)):
        numbers = {MEMBER: np.arange(1, evidence.plan.members + 1)}
        write_csv(
            evidence.folder.posterior_table, numbers | evidence.scalar_members(0, "reanalysis", scalars)
        )
