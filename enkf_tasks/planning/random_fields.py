"""Planning a random field: its correlations in space and time, and its standard deviation."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.random_fields import (
    CorrelatedConfig,
    FieldFileConfig,
    NoiseConfig,
    RandomFieldConfig,
    RelativeStdConfig,
)
from enkf_tasks.ensemble.netcdf import is_netcdf, open_input
from enkf_tasks.ensemble.npy import is_npy
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, VERTICAL
from enkf_tasks.grids.random_fields import column_positions
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import FileFormat, RandomField, Scale
from enkf_tasks.planning.archives import Archive
from enkf_tasks.planning.field_values import checked_field, factor_to_units, field_in_file
from enkf_tasks.planning.inputs import one_file
from enkf_tasks.planning.scales import horizontal_length, length_along, time_scale
from enkf_tasks.store.random_fields import FieldRows

Spread = float | np.ndarray
"""A standard deviation for all cells, or for each."""


def _two_lengths(given: tuple[float | str, float | str], key: str, variable: Variable) -> tuple[float, float]:
    """Return the lengths to the east and to the north, or along x and y."""
    east, north = (horizontal_length(each, key, [variable]) for each in given)
    directions = sorted(variable.grid.coordinates(np.zeros(1, np.intp)))
    if directions not in (["x", "y"], [LATITUDE, LONGITUDE]):
        raise EnkfError(
            f"{key}: two lengths need the directions x and y, or longitude and latitude, and"
            f" '{variable.name}' has {', '.join(directions)}. Give one length, or give its coordinates the"
            " attributes axis = X and axis = Y."
        )
    try:
        column_positions(variable.grid.surface, east / north)
    except ValueError as error:
        raise EnkfError(f"{key}: {error}. Bring the two lengths closer.") from None
    return east, north


def _scale(config: CorrelatedConfig, key: str, variable: Variable, share: float = 1.0) -> Scale:
    length = north = vertical = None
    if isinstance(config.length, tuple):
        length, north = _two_lengths(config.length, f"{key}.length", variable)
    elif config.length is not None:
        length = horizontal_length(config.length, f"{key}.length", [variable])
    if config.vertical_length is not None:
        # Unlike a distance, a field can be smooth along several vertical axes, each on its own scale.
        if not (axes := [axis for axis in variable.grid.axes if axis.role == VERTICAL]):
            raise EnkfError(
                f"{key}.vertical_length would have no effect: '{variable.name}' has no vertical axis."
                " Remove it."
            )
        vertical = length_along(config.vertical_length, f"{key}.vertical_length", axes)
    return Scale(length, vertical, config.shape, length / north if length and north else 1.0, share)


def _correlated(config: RandomFieldConfig, key: str, variable: Variable, clock: Clock) -> RandomField:
    """Return a field of unit variance with the config's lengths and its time."""
    total, time = sum(each.share for each in config.scales), None
    scales = [
        _scale(each, f"{key}.scales[{number}]", variable, each.share / total)
        for number, each in enumerate(config.scales)
    ] or [_scale(config, key, variable)]
    if isinstance(config, NoiseConfig) and config.time is not None:
        time = time_scale(config.time, f"{key}.time", clock)
    first = max(scales, key=lambda each: each.length or 0)
    is_plain = scales == [Scale(first.length, first.vertical_length)]
    return RandomField(
        variable.name, 1.0, first.length, first.vertical_length, time, () if is_plain else tuple(scales)
    )


@dataclass
class FieldPlanner:
    """Plans the random fields of one experiment, and gathers in `stored` the arrays that its jobs need."""

    files: Mapping[str, list[Path]]
    clock: Clock
    notes: list[str]
    stored: list[FieldRows] = field(default_factory=list)
    _archives: dict[tuple[object, ...], Archive] = field(default_factory=dict)

    def _std_in_file(
        self, given: FieldFileConfig, key: str, variable: Variable, active: np.ndarray, own: FileFormat | None
    ) -> np.ndarray:
        path = one_file(self.files, key)
        if not (variable.is_parameter or is_netcdf(path) or is_npy(path)):
            raise EnkfError(f"{key}: {path} is neither NetCDF nor .npy. Convert it to one of them.")
        where = field_in_file(path, given.variable, key, own, variable.name)
        std = np.where(active, checked_field(where, key, variable.grid, active), 0.0).astype(float)
        if std.min() < 0 or not std.any():
            raise EnkfError(
                f"{key}: '{where.variable}' in {path} is {'negative in some' if std.any() else '0 in all'}"
                " active cells. Give standard deviations."
            )
        if where.format:
            return std
        with open_input(where.path) as dataset:
            return std * abs(factor_to_units(dataset[where.variable], variable, key)[0])

    def _first_with_files(self, archive: Archive, purpose: str) -> str:
        """Return the first variable that has the same archive, whose random numbers this one shares."""
        paths = tuple(path.resolve() for path in archive.paths)
        first = self._archives.setdefault((purpose, *sorted(paths)), archive)
        if paths != tuple(path.resolve() for path in first.paths) or first.moments[0] != archive.moments[0]:
            raise EnkfError(
                f"{archive.key} has the files of {first.key}, but other records or another order. Give both"
                " the same, since the variables are perturbed together."
            )
        return first.variable.name

    def plan(
        self,
        config: RandomFieldConfig,
        key: str,
        purpose: str,
        variable: Variable,
        active: np.ndarray,
        own: FileFormat | None = None,
        settle: Callable[[Spread, float], Spread] | None = None,
    ) -> RandomField:
        """Return the plan of a random field. Those of one `purpose` that share an archive are drawn together.

        A parameter may have its `own` format. It also has to `settle` its standard deviation, from the one
        that is given and any fraction of its mean.
        """
        planned, given, archive = _correlated(config, key, variable, self.clock), config.std, None
        std: Spread = given if isinstance(given, float) else 1.0
        relative = 0.0
        if config.archive:
            paths, name = self.files[f"{key}.archive.files"], config.archive.variable or variable.name
            archive = Archive(f"{key}.archive", paths, name, variable, active, self.notes)
            planned = replace(planned, drawn_with=self._first_with_files(archive, purpose))
            std = config.archive.factor * archive.moments[2] if given is None else std
        if isinstance(given, FieldFileConfig):
            std = self._std_in_file(given, f"{key}.std", variable, active, own)
        elif isinstance(given, RelativeStdConfig):
            std, relative = given.min or 0.0, given.relative
        if settle:
            std, relative = settle(std, relative), 0.0
        if not archive and not isinstance(std, np.ndarray):
            return replace(planned, std=std, relative=relative)
        by_cell = np.where(active, np.broadcast_to(std, variable.grid.shape), 0.0)
        rows = FieldRows(f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.npy", by_cell)
        self.stored.append(
            replace(rows, count=archive.moments[0], patterns=archive.patterns) if archive else rows
        )
        least = float(by_cell[by_cell > 0].min()) if by_cell.any() else 0.0
        return replace(planned, std=least, relative=relative, stored=rows.name)
