"""The plan: a config with its paths, units and defaults resolved, as the stages receive it.

These are plain dataclasses, so that a job can read them without importing pydantic. Lengths are in the
grid's unit (km on the sphere) and times in the clock's. A results folder records the plan by its field
names, so no field may be renamed, and a new one needs a default.
"""

import types
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, get_args, get_origin, get_type_hints

from enkf_tasks.clock import Clock, Duration
from enkf_tasks.maths.schemes import SCHEMES
from enkf_tasks.maths.schemes.interface import USERS_OWN, Scheme


@dataclass(frozen=True)
class RandomField:
    """A perturbation of one variable. A scale of None means no correlation in that direction."""

    variable: str
    std: float
    length: float | None = None
    vertical_length: float | None = None
    time: float | None = None


@dataclass(frozen=True)
class Value:
    """One `number` for every cell, or else a `variable` in a NetCDF file."""

    number: float | None = None
    path: str = ""
    variable: str = ""


@dataclass(frozen=True)
class Parameter:
    """`scatter` is the members' spread after the transform, if there is one. A field is `like` a variable."""

    name: str
    mean: Value
    scatter: RandomField
    like: str | None = None
    truth: Value | None = None


@dataclass(frozen=True)
class InText:
    """The cell of a row that holds a forcing. `aligned` values stand in fixed columns, and must stay so."""

    separator: str
    position: int
    decimal: str
    aligned: bool = False


@dataclass(frozen=True)
class InNetcdf:
    """The model sees a record with its `reversed` axes turned, all in this `order`, and then as `shape`.

    Last, each axis is rolled by its `shift`, for longitudes that begin elsewhere than the state's.
    """

    variable: str
    time_axis: int
    order: tuple[int, ...] = ()
    reversed: tuple[int, ...] = ()
    shape: tuple[int, ...] = ()
    missing: tuple[float, ...] = ()
    shift: tuple[int, ...] = ()


@dataclass(frozen=True)
class Forcing:
    """One series or field in the file at `path`, which is `text` or `netcdf`.

    `described` tells the user how it was understood.
    """

    name: str
    path: str
    text: InText | None = None
    netcdf: InNetcdf | None = None
    noise: RandomField | None = None
    lognormal: bool = False
    bounds: tuple[float | None, float | None] = (None, None)
    noise_in_truth: bool = False
    described: str = ""


@dataclass(frozen=True)
class Cut:
    """The part of a dimension that is state: all but its ghost cells, or one record.

    The record is `index`, to which the value of the file's variable `counter` is added if one is named.
    """

    dimension: str
    ghosts: tuple[int, ...] = (0, 0)
    index: int | None = None
    counter: str | None = None


@dataclass(frozen=True)
class Mask:
    """Land is where the variable `name` is `land` or missing; or, if `inverted`, everywhere else.

    Without a `path`, each member has its own.
    """

    name: str
    dimensions: tuple[str, ...]
    path: str | None = None
    land: float = 0.0
    inverted: bool = False


@dataclass(frozen=True)
class Stored:
    """Where a member keeps a variable: in which of its files, by what path, in which stated units."""

    variable: str
    name: str
    part: int = 0
    dimensions: tuple[str, ...] | None = None
    mask: Mask | None = None
    units: str = ""


@dataclass(frozen=True)
class MemberFile:
    """A file that holds one member, or `count` of them along `dimension`.

    A user's state may go on in `others`. Variables that `stored` does not list lie in `path`, by their name.
    """

    path: str
    count: int = 1
    dimension: str | None = None
    others: tuple[str, ...] = ()
    stored: tuple[Stored, ...] = ()
    cuts: tuple[Cut, ...] = ()

    @property
    def paths(self) -> tuple[str, ...]:
        return (self.path, *self.others)

    def at(self, paths: Iterable[object]) -> "MemberFile":
        """The same layout in other files."""
        path, *others = map(str, paths)
        return replace(self, path=path, others=tuple(others))

    def moved(self, paths: Mapping[str, str]) -> "MemberFile":
        """With new paths for its files, and for any other member's file that gives it a mask."""
        stored = (
            (
                replace(each, mask=replace(each.mask, path=paths[each.mask.path]))
                if each.mask and each.mask.path and each.mask.path in paths
                else each
            )
            for each in self.stored
        )
        return replace(self.at(paths[path] for path in self.paths), stored=tuple(stored))

    def unmasked(self) -> "MemberFile":
        return replace(self, stored=tuple(replace(each, mask=None) for each in self.stored))

    def where(self, variable: str) -> Stored:
        return next((each for each in self.stored if each.variable == variable), Stored(variable, variable))


@dataclass(frozen=True)
class Initial:
    """The user's `members`, or one first guess for all. With neither, the built-in model gives the guess.

    With `from_run` the members are read from the run's copy of another's. `cycles_before` then counts the
    cycles that led to them, whose random streams go on, and `new_truth` names the parameters whose true
    value is set anew.
    """

    members: tuple[MemberFile, ...] = ()
    first_guess: MemberFile | None = None
    perturb: tuple[RandomField, ...] = ()
    spin_up: Duration | None = None
    from_run: bool = False
    cycles_before: int = 0
    new_truth: tuple[str, ...] = ()


@dataclass(frozen=True)
class Resources:
    threads: int = 1
    tasks: int = 1
    nodes: int | None = None
    memory_mb: int | None = None


@dataclass(frozen=True)
class Placed:
    """A user's file, and its `name` in a member's folder.

    `how` is link, template or forcing; for the last, `path` is the forcing's name.
    """

    path: str
    name: str
    how: str


@dataclass(frozen=True)
class Command:
    """`inputs` and `outputs` name the restart files in a member's folder, one for each of `restart.paths`.

    `absent` are words of the line that name a file beside the config, and none in that folder.
    """

    line: str
    restart: MemberFile
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    files: tuple[Placed, ...] = ()
    history: str | None = None
    timeout: float | None = None
    retries: int = 0
    absent: tuple[str, ...] = ()


@dataclass(frozen=True)
class Model:
    """`function` in a file or module, which runs in the config's `directory`; or else a `command`.

    `timeout` and `retries` are the function's: a command has its own.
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


@dataclass(frozen=True)
class Operator:
    """A user's `function` in a file or module. Under `enkf analyse` observations are not `timed`."""

    module: str
    function: str
    options: dict[str, Any]
    directory: str
    timed: bool


@dataclass(frozen=True)
class Thickness:
    """Of layers: a state `variable`, or `fixed` numbers in the order of the file."""

    variable: str | None = None
    fixed: tuple[float, ...] = ()


@dataclass(frozen=True)
class Correlation:
    """`kind` is distance, matrix or perturbations.

    Errors are independent along whatever has no scale here. A file has a row for each station if
    `by_station`, and then times are independent; or else a row for each observation.
    """

    kind: str
    length: float | None = None
    vertical_length: float | None = None
    time: float | None = None
    truncation: float = 1.0
    by_station: bool = False


@dataclass(frozen=True)
class Source:
    """With an `operator` or a `thickness`, `reads` names all the variables that predicting it takes."""

    name: str
    variable: str
    use: str
    operator: Operator | None = None
    thickness: Thickness | None = None
    reads: tuple[str, ...] = ()
    position: str = "point"
    radius: float | None = None
    correlation: Correlation | None = None


@dataclass(frozen=True)
class Localisation:
    """A radius of None reaches all the way. `method` is local_analysis or covariance."""

    radius: float | None
    taper: str
    vertical_radius: float | None = None
    method: str = "local_analysis"


@dataclass(frozen=True)
class Inflation:
    """`method` is none, fixed, relaxation, random_ensemble or auto; `value` serves the two that need one."""

    method: str
    value: float = 1.0
    apply_to: str = "analysis"
    everywhere: bool = False

    @property
    def forecast_factor(self) -> float:
        return self.value if self.apply_to == "forecast" else 1.0


@dataclass(frozen=True)
class Static:
    """`size` states, whose covariance times `scale` has the share `weight`."""

    size: int
    weight: float
    scale: float


@dataclass(frozen=True)
class UsersScheme:
    module: str
    function: str
    options: dict[str, Any]
    directory: str


@dataclass(frozen=True)
class Analysis:
    """`scheme` is a name in the table of schemes, or the user's `file.py:function` if there is `users`."""

    scheme: str
    inflation: Inflation
    localisation: Localisation | None = None
    outliers: float | None = None
    rotation: bool = False
    static: Static | None = None
    users: UsersScheme | None = None
    deferred: bool = False
    """This is the recorded name of `Plan.ensemble_smoother`."""

    @property
    def traits(self) -> Scheme:
        return USERS_OWN if self.users else SCHEMES[self.scheme]

    @property
    def updates_cycles(self) -> bool:
        """Tell whether each cycle's observations update the members, as in any filter."""
        return self.traits.assimilates and not self.deferred


@dataclass(frozen=True)
class Smoother:
    """A `lag` of None takes in every later cycle."""

    lag: int | None
    decay: float = 1.0


@dataclass(frozen=True)
class Keep:
    """The start, the last cycle and each multiple of `every` stay whole. The default keeps all."""

    every: int | None = 1

    @property
    def drops(self) -> bool:
        return self.every != 1

    def holds(self, cycle: int, within: int = 1) -> bool:
        """Whether this cycle, or another of the `within` that begin with it, is kept whole for good."""
        return cycle == 0 or (self.every is not None and -cycle % self.every < within)


@dataclass(frozen=True)
class Failures:
    """`allowed` is how many members one cycle may lose."""

    allowed: int = 0


@dataclass(frozen=True)
class Jobqueue:
    """Up to `jobs` jobs of dask-jobqueue's class for this `system`, which takes the `options`."""

    system: str
    jobs: int
    options: dict[str, Any]


@dataclass(frozen=True)
class Dask:
    """One of the three ways to it. `wait` is how many seconds it may have no worker."""

    wait: float
    scheduler: str | None = None
    scheduler_file: str | None = None
    jobqueue: Jobqueue | None = None


# These are plain dataclasses, so that a job can read them without importing pydantic. Lengths are in the
# grid's unit (km on the sphere) and times in the clock's.


@dataclass(frozen=True)
class Twin:
    model: Model
    initial: Initial
    noise: tuple[RandomField, ...]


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


@dataclass(frozen=True)
class Plan:
    """`model` is None for a single analysis, whose clock has one nominal cycle."""

    seed: int
    members: int
    clock: Clock
    model: Model | None
    initial: Initial
    noise: tuple[RandomField, ...]
    sources: tuple[Source, ...]
    analysis: Analysis
    smoother: Smoother | None
    twin: Twin | None
    free_run: bool
    members_per_job: int
    cycles_per_job: int
    parameters: tuple[Parameter, ...] = ()
    forcing: tuple[Forcing, ...] = ()
    keep: Keep = field(default_factory=Keep)
    failures: Failures = field(default_factory=Failures)
    dask: Dask | None = None
    memory: int | None = None
    """In MB."""

    @property
    def ensemble_smoother(self) -> bool:
        """Tell whether the cycles run free, and one analysis of all their observations follows (the ES)."""
        return self.analysis.deferred

    @property
    def runs(self) -> list[EnsembleRun]:
        """Return the ensemble runs of this experiment, the forecast first."""
        wanted = {FORECAST: True, FREE_RUN: self.free_run, TRUTH_RUN: bool(self.twin)}
        return [run for run in ENSEMBLE_RUNS.values() if wanted[run]]

    def member_runs(self, cycle: int = 1) -> list[EnsembleRun]:
        """Return the runs of all N members that cover a cycle, the forecast first."""
        return [run for run in self.runs if not run.is_truth and run.first_cycle <= cycle]

    def member_batches(self) -> list[range]:
        """The members, counted from 1, that share a job and a file."""
        size, stop = self.members_per_job, self.members + 1
        return [range(first, min(first + size, stop)) for first in range(1, stop, size)]

    def last_used(self, cycle: int) -> int:
        """The last cycle whose weights enter the reanalysis of this one."""
        lag = self.smoother.lag if self.smoother else 0
        return self.clock.cycles if lag is None else min(cycle + lag, self.clock.cycles)


def from_json(kind: Any, value: Any) -> Any:
    """The inverse of `dataclasses.asdict`."""
    if value is None:
        return None
    if isinstance(kind, types.UnionType):
        kind = get_args(kind)[0]
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(**{name: from_json(hints[name], item) for name, item in value.items()})
    if get_origin(kind) is tuple:
        return tuple(from_json(get_args(kind)[0], item) for item in value)
    return value
