"""The adapter for a model that is a Python function."""

import contextlib
import re
import traceback
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from enkf_tasks import user_code
from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.models.adapter import Call, MemberFailure, State, given_up, who
from enkf_tasks.models.process import Worker, WorkerLost
from enkf_tasks.plan import Model
from enkf_tasks.user_code import UsersFunction

_OURS = (__file__, user_code.__file__, contextlib.__file__)
# A crash or a hang prints the stack, in which all from this file outwards would bury the user's lines.
_OUR_STACK = re.compile(
    rf'  File "{re.escape(__file__)}".*\n(  (File |\.\.\.).*\n)*(\nExtension modules.*\n)?'
)


class PythonModel:
    """A user's function steps in a worker process, which loads it once, and afresh after a failure."""

    reads_files = False

    def __init__(self, model: Model, clock: Clock) -> None:
        self._model, self._options, self._clock = model, model.options, clock
        self._apart = bool(model.timeout) or not model.module.startswith("enkf_tasks.")
        self._worker: Worker | None = None
        self._forked_among_files = False

    @cached_property
    def _code(self) -> UsersFunction:
        model = self._model
        return UsersFunction(model.module, model.function, model.directory, "model.python", "The model")

    def check_options(self) -> None:
        self._code.check_call(["state", "start", "end"], self._options, "model")

    def first_guess(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """A built-in model's own starting point: name -> (dimensions, values), coordinates included."""
        with self._code.running("to make its first guess"):
            return self._code.module.first_guess(**self._options)

    def get_ready(self) -> None:
        # To HDF5 in a fork, the files that were open then stay open for ever, so such a worker is not kept.
        if self._forked_among_files:
            self._end_worker()
        if self._apart and not self._worker:
            self._worker, self._forked_among_files = Worker(self._answer), False

    def _answer(self, *arguments: Any) -> State | EnkfError:
        try:
            return self._evaluate(*arguments)
        except EnkfError as error:
            return error

    def _end_worker(self) -> str:
        """Returns the last that it printed."""
        worker, self._worker = self._worker, None
        if worker:
            worker.end()
        return _OUR_STACK.sub("", worker.printed.decode(errors="replace")) if worker else ""

    def _ask(self, state: State, call: Call) -> State:
        if not self._apart:
            return self._evaluate(state, call.members, call.start, call.end)
        if not self._worker:
            self._worker, self._forked_among_files = Worker(self._answer), True
        try:
            reply = self._worker.ask(state, call.members, call.start, call.end, timeout=self._model.timeout)
        except WorkerLost as error:
            raise MemberFailure(str(error)) from None
        except BaseException:
            self._end_worker()
            raise
        if isinstance(reply, EnkfError):
            raise reply
        return reply

    def step(self, state: State, call: Call) -> State:
        """Variables that the function does not return stay as they are.

        Several members get one try, since it is not known which of them to try again.
        """
        attempts = self._model.retries + 1 if len(call.members) == 1 else 1
        if self._worker and call.first:
            self._worker.printed = b""
        for attempt in range(1, attempts + 1):
            try:
                advanced = state | self._ask(state, call)
                call.check(advanced)
                return advanced
            except MemberFailure as error:
                failure, printed = str(error), self._end_worker()
                call.log.parent.mkdir(exist_ok=True)
                with call.log.open("a", encoding="utf-8", errors="backslashreplace") as log:
                    log.write(f"# {call.told(self._clock)}, try {attempt} of {attempts}\n")
                    log.write(printed if printed.strip() else f"# It printed nothing, and {failure}\n")
        raise given_up(call, self._clock, attempts, failure, call.log)

    def _evaluate(self, state: State, members: range, start: float, end: float) -> State:
        """What the function returns, checked and as float64."""
        moments = self._clock.moment(start), self._clock.moment(end)
        doing, code = f"for {who(members)} from {moments[0]} to {moments[1]}", self._code
        try:
            with code.running(doing):
                # Copies, since many models work in place.
                returned = code.function({k: v.copy() for k, v in state.items()}, *moments, **self._options)
        except EnkfError as told:
            error = told.__cause__
            if isinstance(error, EnkfError) or error is None:
                raise
            if self._apart:
                frames = error.__traceback__
                while frames and frames.tb_frame.f_code.co_filename in _OURS:
                    frames = frames.tb_next
                # Without Python's heading, which would make it look like a fault of ours.
                print(*traceback.format_tb(frames), *traceback.format_exception_only(error), sep="", end="")
            raise MemberFailure(f"it raised {type(error).__name__}: {error}{code.line_of(error)}") from None
        if not isinstance(returned, Mapping):
            raise EnkfError(
                f"The model returned {type(returned).__name__} {doing}. Return a dict of name -> array."
            )
        advanced = {}
        for name, values in returned.items():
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
