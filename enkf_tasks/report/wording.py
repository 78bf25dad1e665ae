"""The words, numbers and tables in which the page and the terminal speak of a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from enkf_tasks.clock import Clock
from enkf_tasks.plan import ENSEMBLE_RUNS, FORECAST, FREE_RUN, Analysis, Plan

Table = tuple[list[str], list[list[str]]]

# The colours of Okabe and Ito, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
BLACK, GREY = "#1c2630", "#8a939b"
DISTINCT_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, BLACK)
# A forecast whose CRPS is not lower than a reference's by this fraction has no skill against it.
LEAST_SKILL = 0.05
_MOST_LISTED = 5


@dataclass(frozen=True)
class Stage:
    """How one estimate of the state is named and coloured throughout the report."""

    label: str
    colour: str


# The estimates whose errors are compared, from the worst to the best, by their names in the statistics.
STAGES = {
    FREE_RUN.name: Stage("free run", GREY),
    FORECAST.name: Stage("forecast", ORANGE),
    "analysis": Stage("analysis", BLUE),
    "reanalysis": Stage("reanalysis", GREEN),
}
# A calibration makes no analysis of a cycle. Its forecast is the prior, and its reanalysis the posterior.
CALIBRATION_STAGES = {FORECAST.name: Stage("prior", ORANGE), "reanalysis": Stage("posterior", GREEN)}
LINEARISED = (
    "The posterior of `es` is a linear combination of the prior's members, and the model has not been run"
    " from it. So its fit is linearised, and a nonlinear model's own may be far worse. `smoother.method:"
    " esmda` ends with a real run."
)


def stages_in(summary: dict[str, Any]) -> dict[str, Stage]:
    """Return the stages whose scores a summary's tables show."""
    if "calibration" not in summary:
        return STAGES
    linear = {"reanalysis": Stage("linearised posterior", GREEN)}
    return CALIBRATION_STAGES | (linear if summary["calibration"]["linearised"] else {})


def three_digits(value: float | None) -> str:
    """Return a score as text, which is empty if the score is unknown."""
    if value is None:
        return ""
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e6 else f"{value:#.3g}".rstrip(".")


def amount(value: float, units: str = "") -> str:
    """Return a value to two digits, with its units."""
    return f"{float(f'{value:.2g}'):g} {units if units != '1' else ''}".rstrip()


def with_units(text: str, units: str) -> str:
    return f"{text} ({units})" if units and units != "1" else text


def listed(items: Sequence[str], last: str = "and") -> str:
    """Join items as a sentence does. Of many, only the first few are named."""
    if len(items) > _MOST_LISTED:
        items = [*items[: _MOST_LISTED - 1], f"{len(items) - _MOST_LISTED + 1} more"]
    return f" {last} ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def quoted(names: Sequence[str]) -> str:
    return listed([f"'{name}'" for name in names])


def as_sentence(words: str) -> str:
    return f"{words[0].upper()}{words[1:]}."


def sentences(*each: str) -> str:
    """Join the sentences that are not empty."""
    return " ".join(filter(None, each))


def _scheme_name(analysis: Analysis) -> str:
    scheme, localisation = analysis.traits, analysis.localisation
    is_local = localisation and (localisation.method == "local_analysis" or scheme.sequential)
    name = scheme.local_title if is_local else scheme.title
    return f"{name} (`{analysis.users.function}`)" if analysis.users else name


def _refinements(analysis: Analysis) -> list[str]:
    """Name what an analysis has besides its scheme: covariance localisation, inflation and rotation."""
    inflation, localisation = analysis.inflation, analysis.localisation
    when = "prior" if inflation.apply_to == "forecast" else "posterior"
    inflations = {
        "fixed": f"fixed {when} inflation of {inflation.value:g}",
        "relaxation": f"RTPS inflation of {inflation.value:g}",
        "random_ensemble": "adaptive inflation from a random ensemble (Evensen 2009)",
        "auto": "adaptive inflation",
    }
    found = []
    if localisation and localisation.method == "covariance" and not analysis.traits.sequential:
        found.append("covariance localisation")
    if inflation.method in inflations:
        found.append(inflations[inflation.method])
    if analysis.rotation:
        found.append("random rotations")
    return found


def method_name(plan: Plan) -> str:
    """Name a run's method as a paper would. A user's own function is in backticks."""
    analysis, smoother = plan.analysis, plan.smoother
    if not analysis.traits.assimilates:
        name = analysis.traits.title
    else:
        name = _scheme_name(analysis)
        if plan.passes:
            passes = f"{plan.passes} pass{'es' if plan.passes > 1 else ''}"
            name = f"ensemble smoother with multiple data assimilation (ES-MDA), in {passes} of the {name}"
        elif plan.ensemble_smoother:
            name = f"ensemble smoother (ES), whose one update is that of the {name}"
        if refinements := _refinements(analysis):
            name += f"{', and' if ' with ' in name else ''} with {listed(refinements)}"
        if smoother and not plan.ensemble_smoother:
            lag = "over all later cycles" if smoother.lag is None else f"of lag {smoother.lag}"
            name += f", and an ensemble Kalman smoother (EnKS) {lag}"
    twin = "This is a twin experiment (OSSE)." if plan.twin else ""
    control = "A free run (open loop) serves as the control." if FREE_RUN in plan.runs else ""
    return sentences(as_sentence(name), twin, control)


def _without_empty_columns(header: list[str], rows: list[list[str]]) -> Table:
    filled = [i for i in range(len(header)) if any(row[i] for row in rows)]
    return [header[i] for i in filled], [[row[i] for i in filled] for row in rows]


def score_table(summary: dict[str, Any]) -> Table:
    """Return the header and rows of RMS errors: against any truth, and then against each source."""
    scored = [(f"truth of {name}", each) for name, each in summary["variables"].items() if each["rmse"]]
    scored += [(name, each) for name, each in summary["sources"].items() if each["count"]]
    stages = stages_in(summary)
    # The prior of a calibration is one wide draw, whose innovation ratio says little.
    ratio = "innovation_ratio" if stages is STAGES else ""
    header = ["RMS error against", "units", *(stage.label for stage in stages.values()), "ratio"]
    rows = [
        [
            name,
            each["units"],
            *(three_digits(each["rmse"].get(stage)) for stage in stages),
            three_digits(each.get(ratio)),
        ]
        for name, each in scored
    ]
    return _without_empty_columns(header, rows)


def source_table(summary: dict[str, Any]) -> Table:
    """Return the header and rows of each source's scores other than its RMS error."""
    others = {
        "stated_error": "stated error",
        "implied_observation_error": "implied error",
        "signal_freedom": "degrees of freedom",
    }
    stages = stages_in(summary)
    header = ["Source", *(f"CRPS, {s.label}" for s in stages.values()), f"{stages[FORECAST.name].label} bias"]
    rows = [
        [
            name,
            *(three_digits(each["crps"].get(stage)) for stage in stages),
            three_digits(each["bias"].get("forecast")),
            *(three_digits(each[key]) for key in others),
        ]
        for name, each in summary["sources"].items()
        if each["count"]
    ]
    return _without_empty_columns([*header, *others.values()], rows)


def coverage_lines(summary: dict[str, Any]) -> list[str]:
    """Say for each withheld source how often the bands of the run's estimate hold it."""
    stage, label = ("reanalysis", "posterior") if "calibration" in summary else ("analysis", "analysis")
    return [
        f"The 50% and 90% bands of the {label} hold {half:.0%} and {each['coverage_90'][stage]:.0%} of the"
        f" withheld source '{name}'."
        for name, each in summary["sources"].items()
        if (half := each.get("coverage_50", {}).get(stage)) is not None
    ]


def status_line(counts: dict[str, int]) -> str:
    """Say what became of a source's observations, from the count of each status."""
    return ", ".join(f"{count:,} {status.replace('_', ' ')}" for status, count in counts.items()) or "no rows"


def _mean_and_spread(moments: dict[str, float]) -> str:
    return f"{moments['mean']:.4g} ± {moments['spread']:.2g}"


def floor_line(summary: dict[str, Any]) -> str:
    """Name the parameters whose spread is no more than `keep_spread` holds up, if there are any."""
    names = [name for name, each in summary.get("parameters", {}).items() if each.get("spread_at_floor")]
    if not names:
        return ""
    return (
        f"The spread of {quoted(names)} is only the floor that `keep_spread` sets, and so is no estimate of"
        " the error. If the value is truly constant, lower `keep_spread`."
    )


def parameter_table(summary: dict[str, Any]) -> Table:
    rows = [
        [name, summary["variables"][name]["units"], *map(_mean_and_spread, (each["initial"], each["final"]))]
        for name, each in summary.get("parameters", {}).items()
    ]
    when = ["prior", "posterior"] if "calibration" in summary else ["at the start", "after the last analysis"]
    return _without_empty_columns(["Mean ± spread of", "units", *when], rows)


def pass_name(number: int) -> str:
    return f"pass {number}" if number else "prior"


def misfit_table(summary: dict[str, Any]) -> Table:
    """Return the header and rows of each source's misfit in each run of a calibration by ES-MDA."""
    sources = summary.get("calibration", {}).get("misfit", {})
    rows = [[name, *map(three_digits, each["in_errors"])] for name, each in sources.items()]
    runs = len(rows[0]) - 1 if rows else 0
    return ["Misfit in stated errors", *map(pass_name, range(runs))], rows


def parameter_lines(summary: dict[str, Any]) -> list[str]:
    return [
        f"{name}: {_mean_and_spread(each['final'])} {summary['variables'][name]['units']}".rstrip()
        + f", from {_mean_and_spread(each['initial'])}"
        for name, each in summary.get("parameters", {}).items()
    ]


def lost_name(lost: dict[str, Any]) -> str:
    """Name one entry of the summary's `failed_members`."""
    if "pass" in lost:
        return f"member {lost['member']} in pass {lost['pass']}"
    run = "" if lost["stage"] == FORECAST.name else f" of {ENSEMBLE_RUNS[lost['stage']].title}"
    return f"member {lost['member']}{run} in cycle {lost['cycle']} ({lost['time']})"


def lost_line(lost: Sequence[dict[str, Any]]) -> str:
    """Say how often members failed, and name the last few."""
    named = ", ".join(map(lost_name, lost[-_MOST_LISTED:]))
    if len(lost) == 1:
        return f"One member failed, and was replaced from the survivors: {named}."
    last = ". The last were" if len(lost) > _MOST_LISTED else ""
    return (
        f"{len(lost):,} times a member failed, and was replaced from the survivors{last}: {named}. If it is"
        " the extreme members that fail, the spread is too small."
    )


def accepted_line(accepted: dict[str, Any]) -> str:
    """Describe one entry of the summary's `accepted_changes`."""
    return f"Accepted after cycle {accepted['from_cycle'] - 1} ({accepted['after']}): {accepted['change']}."


def lead_unit(clock: Clock) -> tuple[str, float]:
    """Return the unit in which leads are told, and its length in those of `clock.every`."""
    if not clock.calendar or clock.every.in_months:
        return "months" if clock.calendar else "", 1
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    return next((unit for unit in units if clock.every.amount % unit[1] == 0), ("seconds", 1))


def _lead(value: float, units: str) -> str:
    return f"{value:g} {units.removesuffix('s') if value == 1 else units}".rstrip()


def skill_table(forecasts: dict[str, Any], source: str, most: int) -> Table:
    """Return a source's scores at no more than `most` leads, from the summary's `extended_forecast`."""
    own = forecasts["sources"][source]
    forecast, *references = own["estimates"].items()
    columns = {with_units("CRPS", own["units"]) + ": forecast": forecast[1]["crps"]}
    columns |= {name.replace("_", " "): scores["crps"] for name, scores in references}
    columns |= {"RMSE": forecast[1]["rmse"], "bias": forecast[1]["bias"], "spread": forecast[1]["spread"]}
    columns |= {"NSE": forecast[1]["nse"], "KGE": forecast[1]["kge"]}
    count = len(own["lead"])
    shown = sorted({round(i * (count - 1) / max(min(count, most) - 1, 1)) for i in range(min(count, most))})
    rows = [
        [
            _lead(own["lead"][i], forecasts["lead_units"]),
            *(three_digits(each[i]) for each in columns.values()),
        ]
        for i in shown
    ]
    return _without_empty_columns(["lead", *columns], rows)


def skill_line(forecasts: dict[str, Any], source: str) -> str:
    """Say up to which lead the forecasts of a source have skill against each reference."""
    own, units, parts = forecasts["sources"][source], forecasts["lead_units"], []
    for name, lead in own["skill_runs_out"].items():
        against = "the free run" if name == FREE_RUN.name else name
        if lead is None:
            parts.append(
                f"against {against}, skill lasts to the longest lead ({_lead(own['lead'][-1], units)})"
            )
        elif lead == own["lead"][0]:
            parts.append(f"against {against}, there is no skill")
        else:
            parts.append(f"against {against}, skill runs out at a lead of {_lead(lead, units)}")
        # Persistence is often the better forecast at first, and the worse one later on.
        scores = zip(own["lead"], own["estimates"][name]["crps_skill"], strict=True)
        first = next((each for each, skill in scores if (skill or 0) >= LEAST_SKILL), own["lead"][0])
        if first != own["lead"][0]:
            parts[-1] += f", but begins only at {_lead(first, units)}"
    return as_sentence("; ".join(parts))


def issued_line(forecasts: dict[str, Any]) -> str:
    if not (latest := forecasts["latest"]):
        return "No extended forecast has been issued."
    count = (
        f"{forecasts['issued']:,} forecasts are issued, the latest"
        if forecasts["issued"] > 1
        else "One forecast is issued,"
    )
    unscored = "" if forecasts["sources"] else " No observation has arrived to score by yet."
    return f"{count} from {latest['time']} to {latest['until']}.{unscored}"


def hindcast_line(measured: Sequence[str]) -> str:
    """Say that forecasts had this forcing from the cycles, or return an empty text if they had none."""
    if not measured:
        return ""
    return (
        f"The cycles' own forcing drives the forecasts ({quoted(sorted(set(measured)))}). On measured forcing"
        " a forecast is a hindcast, and its scores flatter a real one. Forecasts of a forcing go in"
        " `forcing.NAME.forecast`."
    )
