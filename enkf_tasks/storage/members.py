"""An ensemble on disk, read and written a block at a time.

Blocks are float64 with the member on the first axis, then the variable's own axes, and NaN on land. The
user's files and the run's own go through the same code.
"""

import os
import resource
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any, Self

import netCDF4
import numpy as np

from enkf_tasks.grids.grid import Block
from enkf_tasks.grids.variable import Variable
from enkf_tasks.settings import MemberFile
from enkf_tasks.storage.atomic import read_checked, write_bytes, writing
from enkf_tasks.storage.damage import IN_CYCLE, UNREADABLE, damaged
from enkf_tasks.storage.define import NETCDF_LOCK as NETCDF_LOCK
from enkf_tasks.storage.folder import MEMBER
from enkf_tasks.storage.integrity import check
from enkf_tasks.storage.stored import StoredArray
from enkf_tasks.storage.templates import Image, image_of, new_file


class Ensemble:
    """Files are opened when first needed, and stay open until the block ends.

    Only copies are written to: `originals` says of which file each is one. For `thorough`, see `check`.
    """

    def __init__(
        self, files: Sequence[MemberFile], originals: Mapping[str, str] | None = None, thorough: bool = True
    ) -> None:
        self.files, self._thorough = files, thorough
        self.size = sum(file.count for file in files)
        self._originals = originals or {}
        self._plain: dict[str, Any] = {}
        self._open = ExitStack()
        self._datasets: dict[str, netCDF4.Dataset] = {}
        self._variables: dict[tuple[str, str], StoredArray] = {}
        self._mirrors: list[tuple[StoredArray, Any, Any]] = []
        self._images: dict[str, Image | None] = {}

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
            self._images[file.path] = None if self._originals else _image(file, self._thorough)
        if not (image := self._images[file.path]):
            return None
        leading = (file.dimension,) if file.dimension else ()
        if image.template.dimensions.get(variable.name) != leading + variable.grid.dimensions:
            return None
        return image.arrays[variable.name] if leading else image.arrays[variable.name][None]

    def _stored(self, file: MemberFile, variable: Variable) -> StoredArray:
        key = (file.path, variable.name)
        with NETCDF_LOCK:
            if key not in self._variables:
                where = file.where(variable.name)
                path = file.paths[where.part]
                found = self._dataset(path)[where.name]
                _limit_cache(found)
                dimensions = where.dimensions or found.dimensions
                stored = StoredArray(found, dimensions, file.cuts, file.dimension, variable.grid.dimensions)
                if path in self._plain:
                    stored.array = self._plain[path][where.name]
                if self._originals and file.cuts:
                    self._mirrors += [(stored, *pair) for pair in stored.mirrors(variable.grid)]
                self._variables[key] = stored
            return self._variables[key]

    def _land(self, file: MemberFile, variable: Variable, members: slice, block: Block) -> np.ndarray | None:
        """Where a mask says that the block is land, in a shape that broadcasts to it."""
        where = file.where(variable.name)
        if not (mask := where.mask):
            return None
        spanned = dict(
            zip(variable.grid.dimensions, zip(variable.grid.shape, block, strict=True), strict=True)
        )
        spanned = {name: each for name, each in spanned.items() if name in mask.dimensions}
        with NETCDF_LOCK:
            found = self._dataset(mask.path or file.paths[where.part])[mask.name]
            lengths = dict(zip(mask.dimensions, found.shape, strict=True))
            # A mask may lack the ghost cells, and its one record needs no choosing.
            cuts = [c for c in file.cuts if lengths.get(c.dimension) != spanned.get(c.dimension, (1,))[0]]
            member = file.dimension if file.dimension in mask.dimensions and not mask.path else None
            stored = StoredArray(found, mask.dimensions, cuts, member, list(spanned))
            raw = stored.read(members, tuple(part for _, part in spanned.values()))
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

    def read(
        self, variable: Variable, block: Block | None = None, members: range | None = None
    ) -> np.ndarray:
        """Members count from 1."""
        block = variable.grid.whole if block is None else block
        members = range(1, self.size + 1) if members is None else members
        values = np.empty((len(members), *(part.stop - part.start for part in block)))
        for file, within, asked in self._parts(members):
            if (array := self._in_memory(file, variable)) is not None:
                values[asked] = array[(within, *block)]
                continue
            stored = self._stored(file, variable)
            with NETCDF_LOCK:
                raw = stored.read(within, block)
            values[asked] = stored.encoding.decode(raw)
            if (land := self._land(file, variable, within, block)) is not None:
                np.copyto(values[asked], np.nan, where=land)
        return values

    def undeclared_nan(self, variable: Variable, members: range) -> np.ndarray:
        """Where one member holds NaN or infinity that its file does not declare as the missing value."""
        ((file, within, _),) = self._parts(members)
        stored, land = self._stored(file, variable), self._land(file, variable, within, variable.grid.whole)
        raw = stored.read(within, variable.grid.whole)[0]
        found = np.isinf(raw) if stored.encoding.declares_nan else ~np.isfinite(raw)
        return found if land is None else found & ~land[0]

    def write(self, variable: Variable, block: Block, values: np.ndarray) -> int:
        """Overwrite a block of all members, but for NaN cells. Returns how many values did not fit."""
        beyond = 0
        for file, within, asked in self._parts(range(1, self.size + 1)):
            if (array := self._in_memory(file, variable)) is not None:
                array[(within, *block)] = values[asked]
                continue
            stored = self._stored(file, variable)
            raw, count = stored.encoding.encode(values[asked], variable.bounds)
            dry = np.isnan(values[asked])
            with NETCDF_LOCK:
                if dry.any() and (file.stored or stored.encoding.missing or raw.dtype.kind != "f"):
                    raw = np.where(dry, stored.read(within, block).astype(raw.dtype), raw)
                stored.write(within, block, raw)
            beyond += count
        return beyond


def _image(file: MemberFile, thorough: bool = True) -> Image | None:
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


@contextmanager
def copies(files: Sequence[MemberFile], targets: Sequence[Path]) -> Iterator[Ensemble]:
    """Writable copies of member files, which appear at `targets` when the block ends well.

    A member's other files keep their place relative to its first.
    """
    small = list(takewhile(bool, map(_image, files)))
    if len(small) == len(files):
        ensemble = Ensemble([file.at([target]) for file, target in zip(files, targets, strict=True)])
        ensemble._images = {file.path: image for file, image in zip(ensemble.files, small, strict=True)}
        yield ensemble
        for path, image in ensemble._images.items():
            assert image
            write_bytes(path, image.data)
        return
    with ExitStack() as stack:
        partials: list[MemberFile] = []
        originals: dict[str, str] = {}
        for file, target in zip(files, targets, strict=True):
            others = (
                target.parent / os.path.relpath(path, os.path.dirname(file.path)) for path in file.others
            )
            names = [target, *(Path(os.path.normpath(path)) for path in others)]
            partials.append(file.at([stack.enter_context(writing(name)) for name in names]))
            originals |= dict(zip(partials[-1].paths, file.paths, strict=True))
        yield stack.enter_context(copy_of(partials, originals))


def copy_of(files: Sequence[MemberFile], originals: Mapping[str, str]) -> Ensemble:
    """Make `files` as copies of their `originals`, to be written to."""
    for path, original in originals.items():
        check(original)
        shutil.copyfile(original, path)
    return Ensemble(files, originals)


@contextmanager
def new_members(
    path: Path, variables: Sequence[Variable], members: range
) -> Iterator[Callable[[range, Mapping[str, np.ndarray]], None]]:
    """A member file of the run's own. Yields a function that stores the state of some of its members."""
    with new_file(path, variables, members=len(members)) as stored:
        stored[MEMBER][:] = np.arange(members.start, members.stop)

        def store(group: range, state: Mapping[str, np.ndarray]) -> None:
            rows = slice(group.start - members.start, group.stop - members.start)
            for variable in variables:
                stored[variable.name][rows] = state[variable.name]

        yield store
