"""Tables in NetCDF files: a variable per column."""

from pathlib import Path
from typing import Any

import cftime
import numpy as np

from enkf_tasks.clock import EVERYDAY_CALENDAR, Clock
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.detect import describe
from enkf_tasks.observations.dates import on_clock
from enkf_tasks.observations.table import TIME, VALUE, Request, Table
from enkf_tasks.storage.encoding import Encoding, open_input


def is_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def _times(numbers: np.ndarray, variable: Any, clock: Clock, path: Path) -> np.ndarray:
    units = describe(variable).get("units", "")
    if (" since " in units) != bool(clock.calendar):
        raise EnkfError(
            f"{path}: '{variable.name}' has units '{units}', but cycles.start is a "
            f"{'date' if clock.calendar else 'number'}. Use dates (units such as 'days since 2000-01-01') "
            "in both, or plain numbers in both."
        )
    known = np.isfinite(numbers)
    if not clock.calendar or not known.any():
        # 0.1 stored as float32 means 0.1, not 0.10000000149.
        return numbers.astype("f4").astype(str).astype(float) if variable.dtype == np.float32 else numbers
    calendar = str(getattr(variable, "calendar", "standard")).lower()
    distinct, inverse = np.unique(numbers[known], return_inverse=True)
    try:
        dates = cftime.num2date(distinct, units, calendar)
    except (ValueError, OverflowError) as error:
        raise EnkfError(
            f"{path}: the times in '{variable.name}' cannot be read ({error}). Check its units."
        ) from None
    everyday = (
        dates[0].calendar == "standard" and clock.calendar == EVERYDAY_CALENDAR and dates[0].year > 1582
    )
    if everyday or dates[0].calendar == clock.calendar:
        seconds = on_clock(dates[0], clock) + (dates - dates[0]).astype("timedelta64[us]").astype(float) / 1e6
    else:
        seconds = np.array([on_clock(date, clock) for date in dates])
    if np.isnan(seconds).any():
        raise EnkfError(
            f"{path}: {dates[np.isnan(seconds)][0]} does not exist on the run's calendar ({clock.calendar}). "
            "Set cycles.calendar, or remove such days."
        )
    times = np.full(numbers.shape, np.nan)
    times[known] = np.round(seconds, 3)[inverse]
    return times


def read_netcdf(path: Path, request: Request) -> Table:
    """A column with fewer dimensions than the values, such as a station's latitude, is repeated."""
    with open_input(str(path)) as dataset:
        described = {name: describe(variable) for name, variable in dataset.variables.items()}
        variables = {
            about["standard_name"]: name for name, about in described.items() if "standard_name" in about
        }
        variables |= {name: name for name in described}
        found = {column: variables[name] for column, name in request.match(variables).items()}
        request.require(found, dataset.variables, path)
        dimensions, shape = dataset[found[VALUE]].dimensions, dataset[found[VALUE]].shape
        columns = {}
        for column, name in found.items():
            variable = dataset[name]
            own = [d for d in variable.dimensions if d in dimensions or len(dataset.dimensions[d]) != 1]
            if not np.issubdtype(variable.dtype, np.number) or not set(own) <= set(dimensions):
                raise EnkfError(
                    f"{path}: '{name}' must be numbers along the dimensions of '{found[VALUE]}',"
                    f" {dimensions}. Name another variable in {request.key}.columns."
                )
            numbers = Encoding.of(variable).decode(np.asarray(variable[...]))
            numbers = numbers.reshape([len(dataset.dimensions[d]) for d in own])
            if column == TIME:
                numbers = _times(numbers, variable, request.clock, path)
            numbers = numbers.transpose([own.index(d) for d in dimensions if d in own])
            numbers = numbers.reshape(
                [size if d in own else 1 for d, size in zip(dimensions, shape, strict=True)]
            )
            columns[column] = np.broadcast_to(numbers, shape).flatten()
        units = {
            column: described[name]["units"] for column, name in found.items() if "units" in described[name]
        }
    return Table(path, columns, found, np.arange(len(columns[VALUE])), "index", units)
