"""Reading the statistics in each cycle's diagnostics.npz into tables over time, with NumPy alone."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.progress import FINISHED, REANALYSED
from enkf_tasks.store.reading import read_groups

# A statistic is stored as group/name. These are the dimensions that each group has besides time.
_DIMENSIONS = {
    "cycle": (),
    "source": ("source",),
    "variable": ("variable",),
    "rank": ("source", "rank"),
    "member": ("member",),
    "mode": ("mode",),
}
_GROUPS = tuple(f"{group}/" for group in _DIMENSIONS)
# For a source with no observations in a cycle these are zero, and its other statistics are NaN.
_COUNTS = ("count", "outliers", "forecast_at_fault")


@dataclass(frozen=True)
class Statistics:
    """The statistics of some cycles, as a table for each statistic.

    The first axis of a table is time, and `dimensions` names the others. `labels` holds the names of the
    sources and of the variables, in their order along those axes.
    """

    cycles: range
    tables: dict[str, np.ndarray]
    dimensions: dict[str, tuple[str, ...]]
    labels: dict[str, list[str]]

    def of(self, dimension: str, label: str) -> dict[str, np.ndarray]:
        """Return the time series of one source or one variable, by the name of the statistic."""
        column = self.labels[dimension].index(label)
        own = (name for name, dimensions in self.dimensions.items() if dimensions[:1] == (dimension,))
        return _SeriesByName(len(self.cycles), {name: self.tables[name][:, column] for name in own})

    @property
    def overall(self) -> dict[str, np.ndarray]:
        """The time series that belong to no source and no variable, by the name of the statistic."""
        own = (name for name, dimensions in self.dimensions.items() if not set(dimensions) & set(self.labels))
        return _SeriesByName(len(self.cycles), {name: self.tables[name] for name in own})


class _SeriesByName(dict[str, np.ndarray]):
    """Time series by name. One that was never stored, as by an older release, is NaN, or zero for a count."""

    def __init__(self, length: int, stored: Mapping[str, np.ndarray]) -> None:
        super().__init__(stored)
        self._length = length

    def __missing__(self, name: str) -> np.ndarray:
        return np.full(self._length, 0.0 if name in _COUNTS else np.nan)


def stored_statistics(folder: RunFolder, cycle: int, groups: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Return some groups of a cycle's statistics: the filter's, and the smoother's if they exist yet."""
    found = read_groups(folder.inside(cycle, FINISHED), groups)
    if folder.has(cycle, REANALYSED):
        found |= read_groups(folder.inside(cycle, REANALYSED), groups)
    return found


def read_statistics(folder: RunFolder, cycles: range, labels: Mapping[str, Sequence[str]]) -> Statistics:
    """Read the statistics of these cycles into tables.

    `labels` gives the names along `source` and `variable`. Names that occur only in the stored cycles, such
    as a source that the config has since lost, are added after them.
    """
    # Most cycles have the same labels and the same shapes, and those that do are copied in one go.
    alike: dict[tuple, tuple[list[int], list[list[np.ndarray]]]] = defaultdict(lambda: ([], []))
    for row, cycle in enumerate(cycles):
        stored = stored_statistics(folder, cycle, _GROUPS)
        named = tuple(tuple(stored.pop(f"{group}/{group}").tolist()) for group in labels)
        rows, pieces = alike[named, tuple(stored), tuple([values.shape for values in stored.values()])]
        rows.append(row)
        pieces.append(list(stored.values()))

    known = {group: list(names) for group, names in labels.items()}
    shapes: dict[str, tuple[int, ...]] = {}
    for named, keys, sizes in alike:
        for names, own in zip(known.values(), named, strict=True):
            names += [name for name in own if name not in names]
        for key, size in zip(keys, sizes, strict=True):
            shapes[key] = tuple(map(max, size, shapes.get(key, size)))
    tables, dimensions = {}, {}
    for key, shape in shapes.items():
        group, _, name = key.partition("/")
        dimensions[name] = _DIMENSIONS[group]
        whole = [len(known[d]) if d in known else n for d, n in zip(dimensions[name], shape, strict=True)]
        tables[name] = np.full((len(cycles), *whole), 0.0 if name in _COUNTS else np.nan)
    for (named, keys, sizes), (rows, pieces) in alike.items():
        columns = {g: [known[g].index(name) for name in own] for g, own in zip(known, named, strict=True)}
        for key, size, values in zip(keys, sizes, zip(*pieces, strict=True), strict=True):
            name = key.partition("/")[2]
            where = [columns.get(d, range(n)) for d, n in zip(dimensions[name], size, strict=True)]
            tables[name][np.ix_(rows, *where)] = np.array(values)
    return Statistics(cycles, tables, dimensions, known)
