"""Every observation of a run, with its status and its estimates, as one table."""

import numpy as np
import pandas as pd

from enkf_tasks.clock import Clock
from enkf_tasks.grids.labels import station_axis
from enkf_tasks.observations.window import Status, Window, status_names
from enkf_tasks.store.diagnostics import stored_statistics
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.variables import read_variables

_ESTIMATE_COLUMNS = ("forecast", "forecast_spread", "analysis", "analysis_spread")
_PENDING = -1


def _with_names(table: dict[str, np.ndarray], names: np.ndarray, folder: RunFolder) -> dict[str, np.ndarray]:
    """Add the column `station`, with None for no name. It takes the place of a coordinate of that name."""
    distinct, codes = np.unique(names, return_inverse=True)
    station = np.array([name or None for name in distinct.tolist()], object)[codes]
    if (numbers := table.get("station")) is not None:
        rows = (names == "") & np.isfinite(numbers)
        labels: dict[float, str] = {}
        for axis in (station_axis(variable.grid) for variable in read_variables(folder.variables)):
            if axis and axis.name == "station" and axis.labels is not None:
                labels = dict(zip(axis.values.tolist(), axis.labels.astype(str).tolist(), strict=True))
        station[rows] = [labels.get(number, f"{number:.15g}") for number in numbers[rows].tolist()]
    rest = {name: values for name, values in table.items() if name != "station"}
    return {"source": table["source"], "variable": table["variable"], "station": station} | rest


def observation_columns(folder: RunFolder, clock: Clock, finished: range) -> dict[str, np.ndarray]:
    """Return the table's columns. Usable observations of unfinished cycles have the status "pending".

    `station` is there only if a row has a name, or if the state has an axis that is so called.
    """
    parts, names = [], []
    for cycle in (*range(1, clock.cycles + 1), 0):
        window = Window.read(folder.window(cycle))
        columns = {"source": window.source, "variable": window.variable, "cycle": np.full(len(window), cycle)}
        columns["time"] = window.time
        columns |= {name: window.coordinates[name] for name in window.coordinates.dtype.names or ()}
        columns |= {"value": window.value, "error": window.error, "status": window.status}
        columns |= dict.fromkeys(_ESTIMATE_COLUMNS, np.full(len(window), np.nan))
        if cycle in finished:
            stored = stored_statistics(folder, cycle, ("observation/",))
            columns |= {name.removeprefix("observation/"): values for name, values in stored.items()}
        else:
            columns["status"] = np.where(window.usable, _PENDING, window.status)
        parts.append(columns)
        names.append(window.station if window.named else len(window))
    # The cycles are joined in one step, since there may be thousands of them.
    parts = [part for part in parts if len(part["time"])] or parts[:1]
    table = {
        name: np.concatenate([p[name] if name in p else np.full(len(p["time"]), np.nan) for p in parts])
        for name in dict.fromkeys(name for part in parts for name in part)
    }
    if not all(isinstance(each, int) for each in names):
        station = np.concatenate([np.zeros(n, "U1") if isinstance(n, int) else n for n in names])
        table = _with_names(table, station, folder)
    words = np.append(status_names(np.arange(len(Status))), "pending")
    return table | {"time": clock.moments(table["time"]), "status": words[table["status"]]}


def observation_table(folder: RunFolder, clock: Clock, finished: range) -> pd.DataFrame:
    table = pd.DataFrame(observation_columns(folder, clock, finished))
    if "station" not in table:
        table.insert(2, "station", pd.Series(index=table.index, dtype=table["source"].dtype))
    return table
