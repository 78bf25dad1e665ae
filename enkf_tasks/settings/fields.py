"""What is carried beside the state, and what is drawn at random."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RandomField:
    """A perturbation of one variable. A scale of None means no correlation in that direction."""

    variable: str
    std: float
    length: float | None = None
    vertical_length: float | None = None
    time: float | None = None


@dataclass(frozen=True)
class Value:
    """One `number` for every cell, or else a `variable` in a NetCDF file."""

    number: float | None = None
    path: str = ""
    variable: str = ""


@dataclass(frozen=True)
class Parameter:
    """`scatter` is the members' spread after the transform, if there is one. A field is `like` a variable."""

    name: str
    mean: Value
    scatter: RandomField
    like: str | None = None
    truth: Value | None = None


@dataclass(frozen=True)
class InText:
    """The cell of a row that holds a forcing. `aligned` values stand in fixed columns, and must stay so."""

    separator: str
    position: int
    decimal: str
    aligned: bool = False


@dataclass(frozen=True)
class InNetcdf:
    """The model sees a record with its `reversed` axes turned, all in this `order`, and then as `shape`.

    Last, each axis is rolled by its `shift`, for longitudes that begin elsewhere than the state's.
    """

    variable: str
    time_axis: int
    order: tuple[int, ...] = ()
    reversed: tuple[int, ...] = ()
    shape: tuple[int, ...] = ()
    missing: tuple[float, ...] = ()
    shift: tuple[int, ...] = ()


@dataclass(frozen=True)
class Forcing:
    """One series or field in the file at `path`, which is `text` or `netcdf`.

    `described` tells the user how it was understood.
    """

    name: str
    path: str
    text: InText | None = None
    netcdf: InNetcdf | None = None
    noise: RandomField | None = None
    lognormal: bool = False
    bounds: tuple[float | None, float | None] = (None, None)
    noise_in_truth: bool = False
    described: str = ""
