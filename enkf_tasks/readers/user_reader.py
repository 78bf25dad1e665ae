"""A user's own function as the reader of a source's files, named by the key `reader`."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from enkf_tasks.errors import EnkfError
from enkf_tasks.readers.interface import TIME, InputFile, Reader, ReadRequest, Table, find_header
from enkf_tasks.readers.text_table import table_from_columns
from enkf_tasks.user_code import UsersFunction


def as_frame(returned: Any) -> pd.DataFrame:
    """Make a DataFrame of a function's result, or raise a ValueError that says what the result is.

    An index that has a name becomes a column. So does an index of datetimes, as `time`.
    """
    if not isinstance(returned, pd.DataFrame | Mapping):
        raise ValueError("None" if returned is None else f"a value of type {type(returned).__name__}")
    try:
        frame = pd.DataFrame(returned if isinstance(returned, pd.DataFrame) else dict(returned))
    except (ValueError, TypeError) as error:
        raise ValueError(f"columns that make no table ({error})") from None
    unnamed_times = isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None
    if unnamed_times and not find_header([TIME], [str(name) for name in frame.columns]):
        frame = frame.rename_axis(TIME)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def load_reader(name: str, directory: Path, key: str) -> Reader:
    """Load `file.py:function` or `module:function` from the config's folder, for the source at `key`."""
    module, _, function = name.rpartition(":")
    what = f"The reader of '{key.removeprefix('observations.')}'"
    code = UsersFunction(module, function, str(directory), f"{key}.reader", what)
    try:
        with suppress(ValueError):  # A compiled function may not tell its arguments.
            inspect.signature(code.function).bind("path")
    except TypeError as error:
        raise EnkfError(
            f"{key}.reader: cannot call {function}(path): {error}.{code.definition}\n"
            "Let it take the path of a file, and give any other argument a default."
        ) from None

    def read(file: InputFile, request: ReadRequest) -> Table:
        with code.running(f"on {file.path}"):
            returned = code.function(file.path)
        try:
            frame = as_frame(returned)
        except ValueError as found:
            raise EnkfError(
                f"{what} returned {found} for {file.path}.{code.definition}\n"
                "Return a pandas DataFrame, or a dict of columns that have one length."
            ) from None
        try:
            return table_from_columns(frame, file.path, request)
        except EnkfError as error:
            # The columns and rows that the message names are the function's, and may not be the file's.
            raise EnkfError(f"{error}\n  The columns are those that {name} returned.") from None

    return Reader(recognises=lambda file: True, read=read, options=("time_columns",))
