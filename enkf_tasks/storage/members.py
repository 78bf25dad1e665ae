"""An ensemble on disk, read and written a block at a time.

Blocks are float64 with the member on the first axis, then the variable's own axes, and NaN on land. The
user's files and the run's own go through the same code.
"""

import resource
import shutil
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import netCDF4
import numpy as np

from enkf_tasks.grids.grid import Block
from enkf_tasks.grids.variable import Variable
from enkf_tasks.settings import MemberFile
from enkf_tasks.storage.atomic import writing
from enkf_tasks.storage.define import define
from enkf_tasks.storage.encoding import Encoding
from enkf_tasks.storage.folder import MEMBER

# The NetCDF library lets one thread in at a time, whichever file it is for.
NETCDF_LOCK = threading.RLock()


class _Stored:
    """One variable in one file, whatever the order of its dimensions."""

    def __init__(self, stored: Any, variable: Variable, file: MemberFile) -> None:
        self._stored, self._file = stored, file
        self._dimensions = stored.dimensions
        self._wanted = (*([file.dimension] if file.dimension else []), *variable.grid.dimensions)
        kept = [name for name in self._dimensions if name in self._wanted]
        self._to_ours = [kept.index(name) for name in self._wanted]
        self.encoding = Encoding.of(stored)

    def _key(self, members: slice, block: Block) -> tuple[slice | int, ...]:
        parts = dict(zip(self._wanted, (members, *block) if self._file.dimension else block, strict=True))
        return tuple(parts.get(name, 0) for name in self._dimensions)

    def read(self, members: slice, block: Block) -> np.ndarray:
        with NETCDF_LOCK:
            raw = np.asarray(self._stored[self._key(members, block) or ...]).transpose(self._to_ours)
        return raw if self._file.dimension else raw[None]

    def write(self, members: slice, block: Block, raw: np.ndarray) -> None:
        raw = (raw if self._file.dimension else raw[0]).transpose(np.argsort(self._to_ours).tolist())
        with NETCDF_LOCK:
            self._stored[self._key(members, block) or ...] = raw.astype(self._stored.dtype, copy=False)


class Ensemble:
    """Files are opened when first needed, and stay open until the block ends."""

    def __init__(self, files: Sequence[MemberFile], writable: bool = False) -> None:
        self.files = files
        self.size = sum(file.count for file in files)
        self._writable = writable
        self._datasets: dict[str, netCDF4.Dataset] = {}
        self._variables: dict[tuple[str, str], _Stored] = {}
        _allow_open_files(3 * len(files) + 100)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with NETCDF_LOCK, ExitStack() as stack:
            for dataset in self._datasets.values():
                stack.callback(dataset.close)

    def _stored(self, file: MemberFile, variable: Variable) -> _Stored:
        with NETCDF_LOCK:
            if file.path not in self._datasets:
                self._datasets[file.path] = netCDF4.Dataset(file.path, "r+" if self._writable else "r")
            key = (file.path, variable.name)
            if key not in self._variables:
                self._variables[key] = _Stored(self._datasets[file.path][variable.name], variable, file)
            return self._variables[key]

    def _parts(self, variable: Variable, members: range) -> Iterator[tuple[_Stored, slice, slice]]:
        """Each file that holds some of the members, with their positions in it and among those asked for."""
        first = 1
        for file in self.files:
            low, high = max(first, members.start), min(first + file.count, members.stop)
            if low < high:
                within, asked = (
                    slice(low - first, high - first),
                    slice(low - members.start, high - members.start),
                )
                yield self._stored(file, variable), within, asked
            first += file.count

    def read(
        self, variable: Variable, block: Block | None = None, members: range | None = None
    ) -> np.ndarray:
        """Members count from 1."""
        block = variable.grid.whole if block is None else block
        members = range(1, self.size + 1) if members is None else members
        values = np.empty((len(members), *(part.stop - part.start for part in block)))
        for stored, within, asked in self._parts(variable, members):
            values[asked] = stored.encoding.decode(stored.read(within, block))
        return values

    def undeclared_nan(self, variable: Variable, members: range) -> np.ndarray:
        """Where one member holds NaN or infinity that its file does not declare as the missing value."""
        ((stored, within, _),) = self._parts(variable, members)
        raw = stored.read(within, variable.grid.whole)[0]
        return np.isinf(raw) if stored.encoding.declares_nan else ~np.isfinite(raw)

    def write(self, variable: Variable, block: Block, values: np.ndarray) -> int:
        """Overwrite a block of all members, but for NaN cells. Returns how many values did not fit."""
        beyond = 0
        for stored, within, asked in self._parts(variable, range(1, self.size + 1)):
            raw, count = stored.encoding.encode(values[asked])
            dry = np.isnan(values[asked])
            if dry.any() and (stored.encoding.missing or raw.dtype.kind != "f"):
                raw = np.where(dry, stored.read(within, block).astype(raw.dtype), raw)
            stored.write(within, block, raw)
            beyond += count
        return beyond


def _allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        # If the system says no, opening the files will say so in words.
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard))


@contextmanager
def copies(files: Sequence[MemberFile], targets: Sequence[Path]) -> Iterator[Ensemble]:
    """Writable copies of member files, which appear at `targets` when the block ends well."""
    with ExitStack() as stack:
        partials = []
        for file, target in zip(files, targets, strict=True):
            partial = stack.enter_context(writing(target))
            shutil.copyfile(file.path, partial)
            partials.append(replace(file, path=str(partial)))
        yield stack.enter_context(Ensemble(partials, writable=True))


@contextmanager
def new_members(
    path: Path, variables: Sequence[Variable], members: range
) -> Iterator[Callable[[range, Mapping[str, np.ndarray]], None]]:
    """A member file of the run's own. Yields a function that stores the state of some of its members."""
    with writing(path) as partial, netCDF4.Dataset(partial, "w") as dataset:
        dataset.createDimension(MEMBER, len(members))
        number = dataset.createVariable(MEMBER, "i4", (MEMBER,))
        number.standard_name = "realization"
        number[:] = np.array(members)
        stored = {
            variable.name: define(dataset, variable, variable.name, (MEMBER,)) for variable in variables
        }

        def store(group: range, state: Mapping[str, np.ndarray]) -> None:
            for name, variable in stored.items():
                variable[group.start - members.start : group.stop - members.start] = state[name]

        yield store
