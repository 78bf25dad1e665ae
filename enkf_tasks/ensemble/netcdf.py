"""Telling a NetCDF file, and the variable in it that holds the times."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.grids.metadata import describe, names_time


def is_netcdf(path: Path) -> bool:
    """Or HDF5, by its first bytes."""
    with path.open("rb") as file:
        return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def time_variable(variables: Iterable[Any], dimensions: Collection[str], dated: bool) -> Any:
    """The likeliest along one of the dimensions, or None. A `dated` run needs one with an origin."""

    def rank(variable: Any) -> tuple[bool, ...]:
        since = " since " in describe(variable).get("units", "")
        surely = names_time(variable.name, describe(variable))
        own = variable.name in dimensions
        return since and dated, surely and own, since, surely, "time" in variable.name.lower()

    along = (v for v in variables if v.ndim == 1 and v.dimensions[0] in dimensions)
    return max(
        (v for v in along if np.issubdtype(v.dtype, np.number) and any(rank(v))), key=rank, default=None
    )
