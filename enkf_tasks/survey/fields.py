"""What is carried and estimated beside the state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from enkf_tasks import settings
from enkf_tasks.clock import Clock
from enkf_tasks.config import resolve
from enkf_tasks.config.fields import NoiseConfig, PerturbConfig
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.schema import Config
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import VERTICAL
from enkf_tasks.grids.variable import Variable, noise_name
from enkf_tasks.storage.folder import MEMBER
from enkf_tasks.storage.inspection import Coverage


def file_patterns(config: Config) -> dict[str, list[str]]:
    """The files that forcing and parameters name, by key."""
    return {}


def _random_fields(
    configs: Mapping[str, PerturbConfig], key: str, variables: Sequence[Variable], clock: Clock
) -> tuple[settings.RandomField, ...]:
    fields = []
    for variable in (variable for variable in variables if variable.name in configs):
        config, where = configs[variable.name], f"{key}.{variable.name}"
        scales: dict[str, float] = {}
        for name, axes in {
            "length": variable.grid.surface.axes,
            "vertical_length": [axis for axis in variable.grid.axes if axis.role == VERTICAL],
        }.items():
            if (value := getattr(config, name)) is not None:
                if not axes:
                    direction = "horizontal" if name == "length" else "vertical"
                    raise EnkfError(
                        f"{where}.{name} would have no effect: '{variable.name}' has no {direction} axis."
                        " Remove it."
                    )
                scales[name] = resolve.length(value, f"{where}.{name}", axes)
        if isinstance(config, NoiseConfig) and config.time is not None:
            scales["time"] = clock.nominal(
                resolve.duration(config.time, f"{where}.time", bool(clock.calendar), False)
            )
        fields.append(settings.RandomField(variable.name, config.std, **scales))
    return tuple(fields)


def survey_fields(
    file: ConfigFile,
    files: dict[str, list[Path]],
    plan: settings.Plan,
    variables: list[Variable],
    coverage: Coverage,
) -> tuple[settings.Plan, list[Variable], Coverage]:
    """The plan with its perturbations and noise, and the variables that can be observed."""
    config = file.config
    perturb = _random_fields(config.ensemble.perturb, "ensemble.perturb", variables, plan.clock)
    noise = _random_fields(config.noise, "noise", variables, plan.clock)
    return replace(plan, initial=replace(plan.initial, perturb=perturb), noise=noise), variables, coverage


def has_spread(plan: settings.Plan) -> bool:
    return bool(plan.initial.members or plan.initial.perturb or plan.noise)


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
    taken = (
        {MEMBER, "time"} | {each.name for each in noise} | {d for v in variables for d in v.grid.dimensions}
    )
    if clash := taken & set(config.state):
        raise EnkfError(
            f"state: the name '{clash.pop()}' is taken by a coordinate or by the noise. Rename the variable."
        )
    return variables + noise
