"""The statistics of all cycles as one table. Pieces are joined once, since there may be thousands."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from enkf_tasks.clock import Clock
from enkf_tasks.observations.window import Status, Window, status_names
from enkf_tasks.storage.atomic import read_array, read_groups
from enkf_tasks.storage.folder import FINISHED, REANALYSED, RunFolder

_ALWAYS = ("forecast", "forecast_spread", "analysis", "analysis_spread")
# A source with no rows in a cycle has none of these; its other statistics are unknown.
_COUNTS = ("count", "outliers", "forecast_at_fault")
_PENDING = -1


def _stored(folder: RunFolder, cycle: int, groups: tuple[str, ...]) -> dict[str, np.ndarray]:
    found = read_groups(folder.inside(cycle, FINISHED), groups)
    if folder.has(cycle, REANALYSED):
        found |= read_groups(folder.inside(cycle, REANALYSED), groups)
    return found


def observation_table(folder: RunFolder, clock: Clock, finished: range) -> pd.DataFrame:
    parts = []
    for cycle in (*range(1, clock.cycles + 1), 0):
        window = Window.read(folder.window(cycle))
        columns = {"source": window.source, "variable": window.variable, "cycle": np.full(len(window), cycle)}
        columns["time"] = window.time
        columns |= {name: window.coordinates[name] for name in window.coordinates.dtype.names or ()}
        columns |= {"value": window.value, "error": window.error, "status": window.status}
        columns |= dict.fromkeys(_ALWAYS, np.full(len(window), np.nan))
        if cycle in finished:
            stored = _stored(folder, cycle, ("observation/",))
            columns |= {name.removeprefix("observation/"): values for name, values in stored.items()}
        else:
            columns["status"] = np.where(window.usable, _PENDING, window.status)
        parts.append(columns)
    parts = [part for part in parts if len(part["time"])] or parts[:1]
    table = {
        name: np.concatenate([p[name] if name in p else np.full(len(p["time"]), np.nan) for p in parts])
        for name in dict.fromkeys(name for part in parts for name in part)
    }
    words = np.append(status_names(np.arange(len(Status))), "pending")
    return pd.DataFrame(table | {"time": clock.moments(table["time"]), "status": words[table["status"]]})


def status_counts(folder: RunFolder, finished: int) -> dict[str, Counter[str]]:
    """By source, what became of the observations of the finished cycles and of those outside all cycles."""
    pairs: Counter[tuple[str, int]] = Counter()
    for cycle in range(finished + 1):
        window = read_groups(folder.window(cycle), ("source", "status"))
        status = (
            read_array(folder.inside(cycle, FINISHED), "observation/status") if cycle else window["status"]
        )
        pairs.update(zip(window["source"].tolist(), status.tolist(), strict=True))
    counts: dict[str, Counter[str]] = {}
    for (source, code), count in pairs.items():
        counts.setdefault(source, Counter())[Status(code).name.lower()] = count
    return counts


def diagnostics_dataset(folder: RunFolder, cycles: range, labels: Mapping[str, Sequence[str]]) -> xr.Dataset:
    """`labels` has the names along `source` and `variable`. Those of earlier cycles alone are added."""
    numbers = {group: {name: i for i, name in enumerate(names)} for group, names in labels.items()}
    cells: dict[str, list[tuple[list[int], list[int]]]] = defaultdict(list)
    pieces: dict[str, list[np.ndarray]] = defaultdict(list)
    for row, cycle in enumerate(cycles):
        stored = _stored(folder, cycle, ("cycle/", "source/", "variable/"))
        where = {"c": ([row], [0])}
        for group, known in numbers.items():
            columns = [known.setdefault(name, len(known)) for name in stored.pop(f"{group}/{group}").tolist()]
            where[group[0]] = ([row] * len(columns), columns)
        for key, values in stored.items():
            cells[key].append(where[key[0]])
            pieces[key].append(values)
    arrays = {}
    for key, parts in pieces.items():
        group, _, name = key.partition("/")
        table = np.full((len(cycles), len(numbers.get(group, [0]))), 0.0 if name in _COUNTS else np.nan)
        rows, columns = ([i for each in cells[key] for i in each[axis]] for axis in (0, 1))
        table[rows, columns] = np.concatenate(parts, axis=None)
        arrays[name] = (("time", group), table) if group in numbers else (("time",), table[:, 0])
    return xr.Dataset(arrays, {group: np.array(list(known), str) for group, known in numbers.items()})
