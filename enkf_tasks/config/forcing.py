"""The keys of each of `forcing`."""

from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from enkf_tasks.config.fields import NoiseConfig
from enkf_tasks.config.section import Positive, Quantity, shorthand
from enkf_tasks.config.sources import TableConfig
from enkf_tasks.config.variables import BoundedConfig


class ForcingNoiseConfig(NoiseConfig):
    kind: Literal["additive", "lognormal"] = "additive"
    """Add to the forcing, or multiply it by a positive factor whose mean is 1."""
    std: Positive
    """The standard deviation, at each model step, of what is added or of the factor."""


class ForcingConfig(TableConfig, BoundedConfig):
    file: str
    """A table, or a NetCDF file with a time series or fields."""
    columns: dict[Literal["time", "value"], str] = {}
    """The file's names for `time` and `value`; by default the value goes by the name of the forcing."""
    stamped: Literal["start", "middle", "end", "instant"] | None = None
    """Where a record's time lies in the span that it stands for; by default as NetCDF says, else `start`."""
    max_gap: Quantity | None = None
    """The longest time from one value to the next; by default one and a half times the usual."""
    noise: ForcingNoiseConfig | None = None
    """Red noise, of its own for each member."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.noise:
            self.refuse("bounds", because="only `noise` could take the forcing outside")
        if self.time_columns and "time" in self.columns:
            raise ValueError("give either `time_columns` or `columns.time`")
        return self


def _expand(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


Forcing = Annotated[ForcingConfig, shorthand(_expand, ForcingConfig, str)]
