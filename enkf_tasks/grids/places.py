"""The places at which an analysis computes its weights X5, and the interpolation from them to any cell."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import EARTH_RADIUS_KM, LATITUDE, LONGITUDE, VERTICAL, Axis, Grid, positions
from enkf_tasks.grids.interpolation import Stencil, single, stencil
from enkf_tasks.grids.vertical import signs

_COLUMNS_PER_PASS = 2**18
# The most degrees of longitude between places. Near a pole a longer step would leave no way round it.
_WIDEST_STEP = 60.0


@dataclass(frozen=True, eq=False)
class Places:
    """The places at which X5 is computed: the local domains of a local analysis, and one global place.

    The local places are some `nodes` of a rectilinear `lattice`, once for each layer. Only the nodes that an
    active column depends on are listed, by their flat index. So the lattice may be vast: for a place at every
    column of a mesh, it runs through every longitude and latitude that occurs. A lattice with no axes has one
    node, for an analysis that is local in the vertical alone.

    Layer 0 is the whole column. Vertical localisation adds a layer for each of `levels`, and `signs` turns
    the values of each vertical axis into those. `needed` marks the places on which some active cell depends.

    The global place comes last, and sees every observation in full. It serves all variables in a global
    analysis, where `lattice` is None, and variables with no position in a local one.
    """

    lattice: Grid | None
    nodes: np.ndarray
    needed: np.ndarray
    levels: np.ndarray = field(default_factory=lambda: np.empty(0))
    signs: dict[str, float] = field(default_factory=dict)

    @property
    def global_place(self) -> int:
        return len(self.needed) - 1

    @property
    def local(self) -> bool:
        return self.lattice is not None

    @property
    def layered(self) -> bool:
        return len(self.levels) > 0

    def same_as(self, other: "Places") -> bool:
        def described(places: Places) -> list[object]:
            axes = (
                [(a.role, a.period, a.values.tobytes()) for a in places.lattice.axes]
                if places.lattice
                else None
            )
            return [axes, places.nodes.tobytes(), places.levels.tobytes(), places.signs]

        return described(self) == described(other)

    def needed_in(self, layer: int) -> np.ndarray:
        """Return the needed places of one layer."""
        first = layer * len(self.nodes)
        return first + np.flatnonzero(self.needed[first : first + len(self.nodes)])

    def _coordinates(self, places: np.ndarray) -> dict[str, np.ndarray]:
        assert self.lattice is not None
        return self.lattice.coordinates(self.nodes[places % len(self.nodes)])

    def positions(self, places: np.ndarray) -> np.ndarray:
        return positions(self._coordinates(places) or {"x": np.zeros(len(places))})

    @property
    def periods(self) -> np.ndarray:
        """The period of each component of a position, or 0."""
        assert self.lattice is not None
        if self.lattice.spherical:
            return np.zeros(3)
        by_role = sorted(self.lattice.axes, key=lambda axis: axis.role)
        return np.array([axis.period or 0.0 for axis in by_role] or [0.0])

    def varying(self, grid: Grid) -> tuple[int, ...]:
        """Return the axes of a grid along which X5 varies."""
        if self.local and grid.anchors:
            return (0,)
        if self.lattice is None or grid.zoned or (self.lattice.axes and not grid.horizontal):
            return ()
        vertical = (grid.vertical,) if self.layered and grid.vertical is not None else ()
        return tuple(sorted((grid.horizontal if self.lattice.axes else ()) + vertical))

    def layers(self, grid: Grid, cells: np.ndarray) -> np.ndarray:
        """Return the layer of each of a grid's cells."""
        if not self.layered or grid.vertical is None:
            return np.zeros_like(cells)
        axis = grid.axes[grid.vertical]
        layer = 1 + np.searchsorted(self.levels, self.signs[axis.name] * axis.values)
        return layer[grid.index_along(grid.vertical, cells)]

    def _at(self, coordinates: dict[str, np.ndarray], layers: np.ndarray) -> Stencil:
        assert self.lattice is not None
        corners = _on_lattice(self.lattice, coordinates, len(layers))
        node = np.minimum(np.searchsorted(self.nodes, corners.index), len(self.nodes) - 1)
        weight = corners.weight * ((self.nodes[node] == corners.index) & corners.inside[:, None])
        return Stencil(node + len(self.nodes) * layers[:, None], weight, corners.inside)

    def around(self, grid: Grid, cells: np.ndarray) -> Stencil:
        """Return the places whose X5, interpolated, updates these cells of a grid."""
        if not self.varying(grid):
            return single(np.full(len(cells), self.global_place))
        return self._at(grid.coordinates(cells), self.layers(grid, cells))

    def around_places(self, other: "Places", places: np.ndarray) -> Stencil:
        """Return the places around `places` of another set with the same layers.

        Those must be either all local, or the global place.
        """
        if not self.local or places[0] == other.global_place:
            return single(np.full(len(places), self.global_place))
        return self._at(other._coordinates(places), places // len(other.nodes))

    def between(self, grid: Grid, cells: np.ndarray, weight: np.ndarray, on_level: np.ndarray) -> Stencil:
        """Return the places around points that are weighted sums of cells, both given as (n, corners).

        A point that is not `on_level` belongs to the whole column, and one with no weight to the global
        place.
        """
        if not self.varying(grid):
            return self.around(grid, np.zeros(1, np.intp))
        layers = self.layers(grid, cells) * on_level[:, None]
        # Observations at the surface give no weight to half their corners.
        if not (counts := weight.any(axis=0)).all() and counts.any():
            cells, weight, layers = cells[:, counts], weight[:, counts], layers[:, counts]
        each = self._at(grid.coordinates(cells.ravel()), layers.ravel())
        index = each.index.reshape(len(cells), -1)
        weights = (each.weight * weight.reshape(-1, 1)).reshape(index.shape)
        nowhere = ~weight.any(axis=1)
        index[nowhere, 0], weights[nowhere, 0] = self.global_place, 1.0
        return Stencil(index, weights, np.ones(len(cells), bool))


GLOBAL = Places(None, np.empty(0, np.intp), np.ones(1, bool))


def _on_lattice(lattice: Grid, coordinates: dict[str, np.ndarray], count: int) -> Stencil:
    return stencil(lattice, [coordinates[axis.role] for axis in lattice.axes], count)


def _directions(grid: Grid) -> dict[str, tuple[np.ndarray, float | None]]:
    """Return the values and period of each horizontal coordinate by role, the slowest running first."""
    if mesh := grid.mesh:
        pairs = zip(mesh.roles[::-1], (mesh.y, mesh.x), strict=True)
        return {role: (values[mesh.placed].astype(float), None) for role, values in pairs}
    return {axis.role: (axis.values, axis.period) for axis in grid.surface.axes}


def _merged_axis(role: str, parts: list[tuple[np.ndarray, float | None]]) -> Axis:
    """Return one rising axis through the points of several, such as the two of a staggered grid."""
    values = np.unique(np.concatenate([each for each, _ in parts]))
    period = next((each for _, each in parts if each), None)
    if period:
        values = np.unique(values - period * np.floor((values - parts[0][0].min()) / period))
    elif role == LONGITUDE:
        # The lattice begins after the widest gap, wherever the files put their seam.
        circle = np.sort(values % 360)
        gaps = np.diff(circle, append=circle[0] + 360)
        low = circle[gaps.argmax()] + gaps.max() / 2 - 360
        values = np.unique(values - 360 * np.floor((values - low) / 360))
    return Axis(role, len(values), role, values, period)


def _thinned_axis(axis: Axis, spacing: float) -> Axis:
    """Keep an axis's ends, and between them points about `spacing` apart, rounded to whole cells."""
    values = axis.values
    if axis.size < 3:
        return axis
    cell = float(np.median(np.diff(values)))
    if spacing < 1.5 * cell or np.ptp(values) > 10 * axis.size * spacing:
        return axis
    targets = np.arange(values[0], values[-1] + cell / 2, round(spacing / cell) * cell)
    keep = np.searchsorted((values[1:] + values[:-1]) / 2, targets)
    kept = values[np.unique(keep if axis.period and len(keep) > 2 else np.append(keep, axis.size - 1))]
    return replace(axis, size=len(kept), coordinate=kept)


def _lattice(grids: Sequence[Grid], spacing: float | None) -> Grid:
    """Return a lattice through the columns of all grids, thinned to `spacing` if that is given."""
    every = [_directions(grid) for grid in grids]
    if len(kinds := {tuple(sorted(each)) for each in every}) != 1:
        found = " and ".join(f"({', '.join(roles)})" for roles in sorted(kinds)) or "none"
        raise EnkfError(
            "analysis.localisation needs state variables that share their horizontal directions; they have "
            f"{found}. Give each its longitudes and latitudes, or coordinates with the axis attributes X and"
            " Y, or leave localisation out."
        )
    # The order of the file keeps the places of a block of columns together on disk.
    axes = [_merged_axis(role, [each[role] for each in every]) for role in every[0]]
    if spacing is not None:
        per_km = np.degrees(1 / EARTH_RADIUS_KM)
        widest = next((np.cos(np.radians(a.values)).max() for a in axes if a.role == LATITUDE), 1.0)
        steps = {LATITUDE: spacing * per_km, LONGITUDE: min(spacing * per_km / widest, _WIDEST_STEP)}
        axes = [_thinned_axis(axis, steps.get(axis.role, spacing)) for axis in axes]
    return Grid(tuple(axes))


def _column_node_pairs(lattice: Grid, surface: Grid, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair of an active column and a node of the lattice that it depends on."""
    columns, pairs = np.flatnonzero(active), [np.empty((2, 0), np.intp)]
    for first in range(0, len(columns), _COLUMNS_PER_PASS):
        some = columns[first : first + _COLUMNS_PER_PASS]
        corners = _on_lattice(lattice, surface.coordinates(some), len(some))
        used = corners.weight > 0
        pairs.append(np.stack([some[np.nonzero(used)[0]], corners.index[used]]))
    column, node = np.concatenate(pairs, axis=1)
    return column, node


def _with_layers(
    places: Places, cells: Sequence[tuple[Grid, np.ndarray]], links: Sequence[tuple[np.ndarray, np.ndarray]]
) -> Places:
    """Add a layer for each level of the grids, and mark the places in it that active cells need."""
    vertical = [axis for grid, _ in cells for axis in grid.axes if axis.role == VERTICAL]
    sign = signs(vertical)
    levels = np.unique(np.concatenate([np.empty(0), *(sign[axis.name] * axis.values for axis in vertical)]))
    needed = np.insert(places.needed, -1, np.zeros(len(levels) * len(places.nodes), bool))
    places = replace(places, needed=needed, levels=levels, signs=sign)
    for (grid, active), (column, node) in zip(cells, links, strict=True):
        if grid.vertical is None:
            continue
        others = tuple(i for i in grid.levels if i != grid.vertical)
        by_level = np.moveaxis(np.asarray(active.any(axis=others, keepdims=True)), grid.vertical, 0)
        layers = places.layers(grid.part([grid.vertical]), np.arange(len(by_level)))
        node = np.searchsorted(places.nodes, node)
        for layer, level in zip(layers, by_level, strict=True):
            needed[layer * len(places.nodes) + node[level.ravel()[column]]] = True
    return places


def choose_places(
    cells: Sequence[tuple[Grid, np.ndarray]], spacing: float | None, layered: bool = False
) -> Places:
    """Choose places about `spacing` apart, or at every column. `cells` are grids with their active cells."""
    located = [(grid, active & grid.placed) for grid, active in cells if grid.horizontal and not grid.zoned]
    lattice = _lattice([grid for grid, _ in located], spacing)
    columns = [np.asarray(active.any(axis=grid.levels)) for grid, active in located]
    links = [
        _column_node_pairs(lattice, grid.surface, active)
        for (grid, _), active in zip(located, columns, strict=True)
    ]
    nodes = np.sort(np.concatenate([node for _, node in links]))
    nodes = nodes[np.diff(nodes, prepend=-1) > 0]
    if spacing and any(grid.mesh for grid, _ in located) and len(nodes) > max(map(np.sum, columns)):
        # Where columns lie further apart than the places would, each column would have several places
        # to itself, and a place at every column is cheaper.
        every = choose_places(cells, None, layered)
        if len(every.nodes) <= len(nodes):
            return every
    places = Places(lattice, nodes, np.append(np.ones(len(nodes), bool), len(located) < len(cells)))
    return _with_layers(places, located, links) if layered else places


def choose_levels(grids: Sequence[Grid]) -> Places:
    """Choose one place for each level, which all columns share."""
    vertical = [grid.part([grid.vertical]) for grid in grids if grid.vertical is not None]
    one = np.zeros(1, np.intp)
    places = Places(Grid(()), one, np.ones(2, bool))
    cells = [(grid, np.ones(grid.shape, bool)) for grid in vertical]
    return _with_layers(places, cells, [(one, one)] * len(cells))
