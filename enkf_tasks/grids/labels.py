"""The names of the stations along a state's axis: finding them in a file, and giving them back."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from enkf_tasks.grids.grid import INDEX, Axis, Grid
from enkf_tasks.grids.metadata import Catalogue, FileVariable, read_along, spanned

_ENDING = r"([ _]?(ids?|names?|no|numbers?|codes?))?"
_STATION = re.compile(rf"(?i)n?_?(station|stn|site|gau?ge|well|buoy|mooring|platform)s?{_ENDING}")
_CATCHMENT = re.compile(rf"(?i)n?_?(catchment|(sub)?basin|reach|feature|hru)(e?s)?{_ENDING}")


def identifies_stations(attributes: Mapping[str, Any]) -> bool:
    """Tell whether a variable's CF attributes say that it holds the names of stations."""
    role, standard_name = (str(attributes.get(key, "")).strip() for key in ("cf_role", "standard_name"))
    return role == "timeseries_id" or standard_name in ("platform_id", "platform_name")


def _is_of_stations(name: str) -> bool:
    return bool(_STATION.fullmatch(name) or _CATCHMENT.fullmatch(name))


def _candidates(file: Catalogue, dimension: str, member: str | None) -> list[tuple[FileVariable, bool]]:
    """Return what may name a dimension's cells, best first, and whether each is surely of stations."""
    ranked = []
    for is_text, entries in ((True, file.texts), (False, file.entries)):
        for entry in (each for each in entries.values() if dimension in each.dimensions):
            own, stated = entry.name == dimension, identifies_stations(entry.attributes)
            # Any other integer along the axis, such as `basin`, may be a property that stations share.
            called = bool(_STATION.fullmatch(entry.name)) and (is_text or _is_of_stations(dimension))
            after_axis = own or (
                is_text and bool(re.fullmatch(rf"({re.escape(dimension)})?{_ENDING}", entry.name))
            )
            sure = stated or called or (after_axis and _is_of_stations(dimension))
            if (sure or (after_axis and is_text)) and spanned(file, entry, [dimension], member):
                ranked.append(((own and is_text, stated, is_text, own), entry, sure))
    return [(entry, sure) for _, entry, sure in sorted(ranked, key=lambda each: each[0], reverse=True)]


def find_labels(
    file: Catalogue, dimension: str, member: str | None, notes: list[str]
) -> tuple[np.ndarray, bool] | None:
    """Return the names along a dimension, as text or as integers, and whether they are surely of stations."""
    for entry, sure in _candidates(file, dimension, member):
        try:
            labels = read_along(entry, [dimension])
        except (UnicodeError, LookupError):
            notes.append(f"'{entry.name}' is not in the encoding that it states, and names no stations.")
            continue
        if labels.dtype.kind not in "Uiu":
            continue
        distinct, counts = np.unique(labels.astype(str), return_counts=True)
        if not len(faulty := distinct[(counts > 1) | (distinct == "")]):
            return labels, sure
        if sure:
            fault = f"has '{faulty[0]}' more than once" if faulty[0] else "has an empty name"
            notes.append(
                f"'{entry.name}' {fault}, and so cannot tell the cells along '{dimension}' apart. To observe"
                " them by name, give each a name of its own."
            )
    return None


def with_labels(file: Catalogue, grid: Grid, member: str | None, notes: list[str]) -> Grid:
    """Give a grid's axis of stations its names, if it has one.

    Text along another axis, such as the species on a map, names no stations.
    """
    found = {}
    for axis in grid.axes:
        if axis.period or (axis.role == INDEX and len(grid.horizontal) > 1):
            continue
        on_a_map = any(a.horizontal and a.role != a.name for a in grid.axes if a is not axis) or (
            {"x", "y"} & {a.role for a in grid.axes if a is not axis}
        )
        named = find_labels(file, axis.name, member, notes)
        if named and (named[1] or (axis.horizontal and not on_a_map)):
            found[axis.name] = named
    chosen = [name for name, (_, sure) in found.items() if sure] or list(found)
    if len(chosen) != 1:
        return grid
    axes = (replace(a, labels=found[a.name][0]) if a.name in chosen else a for a in grid.axes)
    return replace(grid, axes=tuple(axes))


def station_axis(grid: Grid) -> Axis | None:
    """Return the axis whose cells have the names of stations, if there is one."""
    return next((axis for axis in grid.axes if axis.labels is not None), None)


def further_names(axis: Axis) -> np.ndarray | None:
    """Return an axis's names as text, unless it has none or its coordinate already holds them."""
    if axis.labels is None or (axis.coordinate is not None and np.array_equal(axis.labels, axis.coordinate)):
        return None
    return axis.labels.astype(str)


def label_coordinates(grid: Grid) -> dict[str, tuple[str, np.ndarray]]:
    """Return the names as a coordinate for xarray. Beside a numeric coordinate they are `<axis>_name`."""
    if not (axis := station_axis(grid)) or (names := further_names(axis)) is None:
        return {}
    return {axis.name if axis.coordinate is None else f"{axis.name}_name": (axis.name, names)}
