"""The keys of `analysis` and `smoother`."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, JsonValue, model_validator

from enkf_tasks.config.section import (
    Count,
    Positive,
    Quantity,
    Section,
    Words,
    not_yes_or_no,
    shorthand,
    unquoted,
    word_for_none,
)
from enkf_tasks.config.state import MAX_MEMBERS
from enkf_tasks.errors import suggest

SchemeName = Literal["sqrt", "stochastic", "denkf", "serial", "enoi", "hybrid", "none"]
_KNOWN_AS = {"etkf": "sqrt", "letkf": "sqrt", "enkf": "stochastic", "ensrf": "serial", "eakf": "serial"}


class LocalisationConfig(Section):
    radius: Quantity | None = None
    """The horizontal distance at which the taper ends."""
    vertical_radius: Quantity | None = None
    """The same in the vertical, in the unit of the levels. Leave out to treat each column as a whole."""
    taper: Literal["gaspari_cohn", "gaspari_cohn_squared", "step"] = "gaspari_cohn"
    """How an observation's weight falls from 1 to 0 over the radius."""
    spacing: Quantity = "auto"
    """Between the places where the weights are computed: a length, `grid` or `auto`."""
    method: Literal["local_analysis", "covariance"] = "local_analysis"
    """Taper the observations' weights at each place, or the covariances. `serial` always tapers its gain."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.radius is None:
            if self.vertical_radius is None:
                raise ValueError("`radius` is missing. Give it, or `vertical_radius`, or both")
            self.refuse("spacing", because="without a `radius` all columns have the same weights")
        if self.method == "covariance" and self.radius is None:
            raise ValueError("`method: covariance` needs a `radius`, which keeps its matrix sparse. Add one")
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


class StaticConfig(Section):
    files: Annotated[Words, Field(min_length=1)]
    """NetCDF files with past states on the members' grid: records along time, members, or a state each."""
    size: Annotated[int, Field(ge=2, le=MAX_MEMBERS), BeforeValidator(not_yes_or_no)] | None = None
    """How many states to take, evenly spaced; by default all, up to 100."""
    scale: Positive = 1.0
    """A factor on their covariance, since a forecast's error is smaller than the climate's variability."""
    weight: Annotated[Positive, Field(lt=1)] = 0.5
    """For `hybrid`: their share of the covariance. The members have the rest."""


class SchemeConfig(Section):
    python: str
    """`file.py:function` or `module:function`. The function takes S and d, and returns X5."""
    options: dict[str, JsonValue] = {}
    """Its keyword arguments."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.python.rpartition(":")[0]:
            raise ValueError(f"`python` must name the function too, as in '{self.python}:weights'")
        return self


def _expand_scheme(value: Any) -> Any:
    """Decided here, so that a mistake is reported once and not for each form."""
    if isinstance(value, str) and (":" in value or value.endswith(".py")):
        value = {"python": value}
    if isinstance(value, dict | SchemeConfig):
        return SchemeConfig.model_validate(value)
    if (word := str(value).lower()) in _KNOWN_AS:
        raise ValueError(f"'{value}' is called '{_KNOWN_AS[word]}' here")
    if word in ("es", "enks"):
        raise ValueError(f"'{value}' is a smoother. Set `smoother.method: {word}`")
    if value not in get_args(SchemeName):
        raise ValueError(f"there is no scheme '{value}'. {suggest(word, get_args(SchemeName))}")
    return value


class AnalysisConfig(Section):
    scheme: Annotated[SchemeName | SchemeConfig, shorthand(_expand_scheme, SchemeName, SchemeConfig, str)] = (
        "sqrt"
    )
    """How the weights are made: by name, or with a function of your own as `file.py:function`."""
    rotation: bool = False
    """Mix the members by a random rotation after each analysis, which keeps their mean and covariance."""
    static: Annotated[
        StaticConfig | None,
        shorthand(lambda v: {"files": v} if isinstance(v, str | list) else v, StaticConfig, str, list[str]),
    ] = None
    """For `enoi` and `hybrid`: the static ensemble, or just its files."""
    localisation: LocalisationConfig | None = None
    """Leave out for a global analysis."""
    inflation: Annotated[
        InflationConfig,
        shorthand(_expand_inflation, InflationConfig, float, Literal["auto", "none", "random_ensemble"]),
    ] = InflationConfig(method="auto")
    """How the spread is kept up: the name of a method, a fixed factor, or a section."""
    outliers: Annotated[Positive | None, shorthand(word_for_none("none"), float, Literal["none"])] = 5.0
    """Leave out observations this many standard deviations of the innovation away, or `none`."""

    @property
    def inflating(self) -> list[str]:
        """The key, if the user asked for inflation."""
        return self.given("inflation") if self.inflation.method != "none" else []

    @property
    def tapers_covariance(self) -> bool:
        return bool(
            self.localisation and (self.scheme == "serial" or self.localisation.method == "covariance")
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        mixing = [*self.inflating, *["rotation"] * self.rotation]
        if self.scheme == "none":
            screening = ["outliers"] * bool(self.outliers)
            self.refuse("localisation", *mixing, *screening, because="scheme `none` makes no analysis")
        if self.scheme not in ("enoi", "hybrid"):
            self.refuse("static", because="only `enoi` and `hybrid` use a static ensemble")
        elif not self.static:
            raise ValueError(
                f"scheme `{self.scheme}` needs `static`, a history file to draw its ensemble from"
            )
        elif self.scheme == "enoi":
            self.refuse(*mixing, because="`enoi` has one member, and `static.scale` sets its spread")
            if self.static.given("weight"):
                raise ValueError("`static.weight` belongs to `hybrid`. For `enoi`, set `static.scale`")
        self._check_tapering()
        return self

    def _check_tapering(self) -> None:
        if not (local := self.localisation):
            return
        if self.scheme == "serial":
            if local.given("method") and local.method != "covariance":
                raise ValueError(
                    "`serial` tapers its gain, and makes no local analysis. Remove localisation.method"
                )
        elif local.method == "covariance" and isinstance(self.scheme, SchemeConfig):
            raise ValueError(
                "a scheme of your own gets S and d, which cannot express a tapered covariance. Remove"
                " localisation.method"
            )
        elif local.method == "covariance" and local.taper == "step":
            raise ValueError(
                "a covariance times a `step` is no covariance, and its variances can be negative. Choose"
                " another localisation.taper"
            )


class SmootherConfig(Section):
    method: Literal["enks", "es"] = "enks"
    """`enks` smooths the filter's analyses; `es` runs free, and makes one analysis of all observations."""
    lag: Annotated[Count | None, shorthand(word_for_none("all"), int, Literal["all"])] = None
    """For `enks`: how many later cycles each reanalysis takes in, or `all`."""
    decay: Annotated[Positive, Field(le=1)] = 1.0
    """The increment from j cycles ahead counts decay^j."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.method == "es":
            self.refuse(*["lag"] * bool(self.lag), "decay", because="`es` takes all observations at once")
        elif not self.given("lag"):
            raise ValueError("`lag` is missing. Give a number of cycles, or `all`")
        return self
