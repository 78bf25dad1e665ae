"""An ensemble on disk, read and written a chunk at a time.

A chunk has the members on its first axis, then the variable's own axes, and NaN in masked cells. The user's
files and the run's own go through the same code.
"""

import math
import os
import resource
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from enkf_tasks.ensemble import RESULTS_FORMAT, format_of
from enkf_tasks.ensemble.contiguous import ContiguousDataset
from enkf_tasks.ensemble.header import Header
from enkf_tasks.ensemble.interface import MemberFormat
from enkf_tasks.ensemble.subset import RawArray, StoredArray, Subset
from enkf_tasks.ensemble.templates import FileImage, new_file, read_image
from enkf_tasks.grids.grid import Block
from enkf_tasks.grids.variable import Variable
from enkf_tasks.parallel.chunks import cell_blocks
from enkf_tasks.parallel.threads import NETCDF_LOCK
from enkf_tasks.plan import FileFormat, MemberFile
from enkf_tasks.store.folder import MEMBER
from enkf_tasks.store.integrity import check_file, file_identity


@dataclass(frozen=True)
class Access:
    """How a command reads whole ensembles: on how many threads, and where it may unpack compressed files.

    Only `enkf analyse` has a `scratch` folder, since only it reads a user's members more than once.
    """

    threads: int = 1
    scratch: Path | None = None

    def forget_earlier(self) -> None:
        """Delete what killed commands had unpacked beside this one's scratch folder."""
        if self.scratch:
            for folder in set(self.scratch.parent.glob("unpacked-*")) - {self.scratch}:
                shutil.rmtree(folder, ignore_errors=True)


ONE_THREAD = Access()


@contextmanager
def bulk_access(threads: int, within: Path) -> Iterator[Access]:
    """Yield an access with a scratch folder, which is made only if it is needed and is removed at the end."""
    scratch = within / f"unpacked-{os.urandom(8).hex()}"
    made = [folder for folder in (within, *within.parents) if not folder.exists()]
    try:
        yield Access(threads, scratch)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for folder in made:
            with suppress(OSError):
                folder.rmdir()


def _described(file: MemberFile, path: str) -> FileFormat | None:
    """Return the config's description, if it has one, of a member's file or of the file of its mask."""
    if path in file.paths:
        return file.described(file.paths.index(path))
    return next(each.mask.format for each in file.stored if each.mask and each.mask.path == path)


def _format(of_user: bool, path: str, described: FileFormat | None) -> MemberFormat:
    """Return the format of one of a member's files. Only for a user's files does the plan list `stored`."""
    return format_of(path, described) if of_user else RESULTS_FORMAT


def _subset(file: MemberFile, variable: Variable) -> tuple[str, Subset]:
    """Return the path of the file that holds a variable of these members, and its place in that file."""
    where, grid = file.where(variable.name), variable.grid
    shape = (file.count, *grid.shape)
    return file.paths[where.part], Subset(
        where.name, where.dimensions, file.cuts, file.dimension, grid.dimensions, shape
    )


@lru_cache(maxsize=2048)
def _locate(
    of_user: bool,
    path: str,
    described: FileFormat | None,
    subset: Subset,
    scratch: Path | None,
    *identity: int,
) -> ContiguousDataset | None:
    """Ask a file's format once where a subset lies. `identity` changes whenever the file is written."""
    return _format(of_user, path, described).locate(path, subset, scratch)


class Ensemble:
    """The members that some files hold, to be used in a `with` block. Any thread may read and write.

    A file is opened when it is first needed, and stays open until the block ends. With an `access`, large
    variables are read directly where they are contiguous. `thorough` is passed to `store.integrity.check`.

    Only copies are written to, and `copies.py` makes those. It gives, by the path of each copy, its original
    in `originals` or its whole content in `images`; and in `holes`, by a member's first path and a variable's
    name, the datasets that are written directly.
    """

    def __init__(
        self,
        files: Sequence[MemberFile],
        originals: Mapping[str, str] | None = None,
        thorough: bool = True,
        *,
        access: Access | None = None,
        holes: Mapping[tuple[str, str], ContiguousDataset] | None = None,
        images: Mapping[str, FileImage] | None = None,
    ) -> None:
        self.files, self._thorough, self._access = files, thorough, access
        self.size = sum(file.count for file in files)
        self._originals, self._holes = originals or {}, holes or {}
        self._has_masks = any(each.mask for file in files for each in file.stored)
        self._open = ExitStack()
        self._headers: dict[str, Header] = {}
        self._descriptors: dict[str, int] = {}
        self._images: dict[str, FileImage | None] = {**(images or {})}
        self._arrays: dict[tuple[str, str], RawArray] = {}
        self._masks: dict[tuple[str, Subset], RawArray] = {}
        self._edited: list[StoredArray] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        with NETCDF_LOCK:
            if failure[0] is not None:
                # The formats are told of the failure, so that they save nothing.
                self._open.__exit__(*failure)
                return
            with self._open:
                for array in self._edited:
                    array.finish()

    def _header(self, file: MemberFile, path: str) -> Header:
        if path not in self._headers:
            if not self._headers:
                _allow_open_files(3 * sum(len(file.paths) for file in self.files) + 100)
            of_user, described = bool(file.stored), _described(file, path)
            if original := self._originals.get(path):
                names = [each.name for each in file.stored if file.paths[each.part] == path]
                opening = _format(of_user, original, described).edit(path, original, names)
            else:
                check_file(path, thorough=self._thorough)
                opening = _format(of_user, path, described).open(path)
            self._headers[path] = self._open.enter_context(opening)
        return self._headers[path]

    def _located(self, file: MemberFile, path: str, subset: Subset) -> ContiguousDataset | None:
        if not self._access:
            return None
        check_file(path, thorough=self._thorough)
        # A missing file is reported when it is opened.
        with NETCDF_LOCK, suppress(FileNotFoundError):
            identity, described = file_identity(os.stat(path)), _described(file, path)
            return _locate(bool(file.stored), path, described, subset, self._access.scratch, *identity)
        return None

    def contiguous(self, file: MemberFile, variable: Variable) -> ContiguousDataset | None:
        """Return a variable as a dataset to be read directly, or None if its format has to read it."""
        return self._located(file, *_subset(file, variable))

    def _held_open(self, dataset: ContiguousDataset) -> ContiguousDataset:
        """Keep a dataset's file open, while the system's limit leaves ample room for other files."""
        path = dataset.path
        with NETCDF_LOCK:
            if path not in self._descriptors and len(self._descriptors) < os.sysconf("SC_OPEN_MAX") // 8:
                self._descriptors[path] = os.open(path, os.O_WRONLY if dataset.original else os.O_RDONLY)
                self._open.callback(os.close, self._descriptors[path])
            return replace(dataset, descriptor=self._descriptors.get(path))

    def through_format(self, file: MemberFile, variable: Variable) -> StoredArray:
        """Return a variable as its format reads and writes it, with no fast path."""
        path, subset = _subset(file, variable)
        with NETCDF_LOCK:
            array = StoredArray.of(self._header(file, path), subset)
            if self._originals and file.cuts:
                array.note_ghost_cells([axis.name for axis in variable.grid.axes if axis.period])
            if self._originals:
                self._edited.append(array)
            return array

    def _in_memory(self, file: MemberFile, variable: Variable) -> RawArray | None:
        """Return a variable of a small file of the run's own, which is read whole."""
        if file.path not in self._images:
            self._images[file.path] = None if self._originals else read_image(file, self._thorough)
        image = self._images[file.path]
        return image.variable(variable, file.dimension) if image else None

    def _array(self, file: MemberFile, variable: Variable) -> RawArray:
        """Return a variable's stored numbers, by the quickest way that there is to them."""
        key = (file.path, variable.name)
        if found := self._arrays.get(key):
            return found
        if found := self._in_memory(file, variable):
            return self._arrays.setdefault(key, found)
        if dataset := self._holes.get(key) or self.contiguous(file, variable):
            return self._arrays.setdefault(key, self._held_open(dataset))
        with NETCDF_LOCK:
            if key not in self._arrays:
                self._arrays[key] = self.through_format(file, variable)
            return self._arrays[key]

    def _masked(
        self, file: MemberFile, variable: Variable, members: slice, block: Block
    ) -> np.ndarray | None:
        """Return where a variable's mask, if it has one, masks a chunk, in a shape that broadcasts to it."""
        if not self._has_masks or not (mask := (where := file.where(variable.name)).mask):
            return None
        grid, path = variable.grid, mask.path or file.paths[where.part]
        spanned = [i for i, name in enumerate(grid.dimensions) if name in mask.dimensions]
        member = file.dimension if file.dimension in mask.dimensions and not mask.path else None
        axes = tuple(grid.dimensions[i] for i in spanned)
        shape = (file.count if member else 1, *(grid.shape[i] for i in spanned))
        subset = Subset(mask.name, mask.dimensions, file.cuts, member, axes, shape)
        with NETCDF_LOCK:
            if not (array := self._masks.get((path, subset))):
                array = self._located(file, path, subset) or StoredArray.of(self._header(file, path), subset)
                self._masks[path, subset] = array
        raw = array.read(members if member else slice(0, 1), tuple(block[i] for i in spanned))
        values = array.encoding.decode(raw)
        marker = raw.dtype.type(mask.land) if raw.dtype.kind == "f" else mask.land
        marked = np.isnan(values) | (values == marker)
        return np.expand_dims(marked != mask.inverted, [i + 1 for i in range(len(block)) if i not in spanned])

    def _holding(self, members: range) -> Iterator[tuple[MemberFile, slice, slice]]:
        """Yield each file that holds some of the members, with their positions in it and among `members`."""
        first = 1
        for file in self.files:
            low, high = max(first, members.start), min(first + file.count, members.stop)
            if low < high:
                within = slice(low - first, high - first)
                yield file, within, slice(low - members.start, high - members.start)
            first += file.count

    def precision(self, variable: Variable) -> type:
        """Return float32 if that holds all of a variable's stored values exactly, and else float64."""
        single = variable.dtype == "f4" and all(
            not file.stored or self._array(file, variable).encoding.is_float32 for file in self.files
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
        """Return a block of some members, which count from 1; by default all cells of all members.

        If the variable is known to be `complete`, no masked cells are searched for.
        """
        block = variable.grid.whole if block is None else block
        members = range(1, self.size + 1) if members is None else members
        values = np.empty((len(members), *(part.stop - part.start for part in block)), dtype)
        for file, within, asked in self._holding(members):
            array, own = self._array(file, variable), values[asked]
            array.encoding.decode(array.read(within, block, own), own, complete)
            if not complete and (masked := self._masked(file, variable, within, block)) is not None:
                np.copyto(own, np.nan, where=masked)
        return values

    def peaks_if_complete(self, variable: Variable) -> list[float] | None:
        """Return each member's largest magnitude if a quick look shows that none lacks a cell, or None."""
        peaks: list[float] = []
        for file in self.files:
            if file.where(variable.name).mask or not (own := self._array(file, variable).peaks_if_complete()):
                return None
            peaks += own
        return peaks

    def take(self, variable: Variable, member: int, cells: np.ndarray) -> np.ndarray:
        """Return one member's values at some active cells, given by their flat indices in ascending order."""
        ((file, within, _),) = self._holding(one := range(member, member + 1))
        array = self._array(file, variable)
        if (raw := array.take(within.start, cells)) is not None:
            return array.encoding.decode(raw, complete=True)
        found, first = [], 0
        for block in cell_blocks(variable.grid, 4):
            last = first + math.prod(part.stop - part.start for part in block)
            if len(own := cells[slice(*np.searchsorted(cells, [first, last]))]):
                found.append(self.read(variable, block, one).take(own - first))
            first = last
        return np.concatenate(found)

    def undeclared_nan(self, variable: Variable, members: range, block: Block | None = None) -> np.ndarray:
        """Return where one member holds NaN or infinity that its file does not declare as a missing value."""
        ((file, within, _),) = self._holding(members)
        block = variable.grid.whole if block is None else block
        array, masked = self._array(file, variable), self._masked(file, variable, within, block)
        raw = array.read(within, block)[0]
        found = np.isinf(raw) if array.encoding.declares_nan else ~np.isfinite(raw)
        return found if masked is None else found & ~masked[0]

    def write(self, variable: Variable, block: Block, values: np.ndarray, gaps: bool = True) -> int:
        """Overwrite a block of all members, and return how many values were clipped to fit their files.

        Where a value is NaN, the file keeps what it has. Pass `gaps=False` if none is.
        """
        clipped = 0
        for file, within, asked in self._holding(range(1, self.size + 1)):
            array, own = self._array(file, variable), values[asked]
            raw, count = array.encoding.encode(own, variable.bounds)
            # The run's own files have NaN in their masked cells already.
            if gaps and (file.stored or array.encoding.missing or raw.dtype.kind != "f"):
                raw = np.where(np.isnan(own), array.read(within, block).astype(raw.dtype, copy=False), raw)
            array.write(within, block, raw)
            clipped += count
        return clipped


def _allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        # If the system refuses, the error from opening the files will tell the user.
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard))


@contextmanager
def new_members(
    path: Path, variables: Sequence[Variable], members: range, durable: bool = True
) -> Iterator[Callable[[range, Mapping[str, np.ndarray]], None]]:
    """Make a member file of the run's own, and yield a function that stores the state of some members."""
    with new_file(path, variables, members=len(members), durable=durable) as stored:
        stored[MEMBER][:] = np.arange(members.start, members.stop)

        def store(group: range, state: Mapping[str, np.ndarray]) -> None:
            rows = slice(group.start - members.start, group.stop - members.start)
            for variable in variables:
                stored[variable.name][rows] = state[variable.name]

        yield store
