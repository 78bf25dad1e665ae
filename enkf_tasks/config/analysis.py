"""The keys of `analysis` and `smoother`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from enkf_tasks.config.section import (
    Count,
    Positive,
    Quantity,
    Section,
    shorthand,
    unquoted,
    word_for_none,
)


class LocalisationConfig(Section):
    radius: Quantity | None = None
    """The horizontal distance at which the taper ends."""
    vertical_radius: Quantity | None = None
    """The same in the vertical, in the unit of the levels. Leave out to treat each column as a whole."""
    taper: Literal["gaspari_cohn", "gaspari_cohn_squared", "step"] = "gaspari_cohn"
    """How an observation's weight falls from 1 to 0 over the radius."""
    spacing: Quantity = "auto"
    """Between the places where the weights are computed: a length, `grid` or `auto`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.radius is None:
            if self.vertical_radius is None:
                raise ValueError("`radius` is missing. Give it, or `vertical_radius`, or both")
            self.refuse("spacing", because="without a `radius` all columns have the same weights")
        return self


class InflationConfig(Section):
    method: Literal["auto", "none", "random_ensemble"] | None = None
    """A method that needs no number: `auto` adapts to the innovations, `random_ensemble` to the weights."""
    factor: Positive | None = None
    """A fixed factor on the anomalies."""
    apply_to: Literal["analysis", "forecast"] = "analysis"
    """Whether a fixed factor acts after the update or before it."""
    everywhere: bool = False
    """Also where no observation reached."""
    relaxation: Annotated[Positive, Field(le=2)] | None = None
    """The fraction given back of the spread that the analysis removed."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("factor", "relaxation", "method")
        if self.factor is None:
            self.refuse("apply_to", "everywhere", because="it belongs to a fixed `factor`")
        return self


def _expand_inflation(value: Any) -> Any:
    value = unquoted(value)
    return (
        {"method": value}
        if isinstance(value, str)
        else {"factor": value}
        if isinstance(value, int | float)
        else value
    )


class AnalysisConfig(Section):
    scheme: Literal["sqrt", "stochastic", "none"] = "sqrt"
    """The symmetric square root, perturbed observations, or no analysis at all."""
    localisation: LocalisationConfig | None = None
    """Leave out for a global analysis."""
    inflation: Annotated[
        InflationConfig,
        shorthand(_expand_inflation, InflationConfig, float, Literal["auto", "none", "random_ensemble"]),
    ] = InflationConfig(method="auto")
    """How the spread is kept up: the name of a method, a fixed factor, or a section."""
    outliers: Annotated[Positive | None, shorthand(word_for_none("none"), float, Literal["none"])] = 5.0
    """Leave out observations this many standard deviations of the innovation away, or `none`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scheme == "none":
            active = {
                "localisation": True,
                "inflation": self.inflation.method != "none",
                "outliers": self.outliers,
            }
            self.refuse(*(key for key, on in active.items() if on), because="scheme `none` makes no analysis")
        return self


class SmootherConfig(Section):
    lag: Annotated[Count | None, shorthand(word_for_none("all"), int, Literal["all"])]
    """How many later cycles each reanalysis takes in, or `all`."""
    decay: Annotated[Positive, Field(le=1)] = 1.0
    """The increment from j cycles ahead counts decay^j."""
