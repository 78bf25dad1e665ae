"""What jobs know of a source of observations."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Operator:
    """A user's `function` in a file or module. Under `enkf analyse` observations are not `timed`."""

    module: str
    function: str
    options: dict[str, Any]
    directory: str
    timed: bool


@dataclass(frozen=True)
class Thickness:
    """Of layers: a state `variable`, or `fixed` numbers in the order of the file."""

    variable: str | None = None
    fixed: tuple[float, ...] = ()


@dataclass(frozen=True)
class Correlation:
    """`kind` is distance, matrix or perturbations.

    Errors are independent along whatever has no scale here. A file has a row for each station if
    `by_station`, and then times are independent; or else a row for each observation.
    """

    kind: str
    length: float | None = None
    vertical_length: float | None = None
    time: float | None = None
    truncation: float = 1.0
    by_station: bool = False


@dataclass(frozen=True)
class Source:
    """With an `operator` or a `thickness`, `reads` names all the variables that predicting it takes."""

    name: str
    variable: str
    use: str
    operator: Operator | None = None
    thickness: Thickness | None = None
    reads: tuple[str, ...] = ()
    position: str = "point"
    radius: float | None = None
    correlation: Correlation | None = None
