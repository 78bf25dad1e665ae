"""The plan: a config with its paths, units and defaults resolved, as the stages receive it.

These are plain dataclasses, so that a job can read them without importing pydantic. Lengths are in the
grid's unit (km on the sphere) and times in the clock's.
"""

import types
from dataclasses import dataclass, is_dataclass
from typing import Any, get_args, get_origin, get_type_hints

from enkf_tasks.clock import Clock, Duration


@dataclass(frozen=True)
class MemberFile:
    """A file that holds one member, or `count` of them along `dimension`."""

    path: str
    count: int = 1
    dimension: str | None = None


@dataclass(frozen=True)
class RandomField:
    """A perturbation of one variable. A scale of None means no correlation in that direction."""

    variable: str
    std: float
    length: float | None = None
    vertical_length: float | None = None
    time: float | None = None


@dataclass(frozen=True)
class Model:
    """`function` in a file or module. It runs with the config's folder as its working directory."""

    module: str
    function: str
    options: dict[str, Any]
    directory: str
    step: Duration | None = None


@dataclass(frozen=True)
class Initial:
    """The user's `members`, or one first guess for all. With neither, the built-in model gives the guess."""

    members: tuple[MemberFile, ...] = ()
    first_guess: MemberFile | None = None
    perturb: tuple[RandomField, ...] = ()
    spin_up: Duration | None = None


@dataclass(frozen=True)
class Twin:
    model: Model
    initial: Initial
    noise: tuple[RandomField, ...]


@dataclass(frozen=True)
class Localisation:
    radius: float
    taper: str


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
class Analysis:
    scheme: str
    inflation: Inflation
    localisation: Localisation | None = None
    outliers: float | None = None


@dataclass(frozen=True)
class Smoother:
    """A `lag` of None takes in every later cycle."""

    lag: int | None
    decay: float = 1.0


@dataclass(frozen=True)
class Source:
    name: str
    variable: str
    use: str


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
