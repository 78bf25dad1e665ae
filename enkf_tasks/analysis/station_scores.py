"""The record of each named station through the cycles, and the scores of the ensembles there."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.scores import efficiencies, series_sums
from enkf_tasks.observations.positions import observed_levels
from enkf_tasks.observations.window import Status, Window
from enkf_tasks.plan import FORECAST, FREE_RUN
from enkf_tasks.store.diagnostics import stored_statistics
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.reading import read_groups

_STAGES = (FREE_RUN.name, FORECAST.name, "analysis", "reanalysis")
_KEPT = ("status", "value", "forecast_spread", "reanalysis_spread", *_STAGES)


def station_records(folder: RunFolder, cycles: range, variables: Sequence[Variable]) -> pd.DataFrame:
    """Return the observations at named stations that were compared with the members, by station and time.

    `source` and `station` are categories. `cycle` and `row` say where in the windows each observation lies,
    and `level` is its vertical coordinate.
    """
    parts, codes = [], dict[tuple[str, str], int]()
    for cycle in cycles:
        if not read_groups(folder.window(cycle), ("station",)):
            continue
        window, stored = (
            Window.read(folder.window(cycle)),
            stored_statistics(folder, cycle, ("observation/",)),
        )
        rows = np.flatnonzero(window.usable & (window.station != ""))
        names = zip(window.source[rows].tolist(), window.station[rows].tolist(), strict=True)
        part = {"code": np.array([codes.setdefault(name, len(codes)) for name in names], np.int32)}
        part |= {
            "cycle": np.full(len(rows), cycle, np.int32),
            "row": rows.astype(np.int32),
            "time": window.time[rows],
        }
        part["level"] = observed_levels(window, variables)[rows]
        absent = np.full(len(window), np.nan)
        parts.append(part | {name: stored.get(f"observation/{name}", absent)[rows] for name in _KEPT})
    columns = ("code", "cycle", "row", "time", "level", *_KEPT)
    table = pd.DataFrame(
        {name: np.concatenate([np.empty(0, np.int8), *(p[name] for p in parts)]) for name in columns}
    )
    code = table.pop("code")
    for at, name in enumerate(("source", "station")):
        table.insert(at, name, pd.Categorical([each[at] for each in codes])[code])
    return table.sort_values(["source", "station", "time"], kind="stable", ignore_index=True)


def station_scores(records: pd.DataFrame) -> pd.DataFrame:
    """Return a row of scores for each station in `station_records`. Its outliers are only counted."""
    stations = [records["source"], records["station"]]
    scored = records["status"] <= int(Status.VERIFIED)
    y = records["value"].where(scored)

    def by_station(values: pd.Series | pd.DataFrame) -> "pd.api.typing.DataFrameGroupBy":
        return values.groupby(stations, observed=True)

    origin = by_station(y).transform("first")
    terms = series_sums((y - origin).to_numpy(float), (records[FORECAST.name] - origin).to_numpy(float))
    sums = by_station(pd.DataFrame(terms).where(scored, 0.0, axis=0)).sum()
    table = pd.DataFrame({"count": by_station(scored).sum(), "outliers": by_station(~scored).sum()})
    table["bias"] = by_station(y - records[FORECAST.name]).mean()
    table["spread"] = by_station(records["forecast_spread"].where(scored) ** 2).mean() ** 0.5
    for stage in _STAGES:
        if stage in (FORECAST.name, "analysis") or records[stage].notna().any():
            table[f"{stage}_rmse"] = by_station((y - records[stage]) ** 2).mean() ** 0.5
    table["nse"], table["kge"] = efficiencies(sums.to_numpy(float), by_station(y).first().to_numpy(float))
    return table.reset_index().astype({"source": str, "station": str})
