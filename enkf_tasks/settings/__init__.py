"""The plan: a config with its paths, units and defaults resolved, as the stages receive it.

These are plain dataclasses, so that a job can read them without importing pydantic. Lengths are in the
grid's unit (km on the sphere) and times in the clock's.
"""

import types
from dataclasses import dataclass, field, is_dataclass
from typing import Any, get_args, get_origin, get_type_hints

from enkf_tasks.clock import Clock
from enkf_tasks.settings.analysis import Analysis as Analysis
from enkf_tasks.settings.analysis import Inflation as Inflation
from enkf_tasks.settings.analysis import Localisation as Localisation
from enkf_tasks.settings.analysis import Smoother as Smoother
from enkf_tasks.settings.analysis import Static as Static
from enkf_tasks.settings.dask import Dask as Dask
from enkf_tasks.settings.failures import Failures as Failures
from enkf_tasks.settings.fields import Forcing as Forcing
from enkf_tasks.settings.fields import Parameter as Parameter
from enkf_tasks.settings.fields import RandomField as RandomField
from enkf_tasks.settings.files import Initial as Initial
from enkf_tasks.settings.files import MemberFile as MemberFile
from enkf_tasks.settings.keep import Keep as Keep
from enkf_tasks.settings.model import Model as Model
from enkf_tasks.settings.sources import Source as Source


@dataclass(frozen=True)
class Twin:
    model: Model
    initial: Initial
    noise: tuple[RandomField, ...]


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
