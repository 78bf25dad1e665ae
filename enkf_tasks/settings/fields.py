"""What is drawn at random."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RandomField:
    """A perturbation of one variable. A scale of None means no correlation in that direction."""

    variable: str
    std: float
    length: float | None = None
    vertical_length: float | None = None
    time: float | None = None
