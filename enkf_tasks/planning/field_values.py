"""Checking a field that the user gives in a file, such as a parameter's mean, against its grid."""

from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.ensemble import described_format
from enkf_tasks.ensemble.field_files import on_grid
from enkf_tasks.ensemble.netcdf import open_input, walk
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models.parameters import read_value
from enkf_tasks.plan import FileFormat, ParameterValue
from enkf_tasks.planning.parameter_files import format_of_value
from enkf_tasks.units import convert


def field_in_file(
    path: Path, variable: str | None, key: str, own: FileFormat | None, name: str, usual: str = ""
) -> ParameterValue:
    """Return where the field of `name` lies, given the parameter's `own` format.

    Without a `variable`, it has that name in the file, or in NetCDF the `usual` one if there is one.
    """
    described = format_of_value(path, key, own, name)
    return ParameterValue(None, str(path), variable or (name if described else usual or name), described)


def no_such_variable(key: str, path: str, variable: str, known: list[str]) -> EnkfError:
    return EnkfError(
        f"{key}: {path} has no variable '{variable}'. {suggest(variable, known)} Name it as"
        " {file: FILE, variable: NAME}."
    )


def factor_to_units(stored: Any, variable: Variable, key: str) -> tuple[float, float]:
    """Return the factor and the offset that turn a NetCDF variable's values into a variable's units."""
    units = str(getattr(stored, "units", "")).strip()
    if not (units and variable.units) or units == variable.units:
        return 1.0, 0.0
    try:
        zero, one = convert(np.arange(2.0), units, variable.units)
    except ValueError:
        raise EnkfError(
            f"{key}: '{stored.name}' in {stored.group().filepath()} is in '{units}', which cannot be"
            f" converted to '{variable.units}'. Correct its `units` attribute."
        ) from None
    return float(one - zero), float(zero)


def _check_layout(value: ParameterValue, key: str, grid: Grid) -> None:
    if value.format:
        described_format(on_grid(value.format, value.variable, grid)).check(value.path)
        return
    with open_input(value.path) as dataset:
        numeric = [path for path, each in walk(dataset) if np.issubdtype(each.dtype, np.number)]
        if value.variable not in numeric:
            raise no_such_variable(key, value.path, value.variable, numeric)
        stored = dataset[value.variable]
        found, wanted = (
            {name: size for name, size in zip(each.dimensions, each.shape, strict=True) if size != 1}
            for each in (stored, grid)
        )
        if found != wanted:
            raise EnkfError(
                f"{key}: '{value.variable}' in {value.path} has the dimensions {found}, not {wanted}. Put it"
                " on that grid."
            )


def checked_field(value: ParameterValue, key: str, grid: Grid, active: np.ndarray | None) -> np.ndarray:
    """Return a file's field in the grid's shape, and raise if it lacks any of the `active` cells."""
    _check_layout(value, key, grid)
    try:
        values = read_value(value, grid)
    except EnkfError as error:
        raise EnkfError(f"{key}: {error}") from None
    if active is not None and (lacking := int((active & ~np.isfinite(values)).sum())):
        raise EnkfError(
            f"{key}: '{value.variable}' in {value.path} has no value in {lacking} of the active cells. Fill"
            " them."
        )
    return values
