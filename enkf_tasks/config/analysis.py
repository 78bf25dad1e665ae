"""The keys of `analysis` and `smoother`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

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
from enkf_tasks.maths.schemes import DEFAULT, SCHEMES, find_scheme
from enkf_tasks.maths.schemes.interface import USERS_OWN, Scheme

_ALIASES = tuple(alias for each in SCHEMES.values() for alias in (*each.aliases, *each.local_aliases))
if TYPE_CHECKING:
    SchemeName = str
    SchemeAlias = str
else:
    SchemeName, SchemeAlias = Literal[tuple(SCHEMES)], Literal[_ALIASES]


def schemes_that(test: Callable[[Scheme], object], joined_by: str = "and") -> str:
    """Return the names of the schemes that pass a test, for a message."""
    return f" {joined_by} ".join(f"`{name}`" for name, scheme in SCHEMES.items() if test(scheme))


BLENDING = schemes_that(lambda scheme: scheme.static and not scheme.single_state, "or")
SINGLE_STATE = schemes_that(lambda scheme: scheme.single_state, "or")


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
    word = str(value).lower()
    if word in ("es", "enks"):
        raise ValueError(f"'{value}' is a smoother. Set `smoother.method: {word}`")
    if not (scheme := find_scheme(word)):
        raise ValueError(f"there is no scheme '{value}'. {suggest(word, [*SCHEMES, *_ALIASES])}")
    return scheme.name


class AnalysisConfig(Section):
    scheme: Annotated[
        SchemeName | SchemeConfig, shorthand(_expand_scheme, SchemeName, SchemeAlias, SchemeConfig, str)
    ] = DEFAULT
    """How the weights are made: a name here, a usual one such as `letkf`, or your own `file.py:function`."""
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
    def traits(self) -> Scheme:
        return USERS_OWN if isinstance(self.scheme, SchemeConfig) else SCHEMES[self.scheme]

    @property
    def inflating(self) -> list[str]:
        """The key, if the user asked for inflation."""
        return self.given("inflation") if self.inflation.method != "none" else []

    @property
    def tapers_covariance(self) -> bool:
        return bool(
            self.localisation and (self.traits.sequential or self.localisation.method == "covariance")
        )

    @model_validator(mode="before")
    @classmethod
    def _check_local_alias(cls, given: Any) -> Any:
        """A name such as `letkf` promises a local analysis, which must not turn into a global one."""
        word = str(given.get("scheme")) if isinstance(given, dict) else ""
        scheme = find_scheme(word)
        if scheme and word.lower() in scheme.local_aliases and not given.get("localisation"):
            raise ValueError(
                f"`{word}` is a local analysis, and needs `localisation` with a `radius`. Add that, or for a"
                f" global analysis choose `{scheme.aliases[0] if scheme.aliases else scheme.name}`"
            )
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        scheme, mixing = self.traits, self.inflating + (["rotation"] if self.rotation else [])
        if not scheme.assimilates:
            screening = ["outliers"] if self.outliers else []
            because = f"scheme `{scheme.name}` makes no analysis"
            self.refuse("localisation", *mixing, *screening, because=because)
        if not scheme.static:
            self.refuse("static", because=f"only {schemes_that(lambda s: s.static)} use a static ensemble")
        elif not self.static:
            raise ValueError(
                f"scheme `{self.scheme}` needs `static`, a history file to draw its ensemble from"
            )
        elif scheme.single_state:
            self.refuse(
                *mixing, because=f"`{scheme.name}` has one member, and `static.scale` sets its spread"
            )
            if self.static.given("weight"):
                raise ValueError(
                    f"`static.weight` belongs to {BLENDING}. For `{scheme.name}`, set `static.scale`"
                )
        self._check_tapering()
        return self

    def _check_tapering(self) -> None:
        if not (local := self.localisation):
            return
        if self.traits.sequential:
            if local.given("method") and local.method != "covariance":
                raise ValueError(
                    f"`{self.scheme}` tapers its gain, and makes no local analysis. Remove"
                    " localisation.method"
                )
        elif local.method == "covariance" and not self.traits.tapered:
            which = "a scheme of your own" if isinstance(self.scheme, SchemeConfig) else f"`{self.scheme}`"
            raise ValueError(
                f"{which} gets S and d, which cannot express a tapered covariance. Remove localisation.method"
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
