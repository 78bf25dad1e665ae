"""The summary as rows of text, for the page and the terminal alike."""

from typing import Any

from enkf_tasks.report import LABELS


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:#.3g}".rstrip(".")


def score_table(summary: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The header and rows of RMS errors: against the truth if there is one, then against each source."""
    scored = [(f"truth of {name}", each) for name, each in summary["variables"].items() if each["rmse"]]
    for name, each in summary["sources"].items():
        scored.append(
            (
                (
                    f"{name}"
                    f" ({'assimilated' if 'assimilated' in each['status'] else 'withheld' if each['count'] else 'unused'})"
                ),
                each,
            )
        )
    stages = [stage for stage in LABELS if any(stage in each["rmse"] for _, each in scored)]
    rows = [
        [
            name + (f", {each['units']}" if each["units"] else ""),
            *(_figure(each["rmse"].get(stage)) for stage in stages),
            _figure(each.get("innovation_ratio")),
        ]
        for name, each in scored
    ]
    return ["RMS error against", *(LABELS[stage] for stage in stages), "innovation ratio"], rows


def status_line(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {status.replace('_', ' ')}" for status, count in counts.items()) or "no rows"
