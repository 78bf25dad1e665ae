"""What is carried and estimated beside the state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from enkf_tasks import settings
from enkf_tasks.clock import Clock
from enkf_tasks.config.fields import PerturbConfig
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.parameters import FieldFileConfig
from enkf_tasks.config.schema import Config
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.grids.variable import Variable, noise_name
from enkf_tasks.storage.folder import MEMBER
from enkf_tasks.storage.inspection import Coverage
from enkf_tasks.survey.parameters import survey_parameter
from enkf_tasks.survey.scales import random_field


def file_patterns(config: Config) -> dict[str, list[str]]:
    """The files that forcing and parameters name, by key."""
    values = {f"parameters.{name}.mean": each.mean for name, each in config.parameters.items()}
    values |= {
        f"twin.parameters.{name}": v for name, v in (config.twin.parameters if config.twin else {}).items()
    }
    return {key: [value.file] for key, value in values.items() if isinstance(value, FieldFileConfig)}


def _random_fields(
    configs: Mapping[str, PerturbConfig],
    key: str,
    variables: Sequence[Variable],
    clock: Clock,
    problems: Problems,
) -> tuple[settings.RandomField, ...]:
    fields = []
    for variable in (variable for variable in variables if variable.name in configs):
        with problems.gathering():
            fields.append(random_field(configs[variable.name], f"{key}.{variable.name}", variable, clock))
    return tuple(fields)


def survey_fields(
    file: ConfigFile,
    files: dict[str, list[Path]],
    plan: settings.Plan,
    variables: list[Variable],
    coverage: Coverage,
) -> tuple[settings.Plan, list[Variable], Coverage]:
    """The plan with its perturbations, noise and parameters, and the variables that have a place."""
    config, clock, problems = file.config, plan.clock, Problems()
    state = [
        replace(v, bounds=config.state[v.name].limits, transform=config.state[v.name].transform)
        for v in variables
    ]
    perturb = _random_fields(config.ensemble.perturb, "ensemble.perturb", state, clock, problems)
    noise = _random_fields(config.noise, "noise", state, clock, problems)
    plan = replace(plan, initial=replace(plan.initial, perturb=perturb), noise=noise)
    variables, wet = list(state), dict(coverage.wet)
    for name in sorted(config.parameters):
        with problems.gathering():
            parameter, variable, wet[name] = survey_parameter(name, config, files, state, coverage, clock)
            plan = replace(plan, parameters=(*plan.parameters, parameter))
            variables.append(variable)
    with problems.gathering():
        _check_names(config, variables)
    problems.raise_any()
    return plan, variables, replace(coverage, wet=wet)


def _check_names(config: Config, variables: Sequence[Variable]) -> None:
    taken = {MEMBER, "time", *map(noise_name, config.noise)}
    taken |= {dimension for variable in variables for dimension in variable.grid.dimensions}
    for key in ("state", "parameters") if config.cycles else ():
        if clash := sorted(taken & set(getattr(config, key))):
            raise EnkfError(
                f"{key}: the name '{clash[0]}' is taken by a coordinate or by the noise. Rename the variable."
            )


def has_spread(plan: settings.Plan) -> bool:
    return bool(plan.initial.members or plan.initial.perturb or plan.noise or plan.parameters)


def with_noise(variables: list[Variable], config: Config) -> list[Variable]:
    noise = [
        Variable(
            noise_name(v.name),
            v.grid,
            v.dtype,
            {"long_name": f"red noise of {v.name}", "units": "1"},
            is_noise=True,
        )
        for v in variables
        if v.name in config.noise
    ]
    return variables + noise
