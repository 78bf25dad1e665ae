"""Finding the grid of a NetCDF variable: from CF attributes first, then from names."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import DEGREES, INDEX, LATITUDE, LONGITUDE, OTHER, VERTICAL, Axis, Grid, Mesh
from enkf_tasks.grids.labels import find_labels, with_labels
from enkf_tasks.grids.mesh_detection import find_mesh
from enkf_tasks.grids.mesh_interpolation import cells_across_seam
from enkf_tasks.grids.metadata import (
    Catalogue,
    FileVariable,
    describe,
    in_degrees,
    is_time,
    listed,
    may_be_radians,
    point_of,
    read_along,
    role_of,
    role_of_entry,
    spanned,
    with_attributes,
)
from enkf_tasks.grids.vertical import is_nominal, with_terrain, with_true_direction

# The specification of MPAS meshes has these in radians, and many of its files do not repeat that.
_RADIANS_BY_NAME = r"lon(Cell|Edge|Vertex)"


def _is_blank(entry: FileVariable) -> bool:
    """Tell whether a variable has one value all along, as WRF's Z_BASE has outside idealised runs."""
    values = entry.read()
    return values.size > 1 and len(np.unique(values[np.isfinite(values)])) < 2


def _coordinate(
    file: Catalogue, variable: FileVariable, dimension: str, member: str | None
) -> FileVariable | None:
    """Return a dimension's coordinate: its one longitude or latitude, else its depth or its own variable."""
    along = [
        entry
        for entry in file.entries.values()
        if spanned(file, entry, [dimension], member)
        and (entry.name != variable.name or entry.name == dimension)
        # Along a dimension of length 1, any variable of one value would seem to be a coordinate.
        and (file.sizes[dimension] > 1 or entry.dimensions == (dimension,))
    ]
    roles = {entry.name: role_of_entry(entry) for entry in along}
    named = listed(variable)
    geographic = [entry for entry in along if roles[entry.name] in (LONGITUDE, LATITUDE)]
    if len({roles[entry.name] for entry in geographic}) == 1:
        chosen = [entry for entry in geographic if entry.name in named] or geographic
        if len(chosen) == 1:
            return chosen[0]
    if chosen := [entry for entry in along if "positive" in entry.configured]:
        return chosen[0]
    own = next((entry for entry in along if entry.name == dimension), None)
    if own and not (roles[own.name] in (VERTICAL, None) and is_nominal(dimension, own)):
        return own
    vertical = [entry for entry in along if roles[entry.name] == VERTICAL and entry is not own]
    chosen = [entry for entry in vertical if entry.name in named and not is_nominal(dimension, entry)]
    if own:
        return chosen[0] if len(chosen) == 1 and "formula_terms" not in own.attributes else own
    on_w = point_of(variable) == "w"
    nemo = [entry for entry in vertical if entry.name.lower().startswith("gdepw" if on_w else "gdept")]
    chosen = chosen or nemo or vertical
    return chosen[0] if len(chosen) == 1 and not _is_blank(chosen[0]) else None


def _axis(
    file: Catalogue, variable: FileVariable, dimension: str, member: str | None, notes: list[str]
) -> Axis:
    """Make the axis of one dimension, and refuse a coordinate that cannot be interpolated along."""
    size = file.sizes[dimension]
    entry = _coordinate(file, variable, dimension, member)
    if entry is None:
        role = role_of(dimension, {})
        if size > 1 and dimension.lower() in ("depth", "height", "altitude", "pressure"):
            notes.append(
                f"'{dimension}' has no coordinate, so an observation's '{dimension}' is taken as the number"
                " of a level, counted from 0. Give the coordinate in grid.file, or give the dimension another"
                " name in the state variables' `dimensions`."
            )
        # Without values, a dimension called lon is just an index.
        role = {LONGITUDE: "x", LATITUDE: "y"}.get(str(role), role or OTHER)
        return Axis(dimension, size, role, nominal=role == VERTICAL)
    attributes, stored = describe(entry), read_along(entry, [dimension])
    role = role_of(entry.name, attributes) or role_of(dimension, attributes) or OTHER
    if role in (LONGITUDE, LATITUDE) and attributes.get("units", "").lower().startswith("rad"):
        stored = in_degrees(entry, stored)
        attributes["units"] = "degrees_east" if role == LONGITUDE else "degrees_north"
    nominal = role == VERTICAL and is_nominal(dimension, entry)
    axis = Axis(dimension, size, role, stored, attributes=attributes, nominal=nominal)
    values = axis.values
    steps = np.diff(values)
    where = f"{file.path}: the coordinate '{entry.name}'"
    # A region across the seam, sorted by its longitudes as written, has its two halves swapped.
    swapped = (
        role == LONGITUDE and size > 2 and np.abs(np.sign(np.diff(stored.astype(float))).sum()) == size - 1
    )
    # The numbers of stations or catchments come in any order.
    labels = role == OTHER and stored.dtype.kind in "iu" and len(np.unique(stored)) == size
    if not (np.isfinite(values).all() and (swapped or labels or (steps > 0).all() or (steps < 0).all())):
        if entry.name != dimension and find_labels(file, dimension, member, []):
            # This is a property of named stations, such as their altitude, and not their coordinate.
            return Axis(dimension, size, OTHER)
        raise EnkfError(
            f"{where} neither rises nor falls steadily. Sort the file along it; or, if these are labels, give"
            f" the dimension another name in state.{variable.name}.dimensions, and it counts from 0."
        )
    if role == LATITUDE and np.abs(values).max() > 90.001:
        raise EnkfError(
            f"{where} goes beyond 90 degrees. If it is not a latitude, set"
            f" grid.coordinates.{entry.name}.units."
        )
    if role == LONGITUDE and size > 1 and 1e-3 < 360 - np.ptp(values) < 1.5 * np.diff(np.sort(values)).max():
        return replace(axis, period=360.0)
    return with_true_direction(axis, entry, notes)


def _index_axis(file: Catalogue, dimension: str, mesh: Mesh) -> Axis:
    """Make an axis that counts the columns of a mesh.

    It keeps any coordinate of its own, such as a rotated longitude, but only to write it out again.
    """
    axis = Axis(dimension, file.sizes[dimension], INDEX, mesh_units=mesh.units)
    own = file.entries.get(dimension)
    if own is None or own.dimensions != (dimension,) or dimension in mesh.names:
        return axis
    values = own.read()
    return replace(axis, coordinate=values, attributes=describe(own)) if np.isfinite(values).all() else axis


def even_period(axis: Axis) -> float | None:
    """Return an axis's size times its spacing, or None if the spacing is uneven."""
    steps = np.abs(np.diff(axis.values))
    if axis.size < 2 or not np.allclose(steps, steps.mean(), rtol=1e-3, atol=0):
        return None
    return axis.size * float(np.ptp(axis.values)) / (axis.size - 1)


def _make_periodic(axis: Axis) -> Axis:
    """Give an axis that `grid.periodic` names its period, or say why it cannot have one."""
    if axis.period:
        return axis
    if axis.role == INDEX:
        problem = (
            "a curvilinear or unstructured grid wraps round only where its coordinates do, and these do not"
        )
    elif axis.role == LONGITUDE:
        problem = "these longitudes do not go once round the Earth"
    elif axis.role == LATITUDE or not axis.horizontal:
        problem = "only a Cartesian horizontal axis can be periodic"
    elif not (period := even_period(axis)):
        problem = "a periodic axis must be evenly spaced"
    else:
        return replace(axis, period=period)
    raise EnkfError(f"grid.periodic names '{axis.name}', but {problem}. Remove it from the list.")


def _wraps(mesh: Mesh, axis: int) -> bool:
    """Tell whether a curvilinear mesh closes on itself along an axis."""
    if mesh.x.ndim != 2:
        return False
    index = np.arange(mesh.x.size).reshape(mesh.x.shape)
    return (
        cells_across_seam(mesh.points(mesh.x.ravel(), mesh.y.ravel()), index if axis else index.T) is not None
    )


def _dimensions(file: Catalogue, name: str, member: str | None) -> list[str]:
    """Return a variable's dimensions in space, and refuse a variable that has several times."""
    dimensions = []
    for dimension in file.entries[name].dimensions:
        size, unlimited = file.sizes[dimension], dimension in file.unlimited
        if dimension == member or (size == 1 and (unlimited or is_time(file, dimension))):
            continue
        if is_time(file, dimension) or size == 0:
            raise EnkfError(
                f"{file.path}: '{name}' has {size} records along '{dimension}'. "
                f"A member is one moment. Choose one, as in grid.select: {{{dimension}: -1}}"
            )
        dimensions.append(dimension)
    return dimensions


def _rectilinear(axes: Sequence[Axis]) -> list[Axis]:
    """Settle which axes of a grid without a mesh are horizontal, each in a direction of its own."""
    if not any(axis.horizontal for axis in axes):
        axes = [replace(axis, role=axis.name) if axis.role == OTHER else axis for axis in axes]
    if any(axis.spherical for axis in axes):
        geographic = (LONGITUDE, LATITUDE, VERTICAL)
        axes = [axis if axis.role in geographic else replace(axis, role=OTHER) for axis in axes]
    roles = [axis.role for axis in axes if axis.horizontal]
    return [replace(axis, role=axis.name) if roles.count(axis.role) > 1 else axis for axis in axes]


def _as_stated(file: Catalogue, name: str, member: str | None, notes: list[str]) -> Grid:
    """Find a variable's grid, taking longitudes and latitudes with no units to be in degrees."""
    variable, dimensions = file.entries[name], _dimensions(file, name, member)
    mesh, spans = find_mesh(file, variable, dimensions, member, notes) or (None, [])
    axes = [
        _index_axis(file, each, mesh)
        if mesh and each in spans
        else _axis(file, variable, each, member, notes)
        for each in dimensions
    ]
    if mesh:
        axes = [axis if axis.role in (INDEX, VERTICAL) else replace(axis, role=OTHER) for axis in axes]
    else:
        axes = _rectilinear(axes)
    return Grid(tuple(axes), mesh)


def _angles_without_units(file: Catalogue) -> list[str]:
    return [
        name
        for name, entry in file.entries.items()
        if not str(entry.attributes.get("units", "")).strip()
        and role_of_entry(entry) in (LONGITUDE, LATITUDE)
    ]


def _in_radians(file: Catalogue, grid: Grid, notes: list[str]) -> bool:
    """Tell whether a grid's longitudes and latitudes are radians that do not say so, and note any doubt."""
    axes = {axis.role: axis for axis in grid.axes}
    if grid.mesh and grid.mesh.units == DEGREES:
        names, lon, lat = grid.mesh.names, grid.mesh.x, grid.mesh.y
    elif LONGITUDE in axes and LATITUDE in axes:
        names = [axes[LONGITUDE].name, axes[LATITUDE].name]
        lon, lat = axes[LONGITUDE].values, axes[LATITUDE].values
    else:
        return False
    # The names of positions that were worked out begin with those of the coordinates that they come from.
    bare = sorted(_angles_without_units(file), key=len, reverse=True)
    x, y = (
        next((each for each in bare if name == each or name.startswith(f"{each}_")), None) for name in names
    )
    if not (x and y) or any(name in file.entries and name not in bare for name in names):
        return False
    if not may_be_radians(lon, lat):
        return False
    if re.fullmatch(_RADIANS_BY_NAME, x):
        return True
    whole_sphere = bool(
        np.nanmax(lon) - np.nanmin(lon) > 1.75 * np.pi and np.nanmax(lat) - np.nanmin(lat) > 0.75 * np.pi
    )
    taken = (
        "radians, in which they span the globe" if whole_sphere else "degrees, though they could be radians"
    )
    notes.append(
        f"'{x}' and '{y}' have no units, and are taken as {taken}. To settle that, set"
        f" grid.coordinates.{x}.units and grid.coordinates.{y}.units."
    )
    return whole_sphere


def _note_nominal_axes(file: Catalogue, name: str, grid: Grid, notes: list[str]) -> None:
    """Note signs that axes of longitude and latitude only label the columns of a curvilinear grid."""
    axis = next((axis for axis in grid.axes if axis.role == LONGITUDE), None)
    if axis is None or axis.name not in file.entries or file.entries[axis.name].configured:
        return
    absent = [n for n in listed(file.entries[name]) if n not in file.entries and role_of(n, {}) == LONGITUDE]
    # MOM6 calls its axes nominal in its history files, and gives them these names in its restart files.
    nominal = "nominal" in axis.attributes.get("long_name", "").lower() or axis.name in ("lonh", "lonq")
    if not (absent or nominal) or any(
        len(entry.dimensions) > 1 and role_of_entry(entry) == LONGITUDE for entry in file.entries.values()
    ):
        return
    notes.append(
        f"'{axis.name}' is taken as the true longitude, though it may be nominal"
        + (f": the files refer to '{absent[0]}', which they lack" if absent else "")
        + ". If the grid is curvilinear or tripolar, give its 2-D longitudes and latitudes in grid.file. If"
        f" not, set grid.coordinates.{axis.name}.units to `degrees_east`."
    )


def read_grid(
    file: Catalogue, name: str, member: str | None, periodic: list[str], notes: list[str] | None = None
) -> Grid:
    """Find the grid of a variable, without its member dimension or a record dimension of length 1.

    Each guess is added to `notes`, with the key that settles it.
    """
    notes = [] if notes is None else notes
    grid = _as_stated(file, name, member, notes)
    if _in_radians(file, grid, notes):
        file = with_attributes(file, {each: {"units": "radians"} for each in _angles_without_units(file)})
        grid = _as_stated(file, name, member, [])
    _note_nominal_axes(file, name, grid, notes)
    if mesh := grid.mesh:
        spans = grid.surface.dimensions
        periodic = [each for each in periodic if each not in spans or not _wraps(mesh, spans.index(each))]
    axes = tuple(_make_periodic(a) if a.name in periodic or a.role in periodic else a for a in grid.axes)
    grid = with_labels(file, replace(grid, axes=axes), member, notes)
    return with_terrain(file, file.entries[name], grid, member)
