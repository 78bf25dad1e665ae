"""The adapter for a model that is a Python function."""

import contextlib
import re
import traceback
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from enkf_tasks import user_code
from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models.adapter import Adapter, Call, MemberFailure, State, name_members
from enkf_tasks.models.process import Worker, WorkerLost
from enkf_tasks.plan import Model
from enkf_tasks.user_code import UsersFunction

_OUR_FILES = (__file__, user_code.__file__, contextlib.__file__)
# After a crash or a hang the worker prints its stack. This matches the frames from this file outwards, which
# would bury the user's own.
_OUR_STACK = re.compile(
    rf'  File "{re.escape(__file__)}".*\n(  (File |\.\.\.).*\n)*(\nExtension modules.*\n)?'
)


class PythonModel(Adapter):
    """A function that advances arrays. It runs in a worker process, so that a crash does not end the job.

    The worker loads the user's code once, and afresh after a failure. A built-in model without a time limit
    needs no worker.
    """

    def __init__(self, model: Model, clock: Clock, variables: Sequence[Variable] = ()) -> None:
        super().__init__(model, clock, variables)
        self._needs_worker = bool(model.timeout) or not model.module.startswith("enkf_tasks.")
        self._worker: Worker | None = None
        self._forked_with_open_files = False

    @staticmethod
    def claims(model: Model) -> bool:
        return not model.command

    @cached_property
    def _code(self) -> UsersFunction:
        model = self.model
        return UsersFunction(model.module, model.function, model.directory, "model.python", "The model")

    def check_settings(self) -> None:
        self._code.check_call(["state", "start", "end"], self.model.options, "model")

    def first_guess(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        with self._code.running("to make its first guess"):
            return self._code.module.first_guess(**self.model.options)

    def get_ready(self) -> None:
        # In a forked process, HDF5 takes the files that were open at the fork to be open for ever. So a
        # worker that replaced a failed one in the middle of a batch is not kept for the next.
        if self._forked_with_open_files:
            self.close()
        if self._needs_worker and not self._worker:
            self._worker, self._forked_with_open_files = Worker(self._answer), False

    def recover(self) -> str:
        worker = self._worker
        self.close()
        return _OUR_STACK.sub("", worker.printed.decode(errors="replace")) if worker else ""

    def close(self) -> None:
        worker, self._worker = self._worker, None
        if worker:
            worker.end()

    def advance(self, state: State, call: Call) -> State:
        advanced = self._ask(state, call)
        for name, reader in self.readers.items():
            call.tables[name] = reader.from_function(advanced.pop(name), call.members[0], call.span)
        return advanced

    def _ask(self, state: State, call: Call) -> State:
        if not self._needs_worker:
            return self._evaluate(state, call.members, call.start, call.end)
        if not self._worker:
            self._worker, self._forked_with_open_files = Worker(self._answer), True
        if call.first:
            self._worker.printed = b""
        try:
            reply = self._worker.ask(state, call.members, call.start, call.end, timeout=self.model.timeout)
        except WorkerLost as error:
            raise MemberFailure(str(error)) from None
        except BaseException:
            self.close()
            raise
        if isinstance(reply, EnkfError):
            raise reply
        return reply

    def _answer(self, *arguments: Any) -> State | EnkfError:
        """Run in the worker, and return an error as a value, so that the job can raise it."""
        try:
            return self._evaluate(*arguments)
        except EnkfError as error:
            return error

    def _evaluate(self, state: State, members: range, start: float, end: float) -> State:
        """Call the function, and return its result, checked and converted to float64."""
        moments = self.clock.moment(start), self.clock.moment(end)
        doing, code = f"for {name_members(members)} from {moments[0]} to {moments[1]}", self._code
        try:
            with code.running(doing):
                # The function gets copies, since many models work in place.
                returned = code.function(
                    {k: v.copy() for k, v in state.items()}, *moments, **self.model.options
                )
        except EnkfError as wrapped:
            error = wrapped.__cause__
            if isinstance(error, EnkfError) or error is None:
                raise
            if self._needs_worker:
                frames = error.__traceback__
                while frames and frames.tb_frame.f_code.co_filename in _OUR_FILES:
                    frames = frames.tb_next
                # Python's heading is left out, since it would make this look like a fault of the package.
                print(*traceback.format_tb(frames), *traceback.format_exception_only(error), sep="", end="")
            raise MemberFailure(f"it raised {type(error).__name__}: {error}{code.line_of(error)}") from None
        if not isinstance(returned, Mapping):
            raise EnkfError(
                f"The model returned {type(returned).__name__} {doing}. Return a dict of name -> array."
            )
        if lacking := [each.name for each in self.model.outputs if each.name not in returned]:
            raise EnkfError(
                f"The model returned no table '{lacking[0]}' {doing}."
                f" {suggest(lacking[0], map(str, returned))}"
            )
        advanced = {each.name: returned[each.name] for each in self.model.outputs}
        for name, values in ((name, values) for name, values in returned.items() if name not in advanced):
            if name not in state:
                raise EnkfError(
                    f"The model returned '{name}', which is not in `state`. {suggest(str(name), state)}"
                )
            if np.shape(values) != state[name].shape or np.asarray(values).dtype.kind not in "fiub":
                raise EnkfError(
                    f"The model returned '{name}' as {np.asarray(values).dtype} of shape {np.shape(values)}."
                    f" Return real numbers of the shape that it was given, {state[name].shape}; the first"
                    " axis is the member."
                )
            advanced[name] = (
                np.ma.filled(np.ma.array(values, dtype=float, copy=True), np.nan)
                if hasattr(values, "mask")
                else np.array(values, dtype=float)
            )
        return advanced
