"""The keys of each of `parameters`."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from enkf_tasks.config.fields import PerturbConfig
from enkf_tasks.config.section import Number, Section
from enkf_tasks.config.variables import TransformedConfig


class FieldFileConfig(Section):
    file: str
    """A NetCDF file with the field, on the grid of the state."""
    variable: str | None = None
    """The field's name in the file; by default the parameter's."""


def _number_or_file(value: Any) -> Any:
    """Decided here, so that a mistake is reported once and not for each form."""
    if isinstance(value, FieldFileConfig) or (type(value) in (int, float) and abs(value) < float("inf")):
        return value
    if isinstance(value, str | dict):
        return FieldFileConfig.model_validate({"file": value} if isinstance(value, str) else value)
    raise ValueError("must be a number, or the name of a NetCDF file")


Value = Annotated[
    float | FieldFileConfig,
    BeforeValidator(_number_or_file, json_schema_input_type=float | str | FieldFileConfig),
]


class ParameterConfig(TransformedConfig, PerturbConfig):
    mean: Value
    """The members' mean at the start: a number, or for a field a NetCDF file."""
    like: str | None = None
    """Makes it a field, with the grid and the land of this state variable."""
    keep_spread: Annotated[Number, Field(ge=0, le=1)] = 0.1
    """No analysis takes the spread below this fraction of what it was at the start; 0 lets it collapse."""
    units: str | None = None
    """Recorded in the results."""
