"""The adapter for a model that is a Python function."""

from collections.abc import Mapping

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.models.adapter import Call, State, who
from enkf_tasks.settings import Model
from enkf_tasks.users_code import UsersFunction


class PythonModel:
    reads_files = False

    def __init__(self, model: Model, clock: Clock) -> None:
        self._options, self._clock = model.options, clock
        self._code = UsersFunction(model.module, model.function, model.directory, "model.python", "The model")

    def check_options(self) -> None:
        self._code.check_call(["state", "start", "end"], self._options, "model")

    def first_guess(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """A built-in model's own starting point: name -> (dimensions, values), coordinates included."""
        with self._code.running("to make its first guess"):
            return self._code.module.first_guess(**self._options)

    def step(self, state: State, call: Call) -> State:
        """Variables that the function does not return stay as they are."""
        start, end = self._clock.moment(call.start), self._clock.moment(call.end)
        doing = f"for {who(call.members)} from {start} to {end}"
        with self._code.running(doing):
            # Copies, since many models work in place.
            returned = self._code.function(
                {k: v.copy() for k, v in state.items()}, start, end, **self._options
            )
        if not isinstance(returned, Mapping):
            raise EnkfError(
                f"The model returned {type(returned).__name__} {doing}. Return a dict of name -> array."
            )
        advanced = dict(state)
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
