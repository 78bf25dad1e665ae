"""Finding where the columns of a curvilinear, rotated-pole or unstructured (UGRID) grid are."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids import staggering
from enkf_tasks.grids.grid import DEGREES, LATITUDE, LONGITUDE, Mesh, lon_lat, positions
from enkf_tasks.grids.metadata import (
    LENGTH_UNITS,
    Catalogue,
    FileVariable,
    describe,
    in_degrees,
    listed,
    point_of,
    read_along,
    role_of_entry,
    spanned,
)

_PLANE_NAMES = r"[xy](_?[a-z]|_rho|_psi|_node|_face|cell)?|(\w+_)?(node|face|edge)_[xy]"
_POINT_DIMENSIONS = r"\w*(node|cell|point|face|elem|nele|vert|station)\w*"
# No face of a mesh has more corners than this.
_MOST_CORNERS = 12


def _rotated_axes(file: Catalogue, dimensions: Sequence[str], mapped: bool) -> dict[str, str]:
    """Return the dimensions of rotated longitude (x) and latitude (y).

    If the variable is `mapped` to a rotated pole, any longitude and latitude count as rotated.
    """
    found = {}
    for entry in (file.entries[name] for name in dimensions if name in file.entries):
        named = re.fullmatch(r"(?:s?r|grid_|rot_?)(lon|lat)\w*", entry.name.lower())
        if mapped or named or describe(entry).get("standard_name", "").startswith("grid_l"):
            role = str(named[1] if named else role_of_entry(entry))
            found[{LONGITUDE: "x", LATITUDE: "y"}.get(role, role)] = entry.name
    return {role: name for role, name in found.items() if role in ("x", "y")}


def rotated_mesh(
    file: Catalogue, variable: FileVariable, dimensions: Sequence[str]
) -> tuple[Mesh, list[str]] | None:
    """Return the true positions on a rotated-pole grid (CF conventions, appendix F), and their dimensions."""
    every = [
        entry
        for entry in file.entries.values()
        if entry.attributes.get("grid_mapping_name") == "rotated_latitude_longitude"
    ]
    own = [e for e in every if e.name in [word.rstrip(":") for word in listed(variable, "grid_mapping")]]
    if not (axes := _rotated_axes(file, dimensions, bool(own))):
        return None
    try:
        (mapping,) = own or every
        pole_lon, pole_lat = (float(mapping.attributes[f"grid_north_pole_{w}itude"]) for w in ("long", "lat"))
        turn = float(mapping.attributes.get("north_pole_grid_longitude", 0))
        lon, lat = (file.entries[axes[role]].read().astype(float) for role in ("x", "y"))
    except (KeyError, TypeError, ValueError):
        raise EnkfError(
            f"{file.path}: '{variable.name}' is on a rotated grid, but nothing says where that lies. Give it"
            " both rotated axes and a grid_mapping with grid_north_pole_longitude and"
            " grid_north_pole_latitude, or 2-D longitudes and latitudes."
        ) from None
    # These are the directions of the rotated frame's axes. The first points to the meridian of the true pole.
    frame = positions(
        {LONGITUDE: pole_lon + np.array([180, 270, 0]), LATITUDE: np.array([90 - pole_lat, 0, pole_lat])}
    )
    x, y = lon_lat(positions({LONGITUDE: lon - turn, LATITUDE: lat[:, None]}) @ frame)
    along = [name for name in dimensions if name in axes.values()]
    # Staggered grids need names of their own.
    rivals = [name for name in file.sizes if name not in along and _rotated_axes(file, [name], False)]
    plain = not rivals and not {LONGITUDE, LATITUDE} & {*file.entries, *file.sizes}
    called = [role if plain else "_".join([role, *along]) for role in (LONGITUDE, LATITUDE)]
    x, y = (each if along[0] == axes["y"] else each.T.copy() for each in (x, y))
    return Mesh(called, DEGREES, x, y), along


@dataclass(frozen=True)
class _CoordinatePair:
    """Two variables of a file that may give the columns' positions, and the dimensions that they span."""

    x: FileVariable
    y: FileVariable
    dimensions: list[str]
    spherical: bool


def _stem(name: str) -> str:
    """Return a name without its direction, so that lon_u and lat_u give the same."""
    return re.sub(r"lon(gitude|g)?|lat(itude)?|lam|phi|[xy]", "", name.lower())


def _is_plane_coordinate(
    file: Catalogue, entry: FileVariable, dimensions: Sequence[str], named: Sequence[str]
) -> bool:
    """Tell whether an entry is a Cartesian coordinate.

    Its name alone is too little, since a model's own variables may be called x and y.
    """
    attributes = describe(entry)
    if entry.name in named or "axis" in attributes or "projection_" in attributes.get("standard_name", ""):
        return True
    own = (file.entries[name] for name in dimensions if name in file.entries and name != entry.name)
    if any(role_of_entry(each) in ("x", "y") for each in own) or not re.fullmatch(
        _PLANE_NAMES, entry.name.lower()
    ):
        return False
    return bool(
        re.fullmatch(LENGTH_UNITS, attributes.get("units", "").lower())
        or re.fullmatch(_POINT_DIMENSIONS, dimensions[0].lower())
    )


def _pairs(
    file: Catalogue,
    variable: FileVariable,
    dimensions: Sequence[str],
    member: str | None,
    named: Sequence[str],
) -> Iterator[_CoordinatePair]:
    """Yield each longitude or x of the file that fits the dimensions, with its latitude or y."""
    groups: dict[tuple[tuple[str, ...], str | None], list[FileVariable]] = {}
    for entry in file.entries.values():
        if entry.name != variable.name and (along := spanned(file, entry, dimensions, member)):
            role = role_of_entry(entry)
            if role not in ("x", "y") or _is_plane_coordinate(file, entry, along, named):
                groups.setdefault((tuple(along), role), []).append(entry)
    for (span, role), entries in groups.items():
        if role not in (LONGITUDE, "x"):
            continue
        partners = groups.get((span, LATITUDE if role == LONGITUDE else "y"), [])
        for x in entries:
            alike = [y for y in partners if _stem(y.name) == _stem(x.name)]
            together = [y for y in partners if x.name in named and y.name in named]
            if len(found := alike or together or (partners if len(entries) == 1 else [])) == 1:
                yield _CoordinatePair(x, found[0], list(span), role == LONGITUDE)


def _pair_from_axes_with_gaps(file: Catalogue, dimensions: Sequence[str]) -> list[_CoordinatePair]:
    """Return the 2-D pair that axes of longitude and latitude stand for, if they have fill values."""
    axes = {
        role_of_entry(file.entries[name]): file.entries[name] for name in dimensions if name in file.entries
    }
    lon, lat = axes.get(LONGITUDE), axes.get(LATITUDE)
    if not (lon and lat and lon.dimensions == (lon.name,) and lat.dimensions == (lat.name,)):
        return []
    if np.isfinite(lon.read()).all() and np.isfinite(lat.read()).all():
        return []
    x, y = (
        FileVariable(f"{each.name}_2d", (lat.name, lon.name), each.attributes, values.copy)
        for each, values in zip((lon, lat), np.meshgrid(lon.read(), lat.read()), strict=True)
    )
    return [_CoordinatePair(x, y, [name for name in dimensions if name in x.dimensions], True)]


def _rank(pair: _CoordinatePair, variable: FileVariable, named: Sequence[str]) -> tuple[int, ...]:
    """Rank a pair, higher for better: by the `coordinates` attribute, then by dimensions, then by names."""
    stem = _stem(pair.x.name)
    point = match[1] if (match := re.fullmatch(r"(?:g|geo_|\w*_)?([tuvf])", stem)) else "t"
    wanted = point_of(variable).replace("w", "t")
    fit = 2 if point == wanted else int(point == "t")
    return pair.x.name in named, pair.spherical, len(pair.dimensions), fit


def _without_fill(
    path: str, pair: _CoordinatePair, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Make both coordinates NaN where either is missing, even if its fill value is not declared."""
    missing = ~((np.abs(x) < 1e19) & (np.abs(y) < 1e19))
    if pair.spherical:
        beyond = ~missing & (np.abs(y) > 90.001)
        if beyond.any() and np.ptp(y[beyond]) > 0:
            raise EnkfError(
                f"{path}: the coordinate '{pair.y.name}' goes beyond 90 degrees. If it is not a latitude,"
                f" set grid.coordinates.{pair.y.name}.units."
            )
        missing |= beyond | (np.abs(x) > 900)
        # NEMO writes one of these as both coordinates of all the land that no process computes.
        for marker in (0, -1) if x.ndim == 2 else ():
            marked = np.pad((x == marker) & (y == marker), 1)
            beside = marked[:-2, 1:-1] | marked[2:, 1:-1] | marked[1:-1, :-2] | marked[1:-1, 2:]
            missing |= marked[1:-1, 1:-1] & beside
    kind = np.result_type(x, y, np.float32)
    x, y = (np.where(missing, np.nan, each).astype(kind, order="C", copy=False) for each in (x, y))
    return x, y


def _read_mesh(file: Catalogue, pair: _CoordinatePair) -> Mesh:
    x, y = (in_degrees(each, read_along(each, pair.dimensions)) for each in (pair.x, pair.y))
    units = {DEGREES} if pair.spherical else {describe(each).get("units", "") for each in (pair.x, pair.y)}
    if len(units) > 1 or (DEGREES in units and not pair.spherical):
        raise EnkfError(
            f"{file.path}: '{pair.x.name}' and '{pair.y.name}' are in"
            f" {' and '.join(map(repr, sorted(units)))}. In grid.coordinates, give both one unit of length,"
            " or the units degrees_east and degrees_north."
        )
    return Mesh((pair.x.name, pair.y.name), units.pop(), *_without_fill(file.path, pair, x, y))


def _tells_columns_apart(mesh: Mesh) -> bool:
    """Tell whether positions vary. Idealised runs fill their longitudes and latitudes with one number."""
    return bool(mesh.placed.any() and (np.ptp(mesh.x[mesh.placed]) or np.ptp(mesh.y[mesh.placed])))


def _topology(file: Catalogue, variable: FileVariable, dimensions: Sequence[str]) -> FileVariable | None:
    """Return the UGRID mesh that a variable names, or else the one whose nodes it is on."""
    if (name := str(variable.attributes.get("mesh"))) in file.entries:
        return file.entries[name]
    for entry in file.entries.values():
        nodes = [file.entries[name] for name in listed(entry, "node_coordinates") if name in file.entries]
        if nodes and set(nodes[0].dimensions) & set(dimensions) and not _is_structured(entry):
            return entry
    return None


def _is_structured(topology: FileVariable) -> bool:
    """Tell whether a variable describes a grid by the SGRID conventions, which resemble those of UGRID."""
    return topology.attributes.get("cf_role") == "grid_topology" or "node_dimensions" in topology.attributes


def _structured_topology(file: Catalogue, variable: FileVariable) -> FileVariable | None:
    """Return the SGRID grid that a variable names, or else the file's only one."""
    every = [entry for entry in file.entries.values() if _is_structured(entry)]
    found = [entry for entry in every if entry.name in listed(variable, "grid")] or every
    return found[0] if len(found) == 1 else None


def _node_pair(file: Catalogue, topology: FileVariable) -> _CoordinatePair | None:
    found = [file.entries[name] for name in listed(topology, "node_coordinates") if name in file.entries]
    roles = {role_of_entry(entry): entry for entry in found}
    if len(found) < 2:
        return None
    along = [found[0].dimensions[-1]]
    if LONGITUDE in roles and LATITUDE in roles:
        return _CoordinatePair(roles[LONGITUDE], roles[LATITUDE], along, True)
    return _CoordinatePair(roles.get("x", found[0]), roles.get("y", found[1]), along, False)


def _element_dimension(file: Catalogue, topology: FileVariable, kind: str, entry: FileVariable) -> str:
    """Return the dimension of a table of connectivity that runs over the faces or edges.

    UGRID puts it first unless the mesh says otherwise, but Fortran models put it last and say nothing.
    """
    centres = (file.entries[n] for n in listed(topology, f"{kind}_coordinates") if n in file.entries)
    stated = [*listed(topology, f"{kind}_dimension"), *(d for each in centres for d in each.dimensions)]
    if found := [name for name in stated if name in entry.dimensions]:
        return found[0]
    first, last = entry.dimensions
    fewest, most = (2, 2) if kind == "edge" else (3, _MOST_CORNERS)
    return last if fewest <= file.sizes[first] <= most < file.sizes[last] else first


def _connectivity(
    file: Catalogue, topology: FileVariable, kind: str, nodes: int
) -> tuple[str, np.ndarray] | None:
    """Return the dimension of the faces or edges, and the nodes of each, counted from 0."""
    entry = file.entries.get(str(topology.attributes.get(f"{kind}_node_connectivity")))
    if entry is None or len(entry.dimensions) != 2:
        return None
    along = _element_dimension(file, topology, kind, entry)
    order = sorted(entry.dimensions, key=lambda name: name != along)
    corners = read_along(entry, order).astype(float)
    # Numbers that reach the count of the nodes, and never are 0, can only count from 1.
    from_one = (corners == nodes).any() and not (corners == 0).any()
    corners -= float(entry.attributes.get("start_index", from_one))
    given = corners >= 0
    if not given[:, :2].all() or corners[given].max(initial=0) >= nodes:
        raise EnkfError(
            f"{file.path}: '{entry.name}' names nodes that the mesh, with {nodes}, does not have. If it"
            " counts from 1, give it the attribute start_index = 1."
        )
    last = np.maximum.accumulate(np.where(given, np.arange(corners.shape[1]), 0), axis=1)
    return order[0], np.take_along_axis(corners, last, axis=1).astype(np.int32)


def _centres(nodes: Mesh, corners: np.ndarray, kind: str) -> Mesh:
    """Return the mesh of the centres of faces or edges, for a file that gives only their nodes."""
    distinct = np.diff(corners, axis=1, prepend=-1) != 0
    total = (nodes.points(nodes.x, nodes.y)[corners] * distinct[..., None]).sum(axis=1)
    x, y = lon_lat(total) if nodes.units == DEGREES else total.T / distinct.sum(axis=1)
    return Mesh([f"{name}_{kind}" for name in nodes.names], nodes.units, x, y)


def _from_topology(
    file: Catalogue, topology: FileVariable, dimensions: Sequence[str], pairs: list[_CoordinatePair]
) -> tuple[Mesh, list[str]] | None:
    """Return the mesh of a variable on the nodes, faces or edges of a UGRID mesh, and its dimension."""
    if not (pair := _node_pair(file, topology)):
        return None
    nodes = _read_mesh(file, pair)
    faces = _connectivity(file, topology, "face", nodes.x.size)
    if pair.dimensions[0] in dimensions:
        return replace(nodes, faces=faces[1] if faces else None), pair.dimensions
    for kind in ("face", "edge"):
        found = faces if kind == "face" else _connectivity(file, topology, kind, nodes.x.size)
        if found and found[0] in dimensions:
            given = [p for p in pairs if p.dimensions == [found[0]] and p.spherical == pair.spherical]
            mesh = _read_mesh(file, given[0]) if given else _centres(nodes, found[1], kind)
            if kind == "face":
                mesh = replace(mesh, faces=found[1], nodes=np.stack([nodes.x, nodes.y]))
            return mesh, [found[0]]
    return None


def _repeats_axes(file: Catalogue, pair: _CoordinatePair, mesh: Mesh) -> bool:
    """Tell whether a pair adds nothing to axes of longitude and latitude, or to axes with its own values."""
    axes = {role_of_entry(file.entries[name]): name for name in pair.dimensions if name in file.entries}
    if not pair.spherical and LONGITUDE in axes and LATITUDE in axes:
        return True
    for role, values in zip(mesh.roles, (mesh.x, mesh.y), strict=True):
        if role not in axes or len(pair.dimensions) != 2:
            return False
        along = np.expand_dims(file.entries[axes[role]].read(), 1 - pair.dimensions.index(axes[role]))
        if not np.allclose(values, along, rtol=2e-7, atol=0):
            return False
    return True


def _staggered(
    file: Catalogue, variable: FileVariable, dimensions: Sequence[str], member: str | None, notes: list[str]
) -> tuple[Mesh, list[str]] | None:
    """Return a variable's mesh from the positions of other points of its staggered grid, if a file has any.

    Those are the nodes of an SGRID grid, or 2-D longitudes and latitudes which show the axes to be nominal.
    """
    topology = _structured_topology(file, variable)
    named = listed(topology, "node_coordinates") if topology else []
    planes = [
        tuple(name for name in entry.dimensions if name != member and file.sizes[name] > 1)
        for entry in file.entries.values()
        if entry.name in named or (len(entry.dimensions) > 1 and role_of_entry(entry) == LONGITUDE)
    ]
    # Points that share a dimension with the variable need interpolating along the other one only.
    for plane in sorted(dict.fromkeys(planes), key=lambda plane: len(set(plane) - set(dimensions))):
        if len(plane) != 2 or set(plane) <= set(dimensions):
            continue
        pairs = [p for p in _pairs(file, variable, plane, member, named) if p.dimensions == list(plane)]
        for pair in sorted(pairs, key=lambda pair: not pair.spherical):
            on_nodes = pair.x.name in named
            found = [
                staggering.by_padding(file, topology, name, dimensions)
                if topology and on_nodes
                else staggering.by_nominal_axes(file, name, dimensions)
                for name in plane
            ]
            if len(indices := dict(filter(None, found))) < 2:
                continue
            if not _tells_columns_apart(known := _read_mesh(file, pair)) or _repeats_axes(file, pair, known):
                continue
            mesh = staggering.at_indices(known, list(indices.items()))
            along = [name for name in dimensions if name in indices]
            if along != list(indices):
                mesh = replace(mesh, x=mesh.x.T.copy(), y=mesh.y.T.copy())
            if not on_nodes:
                notes.append(
                    f"The positions of '{variable.name}' are interpolated from '{pair.x.name}' and"
                    f" '{pair.y.name}'. If grid.file has its own, name them in"
                    f" state.{variable.name}.coordinates."
                )
            return mesh, along
    return None


def with_coordinates(file: Catalogue, name: str, in_file: str, coordinates: Sequence[str]) -> Catalogue:
    """Add a state variable's name in the file, and the coordinates that the config gives it."""
    if unknown := [each for each in coordinates if each not in file.entries]:
        raise EnkfError(
            f"state.{name}.coordinates: neither {file.path} nor a grid.file has '{unknown[0]}'."
            f" {suggest(unknown[0], file.entries)}"
        )
    entry = replace(file.entries[name], in_file=in_file, position=tuple(coordinates))
    return replace(file, entries=file.entries | {name: entry})


def _configured_pair(
    file: Catalogue, variable: FileVariable, dimensions: Sequence[str], member: str | None
) -> _CoordinatePair:
    """Return the pair that `state.NAME.coordinates` names, and refuse one that does not fit."""
    x, y = (file.entries[name] for name in variable.position)
    x, y = (y, x) if role_of_entry(x) in (LATITUDE, "y") else (x, y)
    along = spanned(file, x, dimensions, member)
    if not along or along != spanned(file, y, dimensions, member) or x is y:
        raise EnkfError(
            f"state.{variable.name}.coordinates: '{x.name}' has the dimensions {x.dimensions} and '{y.name}'"
            f" {y.dimensions}. Name two variables that share some of {tuple(dimensions)}; a rectilinear grid"
            " needs no such key."
        )
    angular = describe(x).get("units", "").lower().startswith(("deg", "rad"))
    return _CoordinatePair(x, y, along, role_of_entry(x) == LONGITUDE or angular)


def find_mesh(
    file: Catalogue, variable: FileVariable, dimensions: Sequence[str], member: str | None, notes: list[str]
) -> tuple[Mesh, list[str]] | None:
    """Return a variable's mesh and the dimensions that it spans, or None if the grid is rectilinear."""
    topology = _topology(file, variable, dimensions)
    if variable.position:
        pair = _configured_pair(file, variable, dimensions, member)
        found = _from_topology(file, topology, dimensions, [pair]) if topology else None
        if found and list(found[0].names) == [pair.x.name, pair.y.name]:
            return found
        if not _tells_columns_apart(mesh := _read_mesh(file, pair)):
            raise EnkfError(
                f"state.{variable.name}.coordinates: '{pair.x.name}' and '{pair.y.name}' are the same"
                f" everywhere in {file.path}. Name others."
            )
        return mesh, pair.dimensions
    named = listed(variable)
    for kind in ("face", "edge"):
        named += listed(topology, f"{kind}_coordinates") if topology else []
    if structured := _structured_topology(file, variable):
        named += listed(structured, f"{variable.attributes.get('location')}_coordinates")
    pairs = list(_pairs(file, variable, dimensions, member, named))
    pairs.sort(key=lambda pair: _rank(pair, variable, named), reverse=True)
    pairs += _pair_from_axes_with_gaps(file, dimensions)
    if topology and (found := _from_topology(file, topology, dimensions, pairs)):
        return found
    for pair in pairs:
        if not pair.spherical and (found := rotated_mesh(file, variable, dimensions)):
            return found
        mesh = _read_mesh(file, pair)
        if _tells_columns_apart(mesh):
            return None if _repeats_axes(file, pair, mesh) else (mesh, pair.dimensions)
    return rotated_mesh(file, variable, dimensions) or _staggered(file, variable, dimensions, member, notes)
