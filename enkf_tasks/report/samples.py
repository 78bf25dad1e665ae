"""Single observations: what became of them all, and some for the figures that show them."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from enkf_tasks.observations.window import Status
from enkf_tasks.store.atomic import read_array, read_groups
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.progress import FINISHED
from enkf_tasks.store.statistics import stored_statistics

_MOST_OF_A_SOURCE = 1500


def status_counts(folder: RunFolder, finished: int) -> dict[str, Counter[str]]:
    """By source, what became of the observations of the finished cycles and of those outside all cycles."""
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(Status), int))
    for cycle in range(finished + 1):
        window = read_groups(folder.window(cycle), ("source", "status"))
        status = (
            read_array(folder.inside(cycle, FINISHED), "observation/status") if cycle else window["status"]
        )
        for name in set(window["source"].tolist()):
            totals[name] += np.bincount(status[window["source"] == name], minlength=len(Status))
    return {
        name: Counter({each.name.lower(): int(counts[each]) for each in Status if counts[each]})
        for name, counts in totals.items()
    }


@dataclass
class Samples:
    folder: RunFolder
    _read: dict[int, dict[str, np.ndarray]] = field(default_factory=dict)

    def of(self, cycle: int) -> dict[str, np.ndarray]:
        """Columns for some of the rows that were compared with the members."""
        if cycle not in self._read:
            found = read_groups(
                self.folder.window(cycle), ("source", "variable", "time", "error", "coordinates")
            )
            stored = stored_statistics(self.folder, cycle, ("observation/",))
            found |= {name.removeprefix("observation/"): values for name, values in stored.items()}
            rows = np.flatnonzero(found["status"] <= int(Status.OUTLIER))
            if len(rows) > _MOST_OF_A_SOURCE:
                own = (rows[found["source"][rows] == name] for name in np.unique(found["source"][rows]))
                rows = np.concatenate([each[some_of(len(each), _MOST_OF_A_SOURCE)] for each in own])
            self._read[cycle] = {name: values[rows] for name, values in found.items()}
        return self._read[cycle]


def some_of(count: int, most: int) -> np.ndarray:
    """Evenly spaced indices, with the last among them."""
    return np.unique(np.linspace(count - 1, 0, min(count, most)).round().astype(int))
