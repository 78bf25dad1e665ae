"""The keys of a random field, which `ensemble.perturb`, `noise`, `parameters` and a forcing's noise share."""

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from enkf_tasks.config.observations import RelativeErrorConfig
from enkf_tasks.config.section import Positive, Quantity, Section, Words, shorthand


class FieldFileConfig(Section):
    file: str
    """A file with the field: NetCDF, `.npy`, or in a parameter's `format`."""
    variable: str | None = None
    """The field's name in the file. By default it is that of the variable or the parameter."""


class RelativeStdConfig(RelativeErrorConfig):
    """A standard deviation of max(relative * |value|, min)."""

    relative: Positive
    """The fraction of the value that is perturbed. For a parameter, that is its `mean`."""
    min: Positive | None = None
    """The least standard deviation. Without it, a value of 0 is not perturbed."""


_POSITIVE = TypeAdapter(Positive, config={"allow_inf_nan": False})
_QUANTITY: TypeAdapter[float | str] = TypeAdapter(Quantity, config={"allow_inf_nan": False})


def _std(value: Any) -> Any:
    """Check the form that was given, so that a mistake is not reported once for each form."""
    if isinstance(value, str):
        with suppress(ValueError):
            value = float(value)
    if isinstance(value, str):
        return FieldFileConfig(file=value)
    if isinstance(value, dict):
        return (FieldFileConfig if {"file", "variable"} & set(value) else RelativeStdConfig).model_validate(
            value
        )
    return value if isinstance(value, Section) else _POSITIVE.validate_python(value)


def _length(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return _QUANTITY.validate_python(value)
    if len(value) != 2:
        raise ValueError("takes one length, or two: east-west, and then north-south")
    return tuple(map(_QUANTITY.validate_python, value))


Std = Annotated[
    float | FieldFileConfig | RelativeStdConfig,
    BeforeValidator(_std, json_schema_input_type=Positive | str | FieldFileConfig | RelativeStdConfig),
]
_Length = Annotated[float | str | tuple[float | str, float | str], BeforeValidator(_length)]


class CorrelatedConfig(Section):
    length: _Length | None = None
    """The horizontal distance at which the correlation falls to 1/e, or two: east-west (or x), and
    north-south (or y). Without it, cells are independent."""
    vertical_length: Quantity | None = None
    """The vertical distance at which the correlation falls to 1/e. Without it, levels are independent."""
    shape: Literal["gaussian", "exponential", "matern"] = "gaussian"
    """How the correlation falls with distance. `gaussian` fields are very smooth, `exponential` ones are
    rough, and `matern` (of order 3/2) lies between."""

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if not self.given("length", "vertical_length"):
            self.refuse("shape", because="there is no `length` beside it")
        return self


class ScaleConfig(CorrelatedConfig):
    share: Positive
    """This scale's share of the variance. The shares are divided by their sum."""


class ArchiveConfig(Section):
    files: Annotated[Words, Field(min_length=1)]
    """NetCDF files, or patterns of them, each with one past error or state, or several along a dimension."""
    variable: str | None = None
    """The field's name in the files. By default it is that of the variable or the parameter."""
    factor: Positive = 1.0
    """Without a `std`, the standard deviation in each cell is the archive's times this."""


CORRELATION_KEYS = ("length", "vertical_length", "scales", "archive")


class RandomFieldConfig(CorrelatedConfig):
    std: Std | None = None
    """The standard deviation, in the variable's units: a number, a file with a field, or a fraction of the
    value as `{relative: 0.1}`. It is needed unless an `archive` gives it."""
    scales: Annotated[list[ScaleConfig], Field(min_length=2)] = []
    """Makes the field a sum of independent ones, each with its own `length`, `vertical_length` and
    `shape`."""
    archive: Annotated[
        ArchiveConfig | None,
        shorthand(lambda v: {"files": v} if isinstance(v, str | list) else v, ArchiveConfig, list[str], str),
    ] = None
    """Past errors or states whose correlations the field has, in place of a `length`. Variables with the same
    archive keep its correlations with each other."""

    @model_validator(mode="after")
    def _check_correlation(self) -> Self:
        if self.archive:
            self.refuse("length", "vertical_length", "scales", because="`archive` gives the correlations")
            if self.std is not None:
                self.archive.refuse("factor", because="`std` gives the size")
        if self.scales:
            self.refuse("length", "vertical_length", because="each of the `scales` has its own")
        return self


class PerturbConfig(RandomFieldConfig):
    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.std is None and not self.archive:
            raise ValueError("`std` is missing. Give it, or an `archive`.")
        return self


class NoiseConfig(PerturbConfig):
    time: Quantity | None = None
    """The time after which the correlation falls to 1/e. Without it, the noise is white in time."""
