"""Files in any format, through the functions `read` and `write` that the config names."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from enkf_tasks.ensemble.header import Header, RawVariable
from enkf_tasks.ensemble.interface import WholeFileFormat
from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import FileFormat
from enkf_tasks.store.integrity import file_identity
from enkf_tasks.user_code import UsersFunction

if TYPE_CHECKING:
    import xarray as xr

_ARGUMENTS = {"read": ["path"], "write": ["path", "dataset"]}


@lru_cache(maxsize=16)
def _functions(described: FileFormat, *versions: tuple[int, ...]) -> dict[str, UsersFunction]:
    """Load the functions once for each version of their files. Two in one file share its variables."""
    functions: dict[str, UsersFunction] = {}
    for word, arguments in _ARGUMENTS.items():
        if code := getattr(described, word):
            (module, _, name), key = code.rpartition(":"), f"{described.key}.{word}"
            if functions and described.read.rpartition(":")[0] == module:
                functions[word] = functions["read"].beside(name, key, key)
            else:
                functions[word] = UsersFunction(module, name, described.directory, key, key)
            functions[word].check_arguments(arguments, key)
    return functions


def _raw(variable: "xr.DataArray") -> RawVariable:
    """Return a variable as a NetCDF file would hold it."""
    values, attributes = variable.to_numpy(), dict(variable.attrs)
    if values.dtype.kind == "M":
        values = (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
        attributes |= {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
    elif values.dtype.kind == "b":
        values = values.astype("i1")
    auxiliary = [str(name) for name in variable.coords if name not in (variable.name, *variable.dims)]
    if auxiliary and variable.name not in variable.coords:
        attributes.setdefault("coordinates", " ".join(auxiliary))
    return RawVariable(np.asarray(values), [str(name) for name in variable.dims], attributes)


class UsersFormat(WholeFileFormat):
    """The functions run in the config's folder, and each call is given one file."""

    name = "a file for the function `read`"

    def __init__(self, described: FileFormat) -> None:
        modules = (Path(described.directory, c.rpartition(":")[0]) for c in (described.read, described.write))
        # A dask worker may outlive an edit of the functions.
        versions = (file_identity(os.stat(module)) for module in modules if module.is_file())
        self._functions, self._key = _functions(described, *versions), described.key

    def recognises(self, path: Path) -> bool:
        return False

    def _dataset(self, path: str) -> "xr.Dataset":
        import xarray as xr

        read, whole = self._functions["read"], Path(path).absolute()
        with read.running(f"on {path}"):
            found = read.function(whole)
            if isinstance(found, xr.Dataset):
                # A lazy Dataset would hold the file open, and change as the file is written.
                with found:
                    return found.load()
        raise EnkfError(
            f"{self._key}.read returned {'nothing' if found is None else f'a {type(found).__name__}'} for"
            f" {path}. Have it return an xarray Dataset, as in xr.Dataset({{'head': (('y', 'x'), values)}})."
            + read.definition
        )

    def load(self, path: str) -> dict[str, RawVariable]:
        dataset = self._dataset(path)
        return {str(name): _raw(dataset[name]) for name in dataset.variables}

    def save(self, path: str, changed: Mapping[str, np.ndarray]) -> None:
        dataset, write = self._dataset(path), self._functions["write"]
        dataset = dataset.assign({name: dataset[name].copy(data=values) for name, values in changed.items()})
        with write.running(f"on a copy of {Path(path).name}"):
            write.function(Path(path), dataset)

    @contextmanager
    def edit(self, path: str, original: str, names: Sequence[str]) -> Iterator[Header]:
        """Let the functions work on a copy with the original's name, since libraries may go by the suffix."""
        with tempfile.TemporaryDirectory(prefix="enkf-") as scratch:
            copy = shutil.copyfile(path, os.path.join(scratch, os.path.basename(original)))
            with super().edit(copy, original, names) as header:
                yield header
            shutil.copyfile(copy, path)
