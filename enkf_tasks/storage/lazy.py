"""Stored members as a dask array."""

from collections.abc import Callable, Sequence

import dask.array as da
import numpy as np
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from enkf_tasks.grids.variable import Variable
from enkf_tasks.settings import MemberFile
from enkf_tasks.storage.blocks import cell_blocks
from enkf_tasks.storage.folder import CycleFolder
from enkf_tasks.storage.members import Ensemble

Files = Callable[[CycleFolder], list[MemberFile]]


class _Members:
    """(time, member, ...), for dask to slice. No file is opened before that."""

    def __init__(self, variable: Variable, cycles: Sequence[CycleFolder], files: Files, members: int) -> None:
        self._variable, self._cycles, self._files = variable, cycles, files
        self.shape = (len(cycles), members, *variable.grid.shape)
        self.ndim, self.dtype = len(self.shape), np.dtype(variable.dtype)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        times, members, *cells = (range(size)[part] for size, part in zip(self.shape, key, strict=True))
        values = np.empty([len(part) for part in (times, members, *cells)], self.dtype)
        for row, time in enumerate(times if values.size else ()):
            # xarray's lock, since it may be writing these very values to another NetCDF file.
            with NETCDF4_PYTHON_LOCK, Ensemble(self._files(self._cycles[time])) as ensemble:
                block = tuple(slice(part.start, part.stop) for part in cells)
                values[row] = ensemble.read(self._variable, block, range(members.start + 1, members.stop + 1))
        return values


def _get(array: _Members, key: tuple[slice, ...], *_: object) -> np.ndarray:
    # Dask fuses later indexing into its own getter, and then passes steps and integers too.
    return array[key]


def lazy_members(variable: Variable, cycles: Sequence[CycleFolder], files: Files, members: int) -> da.Array:
    array = _Members(variable, cycles, files, members)
    chunks = (1, members, *(part.stop for part in cell_blocks(variable.grid, members)[0]))
    return da.from_array(
        array, chunks, name=False, getitem=_get, meta=np.empty((0,) * array.ndim, array.dtype)
    )
