"""The interface through which the rest of the package runs a model of any kind."""

import errno
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models import process
from enkf_tasks.plan import Initial, Model
from enkf_tasks.store.folder import CycleFolder, EnsembleFolder, RunFolder
from enkf_tasks.store.origin import Origin
from enkf_tasks.store.outputs import OutputTable

if TYPE_CHECKING:
    from enkf_tasks.models.output_reader import OutputReader

# An array for each variable, whose first axis is the member.
State = dict[str, np.ndarray]
# Times within a cycle, from its start to its end, and the state at each of them.
Outputs = tuple[np.ndarray, Iterable[State]]

# In a twin experiment the truth runs as member 0, and so has random streams of its own.
TRUTH = range(1)


class MemberFailure(EnkfError):
    """The model crashed, hung or gave NaN. Unlike a mistake in the config, this may spare other members."""


def name_members(members: range) -> str:
    """Return what a message calls these members."""
    if members == TRUTH:
        return "the truth"
    return f"member {members[0]}" if len(members) == 1 else f"members {members[0]} to {members[-1]}"


@dataclass(frozen=True)
class Call:
    """One call of the model, which takes some members from `start` to `end`, in the clock's time."""

    members: range
    cycle: int
    start: float
    end: float
    write_forcing: Callable[[Path], dict[str, Path]] = lambda _: {}
    """For a model that `reads_files`, this writes the member's forcing to a folder, and returns the paths."""
    check: Callable[[State], None] = lambda _: None
    """This raises MemberFailure for a state that holds NaN or has overflowed."""
    log: Path = Path(os.devnull)
    """The log of these members, which all calls of the cycle share."""
    first: bool = True
    """Whether this is the members' first call in the cycle."""
    tables: dict[str, OutputTable] = field(default_factory=dict)
    """The model puts here what this call gives for each of its `outputs`."""
    increment: State = field(default_factory=dict)
    """The share of the last analysis' increment that falls to this call, by state variable."""

    @property
    def span(self) -> tuple[float, float]:
        return self.start, self.end

    def describe(self, clock: Clock) -> str:
        when = f"cycle {self.cycle}" if self.cycle > 0 else "the spin-up"
        return (
            f"{name_members(self.members)} from {clock.label(self.start)} to {clock.label(self.end)} ({when})"
        )


def output_readers(model: Model, clock: Clock) -> dict[str, "OutputReader"]:
    """Return a reader for each of a model's outputs, or raise if their settings cannot work."""
    if not model.outputs:
        return {}
    # This is imported late, since it takes longer than a small model's job.
    from enkf_tasks.models.output_reader import OutputReader

    return {each.name: OutputReader(each, clock) for each in model.outputs}


class Adapter:
    """A kind of model. A subclass must define `claims` and `advance`, and may override the rest.

    The defaults suit a model that takes arrays and returns arrays, and that keeps nothing between calls.
    Creating an adapter must be cheap, since that is also done only to ask it a question.
    """

    reads_files = False
    """Whether the model takes one member at a time, and gets its forcing as files and not in the state."""
    uses_cores = False
    """Whether the model is a separate program, which needs the job's cores and memory for each of them."""
    adds_increments = False
    """Whether the model itself adds `Call.increment`. Otherwise it is added to the model's result."""
    restart_names: tuple[str, ...] = ()
    """The names of the model's own files that are stored for each member, and that it continues from."""

    def __init__(self, model: Model, clock: Clock, variables: Sequence[Variable] = ()) -> None:
        self.model, self.clock, self.variables = model, clock, variables

    # Planning

    @staticmethod
    def claims(model: Model) -> bool:
        """Tell whether a model is of this kind, without loading any code of the user's.

        For `python: file.py:text`, `model.function` is the text, in which a kind may look for a prefix.
        """
        raise NotImplementedError

    def check_settings(self) -> None:
        """Raise an EnkfError for a setting under `model` that cannot work, or that would be ignored."""
        if self.model.timeout:
            raise EnkfError("model.timeout would have no effect on this kind of model. Remove it.")

    def notes(self) -> list[str]:
        """Return warnings about settings that are allowed, but may well be mistakes."""
        return []

    def first_guess(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Return a built-in model's initial state, as the dimensions and values of each variable and axis."""
        raise NotImplementedError

    # Lifetime

    def get_ready(self) -> None:
        """Start whatever the model needs. This is called before every batch, with no NetCDF file open."""

    def recover(self) -> str:
        """Discard what a failed call may have spoilt, and return what the model printed, for its log."""
        return ""

    def close(self) -> None:
        """End whatever `get_ready` started. This is called once, at the end of the job."""

    # Stepping

    def advance(self, state: State, call: Call) -> State:
        """Call the model once, and return the variables that it changed, or raise MemberFailure.

        `state` holds the state variables, the parameters and, unless the model `reads_files`, the forcing.
        Its arrays must be left as they are, since a second try starts from them.
        """
        raise NotImplementedError

    def step(self, state: State, call: Call) -> State:
        """Return the whole state after a call, which is tried again up to `model.retries` times.

        Several members get only one try, since it is not known which of them failed.
        """
        attempts = self.model.retries + 1 if len(call.members) == 1 else 1
        for attempt in range(1, attempts + 1):
            try:
                advanced = state | self.advance(state, call)
                call.check(advanced)
                return advanced
            except MemberFailure as error:
                failure, printed = str(error), self.recover()
                call.log.parent.mkdir(exist_ok=True)
                with call.log.open("a", encoding="utf-8", errors="backslashreplace") as log:
                    log.write(f"# {call.describe(self.clock)}, try {attempt} of {attempts}\n")
                    log.write(printed if printed.strip() else f"# It printed nothing, and {failure}\n")
        raise self.final_error(call, attempts, failure, call.log)

    def final_error(self, call: Call, attempts: int, failure: str, log: Path) -> EnkfError:
        """Return the error to raise after the last try.

        A full disk is no fault of the member's, so it stops the run and does not count as a lost member.
        """
        tries, end = f" in each of {attempts} tries" if attempts > 1 else "", process.tail(log)
        disk_full = any(os.strerror(number) in failure + end for number in (errno.ENOSPC, errno.EDQUOT))
        return (EnkfError if disk_full else MemberFailure)(
            f"The model failed for {call.describe(self.clock)}{tries}: {failure}\nIts log, {log}, ends:{end}"
        )

    # Outputs

    @cached_property
    def readers(self) -> dict[str, "OutputReader"]:
        """The readers with which `advance` turns the model's tables into those of `call.tables`."""
        return output_readers(self.model, self.clock)

    def outputs(
        self, times: np.ndarray, states: Iterable[State], needed: Callable[[], Sequence[Variable]]
    ) -> AbstractContextManager[Outputs]:
        """Open the times and states of one cycle from which observations are predicted.

        `states` has the state at each of the `times`, and runs the model as it is iterated. A model that
        reports more often may add times. `needed` returns the only variables that the result must hold.
        """
        return nullcontext((times, states))

    # Restart files

    def restart_files(self, ensemble: EnsembleFolder, member: int) -> list[Path]:
        """Return the paths at which an ensemble stores a member's restart files."""
        return [ensemble.restart(member) / name for name in self.restart_names]

    def first_restart_files(self, initial: Initial, origin: Origin | None, member: int) -> list[Path]:
        """Return the files that a member starts from. `origin` is the run that this one continues, if any."""
        return origin.restarts(member) if origin and self.restart_names else []

    def restart_bytes(self) -> int:
        """Return the size of one member's restart files, as far as it is known before the run."""
        return 0

    def continuing(
        self, restarts: Sequence[Path], target: EnsembleFolder, member: int, folder: RunFolder
    ) -> AbstractContextManager[object]:
        """Return a block whose steps continue from `restarts`, and that stores the last ones in `target`.

        The block covers one cycle, or the spin-up. `member` is the first of those that step together.
        """
        return nullcontext()

    def write_analysed_restarts(self, cycle: CycleFolder, members: int) -> None:
        """Write restart files that hold a cycle's analysis, from which the user can run the model alone."""
