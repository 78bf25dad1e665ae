"""The keys of a source's `bias`."""

from typing import Annotated, Literal

from pydantic import Field

from enkf_tasks.config.section import Number, Positive, Section, shorthand


class BiasConfig(Section):
    std: Positive
    """The prior standard deviation, in the units of the results: those of the variable, if it states any."""
    mean: Number = 0.0
    """The prior mean. A positive bias means that the source reads too high."""
    per: Literal["source", "station"] = "source"
    """Whether all stations of the source share one bias, or each named station has its own."""
    keep_spread: Annotated[Number, Field(ge=0, le=1)] = 0.1
    """No analysis takes the spread below this fraction of `std`; 0 lets it collapse."""


BiasSetting = Annotated[
    BiasConfig | None, shorthand(lambda v: {"std": v} if type(v) in (int, float) else v, BiasConfig, float)
]


def bias_name(source: str) -> str:
    """Return the name of the parameter that holds a source's bias."""
    return f"{source}_bias"
