"""What a format of member files has to provide.

Subclass `WholeFileFormat` for files that are loaded and saved in one piece, and `MemberFormat` for files of
which a part can be read or written alone. Either only shows a file's arrays as they are stored. Dimension
order, ghost cells, records, masks, packing and missing values are dealt with in the same way for all formats.

One thread at a time reads or writes through a format. A member's job imports every format, so import anything
but NumPy and netCDF4 inside the method that needs it.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import numpy as np

from enkf_tasks.ensemble.contiguous import ContiguousDataset, is_large
from enkf_tasks.ensemble.header import Header, RawVariable
from enkf_tasks.ensemble.subset import StoredArray, Subset
from enkf_tasks.ensemble.unpacking import unpack
from enkf_tasks.errors import EnkfError


class MemberFormat(ABC):
    """A kind of file that can hold the state of a member, or of several."""

    name: str
    """What messages call the format."""
    suffixes: tuple[str, ...] = ()
    """A file with one of these that no format recognises is reported as a damaged file of this format."""

    @abstractmethod
    def recognises(self, path: Path) -> bool:
        """Tell from its content whether a file is in this format. Its name may be anything."""

    @abstractmethod
    def open(self, path: str) -> AbstractContextManager[Header]:
        """Open a file to read. A chunk is read by indexing the `values` of a variable of the header."""

    def describe(self, path: str) -> AbstractContextManager[Header]:
        """Open a file that has not been checked yet, to read its header and its coordinates.

        A file that cannot be read must raise an EnkfError.
        """
        return self.open(path)

    def check(self, path: str) -> None:
        """Raise if a file can be read, but shows signs of being misread. Planning asks this of one file."""
        return

    @abstractmethod
    def edit(self, path: str, original: str, names: Sequence[str]) -> AbstractContextManager[Header]:
        """Open `path`, a copy of the file `original` under a temporary name, to change the variables `names`.

        A chunk is written by assigning to part of a variable's `values`. When the block ends, the file must
        hold exactly those values, no attribute that they make false, and all else as it was.
        """

    def locate(self, path: str, subset: Subset, scratch: Path | None) -> ContiguousDataset | None:
        """Return where the subset's numbers lie one after another, or None to read them through `open`.

        This is the optional fast path. The numbers may lie in the file itself, or in a file that `unpack`
        has made in the folder `scratch`. Either is then read and written by many threads at once.
        """
        return None


class WholeFileFormat(MemberFormat):
    """A format whose files can only be loaded and saved whole.

    `enkf analyse` unpacks large files to its scratch folder one by one, and so never holds all the members.
    """

    @abstractmethod
    def load(self, path: str) -> Mapping[str, RawVariable]:
        """Return a file's variables by name. Only the state, its coordinates and its masks are needed."""

    @abstractmethod
    def save(self, path: str, changed: Mapping[str, np.ndarray]) -> None:
        """Put new values of some variables into an existing file, and leave all else in it as it is.

        The arrays have the shapes and types that `load` gave. The file has a temporary name, with any suffix.
        """

    def _loaded(self, path: str, named: str) -> Header:
        try:
            return Header(named, self.load(path))
        except (EnkfError, MemoryError):
            raise
        except Exception as error:
            # Each library has exceptions of its own for a damaged file.
            raise EnkfError(
                f"{named} cannot be read as {self.name} ({type(error).__name__}: {error}). Check that it is"
                " whole and is in that format."
            ) from error

    @contextmanager
    def open(self, path: str) -> Iterator[Header]:
        yield self._loaded(path, path)

    @contextmanager
    def edit(self, path: str, original: str, names: Sequence[str]) -> Iterator[Header]:
        loaded = self._loaded(path, original).variables
        edited = {
            name: RawVariable(np.array(each.values), each.dimensions, each.attributes)
            for name, each in loaded.items()
        }
        yield Header(original, edited)
        changed = {
            name: each.values
            for name, each in edited.items()
            if each.is_numeric and each.values.tobytes() != np.asarray(loaded[name].values).tobytes()
        }
        if changed:
            self.save(path, changed)

    def locate(self, path: str, subset: Subset, scratch: Path | None) -> ContiguousDataset | None:
        # The size of the file counts too, since to read a small variable is to load all the others.
        if not (scratch and is_large(max(subset.size, os.path.getsize(path) // 8))):
            return None
        with self.open(path) as header:
            return unpack(StoredArray.of(header, subset), path, subset, scratch)
