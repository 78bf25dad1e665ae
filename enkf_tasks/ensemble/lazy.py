"""Stored members as a dask array."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.ensemble.templates import template_for
from enkf_tasks.grids.variable import Variable
from enkf_tasks.parallel.chunks import cell_blocks
from enkf_tasks.plan import MemberFile
from enkf_tasks.store.folder import CycleFolder, RunFolder


@dataclass(frozen=True)
class Stored:
    """One stage's members in some cycles. `lost` gives those of a cycle whose values are placeholders."""

    folder: RunFolder
    cycles: Sequence[int]
    variables: tuple[Variable, ...]
    members: int
    files: Callable[[CycleFolder], list[MemberFile]]
    lost: Callable[[CycleFolder], list[int]] = lambda _: []


class _Members:
    """(time, member, ...), for dask to slice. No file is opened before that."""

    def __init__(self, variable: Variable, stored: Stored) -> None:
        self._variable, self._stored = variable, stored
        self.shape = (len(stored.cycles), stored.members, *variable.grid.shape)
        self.ndim, self.dtype = len(self.shape), np.dtype(variable.dtype)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        times, members, *cells = (range(size)[part] for size, part in zip(self.shape, key, strict=True))
        values = np.empty([len(part) for part in (times, members, *cells)], self.dtype)
        stored, block = self._stored, tuple(slice(part.start, part.stop) for part in cells)
        numbers = range(members.start + 1, members.stop + 1)
        for row, time in enumerate(times if values.size else ()):
            cycle = stored.folder.cycle(stored.cycles[time])
            files = stored.files(cycle)
            # xarray's lock, since it may be writing these very values to another NetCDF file.
            with NETCDF4_PYTHON_LOCK, Ensemble(files, thorough=False) as ensemble:
                template_for(stored.variables, ("",), files[0].count)
                values[row] = ensemble.read(self._variable, block, numbers)
            values[row, [numbers.index(member) for member in stored.lost(cycle) if member in numbers]] = (
                np.nan
            )
        return values


def _get(array: _Members, key: tuple[slice, ...], *_: object) -> np.ndarray:
    # Dask fuses later indexing into its own getter, and then passes steps and integers too.
    return array[key]


def lazy_members(variable: Variable, stored: Stored) -> da.Array:
    array, members = _Members(variable, stored), stored.members
    chunks = (1, members, *(part.stop for part in cell_blocks(variable.grid, members)[0]))
    return da.from_array(
        array, chunks, name=False, getitem=_get, meta=np.empty((0,) * array.ndim, array.dtype)
    )
