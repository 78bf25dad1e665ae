"""Planning what is perturbed or estimated with the state: perturbations, noise, parameters and forcing."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.random_fields import PerturbConfig
from enkf_tasks.config.schema import Config
from enkf_tasks.ensemble.coverage import Coverage
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.grids.grid import OTHER, Grid
from enkf_tasks.grids.variable import Variable, noise_name
from enkf_tasks.plan import Plan, RandomField
from enkf_tasks.planning.forcing import (
    PlannedForcing,
    check_other_columns,
    check_shared_columns,
    model_reads_files,
    plan_forcing,
)
from enkf_tasks.planning.from_run import check_taken, find_origin
from enkf_tasks.planning.inputs import file_patterns
from enkf_tasks.planning.parameters import plan_parameters
from enkf_tasks.planning.random_fields import FieldPlanner
from enkf_tasks.store.folder import MEMBER


def _is_lacking(key: str, lacking: Collection[str]) -> bool:
    """Tell whether any of the files below a key was not found."""
    return any(each.startswith(f"{key}.") for each in lacking)


def _random_fields(
    configs: Mapping[str, PerturbConfig],
    key: str,
    variables: Sequence[Variable],
    coverage: Coverage,
    planner: FieldPlanner,
    lacking: Collection[str],
    problems: Problems,
) -> tuple[RandomField, ...]:
    fields = []
    for each in (v for v in variables if v.name in configs and not _is_lacking(f"{key}.{v.name}", lacking)):
        with problems.gathering():
            active = coverage.active[each.name]
            fields.append(planner.plan(configs[each.name], f"{key}.{each.name}", key, each, active))
    return tuple(fields)


def plan_fields(
    file: ConfigFile,
    files: dict[str, list[Path]],
    plan: Plan,
    variables: list[Variable],
    coverage: Coverage,
    planner: FieldPlanner,
) -> tuple[Plan, list[Variable], Coverage, dict[str, PlannedForcing]]:
    """Return the plan with its perturbations, noise, parameters and forcing.

    With it come the variables that need weights, their coverage, and each forcing as it was read.
    """
    config, problems = file.config, Problems()
    # A file that was not found has been reported already, and must not hide the other mistakes.
    lacking = set(file_patterns(config)) - set(files)
    state = [
        replace(v, bounds=config.state[v.name].limits, transform=config.state[v.name].transform)
        for v in variables
    ]
    perturb = _random_fields(
        config.ensemble.perturb, "ensemble.perturb", state, coverage, planner, lacking, problems
    )
    noise = _random_fields(config.noise, "noise", state, coverage, planner, lacking, problems)
    plan = replace(plan, initial=replace(plan.initial, perturb=perturb), noise=noise)
    variables, active = list(state), dict(coverage.active)
    for each in plan_parameters(file, planner, lacking, plan, state, coverage.active, problems):
        plan = replace(plan, parameters=(*plan.parameters, each.parameter))
        variables.append(each.variable)
        active[each.variable.name] = each.active
    forcing = {}
    for name in (name for name in sorted(config.forcing) if not _is_lacking(f"forcing.{name}", lacking)):
        with problems.gathering():
            found = forcing[name] = plan_forcing(name, config, files, plan, state, planner)
            plan = replace(plan, forcing=(*plan.forcing, found.forcing))
            if found.forcing.noise:
                grid = _with_own_dimensions(found.grid, name, variables)
                grid = grid if found.forcing.noise.length else _unplaced_if_incomparable(grid, state)
                dtype = max((each.dtype for each in state), default="f8")
                variables.append(_noise_of(Variable(name, grid, dtype)))
                active[noise_name(name)] = found.active
    with problems.gathering():
        _check_names(config, variables)
    with problems.gathering():
        if origin := find_origin(file):
            check_taken(origin, variables)
    with problems.gathering():
        check_shared_columns(plan.forcing if model_reads_files(config, plan) else ())
    with problems.gathering():
        check_other_columns(forcing if len(forcing) == len(config.forcing) else {})
    problems.raise_any()
    return plan, variables, replace(coverage, active=active), forcing


def _with_own_dimensions(grid: Grid, forcing: str, variables: Sequence[Variable]) -> Grid:
    """Return a forcing's own grid with its dimensions renamed, since it shares files with the state's."""
    if any(variable.grid is grid for variable in variables) or not grid.axes:
        return grid
    axes = tuple(replace(axis, name=f"{forcing}_{axis.name}") for axis in grid.axes)
    mesh = grid.mesh and replace(grid.mesh, names=[f"{forcing}_{name}" for name in grid.mesh.names])
    return Grid(axes, mesh, grid.terrain and replace(grid.terrain, axis=f"{forcing}_{grid.terrain.axis}"))


def _unplaced_if_incomparable(grid: Grid, state: Sequence[Variable]) -> Grid:
    """Return the grid, stripped of its positions if they cannot be compared with the state's.

    Such cells, as in a list of river basins, are then updated with the global weights.
    """

    def directions(each: Grid) -> set[str]:
        return set(each.coordinates(np.zeros(1, np.intp)))

    if not grid.horizontal or any(directions(grid) == directions(variable.grid) for variable in state):
        return grid
    return Grid(tuple(replace(axis, role=OTHER) if axis.horizontal else axis for axis in grid.axes))


def _noise_of(variable: Variable) -> Variable:
    attributes = {"long_name": f"red noise of {variable.name}", "units": "1"}
    return Variable(noise_name(variable.name), variable.grid, variable.dtype, attributes, is_noise=True)


def _check_names(config: Config, variables: Sequence[Variable]) -> None:
    taken = {MEMBER, "time", *map(noise_name, config.noise)}
    taken |= {noise_name(name) for name, each in config.forcing.items() if each.noise}
    taken |= {dimension for variable in variables for dimension in variable.grid.dimensions}
    for key in ("state", "parameters", "forcing") if config.cycles else ():
        if clash := sorted(taken & set(getattr(config, key))):
            raise EnkfError(
                f"{key}: the name '{clash[0]}' is taken by a coordinate or by the noise. Rename the variable."
            )


def has_spread(plan: Plan) -> bool:
    """Tell whether anything makes the members differ from each other."""
    noisy = plan.noise or any(forcing.noise for forcing in plan.forcing)
    return bool(plan.initial.members or plan.initial.perturb or plan.parameters or noisy)


def with_noise(variables: list[Variable], config: Config) -> list[Variable]:
    """Return the variables, followed by the red noise q of each one that has `noise`."""
    return variables + [_noise_of(variable) for variable in variables if variable.name in config.noise]
