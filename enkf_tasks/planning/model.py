"""Planning the model: which code it is, its step and resources, and whether a config suits a built-in one."""

import inspect
import math
import re
from dataclasses import replace
from importlib import import_module
from typing import Any

from enkf_tasks.clock import Clock
from enkf_tasks.config.computing import mebibytes
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.model import ResourcesConfig
from enkf_tasks.config.schema import Config
from enkf_tasks.errors import EnkfError, Problems, suggest
from enkf_tasks.grids.detection import even_period
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models import adapter_for
from enkf_tasks.models.adapter import output_readers
from enkf_tasks.models.builtin import BuiltinModel
from enkf_tasks.plan import Command, MemberFile, Model, Output, Resources
from enkf_tasks.planning import scales
from enkf_tasks.planning.command import check_command, plan_command, time_limit

# No parameter can stand in for these options of a built-in model, even one that is observed.
_NEVER_PARAMETERS = ("dt", "size", "initial")


def plan_model(file: ConfigFile, clock: Clock, restart: MemberFile | None) -> Model | None:
    """Return the model's plan, checked. `restart` is the first member's files, if they could be read."""
    config, model, problems = file.config.model, base_model(file), Problems()
    if config is None or model is None:
        return None
    if config.builtin and clock.calendar:
        problems.add("model.builtin has no calendar. Give `cycles` as plain numbers.")
    with problems.gathering():
        if config.step is not None:
            step = scales.duration(config.step, "model.step", bool(clock.calendar))
            # The step must divide every cycle. Months differ in length, in a pattern of four years.
            for cycle in range(1, min(clock.cycles, 48) + 1):
                clock.steps(cycle, step)
            model = replace(model, step=step)
    with problems.gathering():
        model = replace(model, resources=_resources(config.resources) if config.resources else None)
    with problems.gathering():
        output_readers(model, clock)
    with problems.gathering():
        if not config.command:
            timeout = None if config.timeout is None else time_limit(config.timeout)
            model = replace(model, retries=config.retries, timeout=timeout)
    with problems.gathering():
        if config.command:
            model = replace(model, command=_command(file, restart))
        _check_call(model, file.config, clock)
        if file.config.twin and file.config.twin.options:
            _check_call(replace(model, options=model.options | file.config.twin.options), file.config, clock)
    problems.raise_any()
    return model


def base_model(file: ConfigFile) -> Model | None:
    """Return the part of the model's plan that needs no other input: its code, options and directory."""
    config = file.config.model
    if config is None:
        return None
    code, options = config.python or "", dict(config.options)
    if config.builtin:
        code = f"{_module(config.builtin)}:step"
        if not _builtin(config.builtin).own_names:
            options["variables"] = [*sorted(file.config.state)]
    module, _, function = code.rpartition(":")
    outputs = tuple(
        Output(name, each.file or "", each.model_dump(mode="json", exclude_unset=True))
        for name, each in sorted(file.config.outputs.items())
    )
    return Model(module, function, options, str(file.base), outputs=outputs)


def _resources(config: ResourcesConfig) -> Resources:
    try:
        memory = None if config.memory is None else mebibytes(config.memory)
    except ValueError as error:
        raise EnkfError(f"model.resources.memory: {error}.") from None
    if config.nodes and config.nodes > config.tasks:
        raise EnkfError(
            "model.resources: more nodes than tasks would stand idle. Raise `tasks`, or lower `nodes`."
        )
    return Resources(config.threads, config.tasks, config.nodes, memory)


def _command(file: ConfigFile, restart: MemberFile | None) -> Command:
    config = file.config.model
    assert config and config.command
    if not file.config.state:
        return plan_command(file, MemberFile(""))
    if restart is None:
        # Nameless files stand in for those that could not be read, so that the rest can still be checked.
        numbers = (int(number) for number in re.findall(r"\{input(\d)\}", config.command))
        restart = MemberFile("").at([""] * max(len(config.input), len(config.output), *numbers, 1))
    return plan_command(file, restart)


def _check_call(model: Model, config: Config, clock: Clock) -> None:
    """Raise if the model could not be called with its options, parameters and forcing."""
    assert config.model
    check_builtin(config)
    if model.command:
        check_command(model, config, clock)
    # `check_builtin` has compared the options with the signature, unless the model has its own names.
    if not config.model.builtin or _builtin(config.model.builtin).own_names:
        adapter_for(model, clock).check_settings()


# Built-in models


def _module(name: str) -> str:
    return f"enkf_tasks.models.{name}"


def _builtin(name: str) -> BuiltinModel:
    return import_module(_module(name)).MODEL


def check_builtin(config: Config) -> None:
    """Raise if a config does not suit its built-in model, as far as can be told without reading a file."""
    if not config.model or not (name := config.model.builtin):
        return
    problems = Problems()
    options = {
        "model.options": config.model.options,
        "twin.options": config.twin.options if config.twin else {},
    }
    if not _builtin(name).own_names:
        _check_state_names(config, name, problems)
        for key, given in options.items():
            _check_options(config, name, key, given, problems)
        for message in _unused(config, name):
            problems.add(message)
    _check_coefficients(config, name, options, problems)
    problems.raise_any()


def builtin_notes(config: Config) -> list[str]:
    """Return warnings about parameters and forcing that a model with its own names only carries along."""
    name = config.model.builtin if config.model else None
    return _unused(config, name) if name and _builtin(name).own_names else []


def _listing(names: tuple[str, ...]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}"


def _check_state_names(config: Config, name: str, problems: Problems) -> None:
    builtin = _builtin(name)
    if len(config.state) > 1 and set(config.state) != set(builtin.components):
        allowed = "one variable of any name"
        if builtin.components:
            allowed = f"the variables {_listing(builtin.components)}, or {allowed}"
        problems.add(f"state: `{name}` has {allowed}, not {', '.join(config.state)}. Change `state`.")
    for variable in set(config.state) & set(builtin.coefficients):
        problems.add(f"state: '{variable}' is an option of `{name}`. Give the variable another name.")


def _check_options(config: Config, name: str, key: str, options: dict[str, Any], problems: Problems) -> None:
    arguments = inspect.signature(import_module(_module(name)).step).parameters
    known = [each for each in arguments if each not in ("state", "start", "end", "variables")]
    starts_from_files = config.ensemble.members or config.ensemble.first_guess or config.ensemble.from_run
    truth_from_files = key == "twin.options" and config.twin and config.twin.initial
    fewest = _builtin(name).smallest_ring or 1
    for option, value in options.items():
        where = f"{key}.{option}"
        if option not in known:
            problems.add(f"{where}: `{name}` has no such option. {suggest(option, known)}")
        elif type(value) not in (int, float) or not math.isfinite(value):
            problems.add(f"{where}: must be a number, not {value!r}.")
        elif option == "dt" and value <= 0:
            problems.add(f"{where}: must be greater than 0, not {value}.")
        elif option == "size" and (type(value) is not int or value < fewest):
            problems.add(f"{where}: must be a whole number of at least {fewest}, not {value}.")
        elif option == "size" and key == "twin.options":
            problems.add(f"{where}: the truth has the members' size. Set model.options.size.")
        elif option == "initial" and (starts_from_files or truth_from_files):
            problems.add(f"{where} would have no effect, because files give the initial state. Remove it.")


def _unused(config: Config, name: str) -> list[str]:
    """Return a message for each parameter and forcing that neither the model nor an observation would use."""
    known, sources = _builtin(name).coefficients, config.observations.values()
    return [
        f"{section}.{key}: `{name}` would not use it. {suggest(key, known)}"
        for section in ("parameters", "forcing")
        for key in getattr(config, section)
        if key not in known
        and (key in _NEVER_PARAMETERS or not any(s.operator or s.variable == key for s in sources))
    ]


def _check_coefficients(
    config: Config, name: str, options: dict[str, dict[str, Any]], problems: Problems
) -> None:
    """Refuse an option that a parameter or a forcing replaces, and a field where a number is needed."""
    for section in ("parameters", "forcing"):
        for key, given in options.items():
            for option in (each for each in given if each in getattr(config, section)):
                of_truth = key == "twin.options" and section == "parameters"
                problems.add(
                    f"{key}.{option} would have no effect, because {section}.{option} takes its place."
                    f" {'Move it to twin.parameters' if of_truth else 'Remove it'}."
                )
    builtin = _builtin(name)
    for key, each in config.parameters.items():
        if each.field_keys and key in builtin.coefficients and not builtin.coefficient_fields:
            problems.add(
                f"parameters.{key}: in `{name}` it is one number, not a field. Give a `mean` and a `std`."
            )


def fit_to_builtin(config: Config, variables: list[Variable]) -> list[Variable]:
    """Return the state variables, with their shapes checked against the built-in model if there is one.

    The dimension of a ring is made periodic, whether or not `grid` says so.
    """
    if not config.model or not (name := config.model.builtin) or _builtin(name).own_names:
        return variables
    check_builtin(config)
    builtin, first = _builtin(name), variables[0]
    shape, found = first.grid.shape, f"state: '{first.name}' has the shape {first.grid.shape}"
    if components := builtin.components:
        wanted = shape if len(variables) > 1 else (len(components),)
        if any(variable.grid.shape != wanted for variable in variables):
            raise EnkfError(
                f"{found}. Give `{name}` {_listing(components)} of one shape, or one variable of"
                f" {len(components)} values."
            )
    if not builtin.smallest_ring:
        return variables
    if len(shape) != 1 or shape[0] < builtin.smallest_ring:
        raise EnkfError(f"{found}. Give `{name}` one dimension, of at least {builtin.smallest_ring} cells.")
    if config.model.options.get("size", shape[0]) != shape[0]:
        raise EnkfError(
            f"{found}, which is not model.options.size. Remove that option: the files say the size."
        )
    (axis,) = first.grid.axes
    if axis.period:
        return variables
    if not axis.horizontal or axis.spherical or first.grid.mesh or not (period := even_period(axis)):
        raise EnkfError(
            f"state: `{name}` is a ring, and the dimension '{axis.name}' of '{first.name}' cannot wrap round."
            f" Give it even, horizontal coordinates, or another name in state.{first.name}.dimensions."
        )
    ring = replace(axis, period=period)
    return [replace(first, grid=replace(first.grid, axes=(ring,)))]
