"""The keys of `analysis` and `smoother`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, JsonValue, model_validator

from enkf_tasks.config.section import (
    Count,
    Number,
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
    """The horizontal distance beyond which an observation has no effect, such as `500 km`. It is twice the
    half-width of the Gaspari-Cohn taper, which DART calls `cutoff`."""
    vertical_radius: Quantity | None = None
    """The vertical distance beyond which an observation has no effect, in the unit of the levels. Leave it
    out to update each column as a whole."""
    taper: Literal["gaspari_cohn", "gaspari_cohn_squared", "step"] = "gaspari_cohn"
    """The function by which an observation's weight falls from 1 to 0 within the radius."""
    spacing: Quantity = "auto"
    """The distance between the places at which the weights are computed. They are interpolated in between.
    Give a length, `grid` for every column, or `auto`, which is `grid` on a small grid and a fifth of the
    radius on a large one."""
    method: Literal["local_analysis", "covariance"] = "local_analysis"
    """`local_analysis` (R-localisation, as in the LETKF) makes an analysis at each place, and gives distant
    observations less weight. `covariance` (B-localisation) tapers the covariances themselves. The scheme
    `serial` always tapers its gain."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.radius is None:
            if self.vertical_radius is None:
                raise ValueError("`radius` is missing. Give it, or `vertical_radius`, or both")
            self.refuse("spacing", because="without a `radius` all columns have the same weights")
        if self.method == "covariance" and self.radius is None:
            raise ValueError("`method: covariance` needs a `radius`, which keeps its matrix sparse. Add one")
        return self


class ByCorrelationConfig(Section):
    parameters: Annotated[Words, Field(min_length=1)] = []
    """The parameters that are localised in this way, and then not by distance. By default all are."""
    threshold: Annotated[Number, Field(ge=0, le=1)] | None = None
    """The size that a correlation must exceed, by default 3/sqrt(N). 0 gives the global analysis, and 1
    leaves the prior."""


def _expand_by_correlation(value: Any) -> Any:
    if isinstance(value, bool):
        return {} if value else None
    if isinstance(value := unquoted(value), int | float):
        return {"threshold": value}
    return {"parameters": value} if isinstance(value, str | list) else value


class IncrementalConfig(Section):
    steps: Count
    """The number of model steps (`model.step`) at the start of the next cycle, each of which adds an equal
    share of the increment."""


class InflationConfig(Section):
    method: Literal["auto", "none", "random_ensemble"] | None = None
    """A method that needs no number. `auto` is adaptive inflation, estimated from the innovations.
    `random_ensemble` is Evensen's (2009) factor, from the spread that the weights remove from an independent
    random ensemble. `none` turns inflation off. Give just one of `method`, `factor` and `relaxation`."""
    factor: Positive | None = None
    """Multiplicative inflation: a fixed factor on each member's departure from the mean, and so on the spread
    and not the variance."""
    apply_to: Literal["analysis", "forecast"] = "analysis"
    """Whether a fixed factor inflates the `analysis` (posterior inflation) or the `forecast` (prior
    inflation)."""
    everywhere: bool = False
    """Whether a fixed factor also acts where no observation is within the localisation radius."""
    relaxation: Annotated[Positive, Field(le=2)] | None = None
    """Relaxation to prior spread (RTPS): of the spread that the analysis removed, this fraction is given
    back."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("factor", "relaxation", "method")
        if self.factor is None:
            self.refuse("apply_to", "everywhere", because="it belongs to a fixed `factor`")
        return self


def _expand_inflation(value: Any) -> Any:
    value = unquoted(value)
    if isinstance(value, str):
        return {"method": value}
    return {"factor": value} if isinstance(value, int | float) else value


class StaticConfig(Section):
    files: Annotated[Words, Field(min_length=1)]
    """NetCDF files with past states on the members' grid. A file may hold one state, several along time, or
    several members."""
    size: Annotated[int, Field(ge=2, le=MAX_MEMBERS), BeforeValidator(not_yes_or_no)] | None = None
    """How many of the states to use, evenly spaced among them. By default all are used, up to 100."""
    scale: Positive = 1.0
    """A factor on the static covariance. A forecast's error is smaller than the climate's variability, so it
    is usually below 1."""
    weight: Annotated[Positive, Field(lt=1)] = 0.5
    """For `hybrid`, the share of the covariance that comes from the static ensemble. The rest comes from the
    members."""


class SchemeConfig(Section):
    python: str
    """A scheme of your own, as `file.py:function` or `module:function`. The function takes S and d, the
    predicted anomalies and the innovations scaled by the observation errors, and returns the weights X5."""
    options: dict[str, JsonValue] = {}
    """Keyword arguments for that function."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.python.rpartition(":")[0]:
            raise ValueError(f"`python` must name the function too, as in '{self.python}:weights'")
        return self


def _expand_scheme(value: Any) -> Any:
    """Return our name for a scheme, or the section of a user's own.

    The form is decided here, so that pydantic reports a mistake once and not for each form that it could
    have.
    """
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


def _describe_schemes() -> str:
    """Return the manual's entry for `analysis.scheme`, with every name that the table of schemes gives."""
    sentences = ["The kind of filter. Names may be written in any letter case."]
    for scheme in SCHEMES.values():
        sentence = f"`{scheme.name}`"
        if scheme.aliases:
            sentence += f" (or {', '.join(f'`{alias}`' for alias in scheme.aliases)})"
        sentence += f": {scheme.title}"
        if scheme.local_aliases:
            local = " or ".join(f"`{alias}`" for alias in scheme.local_aliases)
            sentence += f", also called {local} if there is `localisation`"
        sentences.append(f"{sentence}.")
    return " ".join([*sentences, "For a scheme of your own, give `file.py:function`."])


class AnalysisConfig(Section):
    scheme: Annotated[
        SchemeName | SchemeConfig, shorthand(_expand_scheme, SchemeName, SchemeAlias, SchemeConfig, str)
    ] = Field(default=DEFAULT, description=_describe_schemes())
    rotation: bool = False
    """Whether to mix the members by a random rotation after each analysis. That keeps their mean and
    covariance."""
    subensembles: Annotated[int, Field(ge=2, le=MAX_MEMBERS), BeforeValidator(not_yes_or_no)] | None = None
    """Splits the members into so many parts, and updates each with the gain of the others, which keeps up
    the spread of a small ensemble. 2 is the double ensemble. It needs perturbed observations."""
    static: Annotated[
        StaticConfig | None,
        shorthand(lambda v: {"files": v} if isinstance(v, str | list) else v, StaticConfig, str, list[str]),
    ] = None
    """The static (climatological) ensemble that `enoi` and `hybrid` need. Give a section, or just its
    files."""
    localisation: LocalisationConfig | None = None
    """Limits how far an observation reaches, which turns the default ETKF into the LETKF. Leave it out for a
    global analysis."""
    localise_by_correlation: Annotated[
        ByCorrelationConfig | None,
        shorthand(_expand_by_correlation, ByCorrelationConfig, bool, float, str, list[str]),
    ] = None
    """Adaptive localisation of parameters: each value is updated only by the observations that it is clearly
    correlated with. Give `true`, the parameters' names, a threshold, or a section."""
    never_update: Words = []
    """Parameters that vary between the members, but that no analysis changes. State variables and noisy
    forcings may be named too."""
    incremental: IncrementalConfig | None = None
    """Incremental analysis update (IAU): the next cycle starts from the forecast, and adds the increment
    bit by bit. A command with the placeholder `{increment}` does the adding itself."""
    inflation: Annotated[
        InflationConfig,
        shorthand(_expand_inflation, InflationConfig, float, Literal["auto", "none", "random_ensemble"]),
    ] = InflationConfig(method="auto")
    """How the ensemble's spread is kept up. Give the name of a method, a fixed factor, or a section, as for
    RTPS."""
    outliers: Annotated[Positive | None, shorthand(word_for_none("none"), float, Literal["none"])] = 5.0
    """The background check: an observation is left out if its innovation exceeds this many standard
    deviations, counting both its error and the forecast's spread. `none` turns the check off."""

    @property
    def traits(self) -> Scheme:
        """The scheme's entry in the table of schemes, which says what it needs and what it can do."""
        return USERS_OWN if isinstance(self.scheme, SchemeConfig) else SCHEMES[self.scheme]

    @property
    def inflating(self) -> list[str]:
        """A list that holds the key `inflation` if the user asked for any, and is otherwise empty."""
        return self.given("inflation") if self.inflation.method != "none" else []

    @property
    def tapers_covariance(self) -> bool:
        """Whether localisation tapers the covariances or the gain, instead of making local analyses."""
        return bool(
            self.localisation and (self.traits.sequential or self.localisation.method == "covariance")
        )

    @model_validator(mode="before")
    @classmethod
    def _check_local_alias(cls, given: Any) -> Any:
        """Refuse a name such as `letkf` without localisation, which would silently be a global analysis."""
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
        scheme = self.traits
        # These keys act on the spread of the members.
        spread_keys = [*self.inflating, "rotation"] if self.rotation else self.inflating
        if not scheme.assimilates:
            screening = ["outliers"] if self.outliers else []
            because = f"scheme `{scheme.name}` makes no analysis"
            self.refuse("localisation", *spread_keys, *screening, because=because)
            updating = ("localise_by_correlation", "never_update", "incremental")
            self.refuse(*(key for key in updating if getattr(self, key)), because=because)
        if not scheme.static:
            self.refuse("static", because=f"only {schemes_that(lambda s: s.static)} use a static ensemble")
        elif not self.static:
            raise ValueError(
                f"scheme `{self.scheme}` needs `static`, a history file to draw its ensemble from"
            )
        elif scheme.single_state:
            self.refuse(
                *spread_keys, because=f"`{scheme.name}` has one member, and `static.scale` sets its spread"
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


MAX_PASSES = 100


def _iterations(value: Any) -> Any:
    """Check both forms here, so that a mistake is reported once and not for each of them."""
    factors = (
        value
        if isinstance(value, list)
        else [1] * value
        if type(value) is int and value <= MAX_PASSES
        else []
    )
    if not (
        0 < len(factors) <= MAX_PASSES and all(type(each) in (int, float) and each > 0 for each in factors)
    ):
        raise ValueError(f"must be a number of passes from 1 to {MAX_PASSES}, or a positive factor for each")
    return value


class SmootherConfig(Section):
    method: Literal["enks", "es", "esmda"] = "enks"
    """`enks` is the ensemble Kalman smoother (EnKS), which updates the filter's earlier analyses with later
    observations. `es` is the ensemble smoother (ES), which runs the members through the whole period and then
    makes one analysis of all observations. `esmda` calibrates: it makes that analysis in several smaller
    steps, and runs the members again after each (ES-MDA)."""
    iterations: Annotated[int | list[float], BeforeValidator(_iterations)] = 4
    """The number of passes of `esmda`. Or a list with the relative factor on the errors' variance in each,
    such as `[4, 2, 1]`, which are scaled so that their inverses sum to 1."""
    lag: Annotated[Count | None, shorthand(word_for_none("all"), int, Literal["all"])] = None
    """How many later cycles the EnKS takes into each reanalysis, or `all`. `enks` needs it."""
    decay: Annotated[Positive, Field(le=1)] = 1.0
    """Damps the effect of later observations in the EnKS: the increment from j cycles later is multiplied by
    decay^j."""

    @property
    def at_once(self) -> bool:
        """Whether the cycles run free, and all their observations are analysed together."""
        return self.method != "enks"

    @property
    def alphas(self) -> tuple[float, ...]:
        """The factors of Emerick and Reynolds (2013), one for each pass. Only `esmda` has any."""
        if self.method != "esmda":
            return ()
        if isinstance(self.iterations, int):
            return (float(self.iterations),) * self.iterations
        return tuple(each * sum(1 / other for other in self.iterations) for each in self.iterations)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.method != "esmda":
            self.refuse("iterations", because="only `method: esmda` makes several passes")
        if self.at_once:
            # `lag: all` says what these do anyway, and so is allowed.
            unused = ["lag", "decay"] if self.lag else ["decay"]
            self.refuse(*unused, because=f"`{self.method}` takes all observations at once")
        elif not self.given("lag"):
            raise ValueError("`lag` is missing. Give a number of cycles, or `all`")
        return self
