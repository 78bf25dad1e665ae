"""The analysis and the smoother."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Localisation:
    """A radius of None reaches all the way. `method` is local_analysis or covariance."""

    radius: float | None
    taper: str
    vertical_radius: float | None = None
    method: str = "local_analysis"


@dataclass(frozen=True)
class Inflation:
    """`method` is none, fixed, relaxation, random_ensemble or auto; `value` serves the two that need one."""

    method: str
    value: float = 1.0
    apply_to: str = "analysis"
    everywhere: bool = False

    @property
    def forecast_factor(self) -> float:
        return self.value if self.apply_to == "forecast" else 1.0


@dataclass(frozen=True)
class Static:
    """`size` states, whose covariance times `scale` has the share `weight`."""

    size: int
    weight: float
    scale: float


@dataclass(frozen=True)
class UsersScheme:
    module: str
    function: str
    options: dict[str, Any]
    directory: str


@dataclass(frozen=True)
class Analysis:
    """If `deferred`, the cycles run free, and the smoother makes one analysis of all their observations."""

    scheme: str
    inflation: Inflation
    localisation: Localisation | None = None
    outliers: float | None = None
    rotation: bool = False
    static: Static | None = None
    users: UsersScheme | None = None
    deferred: bool = False


@dataclass(frozen=True)
class Smoother:
    """A `lag` of None takes in every later cycle."""

    lag: int | None
    decay: float = 1.0
