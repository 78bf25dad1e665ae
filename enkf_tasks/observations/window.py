"""The assimilation window: the observations of one cycle, ready to be compared with the members."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from pathlib import Path

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, Axis
from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.reading import read_arrays

MAX_PER_CYCLE = 20_000_000
_NO_NAME = bytes(4)


class Status(IntEnum):
    """What became of an observation. The numbers are stored: add to them, never change them."""

    ASSIMILATED = 0
    VERIFIED = 1
    OUTLIER = 2
    MISSING = 3
    OUTSIDE_PERIOD = 4
    OUTSIDE_GRID = 5
    ON_LAND = 6
    BELOW_BOTTOM = 7
    DUPLICATE = 8
    FLAGGED = 9
    OUT_OF_RANGE = 10
    NOT_IN_CALENDAR = 11
    THINNED = 12
    MERGED = 13
    UNKNOWN_STATION = 14


# This is a plain number because NumPy compares with one ten times faster than with an enum.
_LAST_USABLE = int(Status.OUTLIER)


def status_names(status: np.ndarray) -> np.ndarray:
    return np.array([each.name.lower() for each in Status])[status]


def count_statuses(status: np.ndarray) -> dict[str, int]:
    return {each.name.lower(): count for each in Status if (count := int((status == each).sum()))}


class Compare(IntEnum):
    """Which state an observation is compared with. The numbers are stored, like those of Status."""

    AT_TIME = 0
    AT_END = 1
    WINDOW_MEAN = 2


@dataclass(frozen=True)
class Window:
    """The observations of one cycle, a row for each, including those that are left out.

    The observation operator is `sum(weight * state.flat[index])`, where both are shaped (m, corners).
    `direct` marks the rows that this operator predicts. The others, which have layers or a user's function,
    keep what they need in `extra` (m, width), padded with NaN.

    `coordinates` has a named field for each coordinate, which is NaN where a source lacks it. Synthetic
    values are NaN until the truth has run. `station` is the name of each row's station, or else empty.

    If synthetic rows have errors that are relative to the truth, `relative` (m, 2) holds each row's fraction
    and the value from which it counts. Until the truth has run, `error` is then the least error.
    """

    source: np.ndarray
    variable: np.ndarray
    time: np.ndarray
    value: np.ndarray
    error: np.ndarray
    status: np.ndarray
    compare: np.ndarray
    index: np.ndarray
    weight: np.ndarray
    coordinates: np.ndarray
    direct: np.ndarray
    extra: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    station: np.ndarray = field(default_factory=lambda: np.empty(0, "U1"))
    relative: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    def __post_init__(self) -> None:
        if len(self.extra) != len(self):
            object.__setattr__(self, "extra", np.empty((len(self), 0)))
        if len(self.station) != len(self):
            # One empty word stands for all, so that rows without names take no memory for them.
            object.__setattr__(self, "station", np.ndarray(len(self), "U1", _NO_NAME, strides=(0,)))
        if len(self.relative) != len(self):
            object.__setattr__(self, "relative", np.empty((len(self), 0)))

    def __len__(self) -> int:
        return len(self.time)

    @property
    def usable(self) -> np.ndarray:
        """The rows that members predict."""
        return self.status <= _LAST_USABLE

    @property
    def synthetic(self) -> np.ndarray:
        """The rows whose values are still to come from the truth."""
        return self.usable & np.isnan(self.value)

    @property
    def named(self) -> bool:
        """Whether any row has the name of a station."""
        return bool((self.station[: 1 if self.station.strides == (0,) else None] != "").any())

    @property
    def _arrays(self) -> dict[str, np.ndarray]:
        """The fields, without `station` and `relative` if no row has one."""
        present = {"station": self.named, "relative": bool(self.relative.any())}
        return {name: values for name, values in vars(self).items() if present.get(name, True)}

    @property
    def coordinate_columns(self) -> dict[str, np.ndarray]:
        return {name: self.coordinates[name] for name in self.coordinates.dtype.names or ()}

    def take(self, rows: np.ndarray) -> "Window":
        # No column is searched here, since a long run takes each cycle's rows from one large window.
        blank = "station" if self.station.strides == (0,) else None
        return Window(**{name: values[rows] for name, values in vars(self).items() if name != blank})

    def digest(self) -> str:
        """Return a hash that changes with the rows, but not with the padding that other sources bring."""
        numbers = [self.time, self.value, self.error, self.status, self.compare, self.direct]
        numbers.append(np.cumsum(self.index * self.weight, axis=1)[:, -1])
        text = "\0".join([*self.source, *self.variable]).encode()
        table = np.nan_to_num(np.array(numbers, dtype=float), nan=np.inf, posinf=np.inf)
        extra = self.extra[~np.isnan(self.extra)]
        if self.relative.any():
            extra = np.append(extra, self.relative)
        return hashlib.sha256(text + table.tobytes() + extra.tobytes()).hexdigest()[:16]

    def write(self, path: Path, durable: bool = True) -> None:
        """Store the window. It has the array `station` only if a row has a name."""
        write_arrays(path, self._arrays, durable)

    @classmethod
    def read(cls, path: Path | str, synthetic: Path | None = None) -> "Window":
        """Read a stored window, with the values and errors from the file `synthetic` if it has such rows."""
        window = cls(**read_arrays(path))
        if synthetic and window.synthetic.any():
            return replace(window, **read_arrays(synthetic))
        return window


def column_name(axis: Axis) -> str:
    """Return what an axis is called in the results' table of observations."""
    return axis.role if axis.role in (LONGITUDE, LATITUDE, "x", "y") else axis.name


def named_columns(columns: dict[str, np.ndarray], count: int) -> np.ndarray:
    """Make a structured array of `count` rows, as `Window.coordinates` is."""
    table = np.empty(count, dtype=[(name, float) for name in columns])
    for name, values in columns.items():
        table[name] = values
    return table


def concatenate(parts: Sequence[Window]) -> Window:
    """Join windows, padding their corners, coordinates and `extra` to a common width."""
    if not parts:
        text, number, code = np.empty(0, "U1"), np.empty(0), np.empty(0, np.int8)
        corners = np.empty((0, 1), np.int64), np.empty((0, 1))
        return Window(
            text, text, number, number, number, code, code, *corners, named_columns({}, 0), np.empty(0, bool)
        )
    widest = max(part.index.shape[1] for part in parts)
    width = max(part.extra.shape[1] for part in parts)
    unused = {
        "station": not any(part.named for part in parts),
        "relative": not any(part.relative.any() for part in parts),
    }
    names = dict.fromkeys(name for part in parts for name in part.coordinates.dtype.names or ())

    def widened(part: Window) -> Window:
        padding = ((0, 0), (0, widest - part.index.shape[1]))
        own = part.coordinates.dtype.names or ()
        columns = {name: part.coordinates[name] if name in own else np.array(np.nan) for name in names}
        index, weight = np.pad(part.index, padding, mode="edge"), np.pad(part.weight, padding)
        extra = np.pad(part.extra, ((0, 0), (0, width - part.extra.shape[1])), constant_values=np.nan)
        coordinates = named_columns(columns, len(part))
        if not (unused["relative"] or part.relative.shape[1]):
            part = replace(part, relative=np.zeros((len(part), 2)))
        return replace(part, index=index, weight=weight, coordinates=coordinates, extra=extra)

    wide = [widened(part) for part in parts]
    joined = (each.name for each in fields(Window) if not unused.get(each.name))
    return Window(**{name: np.concatenate([getattr(part, name) for part in wide]) for name in joined})


def cycle_of(time: np.ndarray, clock: Clock) -> np.ndarray:
    """Return the cycle of each time, or 0 if it has none.

    Cycle k takes (end of cycle k-1, end of cycle k].
    """
    cycle = np.searchsorted(clock.ends() + clock.tolerance, time)
    return np.where(cycle > clock.cycles, 0, cycle)


def sort_into_windows(everything: Window, clock: Clock) -> list[Window]:
    """Return a window for each cycle. Window 0 takes the rows that belong to no cycle."""
    ends, cycle = clock.ends(), cycle_of(everything.time, clock)
    outside = (cycle == 0) & np.isfinite(everything.time) & (everything.status != Status.MISSING)
    status = np.where(outside, Status.OUTSIDE_PERIOD, everything.status).astype(np.int8)
    at_end = (cycle > 0) & (np.abs(everything.time - ends[cycle]) <= clock.tolerance)
    everything = replace(everything, status=status, time=np.where(at_end, ends[cycle], everything.time))
    counts = np.bincount(cycle, minlength=clock.cycles + 1)
    if counts[1:].max() > MAX_PER_CYCLE:
        raise EnkfError(
            f"Cycle {counts[1:].argmax() + 1} has {counts[1:].max():,} observations, and the limit is "
            f"{MAX_PER_CYCLE:,}. Shorten cycles.every, or read fewer with `select`."
        )
    return [
        everything.take(rows) for rows in np.split(np.argsort(cycle, kind="stable"), np.cumsum(counts)[:-1])
    ]
