"""The stored members of a run as a dask array, which reads nothing until it is computed."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import dask.array as da
import numpy as np
from xarray.backends import NetCDF4DataStore

from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.ensemble.templates import template_for
from enkf_tasks.grids.variable import Variable
from enkf_tasks.parallel.chunks import cell_blocks
from enkf_tasks.parallel.threads import NETCDF_LOCK
from enkf_tasks.plan import MemberFile
from enkf_tasks.store.folder import CycleFolder, RunFolder
from enkf_tasks.store.forecasts import ForecastFolder, Issue, along_leads

# The NetCDF library is not thread-safe, and xarray may be writing these very values to another file on
# another thread. So they are read under xarray's own lock, which is the default of its NetCDF store.
_XARRAY_LOCK = inspect.signature(NetCDF4DataStore).parameters["lock"].default

_Forecasts = Sequence[tuple[ForecastFolder, Issue]]


@dataclass(frozen=True)
class StoredMembers:
    """One stage's members in some cycles.

    Given a cycle's folder, `files` returns the members' files, and `lost` the numbers of the members that
    failed in it. The values stored for those are placeholders, and are read as NaN.
    """

    folder: RunFolder
    cycles: Sequence[int]
    variables: tuple[Variable, ...]
    members: int
    files: Callable[[CycleFolder], list[MemberFile]]
    lost: Callable[[CycleFolder], list[int]] = lambda _: []


class _LazyVariable:
    """An array over (time, member, ...) for dask to slice. No file is opened before that."""

    def __init__(self, variable: Variable, stored: StoredMembers) -> None:
        self._variable, self._stored = variable, stored
        self.shape = (len(stored.cycles), stored.members, *variable.grid.shape)
        self.ndim, self.dtype = len(self.shape), np.dtype(variable.dtype)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        times, members, *cells = (range(size)[part] for size, part in zip(self.shape, key, strict=True))
        values = np.empty([len(part) for part in (times, members, *cells)], self.dtype)
        if not values.size:
            return values
        stored, block = self._stored, tuple(slice(part.start, part.stop) for part in cells)
        numbers = range(members.start + 1, members.stop + 1)
        for row, time in enumerate(times):
            cycle = stored.folder.cycle(stored.cycles[time])
            files = stored.files(cycle)
            # The user's own function may read through xarray, which then takes its lock itself.
            takes_lock = any(each and each.read for file in files for each in file.formats)
            with NETCDF_LOCK:
                with _XARRAY_LOCK:
                    # Small files are read quickly only once this process has made their template.
                    template_for(stored.variables, ("",), files[0].count)
                with (
                    nullcontext() if takes_lock else _XARRAY_LOCK,
                    Ensemble(files, thorough=False) as ensemble,
                ):
                    values[row] = ensemble.read(self._variable, block, numbers)
            lost = [numbers.index(member) for member in stored.lost(cycle) if member in numbers]
            values[row, lost] = np.nan
        return values


class _LazyForecasts:
    """An array over (time, lead, member, ...) of one of the `variables`, in some issued forecasts."""

    def __init__(
        self,
        variable: Variable,
        variables: Sequence[Variable],
        forecasts: _Forecasts,
        leads: int,
        members: int,
    ) -> None:
        self._number, self._variables, self._forecasts = (
            variables.index(variable),
            tuple(variables),
            forecasts,
        )
        self.shape = (len(forecasts), leads, members, *variable.grid.shape)
        self.ndim, self.dtype = len(self.shape), np.dtype(variable.dtype)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        times, leads, members, *cells = (
            range(size)[part] for size, part in zip(self.shape, key, strict=True)
        )
        values = np.full([len(part) for part in (times, leads, members, *cells)], np.nan, self.dtype)
        for row, (forecast, issue) in enumerate(self._forecasts[time] for time in times):
            # The files begin with lead 0.
            if not values.size or not (own := range(leads.start + 1, min(leads.stop, issue.leads) + 1)):
                continue
            variables, files = along_leads(self._variables, issue.leads), forecast.files(self.shape[2])
            block = tuple(slice(part.start, part.stop) for part in (own, *cells))
            with _XARRAY_LOCK, Ensemble(files, thorough=False) as ensemble:
                template_for(variables, ("",), files[0].count)
                read = ensemble.read(
                    variables[self._number], block, range(members.start + 1, members.stop + 1)
                )
            read[~issue.alive()[members.start : members.stop, block[0]]] = np.nan
            values[row, : len(own)] = read.swapaxes(0, 1)
        return values


def _get(array: _LazyVariable | _LazyForecasts, key: tuple[slice, ...], *_: object) -> np.ndarray:
    # Dask would fuse later indexing into its own getter, and then pass steps and integers as well as slices.
    return array[key]


def lazy_members(variable: Variable, stored: StoredMembers) -> da.Array:
    """Return a variable over (time, member, ...). A chunk is one block of cells of one cycle's members."""
    array, members = _LazyVariable(variable, stored), stored.members
    chunks = (1, members, *(part.stop for part in cell_blocks(variable.grid, members)[0]))
    return _as_dask(array, chunks)


def lazy_forecasts(
    variable: Variable, variables: Sequence[Variable], forecasts: _Forecasts, leads: int, members: int
) -> da.Array:
    """Return a variable over (time, lead, member, ...). A chunk has as many leads of one forecast as fit."""
    along, *cells = (
        part.stop for part in cell_blocks(along_leads((variable,), leads - 1)[0].grid, members)[0]
    )
    return _as_dask(
        _LazyForecasts(variable, variables, forecasts, leads, members), (1, along, members, *cells)
    )


def _as_dask(array: _LazyVariable | _LazyForecasts, chunks: tuple[int, ...]) -> da.Array:
    return da.from_array(
        array, chunks, name=False, getitem=_get, meta=np.empty((0,) * array.ndim, array.dtype)
    )
