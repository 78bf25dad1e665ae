"""The field of a parameter in a model's own file: reading it, and writing it for a member."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from enkf_tasks.ensemble import described_format, read_header
from enkf_tasks.ensemble.header import Header
from enkf_tasks.ensemble.plain import PlainArrays
from enkf_tasks.ensemble.subset import StoredArray
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.grid import LONGITUDE, Grid
from enkf_tasks.grids.matching import alike
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import FileFormat, PlainArray, PlainDimension


def on_grid(described: FileFormat, name: str, grid: Grid) -> FileFormat:
    """Complete a description of plain arrays. By default there is one, laid out as the grid is."""
    if described.read:
        return described
    given = {each.name for each in described.dimensions}
    sizes = tuple(PlainDimension(axis.name, axis.size) for axis in grid.axes if axis.name not in given)
    arrays = described.arrays or (PlainArray(name, grid.dimensions, described.dtype),)
    return replace(described, arrays=arrays, dimensions=described.dimensions + sizes)


def _field(header: Header, name: str, grid: Grid, key: str) -> StoredArray:
    """Return a file's field with its axes in the grid's order, and raise unless it lies on that grid."""
    if not (stored := header.variables.get(name)) or not stored.is_numeric:
        numeric = [other for other, each in header.variables.items() if each.is_numeric]
        raise EnkfError(f"{key} finds no array '{name}' in {header.path}. {suggest(name, numeric)}")
    wanted = dict(zip(grid.dimensions, grid.shape, strict=True))
    found, long = ({d: size for d, size in each.items() if size != 1} for each in (stored.sizes, wanted))
    if found != long:
        raise EnkfError(
            f"{key}: '{name}' in {header.path} has the dimensions {stored.sizes}, not {wanted}. Put it on the"
            " grid of the state, with the same names."
        )
    for axis in (axis for axis in grid.axes if axis.coordinate is not None and axis.size > 1):
        own = header.variables.get(axis.name)
        is_coordinate = own and own.is_numeric and own.dimensions == (axis.name,)
        if own and is_coordinate and not alike(axis.values, own.read(), axis.role == LONGITUDE):
            raise EnkfError(
                f"{key}: '{name}' in {header.path} has other values of the coordinate '{axis.name}'. Put it"
                " on the grid of the state, in the same direction."
            )
    return StoredArray(header, name, stored.dimensions, (), None, list(long))


def read_field(path: str, described: FileFormat, name: str, grid: Grid) -> np.ndarray:
    """Return the array `name` of a file in the grid's shape, with NaN where it is missing."""
    with read_header(path, on_grid(described, name, grid)) as header:
        array = _field(header, name, grid, described.key)
        raw = array.read(slice(1), tuple(map(slice, array.shape[1:])))
        return array.encoding.decode(raw).reshape(grid.shape)


def put_field(path: Path, original: str, described: FileFormat, field: Variable, values: np.ndarray) -> None:
    """Put values into `path`, which is a copy of `original`. Where a value is NaN, it keeps what it has."""
    name, grid = field.name, field.grid
    with described_format(on_grid(described, name, grid)).edit(str(path), original, [name]) as header:
        array = _field(header, name, grid, described.key)
        values, whole = values.reshape(array.shape), tuple(map(slice, array.shape[1:]))
        raw = array.encoding.encode(values, field.bounds)[0]
        array.write(slice(1), whole, np.where(np.isnan(values), array.read(slice(1), whole), raw))


def create_field(path: Path, described: FileFormat, field: Variable, values: np.ndarray) -> None:
    """Make a file that holds only a field. Masked cells get the description's `missing` value, or NaN."""
    plain = described_format(described := on_grid(described, field.name, field.grid))
    assert isinstance(plain, PlainArrays)
    if described.missing:
        values = np.where(np.isnan(values), described.missing[0], values)
    order = [field.grid.dimensions.index(name) for name in described.arrays[0].dimensions]
    plain.create(path, np.asarray(values, float).transpose(order))
