"""A file that exists is whole: it is written under another name, then renamed."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.storage import archives

PARTIAL = ".partial"
# A file of up to so many bytes is read and written in one piece.
SMALL = 2**20


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yield a name to write under, which becomes `path` only if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: Path | str, data: bytes | bytearray) -> None:
    """As `writing`, with the fewest calls."""
    folder, name = os.path.split(path)
    partial = os.path.join(folder, f".{name}.{os.getpid()}{PARTIAL}")
    if folder and not os.access(folder, os.F_OK):
        os.makedirs(folder, exist_ok=True)
    try:
        with open(partial, "wb", buffering=0) as file:
            left = memoryview(data)
            while left:
                left = left[file.write(left) :]
        os.replace(partial, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(partial)
        raise


def read_small(path: Path | str) -> bytes | None:
    """None for a large file."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        if (size := os.fstat(descriptor).st_size) > SMALL:
            return None
        data = os.read(descriptor, size)
        return data if len(data) == size else None
    finally:
        os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False) + "\n")


def read_json(path: Path) -> Any:
    return json.loads(path.read_bytes())


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    arrays = {name: np.asarray(values) for name, values in arrays.items()}
    if sum([values.nbytes for values in arrays.values()]) <= SMALL:
        with suppress(UnicodeError):
            return write_bytes(path, archives.pack(arrays))
    with writing(path) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def _read(path: Path | str, wanted: Callable[[str], bool]) -> dict[str, np.ndarray]:
    if (data := read_small(path)) and (layout := archives.layout_of(data)) is not None:
        return {name: place.view(data).copy("K") for name, place in layout.items() if wanted(name)}
    with np.load(path, allow_pickle=False) as archive:
        return {name: archive[name] for name in archive.files if wanted(name)}


def read_array(path: Path | str, name: str) -> np.ndarray:
    return _read(path, name.__eq__)[name]


def read_arrays(path: Path | str, prefix: str = "") -> dict[str, np.ndarray]:
    """The arrays whose names begin with `prefix`, without it."""
    found = _read(path, lambda name: name.startswith(prefix))
    return {name.removeprefix(prefix): values for name, values in found.items()} if prefix else found


def read_groups(path: Path | str, prefixes: tuple[str, ...]) -> dict[str, np.ndarray]:
    """The arrays whose names begin with any of the prefixes, under their whole names."""
    return _read(path, lambda name: name.startswith(prefixes))


def read_npy(path: Path) -> np.ndarray:
    """Not to be written to. A large file is mapped, and not read."""
    data = read_small(path)
    return archives.place_of_npy(data).view(data) if data else np.load(path, mmap_mode="r")
