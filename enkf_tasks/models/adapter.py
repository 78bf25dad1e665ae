"""What every kind of model offers."""

import errno
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError
from enkf_tasks.models import process

State = dict[str, np.ndarray]

# In a twin experiment the truth runs as a member with this number, and so has random streams of its own.
TRUTH = range(1)


class MemberFailure(EnkfError):
    """The model crashed, hung or gave NaN. Unlike a mistake in how it is called, this may spare others."""


@dataclass(frozen=True)
class Call:
    """One step of some members. Times are the clock's.

    `check` raises MemberFailure for a state that cannot go on. `log` is for the members' whole cycle, of
    which this may be the `first` step. `write_forcing` puts the forcing files of the call's only member in a
    folder, and gives their paths.
    """

    members: range
    cycle: int
    start: float
    end: float
    write_forcing: Callable[[Path], dict[str, Path]] = lambda _: {}
    check: Callable[[State], None] = lambda _: None
    log: Path = Path(os.devnull)
    first: bool = True

    def told(self, clock: Clock) -> str:
        when = f"cycle {self.cycle}" if self.cycle > 0 else "the spin-up"
        return f"{who(self.members)} from {clock.label(self.start)} to {clock.label(self.end)} ({when})"


class Adapter(Protocol):
    reads_files: bool
    """Whether it takes one member at a time, and its forcing as files and not in the state."""

    def get_ready(self) -> None:
        """Called before a batch of members, while no NetCDF file is open."""
        ...

    def step(self, state: State, call: Call) -> State:
        """`state` holds the state variables and the parameters, and for other models the forcing."""
        ...


def who(members: range) -> str:
    if members == TRUTH:
        return "the truth"
    return f"member {members[0]}" if len(members) == 1 else f"members {members[0]} to {members[-1]}"


def given_up(call: Call, clock: Clock, attempts: int, failure: str, log: Path, more: str = "") -> EnkfError:
    """For after the last try. A full disk is no fault of the member's, and must not cost the run one."""
    tries, end = f" in each of {attempts} tries" * (attempts > 1), process.tail(log)
    full = any(os.strerror(number) in failure + end for number in (errno.ENOSPC, errno.EDQUOT))
    return (EnkfError if full else MemberFailure)(
        f"The model failed for {call.told(clock)}{tries}: {failure}{more}\nIts log, {log}, ends:{end}"
    )
