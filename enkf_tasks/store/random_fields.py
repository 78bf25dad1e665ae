"""The arrays of the random fields that come from the user's files.

Each field has one .npy file (1 + patterns, *grid). Its first row is the standard deviation, and any others
are an archive's patterns. Rows are written one at a time and read through a memory map.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib import format as numpy_format

from enkf_tasks.errors import EnkfError
from enkf_tasks.store.atomic import writing
from enkf_tasks.store.folder import RunFolder


@dataclass(frozen=True)
class FieldRows:
    """What the file `name` is to hold: the standard deviation `std`, and then `count` patterns."""

    name: str
    std: np.ndarray
    count: int = 0
    patterns: Callable[[], Iterator[np.ndarray]] = lambda: iter(())


def write_rows(folder: RunFolder, fields: Sequence[FieldRows]) -> None:
    """Store the arrays of these fields, in place of any that the folder has."""
    folder.discard(folder.random_fields)
    for each in fields:
        header = {"descr": "<f8", "fortran_order": False, "shape": (1 + each.count, *each.std.shape)}
        with writing(folder.random_fields / each.name, folder.durable) as partial, partial.open("wb") as file:
            numpy_format.write_array_header_1_0(file, header)
            file.write(each.std.astype("<f8").tobytes())
            for pattern in each.patterns():
                file.write(pattern.astype("<f8").tobytes())


def read_rows(folder: RunFolder, name: str) -> np.ndarray:
    try:
        return np.asarray(np.load(folder.random_fields / name, mmap_mode="r"))
    except (OSError, ValueError, EOFError):
        raise EnkfError(
            f"{folder.random_fields / name} is missing or damaged. Save the config's `std` or `archive` file"
            " again, as `touch` does, and `enkf run` makes it anew."
        ) from None
