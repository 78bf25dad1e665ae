"""The adapter for a model that is a Python function."""

import importlib
import inspect
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.settings import Model

State = dict[str, np.ndarray]


@contextmanager
def _users_code(model: Model, doing: str) -> Iterator[None]:
    """Runs in the config's folder, and tells a failure by the user's own line, not by our stack."""
    try:
        with chdir(model.directory):
            yield
    except (Exception, SystemExit) as error:
        frames = [
            f
            for f in traceback.extract_tb(error.__traceback__)
            if f.filename.startswith(model.directory) and "site-packages" not in f.filename
        ]
        place = f"\n  at {frames[-1].filename}, line {frames[-1].lineno}: {frames[-1].line}" if frames else ""
        raise EnkfError(
            f"The model failed {doing}: {type(error).__name__}: {error}{place}\nMend it and run the same"
            " command again."
        ) from error


def _import(model: Model) -> types.ModuleType:
    if not model.module.endswith(".py"):
        sys.path.insert(0, model.directory)
        return importlib.import_module(model.module)
    path = Path(model.directory, model.module)
    sys.path.insert(0, str(path.parent))
    module = sys.modules["enkf_user_model"] = types.ModuleType("enkf_user_model")
    module.__file__ = str(path)
    # Compiled afresh: cached bytecode is trusted by a time stamp, which misses a quick edit.
    exec(compile(path.read_bytes(), str(path), "exec"), module.__dict__)
    return module


class PythonModel:
    def __init__(self, model: Model) -> None:
        self._model = model
        if model.module.endswith(".py") and not Path(model.directory, model.module).is_file():
            raise EnkfError(f"model.python: there is no file '{model.module}' in {model.directory}.")
        with _users_code(model, "to load"):
            self.module = _import(model)
        functions = {name: each for name, each in vars(self.module).items() if callable(each)}
        if model.function not in functions:
            raise EnkfError(
                f"model.python: {model.module} has no function '{model.function}'."
                f" {suggest(model.function, functions)}"
            )
        self._function: Callable[..., Any] = functions[model.function]

    def check_options(self) -> None:
        try:
            signature = inspect.signature(self._function)
        except ValueError:  # A compiled function may not tell.
            return
        try:
            signature.bind({}, 0, 0, **self._model.options)
        except TypeError as error:
            raise EnkfError(
                f"model: cannot call {self._model.function}(state, start, end, **options): {error}. "
                f"Make model.options agree with its arguments, ({', '.join(signature.parameters)})."
            ) from None

    def first_guess(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """A built-in model's own starting point: name -> (dimensions, values), coordinates included."""
        with _users_code(self._model, "to make its first guess"):
            return self.module.first_guess(**self._model.options)

    def step(self, state: State, start: Any, end: Any, who: str) -> State:
        """Variables that the function does not return stay as they are."""
        doing = f"for {who} from {start} to {end}"
        with _users_code(self._model, doing):
            # Copies, since many models work in place.
            returned = self._function(
                {k: v.copy() for k, v in state.items()}, start, end, **self._model.options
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
