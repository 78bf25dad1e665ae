"""The NetCDF files that a run writes for itself. The small ones are made from templates, and read by them.

The library takes a millisecond to make or open a file, longer than a small model's forecast. But these files
differ from cycle to cycle only in their values. So the library makes one of each kind, the template, and the
others are its bytes with other values put in. A file is read in that way only if all its other bytes are the
template's.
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

from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.ensemble.subset import RawArray
from enkf_tasks.grids.grid import Block, Grid
from enkf_tasks.grids.labels import further_names, station_axis
from enkf_tasks.grids.variable import Variable
from enkf_tasks.parallel.threads import NETCDF_LOCK
from enkf_tasks.plan import MemberFile
from enkf_tasks.store.atomic import write_bytes, writing
from enkf_tasks.store.folder import MEMBER
from enkf_tasks.store.npz import SMALL, ArrayLocation, ArrayLocations
from enkf_tasks.store.reading import read_checked

MOMENTS = ("_mean", "_spread")
_MOST_TEMPLATES = 16


def define(dataset: netCDF4.Dataset, variable: Variable, name: str, leading: tuple[str, ...] = ()) -> Any:
    """Add a variable to a new file, with any coordinates that the file still lacks, and return it."""
    for axis in variable.grid.axes:
        if axis.name not in dataset.dimensions:
            dataset.createDimension(axis.name, axis.size)
            if axis.coordinate is not None:
                coordinate = dataset.createVariable(axis.name, axis.coordinate.dtype.str[1:], (axis.name,))
                coordinate.setncatts(axis.attributes)
                coordinate[:] = axis.coordinate
    stored = dataset.createVariable(
        name, variable.dtype, leading + variable.grid.dimensions, fill_value=np.nan
    )
    stored.setncatts(variable.attributes)
    stored.set_auto_maskandscale(False)
    return stored


def _add_names(dataset: netCDF4.Dataset, grid: Grid) -> list[str]:
    """Add the names of a grid's stations as labels (CF conventions, section 6.1), and say under what name."""
    if not (axis := station_axis(grid)) or (names := further_names(axis)) is None:
        return []
    name = f"{axis.name}_name"
    if name not in dataset.variables:
        encoded = np.strings.encode(names, "utf-8")
        length = dataset.createDimension(f"{name}_length", encoded.itemsize)
        stored = dataset.createVariable(name, "S1", (axis.name, length.name))
        stored[:] = encoded.view("S1").reshape(axis.size, -1)
        stored.setncatts(
            {"long_name": "name of the station", "cf_role": "timeseries_id", "_Encoding": "utf-8"}
        )
    return [name]


def add_positions(dataset: netCDF4.Dataset, variable: Variable, stored: Any) -> None:
    """Give a defined variable its auxiliary coordinates: a mesh's positions, and the names of stations.

    Member files go without, to save disk.
    """
    mesh = variable.grid.mesh
    if auxiliary := [*(mesh.names if mesh else ()), *_add_names(dataset, variable.grid)]:
        stored.coordinates = " ".join(auxiliary)
    if mesh:
        for name, (values, attributes) in mesh.variables.items():
            if name not in dataset.variables:
                dimensions = variable.grid.surface.dimensions
                coordinate = dataset.createVariable(name, values.dtype.str[1:], dimensions, fill_value=np.nan)
                coordinate.setncatts(attributes)
                coordinate[:] = values


@dataclass(frozen=True)
class Template:
    """The bytes that all files of one kind share, and the `places` of their arrays.

    `blank` is such a file with all its values NaN. `fixed` is what lies between the arrays, each piece with
    its offset.
    """

    blank: bytes
    places: ArrayLocations
    fixed: list[tuple[bytes, int]]
    dimensions: Mapping[str, tuple[str, ...]]

    def fits(self, data: bytes) -> bool:
        return len(data) == len(self.blank) and all(data.startswith(*piece) for piece in self.fixed)


_made: list[Template] = []


@lru_cache
def _plain_encoding(dtype: np.dtype) -> Encoding:
    return Encoding(dtype, declares_nan=True)


class _ImageArray(RawArray):
    def __init__(self, values: np.ndarray) -> None:
        self._values, self.encoding = values, _plain_encoding(values.dtype)

    def read(self, members: slice, block: Block, out: np.ndarray | None = None) -> np.ndarray:
        return self._values[(members, *block)]

    def write(self, members: slice, block: Block, raw: np.ndarray) -> None:
        self._values[(members, *block)] = raw


class FileImage:
    """A whole file in memory. Its `arrays` are views of its `data`, so writing to them changes that."""

    def __init__(self, template: Template, data: bytes) -> None:
        self.template, self.data = template, bytearray(data)
        self.arrays = {name: place.view(self.data) for name, place in template.places.items()}

    def variable(self, variable: Variable, member: str | None) -> RawArray | None:
        """Return a variable, or None unless its dimensions are `member`, if given, and then its grid's."""
        leading = (member,) if member else ()
        if self.template.dimensions.get(variable.name) != leading + variable.grid.dimensions:
            return None
        values = self.arrays[variable.name]
        return _ImageArray(values if member else values[None])


def image_of(data: bytes) -> FileImage | None:
    """Return the image of a file with this content, or None unless this process has made its template."""
    return next((FileImage(template, data) for template in _made if template.fits(data)), None)


def read_image(file: MemberFile, thorough: bool = True) -> FileImage | None:
    """Return the image of a small member file of the run's own, or None for any other file."""
    data = None if file.others or file.stored or file.cuts else read_checked(file.path, thorough)
    return image_of(data) if data else None


def _define_all(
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
    """Return the template of the files that `new_file` makes with these arguments.

    There is none for a large file, or if the library does not store the values as they lie in memory.
    """
    each = sum(variable.grid.size * np.dtype(variable.dtype).itemsize for variable in variables)
    if max(members, 1) * len(suffixes) * each > SMALL // 2:
        return None
    marks, dimensions = {}, {}
    try:
        with NETCDF_LOCK, tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch) / "template.nc"
            with netCDF4.Dataset(path, "w") as dataset:
                for name, stored in _define_all(dataset, variables, suffixes, members).items():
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
    places = {
        name: ArrayLocation(mark.shape, mark.dtype, data.find(mark.tobytes())) for name, mark in marks.items()
    }
    edges = [0, *sorted(edge for place in places.values() for edge in (place.offset, place.end)), len(data)]
    fixed = [(data[start:stop], start) for start, stop in list(pairwise(edges))[::2]]
    image = FileImage(Template(data, places, fixed, dimensions), data)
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
    """Make a file, and yield its arrays to assign to.

    Each variable is there under its name with each of the suffixes. If the file holds `members`, they are the
    first dimension, and have an array for their numbers.
    """
    if template := template_for(tuple(variables), suffixes, members):
        image = FileImage(template, template.blank)
        yield image.arrays
        write_bytes(path, image.data, durable)
    else:
        with writing(path, durable) as partial, netCDF4.Dataset(partial, "w") as dataset:
            yield _define_all(dataset, variables, suffixes, members)
