"""The stored impacts of all cycles' observations, summed for each station."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.positions import locating_axes
from enkf_tasks.observations.window import Window, column_name
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.progress import FINISHED
from enkf_tasks.store.reading import read_groups

# The rows of so many cycles are summed at a time, so that memory goes with the stations and not the cycles.
_CYCLES_AT_ONCE = 50


@dataclass(frozen=True)
class Impacts:
    """The table of `Run.impact`, which rests on so many `cycles` and on the `count` of their judges.

    `errors` are the forecast's mean squared errors at those, in units of their stated errors: with the last
    analysis, and without it.
    """

    table: pd.DataFrame
    cycles: int
    count: int
    errors: tuple[float, float]


def _summed(parts: Sequence[pd.DataFrame], places: list[str]) -> pd.DataFrame:
    """Sum the rows of each named station, which keeps its first position, and of each unnamed position."""
    rows = pd.concat(parts, ignore_index=True)
    unnamed = [rows[name].where(rows["station"] == "").rename(f"at {name}") for name in places]
    how = dict.fromkeys(places, "first") | dict.fromkeys(("count", "impact", "helped"), "sum")
    summed = rows.groupby(["source", "station", *unnamed], dropna=False).agg(how)
    return summed.reset_index(["source", "station"]).reset_index(drop=True)


def read_impacts(folder: RunFolder, cycles: range, variables: Sequence[Variable]) -> Impacts:
    """Sum the impacts that the statistics of these cycles hold."""
    axes = (axis for variable in variables for axis in locating_axes(variable.grid) if axis.horizontal)
    places = list(dict.fromkeys(map(column_name, axes)))
    # An axis may be called `station`, as the column of names is.
    headings = [f"{name}_number" if name == "station" else name for name in places]

    def rows_of(
        source: np.ndarray, station: np.ndarray, at: list[np.ndarray], change: np.ndarray
    ) -> pd.DataFrame:
        numbers = {"count": np.ones(len(change), int), "impact": change, "helped": (change < 0).astype(int)}
        return pd.DataFrame(
            {"source": source, "station": station, **dict(zip(headings, at, strict=True))} | numbers
        )

    text, number = np.empty(0, str), np.empty(0)
    parts, judged, count, squares = [rows_of(text, text, [number] * len(places), number)], 0, 0, np.zeros(2)
    for cycle in cycles:
        if not (stored := read_groups(folder.inside(cycle, FINISHED), ("impact/",))):
            continue
        window = Window.read(folder.window(cycle - 1)).take(stored["impact/rows"])
        at = [window.coordinate_columns.get(name, np.full(len(window), np.nan)) for name in places]
        parts.append(rows_of(window.source, window.station, at, stored["impact/change"]))
        judged, count = judged + 1, count + int(stored["impact/count"])
        squares += stored["impact/squares"]
        if len(parts) > _CYCLES_AT_ONCE:
            parts = [_summed(parts, headings)]
    table = _summed(parts, headings)
    table["station"] = table["station"].where(table["station"] != "")
    table["impact"] /= max(count, 1)
    table["helped"] /= table["count"]
    return Impacts(table, judged, count, tuple((squares / max(count, 1)).tolist()))
