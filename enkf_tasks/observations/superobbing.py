"""Thinning and superobbing: making one observation of many close ones, by choosing or by averaging."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from enkf_tasks.clock import Clock
from enkf_tasks.grids.grid import EARTH_RADIUS_KM, LATITUDE, LONGITUDE, Axis, Grid
from enkf_tasks.observations.sources import Records
from enkf_tasks.observations.window import Status, Window, concatenate, cycle_of


@dataclass(frozen=True)
class Boxes:
    """The boxes within which observations are thinned or averaged.

    `axes` locate the observations. With no `length` a box is a cell, and with no `time` it lasts a cycle.
    `exact` names the coordinates that no cell stands for, such as depth in a layered model. Rows share a box
    only if these are equal.
    """

    axes: tuple[Axis, ...]
    length: float | None
    time: float | None
    exact: list[str]


def _box_indices(coordinates: dict[str, np.ndarray], axes: list[Axis], length: float) -> list[np.ndarray]:
    """Return the horizontal indices of each row's box.

    On the Earth, boxes lie in bands of latitude that are each cut into a whole number of near squares.
    """
    by_role = {axis.role: coordinates[axis.name] for axis in axes}
    if not {LONGITUDE, LATITUDE} & set(by_role):
        along = [(coordinates[axis.name] - axis.values.min(), axis.period) for axis in axes]
        return [np.floor((x % period if period else np.maximum(x, 0)) / length) for x, period in along]
    lon, lat = np.broadcast_arrays(by_role.get(LONGITUDE, 0.0), by_role.get(LATITUDE, 0.0))
    bands = max(round(np.pi * EARTH_RADIUS_KM / length), 1)
    band = np.clip(np.floor((lat + 90) / 180 * bands), 0, bands - 1)
    around = np.maximum(np.round(2 * bands * np.sin((band + 0.5) / bands * np.pi)), 1)
    return [band, np.floor(lon % 360 / 360 * around) % around]


def sort_into_boxes(
    records: Records, window: Window, grid: Grid, boxes: Boxes, clock: Clock
) -> tuple[np.ndarray, np.ndarray]:
    """Return the usable rows that share a box with another, and the box of each, numbered from 0.

    A row's cell is the one of `grid` that weighs most in its prediction, whatever kind of grid that is.
    """
    cycle = cycle_of(window.time, clock)
    rows = np.flatnonzero(window.usable & (cycle > 0))
    coordinates = {name: values[rows] for name, values in records.coordinates.items()}
    cell = window.index[rows, window.weight[rows].argmax(axis=1)]
    keys = [cycle[rows]]
    if boxes.time:
        keys.append(
            np.ceil((window.time[rows] - clock.ends()[cycle[rows] - 1] - clock.tolerance) / boxes.time)
        )
    if boxes.length:
        keys += _box_indices(coordinates, [axis for axis in boxes.axes if axis.horizontal], boxes.length)
        keys += [np.unravel_index(cell, grid.shape)[i] for i in grid.levels]
    else:
        keys.append(cell)
    keys += [coordinates[name] for name in boxes.exact]
    box = pd.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys)))).ngroup().to_numpy()
    shared = np.bincount(box)[box] > 1
    return rows[shared], np.unique(box[shared], return_inverse=True)[1]


def thin(window: Window, rows: np.ndarray, box: np.ndarray) -> Window:
    """Keep the row with the smallest error in each box.

    Among equal errors, the row nearest to a cell is kept, and then the latest.
    """
    order = np.lexsort((-window.time[rows], -window.weight[rows].max(axis=1), window.error[rows], box))
    status = window.status.copy()
    status[rows[order][np.diff(box[order], prepend=-1) == 0]] = Status.THINNED
    return replace(window, status=status)


def superob(
    records: Records,
    window: Window,
    rows: np.ndarray,
    box: np.ndarray,
    axes: tuple[Axis, ...],
    place: Callable[[Records], Window],
) -> Window:
    """Add a superobservation for each box, which takes the place of the box's own rows.

    Value, time and coordinates are means weighted by 1 / error^2, and 1 / error^2 is the sum of those
    weights. For independent errors, and a state that is linear across the box, the box's mean is then known
    exactly as well as before. Where the mean position is of no use (on an island, say), the rows stay. A
    superobservation has the name of a station if all its rows have that name.
    """
    if not len(rows):
        return window
    first = np.unique(box, return_index=True)[1]
    weight = (records.error[rows][first][box] / records.error[rows]) ** 2
    total = np.bincount(box, weight)

    def mean(values: np.ndarray, period: float | None = None) -> np.ndarray:
        """Average the steps from each box's first row, so that a value that all share stays exact."""
        start = values[rows][first]
        steps = values[rows] - start[box]
        if period:
            steps = steps - period * np.round(steps / period)
        return np.asarray(start + np.bincount(box, weight * steps) / total)

    coordinates = {
        axis.name: mean(records.coordinates[axis.name], 360.0 if axis.role == LONGITUDE else axis.period)
        for axis in axes
    }
    error = records.error[rows][first] / np.sqrt(total)

    def shared(values: np.ndarray | None, otherwise: str | int) -> np.ndarray | None:
        if values is None:
            return None
        start = values[rows][first]
        return np.where(np.bincount(box, values[rows] != start[box]) == 0, start, otherwise)

    merged = Records(mean(records.time), mean(records.value), error, coordinates, np.zeros(len(first), bool))
    means = place(replace(merged, station=shared(records.station, ""), column=shared(records.column, -1)))
    status = window.status.copy()
    status[rows[means.usable[box]]] = Status.MERGED
    return concatenate([replace(window, status=status), means.take(means.usable)])
