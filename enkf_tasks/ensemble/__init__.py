"""Member files behind one interface, with a module for each format and each fast path.

`members.Ensemble` reads and writes chunks of the members, whatever their format. A format is a `MemberFormat`
(see `interface.py`) in a module of this package, and a line in the table below. The fast paths are in
`templates.py`, `contiguous.py`, `unpacking.py` and `copies.py`.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path

from enkf_tasks.ensemble.header import Header
from enkf_tasks.ensemble.interface import MemberFormat
from enkf_tasks.errors import EnkfError

# fmt: off
_TABLE = (
    "netcdf.NETCDF",
)
# fmt: on


def _load(line: str) -> MemberFormat:
    module, name = line.split(".")
    return getattr(import_module(f"{__name__}.{module}"), name)


FORMATS = [_load(line) for line in _TABLE]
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


def format_of(path: Path | str) -> MemberFormat:
    """Return the format in which to open a user's file. An unknown one is tried as NetCDF."""
    return recognise(path) or RESULTS_FORMAT


@contextmanager
def read_header(path: Path | str) -> Iterator[Header]:
    """Yield the header of a user's file, or raise an EnkfError that says why it cannot be read."""
    with ExitStack() as stack:
        try:
            header = stack.enter_context(format_of(path).describe(str(path)))
        except EnkfError as error:
            if len(FORMATS) == 1 or recognise(path):
                raise
            names = ", ".join(each.name for each in FORMATS)
            raise EnkfError(f"{error} Members may be in these formats: {names}.") from None
        yield header
