"""The model, and the truth's."""

import re
from dataclasses import replace
from pathlib import Path

from enkf_tasks.clock import Clock
from enkf_tasks.config.computing import megabytes
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.model import ResourcesConfig
from enkf_tasks.config.schema import Config
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.models.python import PythonModel
from enkf_tasks.plan import MemberFile, Model, Resources
from enkf_tasks.planning import scales
from enkf_tasks.planning.builtin import check_builtin, small_model
from enkf_tasks.planning.command import plan_command, time_limit
from enkf_tasks.planning.command_checks import check_command


def _resources(config: ResourcesConfig) -> Resources:
    try:
        memory = None if config.memory is None else megabytes(config.memory)
    except ValueError as error:
        raise EnkfError(f"model.resources.memory: {error}.") from None
    if config.nodes and config.nodes > config.tasks:
        raise EnkfError(
            "model.resources: more nodes than tasks would stand idle. Raise `tasks`, or lower `nodes`."
        )
    return Resources(config.threads, config.tasks, config.nodes, memory)


def base_model(file: ConfigFile) -> Model | None:
    """All that can be said of the model with no other input."""
    config = file.config.model
    if config is None:
        return None
    name = config.python or (f"enkf_tasks.models.{config.builtin}:step" if config.builtin else "")
    module, _, function = name.rpartition(":")
    options = dict(config.options)
    if small_model(file.config):
        options["variables"] = [*sorted(file.config.state)]
    return Model(module, function, options, str(file.base))


def _check_call(model: Model, config: Config, clock: Clock) -> None:
    assert config.model
    check_builtin(config)
    if small_model(config):
        return
    if not model.command:
        PythonModel(model, clock).check_options()
        return
    parameters = {
        name: (
            0.5
            if isinstance(each.mean, int | float) and not (each.like or each.length or each.vertical_length)
            else f"{name}.nc"
        )
        for name, each in config.parameters.items()
    }
    forcing = {name: Path(each.file).name for name, each in config.forcing.items()}
    originals = {
        name: Path(model.directory, each.file) for name, each in config.forcing.items() if each.noise
    }
    observed = any(each.operator or each.variable in parameters for each in config.observations.values())
    check_command(
        model, clock, parameters, forcing, originals, observed, config.model.given("input", "output")
    )


def plan_model(file: ConfigFile, clock: Clock, restart: MemberFile | None) -> Model | None:
    """`restart` is the first member's files, if they could be read."""
    config, model, problems = file.config.model, base_model(file), Problems()
    if config is None or model is None:
        return None
    if config.builtin and clock.calendar:
        problems.add("model.builtin has no calendar. Give `cycles` as plain numbers.")
    with problems.gathering():
        if config.step is not None:
            step = scales.duration(config.step, "model.step", bool(clock.calendar))
            # Cycles of months differ in length, in a pattern that repeats within four years.
            for cycle in range(1, min(clock.cycles, 48) + 1):
                clock.steps(cycle, step)
            model = replace(model, step=step)
    with problems.gathering():
        model = replace(model, resources=_resources(config.resources) if config.resources else None)
    with problems.gathering():
        if not config.command:
            timeout = None if config.timeout is None else time_limit(config.timeout)
            model = replace(model, retries=config.retries, timeout=timeout)
    with problems.gathering():
        if config.command:
            guess = [""] * max(
                len(config.input),
                len(config.output),
                *(int(n) for n in re.findall(r"\{input(\d)\}", config.command)),
                1,
            )
            restart = restart or MemberFile("").at(guess)
            model = replace(
                model,
                command=plan_command(
                    config,
                    file.base,
                    restart,
                    {name: each.file for name, each in file.config.forcing.items()},
                ),
            )
        _check_call(model, file.config, clock)
        if file.config.twin and file.config.twin.options:
            _check_call(replace(model, options=model.options | file.config.twin.options), file.config, clock)
    problems.raise_any()
    return model
