"""Planning the parameters that are estimated: their grids, and their prior distributions."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.state import FieldFileConfig, ParameterConfig
from enkf_tasks.ensemble import described_format
from enkf_tasks.ensemble.coverage import Coverage
from enkf_tasks.ensemble.field_files import on_grid
from enkf_tasks.ensemble.netcdf import open_input, walk
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models.parameters import read_value
from enkf_tasks.plan import FileFormat, Parameter, ParameterValue
from enkf_tasks.planning.inputs import one_file
from enkf_tasks.planning.parameter_files import format_of_field, format_of_value, refuse_idle_format
from enkf_tasks.planning.scales import random_field

NO_AXES = Grid(())


def check_name(name: str, key: str) -> None:
    """Raise if a name cannot be that of a NetCDF variable."""
    if not re.fullmatch(r"\w[^/\x00-\x1f\x7f]{0,199}(?<! )", name):
        raise EnkfError(
            f"{key}: '{name}' cannot name a variable of the results. Begin with a letter, and use no '/'."
        )


def _like(config: ParameterConfig, key: str, state: list[Variable], coverage: Coverage) -> Variable | None:
    """Return the state variable whose grid and mask a parameter field shares, or None for a scalar."""
    named = {variable.name: variable for variable in state}
    if config.like:
        if config.like not in named:
            raise EnkfError(f"{key}.like: '{config.like}' is not in `state`. {suggest(config.like, named)}")
        return named[config.like]
    fields = [variable for variable in state if variable.grid.axes]
    if not fields or not (
        config.given("length", "vertical_length", "format") or isinstance(config.mean, FieldFileConfig)
    ):
        return None
    first = fields[0]
    if any(
        v.grid is not first.grid or (coverage.active[v.name] != coverage.active[first.name]).any()
        for v in fields
    ):
        raise EnkfError(
            f"{key} is a field, and the state has several grids. Add `like:` with one of"
            f" {', '.join(v.name for v in fields)}."
        )
    return first


def _check_field(value: ParameterValue, key: str, grid: Grid) -> None:
    if value.format:
        described_format(on_grid(value.format, value.variable, grid)).check(value.path)
        return
    with open_input(value.path) as dataset:
        numeric = [path for path, each in walk(dataset) if np.issubdtype(each.dtype, np.number)]
        if value.variable not in numeric:
            raise EnkfError(
                f"{key}: {value.path} has no variable '{value.variable}'. {suggest(value.variable, numeric)}"
                " Name it as {file: FILE, variable: NAME}."
            )
        stored = dataset[value.variable]
        found, wanted = (
            {name: size for name, size in zip(each.dimensions, each.shape, strict=True) if size != 1}
            for each in (stored, grid)
        )
        if found != wanted:
            raise EnkfError(
                f"{key}: '{value.variable}' in {value.path} has the dimensions {found}, not {wanted}. Put it"
                " on the grid of the state."
            )


def _value(
    given: float | FieldFileConfig,
    key: str,
    files: dict[str, list[Path]],
    variable: Variable,
    active: np.ndarray,
    own: FileFormat | None,
) -> tuple[ParameterValue, float]:
    """Return a parameter's mean or true value, checked, and its average over the active cells.

    `own` is the parameter's `format`.
    """
    if isinstance(given, FieldFileConfig):
        path = one_file(files, key)
        described = format_of_value(path, key, own, variable.name)
        value = ParameterValue(None, str(path), given.variable or variable.name, described)
        _check_field(value, key, variable.grid)
        try:
            values = read_value(value, variable.grid)[active]
        except EnkfError as error:
            raise EnkfError(f"{key}: {error}") from None
        if lacking := int((~np.isfinite(values)).sum()):
            raise EnkfError(
                f"{key}: '{value.variable}' in {value.path} has no value in {lacking} of the state's active"
                " cells. Fill them."
            )
    else:
        value, values = ParameterValue(given), np.array([given])
    lower, upper = variable.bounds
    outside = (values < (-np.inf if lower is None else lower)) | (
        values > (np.inf if upper is None else upper)
    )
    if variable.mapping:
        outside |= ~np.isfinite(variable.mapping.forward(values))
    if outside.any():
        inside = "strictly inside" if variable.transform else "inside"
        raise EnkfError(
            f"{key}: {values[outside][0]:g} is not {inside} the bounds"
            f" [{', '.join('null' if each is None else f'{each:g}' for each in variable.bounds)}]. Change it,"
            f" or parameters.{variable.name}.bounds."
        )
    return value, float(values.mean())


def plan_parameter(
    name: str,
    file: ConfigFile,
    files: dict[str, list[Path]],
    state: list[Variable],
    coverage: Coverage,
    clock: Clock,
) -> tuple[Parameter, Variable, np.ndarray]:
    """Return a parameter's plan, its variable, and the mask of its active cells."""
    config = file.config
    given, key = config.parameters[name], f"parameters.{name}"
    check_name(name, "parameters")
    like = _like(given, key, state, coverage)
    grid, active = (like.grid, coverage.active[like.name]) if like else (NO_AXES, np.array(True))
    # The weights are stored in the highest precision of any variable, so a parameter must not raise it.
    dtype = like.dtype if like else max((each.dtype for each in state), default="f8")
    attributes = {"units": given.units} if given.units else {}
    variable = Variable(
        name, grid, dtype, attributes, given.limits, is_parameter=True, transform=given.transform
    )
    own = format_of_field(file, variable)
    mean, average = _value(given.mean, f"{key}.mean", files, variable, active, own)
    truth = None
    if config.twin and name in config.twin.parameters:
        truth, _ = _value(
            config.twin.parameters[name], f"twin.parameters.{name}", files, variable, active, own
        )
    sigma = variable.mapping.sigma(average, given.std) if variable.mapping else given.std
    if np.isnan(sigma):
        raise EnkfError(
            f"{key}.std: values between the bounds, with a mean of {average:g}, cannot spread by as much as"
            f" {given.std:g}. Lower it; it is in the parameter's own units."
        )
    scatter = replace(random_field(given, key, variable, clock), std=sigma)
    parameter = Parameter(name, mean, scatter, like.name if like else None, truth)
    refuse_idle_format(file, parameter, own)
    return parameter, replace(variable, least_spread=given.keep_spread * sigma), active
