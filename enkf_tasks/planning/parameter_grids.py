"""Finding the grid and the active cells of a parameter: those of another variable, or of its own files."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.random_fields import FieldFileConfig
from enkf_tasks.config.schema import Config
from enkf_tasks.ensemble import read_header
from enkf_tasks.ensemble.header import Header, RawVariable
from enkf_tasks.ensemble.plain import coordinates_of
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.detection import read_grid
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.matching import difference
from enkf_tasks.grids.metadata import with_attributes
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import FileFormat, ParameterValue, PlainArray, VariableInFile
from enkf_tasks.planning.field_values import checked_field, field_in_file, no_such_variable
from enkf_tasks.planning.formats import check_arrays, plan_format
from enkf_tasks.planning.inputs import one_file

NO_AXES = Grid(())
ZONES = "zones"
"""The name of a map of zones in a NetCDF file, unless the config gives another."""
_UNNAMED_AXES = ("z", "y", "x")


@dataclass(frozen=True)
class Layout:
    """A parameter's grid. Its `active` cells are those of the state variable `like`, or of all `masks`."""

    grid: Grid
    active: np.ndarray
    dtype: str
    like: str | None = None
    masks: tuple[ParameterValue, ...] = ()
    from_format: bool = False
    """Whether the parameter's own `format` gave the grid."""


def _only_grid(key: str, fields: Sequence[Variable], active: Mapping[str, np.ndarray]) -> Variable:
    """Return the first of the state's fields, if they all have one grid and one mask."""
    first = fields[0]
    if any(v.grid is not first.grid or (active[v.name] != active[first.name]).any() for v in fields):
        raise EnkfError(
            f"{key} is a field, and the state has several grids. Add `like:` with one of"
            f" {', '.join(v.name for v in fields)}."
        )
    return first


def _own_files(
    name: str, config: Config, files: Mapping[str, list[Path]], own: FileFormat | None
) -> dict[str, ParameterValue]:
    """Return the fields that a parameter's keys name, by those keys: `mean`, `std`, `zones` and `file`."""
    given, found = config.parameters[name], {}
    for word, each, usual in (
        ("mean", given.mean, ""),
        ("std", given.std, ""),
        ("zones", given.zones, ZONES),
    ):
        if isinstance(each, FieldFileConfig):
            key = f"parameters.{name}.{word}"
            found[key] = field_in_file(one_file(files, key), each.variable, key, own, name, usual)
    if given.file:
        key = f"parameters.{name}.file"
        found[key] = ParameterValue(None, str(one_file(files, key)), name, own)
    return found


def _with_array(described: FileFormat, name: str, notes: list[str]) -> FileFormat:
    """Let a description that lists no arrays hold the field, along its dimensions as they are listed."""
    if described.read or described.arrays:
        return described
    names = tuple(each.name for each in described.dimensions)
    if names[1:]:
        notes.append(
            f"'{name}' is taken to have the dimensions ({', '.join(names)}), in the order of"
            f" {described.key}.dimensions. To settle that, set {described.key}.arrays to"
            f" [{{name: {name}, dimensions: [{', '.join(names)}]}}]."
        )
    return replace(described, arrays=(PlainArray(name, names, described.dtype),))


def _header_of_description(described: FileFormat) -> Header:
    """Return the header that a file of plain arrays would have. Its arrays hold no values."""
    sizes = {each.name: each.size for each in described.dimensions}
    check_arrays(replace(described, kind="text"), [])
    arrays = {
        each.name: RawVariable(np.broadcast_to(0.0, [sizes[d] for d in each.dimensions]), each.dimensions)
        for each in described.arrays
    }
    return Header(described.key, arrays | coordinates_of(described))


def _grid_in(
    header: Header,
    stored: VariableInFile,
    key: str,
    config: Config,
    grid_file: Header | None,
    notes: list[str],
) -> Grid:
    """Return the grid of one array of a file, with all that the config's `grid` adds to it."""
    name, array = stored.variable, header.variables.get(stored.name)
    if not array or not array.is_numeric:
        numeric = [path for path, each in header.variables.items() if each.is_numeric]
        raise no_such_variable(key, header.path, stored.name, numeric)
    if np.prod(array.shape) == 1:
        return NO_AXES
    if array.needs_names:
        way_out = f"parameters.{name}.format, as docs/model-files.md in the manual shows"
        if len(array.shape) > len(_UNNAMED_AXES) or not header.path.lower().endswith(".npy"):
            raise EnkfError(f"{key}: {header.path} does not name its dimensions. Describe them in {way_out}.")
        stored = replace(stored, dimensions=_UNNAMED_AXES[-len(array.shape) :])
        notes.append(
            f"{Path(header.path).name} names no dimensions, so '{name}' is taken to have"
            f" ({', '.join(stored.dimensions or ())}). To settle that and their coordinates, describe them in"
            f" {way_out}."
        )
    attributes = {n: each.model_dump(exclude_none=True) for n, each in config.grid.coordinates.items()}
    catalogue = with_attributes(header.state_catalogue(stored, (), grid_file), attributes)
    return read_grid(catalogue, name, None, config.grid.periodic, notes)


def _own_layout(
    name: str, file: ConfigFile, files: Mapping[str, list[Path]], dtype: str, notes: list[str]
) -> Layout:
    """Return the layout that a parameter's own files give it, or else the description of their format."""
    config, given, key = file.config, file.config.parameters[name], f"parameters.{name}"
    own = plan_format(given.format, f"{key}.format", file.base) if given.format else None
    sources = _own_files(name, config, files, own)
    # A description with coordinates comes first, since the model's own file must be written as it says.
    has_netcdf = any(not each.format for each in sources.values())
    from_format = bool(own and (coordinates_of(own) or (not has_netcdf and (own.dimensions or own.arrays))))
    usable = {k: each for k, each in sources.items() if not from_format or each.format is own}
    with ExitStack() as stack:
        if usable:
            origin, source = next(iter(usable.items()))
            described = source.format and _with_array(source.format, source.variable, notes)
            if described and not described.read and described.kind != "npy" and not described.dimensions:
                raise EnkfError(
                    f"{key}.format.dimensions is missing, and no state gives the shape of {source.path}. Give"
                    " the sizes, as in {y: 20, x: 30}."
                )
            if described and not described.read:
                check_arrays(described, [])
            header, inside = stack.enter_context(read_header(source.path, described)), source.variable
        elif own and from_format:
            header, origin, inside = _header_of_description(_with_array(own, name, notes)), own.key, name
            if name not in header.variables:
                raise EnkfError(f"{own.key}.arrays lacks '{name}'. Give the parameter's array that name.")
        else:
            raise EnkfError(
                f"{key}.{given.field_keys[0]} would have no effect: it is for a field, and nothing gives"
                f" '{name}' a grid. Remove it; or name a file as `mean`, another field as `like`, or the"
                " `dimensions` in its `format`."
            )
        grid_file = (
            stack.enter_context(read_header(one_file(files, "grid.file"))) if config.grid.file else None
        )
        grid = _grid_in(header, VariableInFile(name, inside), origin, config, grid_file, notes)
    if not grid.axes:
        return Layout(NO_AXES, np.array(True), dtype)
    active, masks = np.ones(grid.shape, bool), []
    for origin, source in sources.items():
        if not (present := ~np.isnan(checked_field(source, origin, grid, None))).all():
            active &= present
            masks.append(source)
    if not active.any():
        raise EnkfError(f"{key}: no cell has a value in {' and in '.join(m.path for m in masks)}. Fill some.")
    return Layout(grid, active, dtype, None, tuple(masks), from_format)


def _shared(name: str, grid: Grid, others: Mapping[str, Layout]) -> Grid:
    """Return an equal grid that another parameter has, or else this one. They share the results' files."""
    for other, theirs in ((other, each.grid) for other, each in others.items()):
        if theirs.dimensions == grid.dimensions and not difference(theirs, grid):
            return theirs
        along = {axis.name: axis.values for axis in theirs.axes}
        for axis in (a for a in grid.axes if not np.array_equal(along.get(a.name, a.values), a.values)):
            raise EnkfError(
                f"parameters.{name}: its dimension '{axis.name}' has other cells than that of '{other}'. Add"
                f" `like: {other}` if they share a grid, or else give the dimension another name."
            )
    return grid


def find_layout(
    name: str,
    file: ConfigFile,
    files: Mapping[str, list[Path]],
    state: Sequence[Variable],
    active: Mapping[str, np.ndarray],
    others: Mapping[str, Layout],
    notes: list[str],
) -> Layout:
    """Return a parameter's layout. `others` has those of the parameters that its `like` may name."""
    given, key = file.config.parameters[name], f"parameters.{name}"
    named, fields = {v.name: v for v in state}, [v for v in state if v.grid.axes]
    # The weights are stored in the highest precision of any variable, so a parameter must not raise it.
    dtype = max((variable.dtype for variable in state), default="f8")
    if not given.field_keys:
        return Layout(NO_AXES, np.array(True), dtype)
    if given.like and given.like in others and others[given.like].grid.axes:
        return replace(others[given.like], from_format=False)
    if given.like and given.like not in named:
        known = [*named, *(other for other, each in others.items() if each.grid.axes)]
        raise EnkfError(
            f"{key}.like: '{given.like}' is not in `state`, and is no parameter with a grid of its own."
            f" {suggest(given.like, known) if known else 'Remove it.'}"
        )
    if given.like or fields:
        like = named[given.like] if given.like else _only_grid(key, fields, active)
        return Layout(like.grid, active[like.name], like.dtype, like.name)
    layout = _own_layout(name, file, files, dtype, notes)
    return replace(layout, grid=_shared(name, layout.grid, others))


def check_grid_keys(config: Config, grids: Sequence[Grid]) -> None:
    """Refuse the keys under `grid` that act on none of the parameters' grids, where there is no state."""
    axes = [axis for grid in grids for axis in grid.axes]
    idle = ("ghost_cells", "select") if axes else ("ghost_cells", "select", "file", "periodic", "coordinates")
    for word in config.grid.given(*idle):
        raise EnkfError(f"grid.{word} would have no effect without a `state`. Remove it.")
    directions = [word for axis in axes for word in (axis.name, axis.role)]
    for name in (name for name in config.grid.periodic if name not in directions):
        raise EnkfError(f"grid.periodic: no parameter has an axis '{name}'. {suggest(name, directions)}")
    known = [axis.name for axis in axes if axis.coordinate is not None]
    known += [name for grid in grids if grid.mesh for name in grid.mesh.names]
    for name in (name for name in config.grid.coordinates if name not in known):
        raise EnkfError(
            f"grid.coordinates.{name}: no parameter has such a coordinate."
            f" {suggest(name, known) if known else 'Give its values in the format, or remove it.'}"
        )
