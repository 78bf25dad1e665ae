"""Member files behind one interface, with a module for each format and each fast path.

`members.Ensemble` reads and writes chunks of the members, whatever their format. A format is a `MemberFormat`
(see `interface.py`) in a module of this package, and a line in one of the tables below: the first
for a format that a file's content shows, and the second for one that the config describes. The fast paths
are in `templates.py`, `contiguous.py`, `unpacking.py` and `copies.py`.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from enkf_tasks.ensemble.header import Header
from enkf_tasks.ensemble.interface import MemberFormat
from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import FileFormat

# fmt: off
_TABLE = (
    "netcdf.NETCDF",
)
# fmt: on

# These go by the `kind` of a description, and are imported only by the jobs that have such files.
_DESCRIBED = {
    "functions": "user_format.UsersFormat",
    "text": "text.TextArrays",
    "binary": "binary.RawBinary",
    "fortran": "binary.FortranRecords",
    "npy": "npy.Npy",
}


def _load(line: str) -> Any:
    module, name = line.split(".")
    return getattr(import_module(f"{__name__}.{module}"), name)


FORMATS: list[MemberFormat] = [_load(line) for line in _TABLE]
RESULTS_FORMAT = FORMATS[0]
"""A run stores its own members in this format, whichever the user's files have."""


def recognise(path: Path | str) -> MemberFormat | None:
    """Return the format of a user's file, or None if it is in none.

    The last line of the table is asked first, so that a format may be a dialect of an earlier one. Where the
    content fits none, the suffix decides, so that a damaged file is reported and not passed over.
    """
    path = Path(path)
    with suppress(OSError):
        for each in reversed(FORMATS):
            if each.recognises(path):
                return each
    return next((each for each in FORMATS if path.suffix in each.suffixes), None)


def described_format(described: FileFormat) -> MemberFormat:
    """Return the format that the config describes."""
    return _load(_DESCRIBED[described.kind])(described)


def format_of(path: Path | str, described: FileFormat | None = None) -> MemberFormat:
    """Return the format in which to open a user's file. An unknown one is tried as NetCDF."""
    return described_format(described) if described else recognise(path) or RESULTS_FORMAT


def unknown_format(path: Path | str) -> EnkfError:
    """Return the error for a member's file that is in no format of the table, and is not described."""
    return EnkfError(
        f"{path} cannot be read because its format is unknown. A file is recognised in these formats:"
        f" {', '.join(each.name for each in FORMATS)}, .npy. For any other, describe its arrays or name a"
        " `read` and a `write` function in ensemble.format, as docs/model-files.md in the manual shows."
    )


@contextmanager
def read_header(path: Path | str, described: FileFormat | None = None) -> Iterator[Header]:
    """Yield the header of a user's file, or raise an EnkfError that says why it cannot be read."""
    with ExitStack() as stack:
        try:
            header = stack.enter_context(format_of(path, described).describe(str(path)))
        except EnkfError:
            if described or recognise(path) or not os.access(path, os.R_OK):
                raise
            raise unknown_format(path) from None
        yield header
