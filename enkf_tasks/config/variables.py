"""The keys of `state`."""

from typing import Any, Literal, Self

from pydantic import model_validator

from enkf_tasks.config.section import Number, Section
from enkf_tasks.config.stored import StoredConfig


class BoundedConfig(Section):
    bounds: tuple[Number | None, Number | None] = (None, None)
    """Lower and upper; `null` leaves a side open."""

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        lower, upper = self.bounds
        if lower is not None and upper is not None and lower >= upper:
            raise ValueError("the lower bound must be below the upper")
        return self


class TransformedConfig(BoundedConfig):
    transform: Literal["log", "logit"] | None = None
    """Update the log of the distance above the lower bound (0 if none), or the logit between the bounds."""

    @property
    def limits(self) -> tuple[float | None, float | None]:
        """The bounds, with those that the transform implies."""
        lower, upper = self.bounds
        if self.transform == "logit" and self.bounds == (None, None):
            return 0.0, 1.0
        return (0.0 if self.transform == "log" and lower is None else lower), upper

    @model_validator(mode="after")
    def _check_transform(self) -> Self:
        lower, upper = self.limits
        if self.transform == "logit" and None in (lower, upper):
            raise ValueError("`transform: logit` needs both bounds. Give the other, or none for 0 to 1.")
        if lower is not None and upper is not None and lower >= upper:
            raise ValueError("`transform: log` counts from 0, above the upper bound. Give a lower bound.")
        return self


class VariableConfig(StoredConfig, TransformedConfig):
    pass


def expand_state(value: Any) -> Any:
    value = [value] if isinstance(value, str) else value
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return {name: {} for name in value}
    return {name: each or {} for name, each in value.items()} if isinstance(value, dict) else value
