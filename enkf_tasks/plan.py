"""The plan: a config with its paths, units and defaults resolved, as the stages receive it.

`Plan` comes first, and its parts follow by topic. `planning/` makes the plan once, and each job reads it from
run.json. These are plain dataclasses, so that a job can read them without importing pydantic. Lengths are in
the grid's unit, which is km on the sphere, and times are in the clock's unit.

A results folder records the plan by its field names, so no field may be renamed, and a new one needs a
default. The names of the classes are not recorded.
"""

from __future__ import annotations

import types
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, is_dataclass, replace
from functools import cache
from typing import Any, get_args, get_origin, get_type_hints

from enkf_tasks.clock import Clock, Duration
from enkf_tasks.maths.schemes import SCHEMES
from enkf_tasks.maths.schemes.interface import USERS_OWN, Scheme
from enkf_tasks.maths.schemes.subensembles import in_subensembles


@dataclass(frozen=True)
class Plan:
    """Everything that the jobs of one experiment need to know, apart from the arrays stored beside it."""

    seed: int
    members: int
    """The size of the ensemble, N."""
    clock: Clock
    model: Model | None
    """It is None under `enkf analyse`, whose clock has one nominal cycle."""
    initial: Initial
    noise: tuple[RandomField, ...]
    """The model error that is added to the state, for each variable that has any."""
    sources: tuple[Source, ...]
    """The sources of observations."""
    analysis: Analysis
    smoother: Smoother | None
    twin: Twin | None
    free_run: bool
    """Whether the same members are also run with no analysis (the open loop)."""
    members_per_job: int
    cycles_per_job: int
    parameters: tuple[Parameter, ...] = ()
    forcing: tuple[Forcing, ...] = ()
    keep: Keep = field(default_factory=lambda: Keep())
    failures: Failures = field(default_factory=lambda: Failures())
    dask: Dask | None = None
    memory: int | None = None
    """How many MB the threads of one analysis may hold together."""
    extended_forecast: ExtendedForecast | None = None
    product: Product = field(default_factory=lambda: Product())
    impact: Impact | None = None

    @property
    def ensemble_smoother(self) -> bool:
        """Tell whether the cycles run free, and one analysis of all their observations follows (the ES)."""
        return self.analysis.deferred

    @property
    def passes(self) -> int:
        """The number of passes of a calibration by ES-MDA, which is 0 for any other method."""
        return len(self.smoother.alphas) if self.smoother else 0

    def run_of_pass(self, number: int) -> EnsembleRun:
        """Return the run after the update of a pass. Pass 0 is the prior, and the last the reanalysis."""
        if not number:
            return FORECAST
        name = "reanalysis" if number == self.passes else f"reanalysis/pass_{number}"
        return EnsembleRun(name, f"pass {number}", start=name)

    @property
    def truth_seed(self) -> int:
        """The seed of a twin experiment's truth, of its synthetic stations and of their errors."""
        return self.seed if not self.twin or self.twin.seed is None else self.twin.seed

    @property
    def runs(self) -> list[EnsembleRun]:
        """Return the ensemble runs of this experiment, the forecast first."""
        wanted = {FORECAST: True, FREE_RUN: self.free_run, TRUTH_RUN: bool(self.twin)}
        return [run for run in ENSEMBLE_RUNS.values() if wanted[run]]

    def member_runs(self, cycle: int = 1) -> list[EnsembleRun]:
        """Return the runs of all N members that cover a cycle, the forecast first."""
        return [run for run in self.runs if not run.is_truth and run.first_cycle <= cycle]

    def member_batches(self) -> list[range]:
        """Return the batches of members, counted from 1. The members of a batch share a job and a file."""
        size, stop = self.members_per_job, self.members + 1
        return [range(first, min(first + size, stop)) for first in range(1, stop, size)]

    def smoothed_until(self, cycle: int) -> int:
        """Return the last cycle whose weights enter the reanalysis of this one."""
        lag = self.smoother.lag if self.smoother else 0
        return self.clock.cycles if lag is None else min(cycle + lag, self.clock.cycles)


# --- The analysis and the smoother ---


@dataclass(frozen=True)
class Analysis:
    """How the observations update the members."""

    scheme: str
    """A name in the table of schemes, or the user's `file.py:function` if `users` is set."""
    inflation: Inflation
    localisation: Localisation | None = None
    outliers: float | None = None
    """How many standard deviations an innovation may reach before its observation is left out."""
    rotation: bool = False
    static: Static | None = None
    users: UsersScheme | None = None
    deferred: bool = False
    """Whether this is the ensemble smoother. Read it as `Plan.ensemble_smoother`."""
    never_update: tuple[str, ...] = ()
    """The state variables, parameters and forcings that no source may change."""
    by_correlation: ByCorrelation | None = None
    incremental_steps: int = 0
    """Over how many model steps the next cycle adds an analysis' increment (IAU). With 0 it is not spread."""
    subensembles: int = 0
    """How many parts of the ensemble are each updated with the gain of the others. With 0 it is not split."""

    @property
    def traits(self) -> Scheme:
        """The scheme's entry in the table of schemes, which says what it needs and what it can do."""
        scheme = USERS_OWN if self.users else SCHEMES[self.scheme]
        return in_subensembles(scheme, self.subensembles) if self.subensembles else scheme

    @property
    def updates_cycles(self) -> bool:
        """Tell whether each cycle's observations update the members, as in any filter."""
        return self.traits.assimilates and not self.deferred


@dataclass(frozen=True)
class Localisation:
    """How far an observation reaches. A radius of None sets no limit in that direction."""

    radius: float | None
    taper: str
    vertical_radius: float | None = None
    method: str = "local_analysis"
    """It is `local_analysis` (R-localisation) or `covariance` (B-localisation)."""


@dataclass(frozen=True)
class ByCorrelation:
    """The parameters that are localised by correlation. A `threshold` of None stands for 3/sqrt(N)."""

    parameters: tuple[str, ...]
    threshold: float | None = None


@dataclass(frozen=True)
class Inflation:
    """How the ensemble's spread is kept up."""

    method: str
    """It is `none`, `fixed`, `relaxation` (RTPS), `random_ensemble` or `auto`."""
    value: float = 1.0
    """The factor of `fixed`, or the fraction of `relaxation`."""
    apply_to: str = "analysis"
    everywhere: bool = False
    """Whether a fixed factor also acts where no observation is within reach."""

    @property
    def forecast_factor(self) -> float:
        """The factor by which the forecast's anomalies are multiplied before the update."""
        return self.value if self.apply_to == "forecast" else 1.0


@dataclass(frozen=True)
class Static:
    """A static ensemble of `size` states.

    Their covariance is multiplied by `scale`, and makes up the share `weight` of the covariance that the
    analysis uses. The members' own covariance makes up the rest.
    """

    size: int
    weight: float
    scale: float


@dataclass(frozen=True)
class UsersScheme:
    """A user's `function` that returns X5. `module` is a module, or a file in the config's `directory`."""

    module: str
    function: str
    options: dict[str, Any]
    directory: str


@dataclass(frozen=True)
class Smoother:
    """The settings of the ensemble Kalman smoother (EnKS), or of an ensemble smoother."""

    lag: int | None
    """How many later cycles a reanalysis takes in. None means all of them."""
    decay: float = 1.0
    """The increment from j cycles later is multiplied by decay^j."""
    alphas: tuple[float, ...] = ()
    """For ES-MDA, the factor on the observations' error covariance in each pass. The inverses sum to 1."""


# --- Forecasts beyond the cycle, and the files for other people ---


@dataclass(frozen=True)
class ExtendedForecast:
    """Forecasts of `leads` cycles, from the analysis of each multiple of `every`, if that is set."""

    leads: int
    every: int | None
    shortened: tuple[tuple[int, int], ...] = ()
    """Pairs of a cycle, and the number of leads that the forcing allows from it and those up to the next."""

    def leads_from(self, cycle: int) -> int:
        """Return how many cycles a forecast from this cycle's analysis can cover. That may be none."""
        before = bisect_right(self.shortened, cycle, key=lambda pair: pair[0])
        return self.shortened[before - 1][1] if before else self.leads

    def scheduled(self, last: int) -> range:
        """Return the cycles, up to `last`, from whose analyses a forecast is asked for."""
        return range(self.every, last + 1, self.every) if self.every else range(0)


@dataclass(frozen=True)
class Impact:
    """The observations' impact on the next forecast (EFSO), whose error is taken `against` these sources."""

    against: tuple[str, ...]


@dataclass(frozen=True)
class Product:
    """What estimates.nc and forecasts.nc hold besides means and spreads. `thresholds` go by variable."""

    quantiles: tuple[float, ...] = ()
    thresholds: dict[str, list[float]] = field(default_factory=dict)
    increments: bool = False
    attributes: dict[str, Any] = field(default_factory=dict)


# --- The observations ---


@dataclass(frozen=True)
class Source:
    """One source of observations, which is one entry under `observations` in the config."""

    name: str
    variable: str
    use: str
    operator: Operator | None = None
    thickness: Thickness | None = None
    reads: tuple[str, ...] = ()
    """With an `operator` or a `thickness`, all the variables that are needed to predict an observation."""
    position: str = "point"
    radius: float | None = None
    """The source's own localisation radius, which replaces that of the analysis."""
    correlation: Correlation | None = None
    output: str = ""
    """The model's output that predicts the observations, if one does. `variable` then only places them."""
    units: str = ""
    """With an `output`, the units of the observations, if they are known."""
    updates: tuple[str, ...] = ()
    """The state variables, parameters and forcings that it may change. With none named, that is all."""
    bias: str = ""
    """The parameter that its predictions add, if any. The source may always change that."""


@dataclass(frozen=True)
class Operator:
    """A user's observation operator: a `function` in a module, or in a file in the config's `directory`."""

    module: str
    function: str
    options: dict[str, Any]
    directory: str
    timed: bool
    """Whether the observations have times. Under `enkf analyse` they have none."""


@dataclass(frozen=True)
class Thickness:
    """The thickness of the model's layers: a state `variable`, or `fixed` numbers in the file's order."""

    variable: str | None = None
    fixed: tuple[float, ...] = ()


@dataclass(frozen=True)
class Correlation:
    """How the errors of one source's observations are correlated.

    The errors are independent along any direction whose scale is None.
    """

    kind: str
    """It is `distance`, or else says what the user's file holds: a `matrix` or `perturbations`."""
    length: float | None = None
    vertical_length: float | None = None
    time: float | None = None
    truncation: float = 1.0
    by_station: bool = False
    """Whether that file has a row per station, with independent times, and not a row per observation."""


# --- The ensemble: its start, its noise and its parameters ---


@dataclass(frozen=True)
class Initial:
    """Where the initial ensemble, or the truth of a twin experiment, comes from.

    It is the user's `members`, or one `first_guess` for all of them. With neither, the built-in model
    provides the first guess. The random fields in `perturb` are then added.
    """

    members: tuple[MemberFile, ...] = ()
    first_guess: MemberFile | None = None
    perturb: tuple[RandomField, ...] = ()
    spin_up: Duration | None = None
    from_run: bool = False
    """Whether the members come from another run, through the copy that this run keeps of them."""
    cycles_before: int = 0
    """With `from_run`, how many cycles led to those members. The random streams go on from there."""
    new_truth: tuple[str, ...] = ()
    """With `from_run`, the parameters whose true value is set anew."""


@dataclass(frozen=True)
class RandomField:
    """A random perturbation of one variable. A scale of None means no correlation in that direction."""

    variable: str
    std: float
    length: float | None = None
    vertical_length: float | None = None
    time: float | None = None
    scales: tuple[Scale, ...] = ()
    """The parts of the field, unless it is one Gaussian with one length. `length` is then the longest."""
    relative: float = 0.0
    """If it is set, the standard deviation is this fraction of the value, and at least `std`."""
    stored: str = ""
    """The file in the results with each cell's standard deviation, of which `std` is the least above 0."""
    drawn_with: str = ""
    """If that file has an archive's patterns too, the variable whose random numbers combine them."""


@dataclass(frozen=True)
class Scale:
    """A `share` of a random field's variance. Distances to the north, or along y, count `stretch` times."""

    length: float | None
    vertical_length: float | None
    shape: str = "gaussian"
    stretch: float = 1.0
    share: float = 1.0


@dataclass(frozen=True)
class Parameter:
    """A constant of the model that is estimated with the state."""

    name: str
    mean: ParameterValue
    scatter: RandomField
    """How the members are spread about the mean, after the parameter's transform if it has one."""
    like: str | None = None
    """The state variable whose grid and masked cells the parameter shares, if there is one."""
    truth: ParameterValue | None = None
    masks: tuple[ParameterValue, ...] = ()
    """For a field with a grid of its own, the files whose missing values mark its masked cells."""
    members: tuple[float, ...] = ()
    """Each member's value, if a table gives them."""
    zones: Zones | None = None
    spread: float = 0.0
    """The prior's standard deviation, in the parameter's own units. It is a typical one if they vary."""


@dataclass(frozen=True)
class Zones:
    """The `numbers` in a `map` of zones, in rising order.

    Unless the prior is uniform, each zone has a mean, and a standard deviation after any transform.
    """

    map: ParameterValue
    numbers: tuple[int, ...]
    means: tuple[float, ...] = ()
    sigmas: tuple[float, ...] = ()


@dataclass(frozen=True)
class ParameterValue:
    """A parameter's value: one `number` for every cell, or else a `variable` in the file at `path`."""

    number: float | None = None
    path: str = ""
    variable: str = ""
    format: FileFormat | None = None
    """The file's format, unless it is NetCDF."""


@dataclass(frozen=True)
class Twin:
    """The model, the start and the noise of the truth in a twin experiment (OSSE)."""

    model: Model
    initial: Initial
    noise: tuple[RandomField, ...]
    seed: int | None = None


@dataclass(frozen=True)
class EnsembleRun:
    """Members that the model carries from cycle to cycle. In each cycle, its folder has the run's `name`."""

    name: str
    title: str
    """What a message calls it."""
    start: str
    """The folder of cycle 0 that holds its first members."""
    analysed: bool = False
    """Whether each cycle starts from the analysis of the last one, and not from the run's own members."""
    first_cycle: int = 1
    """It covers the cycles from this one to the last. A run that makes its own start begins with 0."""
    is_truth: bool = False
    """Whether it is the single state of a twin experiment, which has a model and noise of its own."""

    def continues(self, cycle: int) -> tuple[str, str]:
        """Name the folders, in the cycle before this one, of the members and of the model's own files."""
        if cycle == 1:
            return self.start, self.start
        return "analysis" if self.analysed else self.name, self.name


FORECAST = EnsembleRun("forecast", "the forecast", start="analysis", analysed=True)
FREE_RUN = EnsembleRun("free_run", "the free run", start="analysis")
TRUTH_RUN = EnsembleRun("truth", "the truth", start="truth", first_cycle=0, is_truth=True)
ENSEMBLE_RUNS = {run.name: run for run in (FORECAST, FREE_RUN, TRUTH_RUN)}


# --- The files that hold members ---


@dataclass(frozen=True)
class MemberFile:
    """A file that holds one member, or `count` members along `dimension`."""

    path: str
    count: int = 1
    dimension: str | None = None
    others: tuple[str, ...] = ()
    """Further files, if the user's model spreads its state over several."""
    stored: tuple[VariableInFile, ...] = ()
    """Where the variables lie. One that is not listed lies in `path`, under its own name."""
    cuts: tuple[DimensionCut, ...] = ()
    formats: tuple[FileFormat | None, ...] = ()
    """If the config describes the format of any of the `paths`, that of each. None stands for the others."""

    @property
    def paths(self) -> tuple[str, ...]:
        return (self.path, *self.others)

    def described(self, part: int) -> FileFormat | None:
        """Return the format of one of the `paths`, or None if the file's content tells it."""
        return self.formats[part] if self.formats else None

    def at(self, paths: Iterable[object]) -> MemberFile:
        """Return the description of other files that are laid out in the same way."""
        path, *others = map(str, paths)
        return replace(self, path=path, others=tuple(others))

    def moved(self, paths: Mapping[str, str]) -> MemberFile:
        """Return a copy whose paths are replaced as `paths` says, those of its masks' files included."""
        stored = (
            (
                replace(each, mask=replace(each.mask, path=paths[each.mask.path]))
                if each.mask and each.mask.path and each.mask.path in paths
                else each
            )
            for each in self.stored
        )
        return replace(self.at(paths[path] for path in self.paths), stored=tuple(stored))

    def unmasked(self) -> MemberFile:
        return replace(self, stored=tuple(replace(each, mask=None) for each in self.stored))

    def where(self, variable: str) -> VariableInFile:
        """Return where a state variable lies in these files."""
        return next(
            (each for each in self.stored if each.variable == variable), VariableInFile(variable, variable)
        )


@dataclass(frozen=True)
class VariableInFile:
    """Where one state `variable` lies in a member's files."""

    variable: str
    name: str
    """Its name in the file, with the path of its group if it is in one."""
    part: int = 0
    """Which of the member's files holds it, as an index into `MemberFile.paths`."""
    dimensions: tuple[str, ...] | None = None
    mask: Mask | None = None
    units: str = ""
    """The units that the file states."""


@dataclass(frozen=True)
class Mask:
    """Which cells are masked, and so are no part of the state.

    A cell is masked where the variable `name` is missing or equals `land`. If the mask is `inverted`, those
    are the active cells instead. The variable lies in the file at `path`, or else in each member's own file.
    """

    name: str
    dimensions: tuple[str, ...]
    path: str | None = None
    land: float = 0.0
    inverted: bool = False
    format: FileFormat | None = None
    """The format of the file at `path`, if the config describes it."""


@dataclass(frozen=True)
class DimensionCut:
    """The part of a file's dimension that belongs to the state: all but its ghost cells, or one record.

    The record's number is `index`, plus the value of the file's variable `counter` if one is named.
    """

    dimension: str
    ghosts: tuple[int, ...] = (0, 0)
    index: int | None = None
    counter: str | None = None


@dataclass(frozen=True)
class FileFormat:
    """A format that the config describes under `key`, for the files that match `files`.

    It is either plain arrays of some `kind`, or the user's functions `read` and `write`, which run in the
    config's `directory`. The other fields are the config's keys of the same names.
    """

    key: str
    files: str | None = None
    read: str = ""
    write: str = ""
    directory: str = ""
    kind: str = "functions"
    arrays: tuple[PlainArray, ...] = ()
    dimensions: tuple[PlainDimension, ...] = ()
    header: int = 0
    footer: int = 0
    dtype: str = "float64"
    byte_order: str | None = None
    order: str | None = None
    width: int | None = None
    missing: tuple[float, ...] = ()


@dataclass(frozen=True)
class PlainArray:
    """One array of a file. Its `header` comes once, or for each cell along the dimension `per`."""

    name: str
    dimensions: tuple[str, ...] = ()
    dtype: str = "float64"
    header: int | None = None
    per: str | None = None
    column: int | None = None


@dataclass(frozen=True)
class PlainDimension:
    """A dimension of plain arrays. Its coordinate, if any, has these `values`, or goes in equal steps."""

    name: str
    size: int
    first: float = 0.0
    step: float = 0.0
    values: tuple[float, ...] = ()


# --- The model and its forcing ---


@dataclass(frozen=True)
class Model:
    """What carries a member forward in time: a Python `function`, or else a `command`.

    The function lies in `module`, which may be a file, and runs in the config's `directory`. `timeout` and
    `retries` apply to the function, since a command has its own.
    """

    module: str
    function: str
    options: dict[str, Any]
    directory: str
    step: Duration | None = None
    command: Command | None = None
    resources: Resources | None = None
    timeout: float | None = None
    retries: int = 0
    outputs: tuple[Output, ...] = ()


@dataclass(frozen=True)
class Output:
    """A table of results, which a command writes to `file` or a function returns under its `name`.

    `options` are the config's keys on how to read it.
    """

    name: str
    file: str
    options: dict[str, Any]


@dataclass(frozen=True)
class Command:
    """A model that is a program, which the command `line` runs in a folder for each member."""

    line: str
    restart: MemberFile
    inputs: tuple[str, ...]
    """The names of the restart files that it reads in that folder, one for each of `restart.paths`."""
    outputs: tuple[str, ...]
    """The names of the restart files that it writes, in the same order."""
    files: tuple[PlacedFile, ...] = ()
    history: str | None = None
    timeout: float | None = None
    retries: int = 0
    absent: tuple[str, ...] = ()
    """The words of the line that name a file beside the config, but none in the member's folder."""
    fields: tuple[FieldFile, ...] = ()
    """The files of those parameter fields that it does not get as NetCDF."""
    adds_increments: bool = False
    """Whether it adds each analysis' increment itself, from the file that `{increment}` names."""


@dataclass(frozen=True)
class FieldFile:
    """The file `name` in each member's folder, which holds the field of a `parameter`.

    It is a copy of the model's own file `original`, or else holds nothing but the field.
    """

    parameter: str
    name: str
    format: FileFormat
    original: str | None = None


@dataclass(frozen=True)
class PlacedFile:
    """A user's file that is put into each member's folder, under `name`."""

    path: str
    name: str
    how: str
    """It is `link`, `template` or `forcing`. For a forcing, `path` holds the forcing's name."""


@dataclass(frozen=True)
class Resources:
    """What one run of the model needs from the machine or the cluster."""

    threads: int = 1
    tasks: int = 1
    nodes: int | None = None
    memory_mb: int | None = None


@dataclass(frozen=True)
class Forcing:
    """A time series or a field that drives the model. The file at `path` is either `text` or `netcdf`."""

    name: str
    path: str
    text: ForcingInText | None = None
    netcdf: ForcingInNetcdf | None = None
    noise: RandomField | None = None
    lognormal: bool = False
    bounds: tuple[float | None, float | None] = (None, None)
    noise_in_truth: bool = False
    described: str = ""
    """The words that tell the user how the file was understood."""
    members: int = 1
    """How many versions of the forcing the file holds, if it is an ensemble."""
    forecast: ForcingForecast | None = None


@dataclass(frozen=True)
class ForcingForecast:
    """The files with forecasts of a forcing, which have `members` versions. Only fields have a `netcdf`."""

    paths: tuple[str, ...]
    members: int
    netcdf: ForcingInNetcdf | None = None
    stamps: TimeStamps | None = None


@dataclass(frozen=True)
class TimeStamps:
    """How a forcing's own file gives its times, so that a program can be handed forecasts in that form.

    A NetCDF file has them in the `variable`. A table has them in the cell at `position`, as numbers or in the
    strftime `form`, and each is `offset` later than the beginning of its record.
    """

    variable: str = ""
    position: int = 0
    form: str = ""
    offset: float = 0.0


@dataclass(frozen=True)
class ForcingInText:
    """Which cell of each row of a text file holds a forcing."""

    separator: str
    position: int
    decimal: str
    aligned: bool = False
    """Whether the values stand in columns of fixed width, which a perturbed copy must keep."""


@dataclass(frozen=True)
class ForcingInNetcdf:
    """Where a forcing lies in a NetCDF file, and how a record is rearranged for the model.

    First the `reversed` axes are turned round. Then the axes are put in this `order`, and the record is given
    this `shape`. Last, each axis is rolled by its `shift`, for longitudes that begin elsewhere than the
    state's. An ensemble has a `member_axis`. Forecasts have their leads along `time_axis`, and may have an
    `issue_axis`, of which the index `issue` is read. Their values times `scale` plus `offset` have the units
    of the measured forcing.
    """

    variable: str
    time_axis: int
    order: tuple[int, ...] = ()
    reversed: tuple[int, ...] = ()
    shape: tuple[int, ...] = ()
    missing: tuple[float, ...] = ()
    shift: tuple[int, ...] = ()
    member_axis: int | None = None
    issue_axis: int | None = None
    issue: int = 0
    scale: float = 1.0
    offset: float = 0.0


# --- Disk space, failures and clusters ---


@dataclass(frozen=True)
class Keep:
    """Which cycles keep their member files: the start, the last cycle, and each multiple of `every`."""

    every: int | None = 1

    @property
    def drops(self) -> bool:
        """Whether any member files are dropped at all."""
        return self.every != 1

    def holds(self, cycle: int, within: int = 1) -> bool:
        """Tell whether any of the `within` cycles that begin with this one keeps its files for good."""
        return cycle == 0 or (self.every is not None and -cycle % self.every < within)


@dataclass(frozen=True)
class Failures:
    """What happens when members fail. One cycle may lose up to `allowed` of them."""

    allowed: int = 0


@dataclass(frozen=True)
class Dask:
    """A dask.distributed cluster, given by one of `scheduler`, `scheduler_file` and `jobqueue`."""

    wait: float
    """For how many seconds the cluster may have no worker before the run stops."""
    scheduler: str | None = None
    scheduler_file: str | None = None
    jobqueue: Jobqueue | None = None


@dataclass(frozen=True)
class Jobqueue:
    """A cluster of up to `jobs` batch jobs. dask-jobqueue's class for this `system` takes the `options`."""

    system: str
    jobs: int
    options: dict[str, Any]


# --- Reading a stored plan ---


@cache
def _field_types(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def warm_up() -> None:
    """Resolve the types of the plan's fields in the fork server, so that no job has to."""
    for kind in list(globals().values()):
        if isinstance(kind, type) and is_dataclass(kind):
            _field_types(kind)


def from_json(kind: Any, value: Any) -> Any:
    """Rebuild a value of the type `kind` from its JSON form. This is the inverse of `dataclasses.asdict`."""
    if value is None:
        return None
    if isinstance(kind, types.UnionType):
        kind = get_args(kind)[0]
    if isinstance(kind, type) and is_dataclass(kind):
        hints = _field_types(kind)
        return kind(**{name: from_json(hints[name], item) for name, item in value.items()})
    if get_origin(kind) is tuple:
        return tuple(from_json(get_args(kind)[0], item) for item in value)
    return value
