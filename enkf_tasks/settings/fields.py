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
