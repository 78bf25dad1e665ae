"""The keys of `state`."""

from typing import Any, Self

from pydantic import model_validator

from enkf_tasks.config.section import Number, Section


class VariableConfig(Section):
    bounds: tuple[Number | None, Number | None] = (None, None)
    """Lower and upper; `null` leaves a side open."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        lower, upper = self.bounds
        if lower is not None and upper is not None and lower >= upper:
            raise ValueError("the lower bound must be below the upper")
        return self


def expand_state(value: Any) -> Any:
    value = [value] if isinstance(value, str) else value
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return {name: {} for name in value}
    return {name: each or {} for name, each in value.items()} if isinstance(value, dict) else value
