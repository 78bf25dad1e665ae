"""Planning the parameters that are estimated, each from its grid, its prior and its true value."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.schema import Config
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import Parameter, Plan
from enkf_tasks.planning.inputs import one_file
from enkf_tasks.planning.parameter_files import format_of_field, format_of_value, refuse_idle_format
from enkf_tasks.planning.parameter_grids import Layout, check_grid_keys, find_layout
from enkf_tasks.planning.priors import PriorRequest, plan_prior
from enkf_tasks.planning.random_fields import FieldPlanner


@dataclass(frozen=True)
class PlannedParameter:
    """A parameter's plan, its variable, and the mask of its active cells."""

    parameter: Parameter
    variable: Variable
    active: np.ndarray


def check_name(name: str, key: str) -> None:
    """Raise if a name cannot be that of a NetCDF variable."""
    if not re.fullmatch(r"\w[^/\x00-\x1f\x7f]{0,199}(?<! )", name):
        raise EnkfError(
            f"{key}: '{name}' cannot name a variable of the results. Begin with a letter, and use no '/'."
        )


def _plan_parameter(
    name: str, file: ConfigFile, planner: FieldPlanner, plan: Plan, layout: Layout
) -> PlannedParameter:
    given, twin = file.config.parameters[name], file.config.twin
    variable = Variable(
        name,
        replace(layout.grid, zoned=True) if given.zones else layout.grid,
        layout.dtype,
        {"units": given.units} if given.units else {},
        given.limits,
        is_parameter=True,
        transform=given.transform if given.distribution == "normal" else given.distribution,
    )
    own = format_of_field(file, variable)
    request = PriorRequest(variable, layout.active, given, own, planner, plan)
    parameter = replace(plan_prior(request), like=layout.like, masks=layout.masks)
    if twin and name in twin.parameters:
        parameter = replace(
            parameter, truth=request.value(twin.parameters[name], f"twin.parameters.{name}")[0]
        )
    elif twin and given.table:
        raise EnkfError(
            f"twin.parameters.{name} is missing. Give the true value, since a table has no row for it."
        )
    key = f"parameters.{name}.std"
    of_std = key in planner.files and format_of_value(one_file(planner.files, key), key, own, name) is own
    refuse_idle_format(file, parameter, own, layout.from_format or of_std)
    least = given.keep_spread * parameter.scatter.std
    return PlannedParameter(parameter, replace(variable, least_spread=least), layout.active)


def _check_localisation(config: Config, variables: Sequence[Variable]) -> None:
    """Refuse a localisation by distance if the only fields are made of zones, which it does not act on."""
    local, fields = config.analysis.localisation, [each for each in variables if each.grid.axes]
    if local and fields and all(each.grid.zoned for each in fields):
        for word in local.given("radius", "vertical_radius"):
            raise EnkfError(
                f"analysis.localisation.{word} would have no effect: '{fields[0].name}' has one value in each"
                " zone, which all observations update, and there is no field without zones. Remove it."
            )


def plan_parameters(
    file: ConfigFile,
    planner: FieldPlanner,
    lacking: Collection[str],
    plan: Plan,
    state: Sequence[Variable],
    active: Mapping[str, np.ndarray],
    problems: Problems,
) -> list[PlannedParameter]:
    """Return the sound parameters, ordered by name. `lacking` are the keys whose files were not found."""
    config, planned = file.config, {}
    layouts: dict[str, Layout] = {}
    failed: set[str] = set()
    for name in sorted(config.parameters, key=lambda n: (config.parameters[n].like in config.parameters, n)):
        failed.add(name)
        like, own_keys = config.parameters[name].like, (f"parameters.{name}.", f"twin.parameters.{name}.")
        # What has been reported already must not hide the other mistakes, or be reported again as theirs.
        if any(f"{key}.".startswith(own_keys) for key in lacking) or like in failed - {name}:
            continue
        with problems.gathering():
            check_name(name, "parameters")
            layouts[name] = find_layout(name, file, planner.files, state, active, layouts, planner.notes)
            planned[name] = _plan_parameter(name, file, planner, plan, layouts[name])
            failed.remove(name)
    if not failed:
        with problems.gathering():
            _check_localisation(config, [*state, *(each.variable for each in planned.values())])
        with problems.gathering():
            if not config.state:
                check_grid_keys(config, [each.grid for each in layouts.values()])
    return [planned[name] for name in sorted(planned)]
