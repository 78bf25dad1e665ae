"""Planning the layers of a source that names a `thickness`, as they are at the start."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from enkf_tasks.config.observations import SourceConfig
from enkf_tasks.ensemble.coverage import Coverage
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.grid import VERTICAL, Axis, Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.positions import locating_axes
from enkf_tasks.observations.sampling import Layers
from enkf_tasks.plan import Thickness
from enkf_tasks.units import convert, convertible, is_unit

DEPTH = "depth"
# Models that keep thicknesses as pressures, such as HYCOM, count this much to a metre of water.
_PASCALS_PER_METRE = 9806.0


def thickness_of(source: SourceConfig) -> Thickness | None:
    if isinstance(source.thickness, list):
        return Thickness(fixed=tuple(source.thickness))
    return Thickness(source.thickness) if source.thickness else None


def _one_metre_in(units: str) -> float | None:
    """Return one metre in the units of a thickness, or None if they are neither a length nor a pressure."""
    if not is_unit(units) or convertible(units, "1"):
        return 1.0
    for amount, unit in ((1.0, "m"), (_PASCALS_PER_METRE, "Pa")):
        if convertible(unit, units):
            return float(convert(np.array([amount]), unit, units)[0])
    return None


def units_per_metre(layers: Layers) -> float:
    """Return one metre in the units of the thicknesses. Those that state no units are in metres."""
    return (layers.thickness_variable and _one_metre_in(layers.thickness_variable.units)) or 1.0


def find_layers(key: str, source: SourceConfig, named: Mapping[str, Variable]) -> Layers | None:
    """Return a source's layers, or None if it has no `thickness`. Refuse thicknesses that do not fit."""
    if not (thickness := thickness_of(source)):
        return None
    key, state = f"{key}.thickness", [name for name, variable in named.items() if variable.is_state]
    if thickness.variable and thickness.variable not in state:
        raise EnkfError(
            f"{key}: '{thickness.variable}' is not in `state`. {suggest(thickness.variable, state)} Layers"
            " that never change can be given as a list of numbers."
        )
    if thickness.variable == source.variable:
        raise EnkfError(f"{key} names the observed variable. To observe thicknesses, remove this key.")
    layers = Layers.of(source.variable, thickness, named)
    grid = layers.observed.grid
    if len(grid.levels) != 1:
        raise EnkfError(
            f"{key}: '{source.variable}' must have one axis of layers, and has {len(grid.levels)} among"
            f" ({', '.join(grid.dimensions)}). Call that dimension `layer`, or give its coordinate axis = Z."
        )
    if layers.thickness_variable is None and len(layers.fixed) != layers.count:
        raise EnkfError(
            f"{key} lists {len(layers.fixed)} layers, and '{source.variable}' has {layers.count}. Give one"
            " number for each, in the order of the file."
        )
    if given := layers.thickness_variable:
        own, other = ({a.role for a in locating_axes(v.grid.surface)} for v in (layers.observed, given))
        if not (layers.fit(given) and other <= own):
            raise EnkfError(
                f"{key}: '{given.name}' ({', '.join(given.grid.dimensions)}) does not give a"
                f" thickness to each of the {layers.count} layers of '{source.variable}'"
                f" ({', '.join(grid.dimensions)}). Name the variable that does."
            )
        if _one_metre_in(given.units) is None:
            raise EnkfError(
                f"{key}: '{given.name}' is in '{given.units}', which gives no depth. Name a"
                " variable that is a length or a pressure."
            )
    return layers


def mean_thickness(key: str, layers: Layers, coverage: Coverage) -> np.ndarray:
    """Return the initial members' mean thicknesses, which say where the bottom is.

    Members are read one at a time. Masked cells are NaN.
    """
    if layers.thickness_variable is None:
        return np.array(layers.fixed)
    total = np.zeros(layers.thickness_variable.grid.shape)
    for file in coverage.files:
        with Ensemble([file]) as ensemble:
            for member in range(1, file.count + 1):
                total += np.maximum(
                    ensemble.read(layers.thickness_variable, members=range(member, member + 1))[0], 0
                )
    if not (total > 0).any():
        raise EnkfError(
            f"{key}.thickness: '{layers.thickness_variable.name}' is nowhere above zero at the start, so"
            " every depth is below the bottom. Name the variable that holds the thickness of each layer."
        )
    return total / sum(file.count for file in coverage.files)


def grid_by_depth(key: str, layers: Layers, coverage: Coverage) -> tuple[Grid, np.ndarray]:
    """Return the observed variable's grid with a depth in place of its layers, and its active cells.

    The depths are the middles of the layers, averaged over the columns. Synthetic stations lie at those.
    """
    grid, thickness_variable = layers.observed.grid, layers.thickness_variable
    thickness = np.nan_to_num(mean_thickness(key, layers, coverage)) / units_per_metre(layers)
    if thickness_variable:
        thickness = np.moveaxis(thickness, thickness_variable.grid.levels[0], -1)
    bottom = thickness.sum(axis=-1)
    typical = thickness[bottom > 0].mean(axis=0)[layers.downwards]
    depths = (np.cumsum(typical) - typical / 2)[typical > 0]
    if len(depths) == 1:
        # Along an axis of one point, tables would need no coordinate.
        depths = depths * [0.5, 1.5]
    attributes = {"standard_name": DEPTH, "positive": "down", "units": "m"}
    surface = grid.surface
    with_depth = replace(
        surface, axes=(*surface.axes, Axis(DEPTH, len(depths), VERTICAL, depths, None, attributes))
    )
    active = np.moveaxis(coverage.active[layers.observed.name], grid.levels[0], -1)
    if thickness_variable is None or thickness_variable.grid.surface.dimensions == surface.dimensions:
        bottom = (thickness * active).sum(axis=-1)
    else:
        bottom = np.where(active.any(axis=-1), bottom.max(), 0)
    return with_depth, depths <= np.asarray(bottom)[..., None]
