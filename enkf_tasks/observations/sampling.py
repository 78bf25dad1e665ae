"""Members' variables at the places of some observations."""

from collections.abc import Mapping

import numpy as np

from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.layers import Layers, Profiles
from enkf_tasks.observations.surroundings import Corners, unpack, whole_columns
from enkf_tasks.plan import Source


def not_read(name: str, source: Source) -> EnkfError:
    return EnkfError(
        f"'{name}' is not among the variables that the operator gets. {suggest(str(name), source.reads)} It"
        f" gets those of `state` and `parameters`, as far as observations.{source.name}.reads allows."
    )


class Sampler:
    """One state, seen from the rows of a source whose `Window.extra` is given. Land is NaN."""

    def __init__(
        self,
        source: Source,
        named: Mapping[str, Variable],
        extra: np.ndarray,
        state: Mapping[str, np.ndarray],
    ) -> None:
        self._source, self._named, self._state = source, named, state
        self._depth, self._around = unpack(extra, source.reads)
        self._layers = Layers.of(source.variable, source.thickness, named) if source.thickness else None
        self._points: dict[str, np.ndarray] = {}
        self._columns: dict[str, np.ndarray] = {}

    def variable(self, name: str) -> Variable:
        if name not in self._around:
            raise not_read(name, self._source)
        return self._named[name]

    def at_points(self, name: str) -> np.ndarray:
        """(members, m)."""
        if name not in self._points:
            self._points[name] = self._interpolate(self.variable(name))
        return self._points[name]

    def in_columns(self, name: str) -> np.ndarray:
        """(members, m, *levels)."""
        if name not in self._columns:
            variable = self.variable(name)
            columns = self._columns_of(variable)
            self._columns[name] = columns.mean(whole_columns(self._state[name], variable.grid, columns.index))
        return self._columns[name]

    def lacking(self, member: int, row: int) -> tuple[list[str], list[str]]:
        """Of what was asked for so far: the variables with no value at a row, and those with dry levels."""
        asked = {name: np.isnan(each[member, row]) for name, each in (self._columns | self._points).items()}
        absent = [name for name, dry in asked.items() if dry.all()]
        return absent, [name for name, each in self._columns.items() if np.isnan(each[member, row]).any()]

    def _columns_of(self, variable: Variable) -> Corners:
        if columns := self._around[variable.name].columns:
            return columns
        raise EnkfError(
            f"the observations have no position on the grid of '{variable.name}'. Use"
            f" state['{variable.name}'], or place them on that grid by"
            f" observations.{self._source.name}.variable and .position."
        )

    def _interpolate(self, variable: Variable) -> np.ndarray:
        columns, cells, layers = self._columns_of(variable), self._around[variable.name].cells, self._layers
        if cells is None:
            raise EnkfError(
                f"'{variable.name}' has levels, and the observations do not say at which they are. Take all"
                f" of them by observations.column('{variable.name}')."
            )
        if layers and layers.hold(variable):
            beside = self._around[layers.thick.name].columns if layers.thick else columns
            profiles = Profiles(layers, variable, self._depth, cells, None if beside is columns else beside)
            return profiles.predict(self._state)
        values = self._state[variable.name]
        return cells.mean(values.reshape(len(values), -1)[:, cells.index])
