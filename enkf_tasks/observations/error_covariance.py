"""The observation error covariance R: which of a window's errors are correlated, and how."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths import gain
from enkf_tasks.observations.positions import locating_axes, observed_levels, observed_positions
from enkf_tasks.observations.window import Window, column_name
from enkf_tasks.plan import Correlation, Source

# The column of a window's coordinates that says which row of its source's file an observation has.
ERROR_ROW = "error_row"
# The most errors that are correlated with each other in one decomposition.
MAX_CORRELATED = 5000


@dataclass(frozen=True)
class _SourceModel:
    """How one source's errors are correlated.

    `stored` is its matrix, with a unit diagonal, or its perturbations, with rows of unit length.
    """

    settings: Correlation
    stored: np.ndarray
    periods: np.ndarray


def _differences(values: np.ndarray, period: float = 0.0) -> np.ndarray:
    """Return the distance between every two values, the short way round if they have a period."""
    distance = np.abs(values[:, None] - values)
    return np.minimum(distance % period, -distance % period) if period else distance


class ErrorCovariance:
    """The correlations among a window's errors, which are in units of their standard deviations.

    `group` (m,) is equal for errors that are correlated, and -1 for those that are independent of all others.
    `stored` holds the matrices and perturbations by source. The object is false if no errors are correlated.
    """

    def __init__(
        self,
        window: Window,
        sources: Sequence[Source],
        variables: Sequence[Variable],
        stored: Mapping[str, np.ndarray],
    ) -> None:
        self.group = np.full(len(window), -1)
        self._window = window
        self._models: dict[str, _SourceModel] = {}
        for source in sources:
            if source.correlation and len(rows := np.flatnonzero(window.source == source.name)):
                grid = next(variable.grid for variable in variables if variable.name == source.variable)
                flat = [axis for axis in grid.surface.axes if not (axis.spherical or grid.mesh)]
                periods = np.array([axis.period or 0.0 for axis in sorted(flat, key=lambda axis: axis.role)])
                model = _SourceModel(source.correlation, stored.get(source.name, np.empty(0)), periods)
                self._models[source.name] = model
                across = {column_name(axis) for axis in locating_axes(grid) if axis.horizontal}
                self._join(rows, source.correlation, across)
        if self._models:
            self._positions = observed_positions(window, variables)
            self._levels = observed_levels(window, variables)

    def _join(self, rows: np.ndarray, settings: Correlation, across: set[str]) -> None:
        """Group one source's rows. Rows that differ in a direction with no scale go to different groups."""
        coordinates = self._window.coordinates[rows]
        by_time = settings.time is None if settings.kind == "distance" else settings.by_station
        keys = [self._window.time[rows] if by_time else np.zeros(len(rows))]
        for name in coordinates.dtype.names or () if settings.kind == "distance" else ():
            if (settings.length if name in across else settings.vertical_length) is None:
                keys.append(np.nan_to_num(coordinates[name]))
        _, group, sizes = np.unique(np.stack(keys, axis=1), axis=0, return_inverse=True, return_counts=True)
        self.group[rows] = np.where(sizes[group] > 1, self.group.max() + 1 + group, -1)

    def __bool__(self) -> bool:
        return bool(self._models) and bool((self.group >= 0).any())

    def groups(self, rows: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """Yield each set of correlated errors as its positions in `rows`, which by default are all rows."""
        group = self.group if rows is None else self.group[rows]
        order = np.argsort(group, kind="stable")
        order = order[group[order] >= 0]
        return (each for each in np.split(order, np.flatnonzero(np.diff(group[order])) + 1) if len(each))

    def _model(self, rows: np.ndarray) -> _SourceModel:
        return self._models[str(self._window.source[rows[0]])]

    def _file_rows(self, rows: np.ndarray) -> np.ndarray:
        return self._window.coordinates[ERROR_ROW][rows].astype(np.intp)

    def perturbations(self, rows: np.ndarray) -> tuple[np.ndarray, float] | None:
        """Return E, such that R = E E', and the truncation for rows of one group; None if R is a matrix."""
        model = self._model(rows)
        given = model.settings.kind == "perturbations"
        return (model.stored[self._file_rows(rows)], model.settings.truncation) if given else None

    def matrix(self, rows: np.ndarray) -> np.ndarray:
        """Return the correlations among rows of one group."""
        model = self._model(rows)
        settings = model.settings
        if settings.kind == "matrix":
            return model.stored[np.ix_(*[self._file_rows(rows)] * 2)]
        exponent = np.zeros((len(rows), len(rows)))
        if settings.length:
            periods = model.periods if len(model.periods) else np.zeros(self._positions.shape[1])
            squares = (
                _differences(x, period) ** 2
                for x, period in zip(self._positions[rows].T, periods, strict=True)
            )
            exponent += np.sqrt(sum(squares)) / settings.length
        for values, scale in ((self._levels, settings.vertical_length), (self._window.time, settings.time)):
            if scale:
                exponent += _differences(values[rows]) / scale
        return np.exp(-exponent)

    def draw(self, rows: np.ndarray, generator: np.random.Generator, count: int) -> np.ndarray:
        """Draw `count` samples of the errors of one group, shaped (rows, count)."""
        given = self.perturbations(rows)
        root = given[0] if given else gain.correlation_root(self.matrix(rows))
        return root @ generator.standard_normal((root.shape[1], count))
