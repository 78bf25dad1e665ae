"""Naming the stations behind a finding, where one or a few of a source's stations cause it."""

import numpy as np
import pandas as pd

from enkf_tasks.observations.window import Status
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.wording import amount, listed, quoted
from enkf_tasks.store.diagnostics import stored_statistics
from enkf_tasks.store.reading import read_groups

# Up to so many stations are named, if they make up this share of a fault with at most this share of the rows.
_FEW, _MOST_OF_THE_FAULT, _OF_THE_ROWS = 5, 0.75, 0.5
# Each of them must make up at least this share of what the worst one does.
_OF_THE_WORST = 0.2
_STORED = tuple(f"observation/{name}" for name in ("status", "value", "error", "forecast"))


def _sums(evidence: Evidence, source: str, rows: np.ndarray | range) -> pd.DataFrame:
    """Sum a source's outliers and innovations by station, over some rows of the evidence."""
    total, folder = pd.DataFrame(), evidence.folder
    for cycle in (evidence.statistics.cycles[row] for row in rows):
        if not (named := read_groups(folder.window(cycle), ("station",))):
            continue
        found = read_groups(folder.window(cycle), ("source", "error"))
        found |= {
            k.removeprefix("observation/"): v for k, v in stored_statistics(folder, cycle, _STORED).items()
        }
        own = (found["source"] == source) & (found["status"] <= int(Status.OUTLIER))
        outlier = found["status"][own] == int(Status.OUTLIER)
        innovation = np.where(outlier, 0, (found["value"] - found["forecast"])[own])
        normalised = innovation / np.hypot(found["error"], found["forecast_spread"])[own]
        columns = {"rows": 1, "outliers": outlier, "innovation": innovation, "squares": normalised**2}
        total = total.add(pd.DataFrame(columns).groupby(named["station"][own]).sum(), fill_value=0)
    return total


def _few(sums: pd.DataFrame, fault: pd.Series) -> list[str]:
    """Return the few stations that make up most of a fault, the worst first; or none if it is widespread."""
    worst = fault.sort_values(ascending=False, kind="stable")[:_FEW]
    worst = worst[worst >= _OF_THE_WORST * worst.iloc[0]]
    few = len(sums) == 1 or sums["rows"][worst.index].sum() <= _OF_THE_ROWS * sums["rows"].sum()
    if few and "" not in worst.index and worst.sum() >= _MOST_OF_THE_FAULT * fault.sum() > 0:
        return list(worst.index)
    return []


def _called(names: list[str]) -> str:
    return f"the station{'s' if names[1:] else ''} {quoted(names)}"


def of_outliers(evidence: Evidence, source: str, rows: np.ndarray) -> str:
    """Return a sentence on the stations that have most of the outliers in some cycles, or the empty word."""
    sums = _sums(evidence, source, rows)
    if sums.empty or not (names := _few(sums, sums["outliers"])):
        return ""
    count, total = int(sums["outliers"][names].sum()), int(sums["outliers"].sum())
    return f"{'All' if count == total else f'{count:,}'} of them are at {_called(names)}."


def of_bias(evidence: Evidence, source: str, units: str) -> str:
    """Return a sentence on the stations that make up most of a source's bias, or the empty word."""
    sums = _sums(evidence, source, range(evidence.settled, evidence.cycles))
    if sums.empty or not (
        names := _few(sums, sums["innovation"] * (way := np.sign(sums["innovation"].sum())))
    ):
        return ""
    means = (sums["innovation"] / (sums["rows"] - sums["outliers"]))[names]
    offsets = listed([amount(abs(mean), units) for mean in means])
    return (
        f"In '{source}' that comes from {_called(names)}, which lie{'' if names[1:] else 's'} {offsets}"
        f" {'above' if way > 0 else 'below'} it."
    )


def of_large_innovations(evidence: Evidence, source: str) -> str:
    """Return a sentence on the stations that have most of the excess variance, or the empty word."""
    sums = _sums(evidence, source, range(evidence.settled, evidence.cycles))
    if sums.empty or not (names := _few(sums, sums["squares"] - (sums["rows"] - sums["outliers"]))):
        return ""
    return f"Most of the excess is at {_called(names)}."
