"""What every kind of model offers."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

State = dict[str, np.ndarray]

# In a twin experiment the truth runs as a member with this number, and so has random streams of its own.
TRUTH = range(1)


@dataclass(frozen=True)
class Call:
    """One step of some members. Times are the clock's.

    `write_forcing` puts the forcing files of the call's only member in a folder, and gives their paths.
    """

    members: range
    cycle: int
    start: float
    end: float
    write_forcing: Callable[[Path], dict[str, Path]] = lambda _: {}


class Adapter(Protocol):
    reads_files: bool
    """Whether it takes one member at a time, and its forcing as files and not in the state."""

    def step(self, state: State, call: Call) -> State:
        """`state` holds the state variables and the parameters, and for other models the forcing."""
        ...


def who(members: range) -> str:
    if members == TRUTH:
        return "the truth"
    return f"member {members[0]}" if len(members) == 1 else f"members {members[0]} to {members[-1]}"
