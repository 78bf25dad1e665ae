"""Scratch files that hold the computed parts of some work, until its outputs are assembled."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from enkf_tasks.storage.archives import HEADER_LOCK
from enkf_tasks.storage.atomic import writing
from enkf_tasks.storage.work import Arrays


def write_pieces(path: Path, pieces: Iterable[Arrays]) -> None:
    """One .npy record after another: for each piece its names, and then its arrays."""
    with writing(path) as partial, partial.open("wb") as file:
        for piece in pieces:
            for values in (np.array(list(piece), str), *piece.values()):
                np.lib.format.write_array(file, np.asarray(values, order="C"), (1, 0), allow_pickle=False)


def read_pieces(path: Path) -> Iterator[Arrays]:
    """The arrays are mapped, so that one member's share is all that is read of them."""
    with path.open("rb") as file:

        def mapped() -> np.ndarray:
            np.lib.format.read_magic(file)
            with HEADER_LOCK:
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            start = file.tell()
            values = np.memmap(path, dtype, "r", start, shape) if all(shape) else np.empty(shape, dtype)
            file.seek(start + values.nbytes)
            return values

        while file.peek(1):
            yield {str(name): mapped() for name in mapped()}
