"""The keys of `model`, and of the `forcing` that drives it."""

import shlex
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, JsonValue, model_validator

from enkf_tasks.config.observations import TableConfig
from enkf_tasks.config.random_fields import NoiseConfig, RelativeStdConfig, Std
from enkf_tasks.config.section import Count, Quantity, Section, Words, not_yes_or_no, shorthand
from enkf_tasks.config.state import BoundedConfig

# Each is a module of enkf_tasks/models; builtin.py there says what it must hold.
BUILTIN_MODELS = (
    "scalar",
    "advection",
    "lorenz63",
    "lorenz96",
    "vorticity",
)
if TYPE_CHECKING:
    BuiltinName = str
else:
    BuiltinName = Literal[BUILTIN_MODELS]


def _joined(value: Any) -> Any:
    return shlex.join(map(str, value)) if isinstance(value, list) else value


_Files = Annotated[
    list[str] | dict[str, str],
    shorthand(lambda v: [v] if isinstance(v, str) else v, list[str], dict[str, str], str),
]


class ResourcesConfig(Section):
    threads: Count = 1
    """The threads of each task. The command gets this number as `{threads}` and `OMP_NUM_THREADS`."""
    tasks: Count = 1
    """The number of MPI tasks, as in `mpirun -n {tasks}`."""
    nodes: Count | None = None
    """The number of cluster nodes over which one member's tasks are spread."""
    memory: str | None = None
    """The memory of one job that runs the model, such as `4 GB`. As in Slurm, a GB is 1,024 MiB."""


class OutputConfig(TableConfig):
    file: str | None = None
    """The name or pattern of the table that a command writes in its folder."""
    columns: dict[Literal["time", "station", "value"], str] = {}
    """The table's names for `time`, `station` and `value`. Without a column of values it is taken as wide."""
    elapsed: str | bool = False
    """Says that the table's times count from the start of each call of the model. Give their units, such as
    `days`, or `true` if the cycles are plain numbers."""
    units: str | None = None
    """The units of the values, if the table states none. Observations are converted to them."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.elapsed:
            self.refuse(
                "time_columns", "time_format", "time_zone", "time_shift", because="times are `elapsed`"
            )
        return self


def _expand_outputs(value: Any) -> Any:
    value = [value] if isinstance(value, str) else value
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return {name: {} for name in value}
    if not isinstance(value, dict):
        return value
    return {name: {"file": each} if isinstance(each, str) else each or {} for name, each in value.items()}


class ModelConfig(Section):
    python: str | None = None
    """A Python function that advances the members, as `file.py:function` or `module:function`."""
    builtin: BuiltinName | None = None
    """A model that comes with the package."""
    command: Annotated[str | None, shorthand(_joined, str, list[str | float])] = None
    """A shell command, or a list of words, that turns one restart file into the next."""
    step: Quantity | None = None
    """The time that one call of the model covers. It must divide a cycle, and is by default a whole one."""
    options: dict[str, JsonValue] = {}
    """Keyword arguments of the function, or more placeholders for the command."""
    input: Words = []
    """The names of the restart files that the command reads, if the program has fixed names for them."""
    output: Words = []
    """The names or patterns of the restart files that the command writes, in the order of `input`."""
    templates: _Files = []
    """Text files, such as namelists, that are copied to each member's folder with their placeholders filled.
    Write `name: file` to give a copy another name."""
    static: _Files = []
    """Files, patterns or folders that are linked into each member's folder. Write `name: file` to give a link
    another name."""
    history: str | None = None
    """The name or pattern of NetCDF files in which the command writes the state at times inside a step.
    Observations are then compared with these records."""
    outputs: Annotated[
        dict[str, OutputConfig],
        shorthand(_expand_outputs, dict[str, OutputConfig | str | None], list[str], str),
    ] = {}
    """Tables of results by station and time, which observations can be compared with. For a command, give
    each a name and its file. A Python function returns them under their names."""
    timeout: Quantity | None = None
    """How long one call of the model may take before it counts as hung, in seconds or as in `20 minutes`."""
    retries: Annotated[int, Field(ge=0), BeforeValidator(not_yes_or_no)] = 1
    """How many times a member that crashes, hangs or returns NaN is tried again."""
    resources: ResourcesConfig | None = None
    """The cores, nodes and memory that a job asks for to run the model."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("python", "builtin", "command")
        if self.python is not None and not self.python.rpartition(":")[0]:
            raise ValueError(f"`python` must name the function too, as in '{self.python}:step'")
        for name, each in self.outputs.items():
            if self.builtin:
                raise ValueError(
                    "`outputs` would have no effect, because a built-in model makes no tables. Remove it."
                )
            if self.command and not each.file:
                raise ValueError(f"`outputs.{name}` needs the name of the file that the command writes")
            if not self.command:
                each.refuse(
                    "file", "header", "decimal", "comment", "sheet", because="the function returns the table"
                )
        if self.command is None:
            keys = ("input", "output", "templates", "static", "history")
            self.refuse(*keys, because="it belongs to a `command`")
            if self.resources:
                self.resources.refuse("threads", "tasks", "nodes", because="a Python model runs on one core")
        elif not self.command.strip():
            raise ValueError("`command` is empty")
        return self


class ForcingNoiseConfig(NoiseConfig):
    kind: Literal["additive", "lognormal"] = "additive"
    """`additive` noise is added to the forcing. `lognormal` noise multiplies it by a positive factor whose
    mean is 1, as suits precipitation."""
    std: Std | None = None
    """The standard deviation, at each model step, of what is added or of the factor: a number, a file with a
    field, or for `additive` noise a fraction of the value as `{relative: 0.1}`."""

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if self.kind == "lognormal" and (self.std is None or isinstance(self.std, RelativeStdConfig)):
            raise ValueError("`lognormal` noise needs the `std` of its factor. Give a number or a file.")
        return self


Stamped = Literal["start", "middle", "end", "instant"]


class ForcingForecastConfig(TableConfig):
    files: Annotated[Words, Field(min_length=1)]
    """Tables or NetCDF files, or patterns of them, with values by issue time, lead and perhaps member."""
    columns: dict[Literal["issue", "lead", "time", "member", "value"], str] = {}
    """The files' names for the `issue` time, the `lead` or else the valid `time`, `member` and `value`."""
    lead_units: str | None = None
    """The units of the lead, such as `hours`, if the files state none."""
    stamped: Stamped | None = None
    """Where a record's valid time lies in the span that it stands for. By default it is as a NetCDF file
    says, and otherwise as for the forcing itself, provided that the first lead is 0."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.refuse("time_columns", because="the issue time and the valid time each need one column")
        if {"lead", "time"} <= set(self.columns):
            raise ValueError("give either `columns.lead` or `columns.time`")
        return self


class ForcingConfig(TableConfig, BoundedConfig):
    file: str
    """A text table, or a NetCDF file with a time series or fields."""
    columns: dict[Literal["time", "value", "member"], str] = {}
    """The file's names for `time`, `value` and an ensemble's `member`. By default the value has the name of
    the forcing."""
    stamped: Stamped | None = None
    """Where a record's time lies in the span that the record stands for. By default it is as a NetCDF
    file's `bounds` or `cell_methods` say, and otherwise `start`."""
    max_gap: Quantity | None = None
    """The longest time allowed from one value to the next. By default it is 1.5 times their usual spacing."""
    noise: ForcingNoiseConfig | None = None
    """Red noise that perturbs the forcing, differently for each member."""
    forecast: Annotated[
        ForcingForecastConfig | None,
        shorthand(
            lambda v: {"files": v} if isinstance(v, str | list) else v, ForcingForecastConfig, list[str], str
        ),
    ] = None
    """Forecasts of this forcing, such as those of a weather service. They drive the extended forecasts in
    place of `file`."""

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
