"""A user's Python function: loading it, calling it, and finding the files that it imports."""

import ast
import copy
import importlib
import inspect
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

from enkf_tasks.errors import EnkfError, suggest


class UsersFunction:
    """A function that the config names, from a file (`model.py`) or an importable module.

    `directory` is the config's folder. Messages name the config's `key`, and call the function `what`, such
    as "The scheme".
    """

    def __init__(self, module: str, function: str, directory: str, key: str, what: str) -> None:
        self._name, self._directory, self._what = function, directory, what
        self._file = str(Path(directory, module))
        if module.endswith(".py") and not Path(directory, module).is_file():
            raise EnkfError(f"{key}: there is no file '{module}' in {directory}.")
        with self.running("to load"):
            self.module = _import(module, directory)
        self._module_name = module
        self.function = self._find(function, key)

    def _find(self, function: str, key: str) -> Callable[..., Any]:
        functions = {name: each for name, each in vars(self.module).items() if callable(each)}
        if function not in functions:
            raise EnkfError(
                f"{key}: {self._module_name} has no function '{function}'. {suggest(function, functions)}"
            )
        return functions[function]

    def beside(self, function: str, key: str, what: str) -> "UsersFunction":
        """Return another function of the same module, which is not loaded again."""
        other = copy.copy(self)
        other._name, other._what, other.function = function, what, self._find(function, key)
        return other

    @contextmanager
    def running(self, doing: str) -> Iterator[None]:
        """Run the block in the config's folder, and turn a failure into a message with the user's own line.

        `doing` continues the message after "failed", as "to load" does.
        """
        try:
            with chdir(self._directory):
                yield
        except (Exception, SystemExit) as error:
            kind = "" if isinstance(error, EnkfError) else f"{type(error).__name__}: "
            raise EnkfError(
                f"{self._what} failed {doing}: {kind}{error}{self.line_of(error)}\nMend it and run the"
                " same command again."
            ) from error

    def _is_users(self, file: str) -> bool:
        beside = file.startswith(self._directory) and "site-packages" not in file
        return file == self._file or (beside and not file.startswith(str(Path(__file__).parent)))

    def line_of(self, error: BaseException) -> str:
        """Return, for a message, the last line of the user's own code that an error passed through."""
        frames = [f for f in traceback.extract_tb(error.__traceback__) if self._is_users(f.filename)]
        return f"\n  at {frames[-1].filename}, line {frames[-1].lineno}: {frames[-1].line}" if frames else ""

    @property
    def definition(self) -> str:
        """The file and line at which the function begins, worded for a message."""
        code = getattr(inspect.unwrap(self.function), "__code__", None)
        return f"\n  in {self._name}, at {code.co_filename}, line {code.co_firstlineno}" if code else ""

    def _misfit(self, arguments: list[str], options: Mapping[str, Any]) -> TypeError | None:
        """Return the error that such a call would raise for its arguments, if any."""
        try:
            inspect.signature(self.function).bind(*arguments, **options)
        except ValueError:  # A compiled function may have no signature.
            return None
        except TypeError as error:
            return error
        return None

    def check_call(self, arguments: list[str], options: Mapping[str, Any], section: str) -> None:
        """Refuse `options`, from that section of the config, that do not fit the function."""
        if error := self._misfit(arguments, options):
            own = ", ".join(inspect.signature(self.function).parameters)
            raise EnkfError(
                f"{section}: cannot call {self._name}({', '.join(arguments)}, **options): {error}. "
                f"Make {section}.options agree with its arguments, ({own})."
            )

    def check_arguments(self, arguments: list[str], key: str) -> None:
        """Refuse a function that cannot be called with just these arguments."""
        if error := self._misfit(arguments, {}):
            raise EnkfError(
                f"{key}: cannot call {self._name}({', '.join(arguments)}): {error}. Give it these"
                f" arguments.{self.definition}"
            )


def _import(module: str, directory: str) -> types.ModuleType:
    if not module.endswith(".py"):
        sys.path.insert(0, directory)
        return importlib.import_module(module)
    path = Path(directory, module)
    sys.path.insert(0, str(path.parent))
    name = f"enkf_user_{path.stem}"
    loaded = sys.modules[name] = types.ModuleType(name)
    loaded.__file__ = str(path)
    # The file is compiled afresh, since the time stamp of cached bytecode can miss a quick edit.
    exec(compile(path.read_bytes(), str(path), "exec"), loaded.__dict__)
    return loaded


def module_files(name: str, roots: Sequence[Path]) -> Iterator[Path]:
    """Yield the files below the roots that importing a dotted name would run."""
    parts = name.split(".") if name else []
    for root in roots:
        for length in range(1, len(parts) + 1):
            path = root.joinpath(*parts[:length])
            yield from (each for each in (path / "__init__.py", Path(f"{path}.py")) if each.is_file())


def _imported_by(path: Path, roots: Sequence[Path]) -> Iterator[Path]:
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        # The user is told of this mistake when the file is loaded.
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for each in node.names:
                yield from module_files(each.name, roots)
        elif isinstance(node, ast.ImportFrom):
            within = list(path.parents)[node.level - 1 : node.level] if node.level else roots
            for each in node.names:
                yield from module_files(f"{node.module or ''}.{each.name}".lstrip("."), within)


def imported_files(code: str, base: Path) -> list[Path]:
    """Return the user's own files that `file.py:function` or `module:function` imports, directly or not.

    They are looked for beside `file.py`, which itself is left out, or for a module in the folder `base`.
    """
    module = code.rpartition(":")[0]
    named = [base / module] if module.endswith(".py") else []
    roots = [path.parent for path in named] or [base]
    found = [path for path in named if path.is_file()] if named else list(module_files(module, roots))
    for path in found:
        found += [each for each in dict.fromkeys(_imported_by(path, roots)) if each not in found]
    return [path for path in found if path not in named]
