"""The keys of `extended_forecast`, and of the `product` that holds forecasts and estimates."""

import re
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from enkf_tasks.config.section import Number, Quantity, Section, shorthand
from enkf_tasks.plan import Product

NEVER = "never"
# The run itself writes these, and they say how the file is to be read or how it was made.
_RESERVED = re.compile(r"Conventions|history|enkf_.*")


class ExtendedForecastConfig(Section):
    length: Quantity
    """How far each forecast reaches beyond its analysis, such as `7 days`. It is a whole number of cycles."""
    every: Quantity | None = None
    """The time from one forecast to the next, a whole number of cycles. By default every analysis has one.
    With `never`, only `enkf forecast` issues them."""


ExtendedForecastSetting = Annotated[
    ExtendedForecastConfig | None,
    shorthand(
        lambda v: {"length": v} if isinstance(v, str | int | float) else v, ExtendedForecastConfig, float, str
    ),
]


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _attribute(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("must be text or a number. Put quotes round true, no and the like.")
    return value


_Probability = Annotated[Number, Field(ge=0, le=1)]


class ProductConfig(Section):
    quantiles: Annotated[list[_Probability], shorthand(_as_list, list[float], float)] = []
    """The quantiles of the members to add, such as `[0.05, 0.5, 0.95]`. Without this key, estimates.nc has
    none and forecasts.nc has those three."""
    thresholds: dict[
        str, Annotated[list[Number], Field(min_length=1), shorthand(_as_list, list[float], float)]
    ] = {}
    """For a state variable, values in its own units. The files get the probability of exceeding each."""
    increments: bool = False
    """Whether estimates.nc also holds the analysis increment: the analysis mean less the forecast mean.
    `enkf analyse` writes each member's increment to the folder `increments`."""
    attributes: dict[str, Annotated[str | int | float, BeforeValidator(_attribute)]] = {}
    """Global attributes for both files, such as `title`, `institution` and `license`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in self.attributes:
            if _RESERVED.fullmatch(name):
                raise ValueError(
                    f"the attribute '{name}' is written by the run. Use another, such as `comment`"
                )
            if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,200}", name):
                raise ValueError(
                    f"'{name}' is no name for an attribute. Use letters, digits and underscores, as CF asks"
                )
        return self

    def settled(self) -> Product:
        thresholds = {name: sorted(set(values)) for name, values in self.thresholds.items()}
        return Product(tuple(sorted(set(self.quantiles))), thresholds, self.increments, dict(self.attributes))
