"""The summary as rows of text, for the page and the terminal alike."""

from typing import Any

from enkf_tasks.report import LABELS


def figure(value: float | None) -> str:
    return (
        "" if value is None else f"{value:,.0f}" if 999.5 <= abs(value) < 1e6 else f"{value:#.3g}".rstrip(".")
    )


def without_blanks(header: list[str], rows: list[list[str]]) -> tuple[list[str], list[list[str]]]:
    filled = [i for i in range(len(header)) if any(row[i] for row in rows)]
    return [header[i] for i in filled], [[row[i] for i in filled] for row in rows]


def score_table(summary: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The header and rows of RMS errors: against the truth if there is one, then against each source."""
    scored = [(f"truth of {name}", each) for name, each in summary["variables"].items() if each["rmse"]]
    scored += [(name, each) for name, each in summary["sources"].items() if each["count"]]
    stages = [stage for stage in LABELS if any(stage in each["rmse"] for _, each in scored)]
    header = ["RMS error against", "units", *(LABELS[stage] for stage in stages), "ratio"]
    rows = [
        [
            name,
            each["units"],
            *(figure(each["rmse"].get(s)) for s in stages),
            figure(each.get("innovation_ratio")),
        ]
        for name, each in scored
    ]
    return without_blanks(header, rows)


def source_table(summary: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The other scores of each source."""
    scored = {name: each for name, each in summary["sources"].items() if each["count"]}
    rows = [
        [
            name,
            *(figure(each["crps"].get(stage)) for stage in LABELS),
            figure(each["bias"].get("forecast")),
            *(figure(each[key]) for key in ("stated_error", "implied_observation_error", "signal_freedom")),
        ]
        for name, each in scored.items()
    ]
    header = ["Source", *(f"CRPS, {label}" for label in LABELS.values()), "forecast bias", "stated error"]
    return without_blanks([*header, "implied error", "degrees of freedom"], rows)


def status_line(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {status.replace('_', ' ')}" for status, count in counts.items()) or "no rows"


def _estimate(moments: dict[str, float]) -> str:
    return f"{moments['mean']:.4g} ± {moments['spread']:.2g}"


def parameter_table(summary: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    rows = [
        [name, summary["variables"][name]["units"], _estimate(each["initial"]), _estimate(each["final"])]
        for name, each in summary.get("parameters", {}).items()
    ]
    return without_blanks(["Mean ± spread of", "units", "at the start", "after the last analysis"], rows)


def parameter_lines(summary: dict[str, Any]) -> list[str]:
    return [
        f"{name}: {_estimate(each['final'])} {summary['variables'][name]['units']}".rstrip()
        + f", from {_estimate(each['initial'])}"
        for name, each in summary.get("parameters", {}).items()
    ]
