"""The contents of a NetCDF or DART file: named arrays along dimensions, and the rows that they make."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.readers.cf_flags import FlagScale
from enkf_tasks.readers.interface import MAX_ROWS

DEPTH, PRESSURE = "depth", "pressure"


@dataclass(frozen=True)
class Array:
    """One variable of a file. `read` returns words, or float64 with NaN for what is missing.

    It is found by its name, then by its `aliases`, and then by the `role` (time, longitude, ...) that it
    seems to have. If it is the observed value, the file may give it `coordinates` and an `error`, and any
    array may have quality `flags`. Each of these is the name of another array. A flag has a `scale`.

    `quantity` is its CF standard name, and `valid_range` gives the limits that the file declares. An array of
    times may have a `calendar` and a `time_zone`, and is `coarse` if it was stored as float32. The
    file may say that an array `names_stations`.
    """

    name: str
    dimensions: tuple[str, ...]
    read: Callable[[], np.ndarray]
    units: str = ""
    aliases: tuple[str, ...] = ()
    role: str | None = None
    calendar: str = "standard"
    downward: bool | None = None
    coordinates: tuple[str, ...] = ()
    error: str | None = None
    flags: tuple[str, ...] = ()
    scale: FlagScale | None = None
    quantity: str = ""
    valid_range: Callable[[], tuple[float, float]] | None = None
    time_zone: str = ""
    coarse: bool = False
    names_stations: bool = False


@dataclass(frozen=True)
class Contents:
    """The arrays of a file by name, and the sizes of its dimensions.

    In a ragged file, `owners` gives each sample dimension its instance dimension, and the index of the
    instance (a station or a profile, say) that each sample belongs to.

    The `general_flags` hold for whichever array is the value. Of the `stray_flags` it is not known which
    arrays they speak of. The `time_offsets` are durations that are to be added to a reference time.
    """

    arrays: dict[str, Array]
    sizes: dict[str, int]
    owners: dict[str, tuple[str, np.ndarray]] = field(default_factory=dict)
    general_flags: tuple[str, ...] = ()
    stray_flags: tuple[str, ...] = ()
    time_offsets: tuple[str, ...] = ()


class RowIndex:
    """The table's rows: one for each element of the value, with its index along each dimension."""

    def __init__(self, contents: Contents, value: Array, path: Path) -> None:
        self._contents, self._value, self._path = contents, value, path
        shape = [contents.sizes[dimension] for dimension in value.dimensions]
        if math.prod(shape) > MAX_ROWS:
            raise EnkfError(
                f"{path}: '{value.name}' has {math.prod(shape):,} values, and the limit is {MAX_ROWS:,}. Cut"
                " it down to the period and the region of the run."
            )
        self.numbers = np.arange(math.prod(shape))
        self._index = dict(
            zip(value.dimensions, np.unravel_index(self.numbers, shape) if shape else (), strict=True)
        )
        # Instances may belong to instances in turn, as profiles do to stations, so this is repeated.
        for _ in contents.owners:
            for sample, (instance, owner) in contents.owners.items():
                if sample in self._index and instance not in self._index:
                    self._index[instance] = owner[self._index[sample]]
        # Room that a ragged file keeps for later samples belongs to no instance.
        for dimension in list(self._index):
            if (self._index[dimension] < 0).any():
                self.keep(self._index[dimension] >= 0)

    @property
    def ragged(self) -> bool:
        return len(self._index) > len(self._value.dimensions)

    def covers(self, array: Array) -> bool:
        """Tell whether each row has exactly one element of an array."""
        return all(each in self._index or self._contents.sizes[each] == 1 for each in array.dimensions)

    def keep(self, chosen: np.ndarray) -> None:
        self.numbers = self.numbers[chosen]
        self._index = {dimension: index[chosen] for dimension, index in self._index.items()}

    def spread(self, array: Array, values: np.ndarray) -> np.ndarray:
        """Return an array's `values` for each row, repeating what rows share, such as a station's place."""
        if not self.covers(array):
            raise EnkfError(
                f"{self._path}: '{array.name}' does not lie along the dimensions of '{self._value.name}',"
                f" {self._value.dimensions}. Name another variable."
            )
        picked = values[tuple(self._index.get(dimension, 0) for dimension in array.dimensions)]
        return np.array(np.broadcast_to(np.asarray(picked, values.dtype), self.numbers.shape))

    def of(self, array: Array) -> np.ndarray:
        """Read an array, and return its element for each row."""
        return self.spread(array, array.read())
