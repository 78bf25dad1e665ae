"""Every key of the config, with the checks that need no other file.

`python -m enkf_tasks.config.schema` prints the JSON schema kept in workflow/schemas.
"""

import json
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, JsonValue, model_validator

from enkf_tasks.errors import suggest

MAX_MEMBERS = 9999


def _not_yes_or_no(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    return value


def _number_or_text(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("must be a number or text")
    return value


def _shorthand(expand: Callable[[Any], Any], *forms: Any) -> BeforeValidator:
    """Accept other `forms` of a value, which `expand` turns into the full one."""
    union = forms[0]
    for form in forms[1:]:
        union |= form
    return BeforeValidator(expand, json_schema_input_type=union)


def _word_for_none(word: str) -> Callable[[Any], Any]:
    return lambda value: None if value == word else value


Number = Annotated[float, BeforeValidator(_not_yes_or_no)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_not_yes_or_no)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_not_yes_or_no)]
Quantity = Annotated[float | str, BeforeValidator(_number_or_text)]
"""A plain number, or text such as `1300 km`, `2 months` or `2017-01-01`."""
Words = Annotated[list[str], _shorthand(lambda v: [v] if isinstance(v, str) else v, list[str], str)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        for key in given:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggest(str(key), cls.model_fields)}")
        return {key: value for key, value in given.items() if value is not None}

    def given(self, *keys: str) -> list[str]:
        """Those of `keys` that the user set."""
        return [key for key in keys if key in self.model_fields_set]

    def refuse(self, *keys: str, because: str) -> None:
        if given := self.given(*keys):
            raise ValueError(f"`{given[0]}` would have no effect, because {because}. Remove it.")

    def one_of(self, *keys: str) -> None:
        if len(self.given(*keys)) != 1:
            raise ValueError(f"give exactly one of {', '.join(f'`{key}`' for key in keys)}")


class CyclesConfig(Section):
    start: Quantity
    """A date or a number: the time of the initial ensemble."""
    end: Quantity
    """No cycle ends after this."""
    every: Quantity
    """The length of a cycle: a duration such as `6 hours` with dates, or else a number."""
    calendar: (
        Literal[
            "standard",
            "gregorian",
            "proleptic_gregorian",
            "julian",
            "noleap",
            "365_day",
            "all_leap",
            "366_day",
            "360_day",
        ]
        | None
    ) = None


class ModelConfig(Section):
    python: str | None = None
    """`file.py:function` or `module:function`."""
    builtin: Literal["vorticity"] | None = None
    step: Quantity | None = None
    """How far one call goes; by default a whole cycle."""
    options: dict[str, JsonValue] = {}
    """Keyword arguments of the function."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("python", "builtin")
        if self.python is not None and not self.python.rpartition(":")[0]:
            raise ValueError(f"`python` must name the function too, as in '{self.python}:step'")
        return self


class VariableConfig(Section):
    bounds: tuple[Number | None, Number | None] = (None, None)
    """Lower and upper; `null` leaves a side open."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        lower, upper = self.bounds
        if lower is not None and upper is not None and lower >= upper:
            raise ValueError("the lower bound must be below the upper")
        return self


def _expand_state(value: Any) -> Any:
    value = [value] if isinstance(value, str) else value
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return {name: {} for name in value}
    return {name: each or {} for name, each in value.items()} if isinstance(value, dict) else value


class GridConfig(Section):
    periodic: Words = []
    """Cartesian axes that wrap round. Longitudes that circle the Earth do so unasked."""


class PerturbConfig(Section):
    std: Positive
    length: Quantity | None = None
    """Where the horizontal correlation is 1/e; without it, cells are independent."""
    vertical_length: Quantity | None = None
    """The same between levels; without it, levels are independent."""


class NoiseConfig(PerturbConfig):
    time: Quantity | None = None
    """Where the correlation in time is 1/e; without it, the noise is white."""


class EnsembleConfig(Section):
    members: Words = []
    """Files or patterns: a file per member, or files with a member dimension."""
    size: Annotated[int, Field(ge=2, le=MAX_MEMBERS)] | None = None
    first_guess: str | None = None
    """The file from which every member starts. A built-in model has its own."""
    perturb: dict[str, PerturbConfig] = {}
    spin_up: Quantity | None = None
    """How long the members run, with noise, to reach `cycles.start`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.members) == bool(self.size):
            raise ValueError("give either `members`, or `size` with a `first_guess`")
        if self.members:
            self.refuse("first_guess", because="`members` gives the start of each member")
        return self


class SyntheticConfig(Section):
    count: Count | None = None
    """This many stations, on wet cells chosen at random; without it, on all of them."""
    stride: Count = 1
    """Only on every n-th cell along each horizontal axis."""
    per_cycle: Count = 1
    """Reports per cycle, evenly spaced, the last at its end."""


class SourceConfig(Section):
    variable: str
    """The state variable that is observed."""
    files: Words = []
    """CSV or NetCDF files, or patterns."""
    synthetic: SyntheticConfig | None = None
    """In a twin experiment: observe the truth, with random errors."""
    error: Positive | None = None
    """The standard deviation, for rows that have none of their own."""
    use: Literal["assimilate", "verify"] = "assimilate"
    compare: Literal["at_time", "at_end", "window_mean"] = "at_time"
    """With the state at the observation's own time, at the cycle's end, or averaged over the cycle."""
    columns: dict[str, str] = {}
    """Our name for a column: the file's."""
    at: dict[str, Number] = {}
    """Coordinates that all rows share, such as `depth: 0`."""
    units: str | None = None
    """Of values and errors, if the files do not say or say wrong."""
    missing: Annotated[
        list[Quantity], _shorthand(lambda v: v if isinstance(v, list) else [v], list[float | str], float, str)
    ] = []
    """Numbers or words that stand for no value."""
    time_format: str | None = None
    """A strptime format, for dates that are ambiguous."""
    decimal: Literal[".", ","] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.files) == bool(self.synthetic):
            raise ValueError("give either `files` or, in a twin experiment, `synthetic`")
        if self.synthetic:
            self.refuse(
                "columns", "at", "units", "missing", "time_format", "decimal", because="no file is read"
            )
            if self.error is None:
                raise ValueError("synthetic observations need an `error`")
        return self


class TwinConfig(Section):
    initial: str | None = None
    """A file with the truth at `cycles.start`; without it, the truth is drawn as one more member."""
    options: dict[str, JsonValue] = {}
    """Model options in which the truth differs from the members."""
    noise: bool = True
    """Whether `noise` drives the truth too."""


class LocalisationConfig(Section):
    radius: Quantity
    """Where the taper ends."""
    taper: Literal["gaspari_cohn", "gaspari_cohn_squared", "step"] = "gaspari_cohn"
    spacing: Quantity = "auto"
    """Between the places where the weights are computed: a length, `grid` or `auto`."""


class InflationConfig(Section):
    method: Literal["auto", "none", "random_ensemble"] | None = None
    factor: Positive | None = None
    apply_to: Literal["analysis", "forecast"] = "analysis"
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
    return (
        {"method": value}
        if isinstance(value, str)
        else {"factor": value}
        if isinstance(value, int | float)
        else value
    )


class AnalysisConfig(Section):
    scheme: Literal["sqrt", "stochastic", "none"] = "sqrt"
    localisation: LocalisationConfig | None = None
    """Leave out for a global analysis."""
    inflation: Annotated[
        InflationConfig,
        _shorthand(_expand_inflation, InflationConfig, float, Literal["auto", "none", "random_ensemble"]),
    ] = InflationConfig(method="auto")
    outliers: Annotated[Positive | None, _shorthand(_word_for_none("none"), float, Literal["none"])] = 5.0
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
    lag: Annotated[Count | None, _shorthand(_word_for_none("all"), int, Literal["all"])]
    """How many later cycles each reanalysis takes in, or `all`."""
    decay: Annotated[Positive, Field(le=1)] = 1.0
    """The increment from j cycles ahead counts decay^j."""


class JobsConfig(Section):
    members: Annotated[Count | None, _shorthand(_word_for_none("all"), int, Literal["all"])] = 1
    cycles: Count = 1


def _expand_twin(value: Any) -> Any:
    return {} if value is True else None if value is False else value


class Config(Section):
    """An enkf-tasks experiment. Every path is relative to the file."""

    output: str = "results"
    seed: Annotated[int, Field(ge=0), BeforeValidator(_not_yes_or_no)] = 0
    cycles: CyclesConfig | None = None
    model: ModelConfig | None = None
    state: Annotated[
        dict[str, VariableConfig],
        Field(min_length=1),
        _shorthand(_expand_state, dict[str, VariableConfig | None], list[str], str),
    ]
    """The variables that are forecast and updated."""
    grid: GridConfig = GridConfig()
    ensemble: EnsembleConfig
    noise: dict[str, NoiseConfig] = {}
    """Model error by variable. Its `std` is what builds up over one cycle."""
    observations: dict[str, SourceConfig] = {}
    twin: Annotated[TwinConfig | None, _shorthand(_expand_twin, TwinConfig, bool)] = None
    """Run a truth beside the members, and score against it."""
    analysis: AnalysisConfig = AnalysisConfig()
    smoother: SmootherConfig | None = None
    """Leave out for the filter alone."""
    free_run: bool = False
    """Also run the same members, with the same noise, without any analysis, and score them."""
    jobs: JobsConfig = JobsConfig()
    """How much one job does. Never changes a result."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        named = {f"noise.{name}": name for name in self.noise}
        named |= {f"ensemble.perturb.{name}": name for name in self.ensemble.perturb}
        named |= {f"observations.{key}.variable": each.variable for key, each in self.observations.items()}
        for key, name in named.items():
            if name not in self.state:
                raise ValueError(f"{key}: '{name}' is not in `state`. {suggest(name, self.state)}")
        if not self.twin and (made_up := [key for key, each in self.observations.items() if each.synthetic]):
            raise ValueError(
                f"observations.{made_up[0]} is synthetic, which needs a truth. Add `twin: true`."
            )
        if self.twin and self.ensemble.members and not self.twin.initial:
            raise ValueError(
                "twin: with `ensemble.members`, the truth needs a file of its own. Add `twin.initial`."
            )
        if self.twin and self.twin.given("noise") and self.twin.noise and not self.noise:
            raise ValueError("twin.noise would have no effect, because there is no `noise`. Remove it.")
        if self.analysis.scheme == "none":
            self.refuse("smoother", *["free_run"] * self.free_run, because="analysis.scheme is `none`")
        return self


def json_schema() -> str:
    return json.dumps(Config.model_json_schema(), indent=1) + "\n"


if __name__ == "__main__":
    print(json_schema(), end="")
