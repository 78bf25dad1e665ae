"""Small NetCDF files, which differ from cycle to cycle only in their values.

The library takes a millisecond to make or open a file, longer than a small model's forecast. So it makes one
of each kind, and the others are its bytes with other values put in. A file is read in that way only if all
its other bytes are the template's.
"""

import hashlib
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from enkf_tasks.ensemble.define import define
from enkf_tasks.grids.variable import Variable
from enkf_tasks.parallel.threads import NETCDF_LOCK
from enkf_tasks.store.atomic import write_bytes, writing
from enkf_tasks.store.folder import MEMBER
from enkf_tasks.store.npz import Layout, Place
from enkf_tasks.store.reading import SMALL

MOMENTS = ("_mean", "_spread")
_MOST_TEMPLATES = 16


@dataclass(frozen=True)
class Template:
    """`fixed` is what lies between the arrays, each piece with its offset. In `blank` all values are NaN."""

    blank: bytes
    places: Layout
    fixed: list[tuple[bytes, int]]
    dimensions: Mapping[str, tuple[str, ...]]

    def fits(self, data: bytes) -> bool:
        return len(data) == len(self.blank) and all(data.startswith(*piece) for piece in self.fixed)


_made: list[Template] = []


class Image:
    """A file in memory."""

    def __init__(self, template: Template, data: bytes) -> None:
        self.template, self.data = template, bytearray(data)
        self.arrays = {name: place.view(self.data) for name, place in template.places.items()}


def image_of(data: bytes) -> Image | None:
    """None unless this process has made the file's template."""
    return next((Image(template, data) for template in _made if template.fits(data)), None)


def _define(
    dataset: netCDF4.Dataset, variables: Sequence[Variable], suffixes: Sequence[str], members: int
) -> dict[str, Any]:
    stored = {}
    if members:
        dataset.createDimension(MEMBER, members)
        stored[MEMBER] = dataset.createVariable(MEMBER, "i4", (MEMBER,))
        stored[MEMBER].standard_name = "realization"
    for variable in variables:
        for name in (variable.name + suffix for suffix in suffixes):
            stored[name] = define(dataset, variable, name, (MEMBER,) if members else ())
    return stored


@lru_cache(maxsize=_MOST_TEMPLATES)
def template_for(variables: tuple[Variable, ...], suffixes: tuple[str, ...], members: int) -> Template | None:
    """That of `new_file`. None for a large file, or if the values do not lie in it as they do in memory."""
    each = sum(variable.grid.size * np.dtype(variable.dtype).itemsize for variable in variables)
    if max(members, 1) * len(suffixes) * each > SMALL // 2:
        return None
    marks, dimensions = {}, {}
    try:
        with NETCDF_LOCK, tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch) / "template.nc"
            with netCDF4.Dataset(path, "w") as dataset:
                for name, stored in _define(dataset, variables, suffixes, members).items():
                    # Bytes that occur nowhere else show where the library puts the values.
                    noise = hashlib.shake_128(name.encode()).digest(int(stored.size) * stored.dtype.itemsize)
                    stored[...] = marks[name] = np.frombuffer(noise, stored.dtype).reshape(stored.shape)
                    dimensions[name] = stored.dimensions
            data = path.read_bytes()
    except (OSError, RuntimeError):
        # A full temporary folder must not stop a run that has room in its own.
        return None
    if any(data.count(mark.tobytes()) != 1 for mark in marks.values()):
        return None
    places = {name: Place(mark.shape, mark.dtype, data.find(mark.tobytes())) for name, mark in marks.items()}
    edges = [0, *sorted(edge for place in places.values() for edge in (place.offset, place.end)), len(data)]
    fixed = [(data[start:stop], start) for start, stop in list(pairwise(edges))[::2]]
    image = Image(Template(data, places, fixed, dimensions), data)
    for array in image.arrays.values():
        array[...] = np.nan if array.dtype.kind == "f" else 0
    template = replace(image.template, blank=bytes(image.data))
    _made[:] = [template, *_made[: _MOST_TEMPLATES - 1]]
    return template


@contextmanager
def new_file(
    path: Path,
    variables: Sequence[Variable],
    suffixes: tuple[str, ...] = ("",),
    members: int = 0,
    durable: bool = True,
) -> Iterator[Mapping[str, Any]]:
    """Yields arrays to assign to: each variable under its name with each suffix, and any members' numbers."""
    if template := template_for(tuple(variables), suffixes, members):
        image = Image(template, template.blank)
        yield image.arrays
        write_bytes(path, image.data, durable)
    else:
        with writing(path, durable) as partial, netCDF4.Dataset(partial, "w") as dataset:
            yield _define(dataset, variables, suffixes, members)
