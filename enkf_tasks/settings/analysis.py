"""The analysis and the smoother."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Localisation:
    """A radius of None reaches all the way."""

    radius: float | None
    taper: str
    vertical_radius: float | None = None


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
class Analysis:
    scheme: str
    inflation: Inflation
    localisation: Localisation | None = None
    outliers: float | None = None


@dataclass(frozen=True)
class Smoother:
    """A `lag` of None takes in every later cycle."""

    lag: int | None
    decay: float = 1.0
