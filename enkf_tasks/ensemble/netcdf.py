"""NetCDF and HDF5: the format of member files, and opening and searching any other input in it."""

import fcntl
import math
import mmap
import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from enkf_tasks.ensemble.attributes import ACTUAL_RANGE, actual_range, made_false
from enkf_tasks.ensemble.contiguous import ContiguousDataset, is_large
from enkf_tasks.ensemble.encoding import FILL_SET_ASIDE, Encoding
from enkf_tasks.ensemble.header import Header, RawVariable
from enkf_tasks.ensemble.interface import MemberFormat
from enkf_tasks.ensemble.subset import StoredArray, Subset
from enkf_tasks.ensemble.unpacking import unpack
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.metadata import Catalogue, describe, names_time
from enkf_tasks.plan import DimensionCut
from enkf_tasks.store.integrity import UNREADABLE, damaged
from enkf_tasks.store.progress import IN_CYCLE

_MAP_ABOVE_BYTES = 2**19
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_netcdf(path: Path) -> bool:
    """Tell by its signature whether a file is NetCDF or HDF5.

    HDF5 may begin after a user block of 512, 1024, 2048... bytes, as it does in MATLAB's files.
    """
    with path.open("rb", buffering=0) as file:
        head = file.read(512)
        if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"):
            return True
        # The first file in a tar archive begins at byte 512 too, and would be taken for the whole.
        if head[257:262] == b"ustar":
            return False
        offsets = (2**power for power in range(9, os.fstat(file.fileno()).st_size.bit_length()))
        return any(os.pread(file.fileno(), 8, offset) == _HDF5_SIGNATURE for offset in offsets)


def _from_memory(path: str) -> netCDF4.Dataset:
    with open(path, "rb", buffering=0) as file:
        return netCDF4.Dataset(path, memory=mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))


def _has_no_locks(path: str) -> bool:
    """Tell whether a file lies where this machine cannot lock it, and raise if a writer holds its lock."""
    with suppress(OSError), open(path, "rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise EnkfError(f"{path} is locked by a program that is writing it. Wait for that.") from None
        except OSError:
            return os.fstat(file.fileno()).st_size > 0
    return False


def _open(path: str) -> netCDF4.Dataset:
    """Open a file to read. Where HDF5 fails for want of file locks, a memory map needs none.

    The library reports a lock that it cannot take as it does a damaged file. Its locks can be turned off
    only before it is imported, which is too late on a dask worker or in a user's own program.
    """
    try:
        return netCDF4.Dataset(path)
    except OSError:
        if _has_no_locks(path):
            return _from_memory(path)
        raise


def _padded(size: int) -> int:
    return -(-size // 4) * 4


def _classic_size(dataset: netCDF4.Dataset) -> int:
    """Return the least size that a NetCDF-3 file's header implies (NetCDF User's Guide, file format)."""
    count = 8 if dataset.data_model == "NETCDF3_64BIT_DATA" else 4
    offset = 4 if dataset.data_model == "NETCDF3_CLASSIC" else 8

    def named(name: str) -> int:
        return count + _padded(len(name.encode()))

    def attributes(owner: Any) -> int:
        values = {name: owner.getncattr(name) for name in owner.ncattrs()}
        sizes = {name: len(v) if isinstance(v, str) else np.asarray(v).nbytes for name, v in values.items()}
        return 4 + count + sum(named(name) + 4 + count + _padded(size) for name, size in sizes.items())

    size = 4 + count + 2 * (4 + count) + sum(named(name) + count for name in dataset.dimensions)
    for name, variable in dataset.variables.items():
        size += named(name) + count * (variable.ndim + 2) + attributes(variable) + 4 + offset
        size += math.prod(variable.shape) * variable.dtype.itemsize
    return size + attributes(dataset)


def _open_mapped(path: str) -> netCDF4.Dataset:
    """Open a file through a memory map, which is the quick way to its header.

    Given a path, the library first reads 4 MB, and that takes most of the time.
    """
    with suppress(OSError, ValueError), open(path, "rb", buffering=0) as file:
        if os.fstat(file.fileno()).st_size > _MAP_ABOVE_BYTES and file.read(4) == b"\x89HDF":
            return _from_memory(path)
    return _open(path)


def open_input(path: str, mapped: bool = False) -> netCDF4.Dataset:
    """Open a user's file to read, refusing one that is cut short: NetCDF-3 would pad it with zeros."""
    try:
        # What is read through a map counts as memory, so only files whose headers are wanted are `mapped`.
        dataset = _open_mapped(path) if mapped else _open(path)
    except (OSError, UnicodeError) as error:
        if "\\" in path and not os.path.exists(path.replace("\\", "/")) and os.path.isfile(path):
            raise EnkfError(
                f"{path} cannot be opened, because the NetCDF library takes a backslash in a path for a"
                " slash. Rename the file or its folder."
            ) from None
        raise EnkfError(
            f"{path} cannot be read as NetCDF ({getattr(error, 'strerror', 'a name in it is damaged')})."
            " Check that it is whole and is a NetCDF file."
        ) from None
    if dataset.data_model.startswith("NETCDF3") and os.path.getsize(path) < _classic_size(dataset):
        dataset.close()
        raise EnkfError(f"{path} is truncated: it is shorter than its header says. Write or copy it again.")
    return dataset


def _groups(group: Any) -> Iterator[tuple[str, Any]]:
    """Yield a group and then all below it, each with the prefix of the paths in it."""
    yield f"{group.path}/".lstrip("/"), group
    for child in group.groups.values():
        yield from _groups(child)


def walk(group: Any) -> Iterator[tuple[str, Any]]:
    """Yield every variable with its path, a group's own before those of its subgroups."""
    for prefix, each in _groups(group):
        for name, variable in each.variables.items():
            yield prefix + name, variable


def time_variable(variables: Iterable[Any], dimensions: Collection[str], dated: bool) -> Any:
    """Return the variable most likely to hold the times along one of the dimensions, or None.

    For a run that is `dated`, one whose units have an origin ("days since ...") comes first.
    """

    def rank(variable: Any) -> tuple[bool, ...]:
        since = " since " in describe(variable).get("units", "")
        surely = names_time(variable.name, describe(variable))
        own = variable.name in dimensions
        return since and dated, surely and own, since, surely, "time" in variable.name.lower()

    along = (v for v in variables if v.ndim == 1 and v.dimensions[0] in dimensions)
    return max(
        (v for v in along if np.issubdtype(v.dtype, np.number) and any(rank(v))), key=rank, default=None
    )


def _unreadable(variable: Any, error: Exception) -> EnkfError:
    """Return the error for a variable whose values the library has failed to read."""
    advice = "Check that the file is whole."
    if "filter" in str(error).lower():
        advice = (
            "It is compressed by an HDF5 filter that the NetCDF library lacks. Write it with gzip (zlib)"
            " compression or none, or name the folder of the filter's plugin in HDF5_PLUGIN_PATH."
        )
    return EnkfError(f"{variable.group().filepath()}: '{variable.name}' cannot be read ({error}). {advice}")


class _NetcdfVariable(RawVariable):
    """A variable that asks the library only for what is used, since a file may have hundreds."""

    def __init__(self, variable: Any, small_cache: bool) -> None:
        self._variable, self._small_cache = variable, small_cache

    @cached_property
    def values(self) -> Any:
        variable = self._variable
        variable.set_auto_maskandscale(False)
        # Caches of tens of MB in every member add up to an ensemble. Only compressed chunks need one.
        if self._small_cache and self.chunk and not any(variable.filters().values()):
            variable.set_var_chunk_cache(size=2**18)
        return variable

    @cached_property
    def dimensions(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._variable.dimensions

    @cached_property
    def attributes(self) -> dict[str, Any]:  # type: ignore[override]
        return dict(self._variable.__dict__)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return self._variable.shape

    @property
    def dtype(self) -> np.dtype:
        return self._variable.dtype

    @property
    def encoding(self) -> Encoding:
        return Encoding.of(self._variable)

    @property
    def chunk(self) -> Sequence[int] | None:
        return sides if isinstance(sides := self._variable.chunking(), list) else None

    def read(self, key: Any = ...) -> np.ndarray:
        try:
            return super().read(key)
        except RuntimeError as error:
            raise _unreadable(self._variable, error) from None

    def update_attributes(self) -> None:
        if ACTUAL_RANGE not in self.attributes:
            return
        if (found := actual_range(self)) is None:
            self._variable.delncattr(ACTUAL_RANGE)
        else:
            self._variable.setncattr(ACTUAL_RANGE, found)


class _Hdf5Variable(_NetcdfVariable):
    """A variable that the NetCDF library describes, and whose values are those at `path` in an h5py file."""

    def __init__(self, variable: Any, file: Any, path: str) -> None:
        super().__init__(variable, small_cache=False)
        self._file, self._path = file, path

    @cached_property
    def values(self) -> Any:
        return self._file[self._path]

    def update_attributes(self) -> None:
        if ACTUAL_RANGE not in self.attributes:
            return
        if (found := actual_range(self)) is None:
            del self.values.attrs[ACTUAL_RANGE]
        else:
            self.values.attrs[ACTUAL_RANGE] = found


def _header(dataset: netCDF4.Dataset, small_cache: bool = False) -> Header:
    variables = {path: _NetcdfVariable(each, small_cache) for path, each in walk(dataset)}
    return Header(dataset.filepath(), variables)


def _full_header(dataset: netCDF4.Dataset) -> Header:
    """Return the header with the file's own list of dimensions, which only a catalogue needs."""
    dimensions = {
        prefix + name: each for prefix, group in _groups(dataset) for name, each in group.dimensions.items()
    }
    sizes = {path: len(each) for path, each in dimensions.items()}
    unlimited = {path for path, each in dimensions.items() if each.isunlimited()}
    return Header(dataset.filepath(), _header(dataset).variables, sizes, unlimited)


def find_variable(dataset: netCDF4.Dataset, name: str) -> str | None:
    """Return the path of a variable, given that path or a name that only one group has."""
    return name if name in dataset.variables else _header(dataset).find(name)


def catalogue(dataset: netCDF4.Dataset, group: Any = None) -> Catalogue:
    """List what a file holds. Where names repeat, `group` and the groups above it win."""
    return _full_header(dataset).catalogue(group=group.path.lstrip("/") if group else "")


def stored_array(
    variable: Any,
    dimensions: Sequence[str],
    cuts: Sequence[DimensionCut],
    leading: str | None,
    axes: Sequence[str],
) -> StoredArray:
    """Return a variable with its `cuts` made, and with the dimension `leading` and then the `axes`."""
    root = variable.group()
    path = f"{root.path}/{variable.name}".lstrip("/")
    while root.parent:
        root = root.parent
    return StoredArray(_header(root), path, dimensions, cuts, leading, axes)


def _has_foreign_fill(variable: Any) -> bool:
    """Tell whether a variable's `_FillValue` is anything but one number of its own type."""
    if "_FillValue" not in variable.ncattrs():
        return False
    fill = np.asarray(variable.getncattr("_FillValue"))
    return fill.size != 1 or fill.dtype.str[1:] != variable.dtype.str[1:]


@contextmanager
def open_to_write(path: str, names: Sequence[str]) -> Iterator[netCDF4.Dataset]:
    """Open a copy of a user's NetCDF file, such that the variables `names` store exactly what they are given.

    They lose the attributes that new values make false. The caller has to correct `actual_range`.
    """
    with ExitStack() as stack:
        dataset = stack.enter_context(netCDF4.Dataset(path, "r+"))
        if false := [(name, each) for name in names for each in made_false(dataset[name].ncattrs())]:
            for name, attribute in false:
                dataset[name].delncattr(attribute)
            # The library decides whether to round a variable when it opens the file.
            stack.close()
            dataset = stack.enter_context(netCDF4.Dataset(path, "r+"))
        # The library refuses to write to a NetCDF-3 variable while it has a fill value of another type.
        if dataset.data_model.startswith("NETCDF3"):
            for variable in filter(_has_foreign_fill, (dataset[name] for name in names)):
                variable.renameAttribute("_FillValue", FILL_SET_ASIDE)
                stack.callback(variable.renameAttribute, FILL_SET_ASIDE, "_FillValue")
        yield dataset


def _offset(path: str, name: str, shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, np.dtype] | None:
    """Return the byte at which an HDF5 dataset begins and its stored type, or None unless contiguous."""
    from h5py import h5d, h5f, h5p

    without_locks = h5p.create(h5p.FILE_ACCESS)
    without_locks.set_file_locking(False, True)
    file = h5f.open(os.fsencode(path), h5f.ACC_RDONLY, without_locks)
    try:
        found = h5d.open(file, name.encode())
        offset, alike = found.get_offset(), (found.shape, found.dtype.str[1:]) == (shape, dtype.str[1:])
        # A link may lead to another file.
        own = found.fileno == file.fileno
        whole = found.get_storage_size() == math.prod(shape) * dtype.itemsize
        return (offset, found.dtype) if offset is not None and alike and own and whole else None
    except KeyError:
        # NetCDF renames a variable that shares its name with a dimension.
        return None
    finally:
        found = None
        file.close()


def _locate(path: str, subset: Subset, scratch: Path | None) -> ContiguousDataset | None:
    with _open_mapped(path) as dataset:
        if dataset.disk_format != "HDF5":
            return None
        variable, stored = dataset[subset.name], StoredArray.of(_header(dataset), subset)
        if stored.chunk:
            slow = any(variable.filters().values()) or variable.chunking()[-1] < variable.shape[-1]
            if not (slow and scratch):
                return None
            # The file is opened again without the map, which would come to hold all of it in memory.
            with _open(path) as unmapped:
                return unpack(StoredArray.of(_header(unmapped), subset), path, subset, scratch)
        if (start := stored.start) is None:
            return None
        if not (found := _offset(path, subset.name, variable.shape, variable.dtype)):
            return None
        offset, dtype = found
        annotated = ACTUAL_RANGE in variable.ncattrs() or bool(made_false(variable.ncattrs()))
        first = offset + start * dtype.itemsize
        return ContiguousDataset(path, first, dtype, stored.shape, stored.encoding, annotated=annotated)


class Netcdf(MemberFormat):
    """NetCDF-3, NetCDF-4 and plain HDF5."""

    name = "NetCDF"
    suffixes = (".nc", ".nc4", ".h5")

    def recognises(self, path: Path) -> bool:
        return is_netcdf(path)

    @contextmanager
    def describe(self, path: str) -> Iterator[Header]:
        with open_input(path, mapped=True) as dataset:
            yield _full_header(dataset)

    @contextmanager
    def open(self, path: str) -> Iterator[Header]:
        try:
            dataset = _open(path)
        except OSError as error:
            # The cycles of older results folders have no checksums by which to find damage earlier.
            if IN_CYCLE.fullmatch(path) and (error.errno or 0) < 0:
                raise damaged(path, UNREADABLE) from None
            raise
        with dataset:
            yield _header(dataset, small_cache=True)

    @contextmanager
    def edit(self, path: str, original: str, names: Sequence[str]) -> Iterator[Header]:
        with ExitStack() as stack:
            try:
                dataset = stack.enter_context(open_to_write(path, names))
            except OSError:
                # If the library can read the file, it is plain HDF5 or cannot be locked. h5py can modify it.
                _open(path).close()
            else:
                yield _header(dataset, small_cache=True)
                return
        import h5py

        # The two libraries cannot hold one file at once, so NetCDF describes the original.
        with h5py.File(path, "r+", locking=False) as plain, _open(original) as dataset:
            for name in names:
                for attribute in made_false(plain[name].attrs):
                    del plain[name].attrs[attribute]
            variables = {name: _Hdf5Variable(each, plain, name) for name, each in walk(dataset)}
            yield Header(original, variables)

    def locate(self, path: str, subset: Subset, scratch: Path | None) -> ContiguousDataset | None:
        try:
            return _locate(path, subset, scratch) if is_large(subset.size) else None
        except OSError as error:
            # The system's errors, such as a full disk, have positive numbers, and the library's negative.
            if (error.errno or 0) > 0:
                raise
            # The file is then opened in the usual way, which says what is wrong with it.
            return None


NETCDF = Netcdf()
