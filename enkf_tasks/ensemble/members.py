"""An ensemble on disk, read and written a block at a time.

Blocks have the member on the first axis, then the variable's own axes, and NaN on land. The
user's files and the run's own go through the same code.
"""

import math
import os
import resource
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import netCDF4
import numpy as np
from numpy.typing import DTypeLike

from enkf_tasks.ensemble.access import Access
from enkf_tasks.ensemble.contiguous import Flat
from enkf_tasks.ensemble.direct import find_flat, is_large
from enkf_tasks.ensemble.stored import StoredArray
from enkf_tasks.ensemble.templates import Image, image_of, new_file
from enkf_tasks.grids.grid import Block
from enkf_tasks.grids.variable import Variable
from enkf_tasks.parallel.chunks import cell_blocks
from enkf_tasks.parallel.threads import NETCDF_LOCK
from enkf_tasks.plan import MemberFile
from enkf_tasks.store.atomic import read_checked
from enkf_tasks.store.damage import UNREADABLE, damaged
from enkf_tasks.store.folder import MEMBER
from enkf_tasks.store.integrity import check
from enkf_tasks.store.progress import IN_CYCLE


class Ensemble:
    """Files are opened when first needed, and stay open until the block ends.

    Only copies are written to: `originals` says of which file each is one. For `thorough`, see `check`.
    With an `access`, large variables are read past the NetCDF library where they can be. `flats` and `images`
    stand for variables and for whole files of a copy, by their first path.
    """

    def __init__(
        self,
        files: Sequence[MemberFile],
        originals: Mapping[str, str] | None = None,
        thorough: bool = True,
        *,
        access: Access | None = None,
        flats: Mapping[tuple[str, str], Flat] | None = None,
        images: Mapping[str, Image] | None = None,
    ) -> None:
        self.files, self._thorough, self._access = files, thorough, access
        self.size = sum(file.count for file in files)
        self._originals = originals or {}
        self._masked = any(each.mask for file in files for each in file.stored)
        self._plain: dict[str, Any] = {}
        self._open = ExitStack()
        self._datasets: dict[str, netCDF4.Dataset] = {}
        self._descriptors: dict[str, int] = {}
        self._flats = flats or {}
        self._variables: dict[tuple[str, str], StoredArray | Flat] = {}
        self._masks: dict[tuple[str, str, str], StoredArray | Flat] = {}
        self._mirrors: list[tuple[StoredArray, Any, Any]] = []
        self._images: dict[str, Image | None] = {**(images or {})}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with NETCDF_LOCK, self._open:
            for stored, ghosts, edge in self._mirrors if failure is None else ():
                stored.array[ghosts] = stored.array[edge]

    def _dataset(self, path: str) -> netCDF4.Dataset:
        if path not in self._datasets:
            if not self._datasets:
                _allow_open_files(3 * sum(len(file.paths) for file in self.files) + 100)
            dataset = _to_modify(path) if path in self._originals else _to_read(path, self._thorough)
            if dataset is None:
                import h5py

                # The two libraries cannot hold one file, so NetCDF describes the original.
                self._plain[path] = self._open.enter_context(h5py.File(path, "r+"))
                dataset = netCDF4.Dataset(self._originals[path])
            self._datasets[path] = self._open.enter_context(dataset)
        return self._datasets[path]

    def _in_memory(self, file: MemberFile, variable: Variable) -> np.ndarray | None:
        """All of a variable, member first, if the file is a small one of the run's own."""
        if file.path not in self._images:
            self._images[file.path] = None if self._originals else image_of_file(file, self._thorough)
        if not (image := self._images[file.path]):
            return None
        leading = (file.dimension,) if file.dimension else ()
        if image.template.dimensions.get(variable.name) != leading + variable.grid.dimensions:
            return None
        return image.arrays[variable.name] if leading else image.arrays[variable.name][None]

    def flat(self, file: MemberFile, variable: Variable) -> Flat | None:
        if not (self._access and is_large(file.count * variable.grid.size)):
            return None
        where = file.where(variable.name)
        check(path := file.paths[where.part], thorough=self._thorough)
        return find_flat(
            path,
            where.name,
            where.dimensions,
            file.cuts,
            file.dimension,
            variable.grid.dimensions,
            self._access.scratch,
        )

    def _held_open(self, flat: Flat) -> Flat:
        """As far as the system's limit leaves ample room. The others are opened for each block."""
        with NETCDF_LOCK:
            if flat.path not in self._descriptors and len(self._descriptors) < os.sysconf("SC_OPEN_MAX") // 8:
                self._descriptors[flat.path] = os.open(flat.path, os.O_WRONLY if flat.before else os.O_RDONLY)
                self._open.callback(os.close, self._descriptors[flat.path])
            return replace(flat, descriptor=self._descriptors.get(flat.path))

    def stored(self, file: MemberFile, variable: Variable) -> StoredArray | Flat:
        key = (file.path, variable.name)
        if found := self._variables.get(key):
            return found
        if flat := self._flats.get(key) or self.flat(file, variable):
            return self._variables.setdefault(key, self._held_open(flat))
        with NETCDF_LOCK:
            if key not in self._variables:
                where = file.where(variable.name)
                path = file.paths[where.part]
                array = self._dataset(path)[where.name]
                _limit_cache(array)
                dimensions = where.dimensions or array.dimensions
                stored = StoredArray(array, dimensions, file.cuts, file.dimension, variable.grid.dimensions)
                if path in self._plain:
                    stored.array = self._plain[path][where.name]
                if self._originals and file.cuts:
                    self._mirrors += [(stored, *pair) for pair in stored.mirrors(variable.grid)]
                self._variables[key] = stored
            return self._variables[key]

    def _land(self, file: MemberFile, variable: Variable, members: slice, block: Block) -> np.ndarray | None:
        """Where a mask says that the block is land, in a shape that broadcasts to it."""
        if not self._masked or not (mask := (where := file.where(variable.name)).mask):
            return None
        spanned = dict(
            zip(variable.grid.dimensions, zip(variable.grid.shape, block, strict=True), strict=True)
        )
        spanned = {name: each for name, each in spanned.items() if name in mask.dimensions}
        key = (mask.path or file.paths[where.part], mask.name, variable.name)
        with NETCDF_LOCK:
            if key not in self._masks:
                found = self._dataset(key[0])[mask.name]
                lengths = dict(zip(mask.dimensions, found.shape, strict=True))
                # A mask may lack the ghost cells, and its one record needs no choosing.
                cuts = [c for c in file.cuts if lengths.get(c.dimension) != spanned.get(c.dimension, (1,))[0]]
                member = file.dimension if file.dimension in mask.dimensions and not mask.path else None
                layout, flat = (mask.dimensions, cuts, member, list(spanned)), None
                if self._access and is_large(math.prod(found.shape)):
                    flat = find_flat(key[0], mask.name, *layout, self._access.scratch)
                self._masks[key] = flat or StoredArray(found, *layout)
        stored = self._masks[key]
        for_all = isinstance(stored, Flat) and stored.shape[0] == 1
        raw = _raw(stored, slice(0, 1) if for_all else members, tuple(part for _, part in spanned.values()))
        values = stored.encoding.decode(raw)
        land = np.isnan(values) | (
            values == (raw.dtype.type(mask.land) if raw.dtype.kind == "f" else mask.land)
        )
        absent = [i + 1 for i, name in enumerate(variable.grid.dimensions) if name not in spanned]
        return np.expand_dims(land != mask.inverted, absent)

    def _parts(self, members: range) -> Iterator[tuple[MemberFile, slice, slice]]:
        """Each file that holds some of the members, with their positions in it and among those asked for."""
        first = 1
        for file in self.files:
            low, high = max(first, members.start), min(first + file.count, members.stop)
            if low < high:
                within, asked = (
                    slice(low - first, high - first),
                    slice(low - members.start, high - members.start),
                )
                yield file, within, asked
            first += file.count

    def precision(self, variable: Variable) -> type:
        """float32 if that holds all of a variable's stored values exactly, and else float64."""
        single = variable.dtype == "f4" and all(
            not file.stored or self.stored(file, variable).encoding.is_float32 for file in self.files
        )
        return np.float32 if single else np.float64

    def read(
        self,
        variable: Variable,
        block: Block | None = None,
        members: range | None = None,
        dtype: DTypeLike = float,
        complete: bool = False,
    ) -> np.ndarray:
        """Members count from 1. In a variable that is known to be `complete`, no land is looked for."""
        block = variable.grid.whole if block is None else block
        members = range(1, self.size + 1) if members is None else members
        values = np.empty((len(members), *(part.stop - part.start for part in block)), dtype)
        for file, within, asked in self._parts(members):
            stored, own = self._variables.get((file.path, variable.name)), values[asked]
            if not stored and (array := self._in_memory(file, variable)) is not None:
                own[...] = array[(within, *block)]
                continue
            stored = stored or self.stored(file, variable)
            stored.encoding.decode(_raw(stored, within, block, own), own, complete)
            if not complete and (land := self._land(file, variable, within, block)) is not None:
                np.copyto(own, np.nan, where=land)
        return values

    def is_complete(self, variable: Variable) -> bool:
        """Whether a quick look shows that every member has every cell."""
        flats = (None if file.where(variable.name).mask else self.flat(file, variable) for file in self.files)
        return all(flat and flat.is_complete() for flat in flats)

    def take(self, variable: Variable, member: int, cells: np.ndarray) -> np.ndarray:
        """One member's values at wet cells, by their flat indices, which rise."""
        ((file, within, _),) = self._parts(one := range(member, member + 1))
        if flat := self.flat(file, variable):
            return flat.encoding.decode(flat.take(within.start, cells), complete=True)
        found, first = [], 0
        for block in cell_blocks(variable.grid, 4):
            last = first + math.prod(part.stop - part.start for part in block)
            if len(own := cells[slice(*np.searchsorted(cells, [first, last]))]):
                found.append(self.read(variable, block, one).take(own - first))
            first = last
        return np.concatenate(found)

    def undeclared_nan(self, variable: Variable, members: range, block: Block | None = None) -> np.ndarray:
        """Where one member holds NaN or infinity that its file does not declare as the missing value."""
        ((file, within, _),), block = self._parts(members), variable.grid.whole if block is None else block
        stored, land = self.stored(file, variable), self._land(file, variable, within, block)
        raw = _raw(stored, within, block)[0]
        found = np.isinf(raw) if stored.encoding.declares_nan else ~np.isfinite(raw)
        return found if land is None else found & ~land[0]

    def write(self, variable: Variable, block: Block, values: np.ndarray, gaps: bool = True) -> int:
        """Overwrite a block of all members, but for its `gaps`, if any. Gives how many values did not fit."""
        beyond = 0
        for file, within, asked in self._parts(range(1, self.size + 1)):
            if (array := self._in_memory(file, variable)) is not None:
                array[(within, *block)] = values[asked]
                continue
            stored, own = self.stored(file, variable), values[asked]
            raw, count = stored.encoding.encode(own, variable.bounds)
            if gaps and (file.stored or stored.encoding.missing or raw.dtype.kind != "f"):
                raw = np.where(np.isnan(own), _raw(stored, within, block).astype(raw.dtype, copy=False), raw)
            if isinstance(stored, Flat):
                stored.write(within, block, raw)
            else:
                with NETCDF_LOCK:
                    stored.write(within, block, raw)
            beyond += count
        return beyond


def _raw(
    stored: StoredArray | Flat, members: slice, block: Block, room: np.ndarray | None = None
) -> np.ndarray:
    if isinstance(stored, Flat):
        return stored.read(members, block, room)
    with NETCDF_LOCK:
        return stored.read(members, block)


def image_of_file(file: MemberFile, thorough: bool = True) -> Image | None:
    data = None if file.others or file.stored or file.cuts else read_checked(file.path, thorough)
    return image_of(data) if data else None


def _limit_cache(variable: Any) -> None:
    """Caches of tens of MB in every member add up to an ensemble. Only compressed chunks need one."""
    if isinstance(variable.chunking(), list) and not any(variable.filters().values()):
        variable.set_var_chunk_cache(size=2**18)


def _to_read(path: str, thorough: bool) -> netCDF4.Dataset:
    check(path, thorough=thorough)
    try:
        return netCDF4.Dataset(path)
    except OSError as error:
        # The library's own errors have negative numbers. Older cycles have no checksums to find these by.
        if IN_CYCLE.fullmatch(path) and (error.errno or 0) < 0:
            raise damaged(path, UNREADABLE) from None
        raise


def _to_modify(path: str) -> netCDF4.Dataset | None:
    """None for plain HDF5, which the NetCDF library reads but cannot modify."""
    try:
        return netCDF4.Dataset(path, "r+")
    except OSError:
        netCDF4.Dataset(path).close()
        return None


def _allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        # If the system says no, opening the files will say so in words.
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard))


def copy_of(files: Sequence[MemberFile], originals: Mapping[str, str]) -> Ensemble:
    """Make `files` as copies of their `originals`, to be written to."""
    for path, original in originals.items():
        check(original)
        shutil.copyfile(original, path)
    return Ensemble(files, originals)


@contextmanager
def new_members(
    path: Path, variables: Sequence[Variable], members: range, durable: bool = True
) -> Iterator[Callable[[range, Mapping[str, np.ndarray]], None]]:
    """A member file of the run's own. Yields a function that stores the state of some of its members."""
    with new_file(path, variables, members=len(members), durable=durable) as stored:
        stored[MEMBER][:] = np.arange(members.start, members.stop)

        def store(group: range, state: Mapping[str, np.ndarray]) -> None:
            rows = slice(group.start - members.start, group.stop - members.start)
            for variable in variables:
                stored[variable.name][rows] = state[variable.name]

        yield store
