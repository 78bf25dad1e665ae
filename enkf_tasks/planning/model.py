"""Whether a config and its files suit a built-in model."""

import importlib
import inspect
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from enkf_tasks.clock import Clock
from enkf_tasks.config.computing import megabytes
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.model import ResourcesConfig
from enkf_tasks.config.schema import Config
from enkf_tasks.errors import EnkfError, Problems, suggest
from enkf_tasks.grids.detect import even_period
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models.python import PythonModel
from enkf_tasks.plan import MemberFile, Model, Resources
from enkf_tasks.planning import scales
from enkf_tasks.planning.command import check_command, plan_command, time_limit

# Those that are rings, with the fewest cells that make one.
_RINGS = {"lorenz96": 4, "advection": 2}
_OF_FIRST_GUESS = ("size", "initial")


def small_model(config: Config) -> str | None:
    name = config.model.builtin if config.model else None
    return None if name == "vorticity" else name


def _check_options(config: Config, name: str, key: str, options: dict[str, Any], problems: Problems) -> None:
    arguments = inspect.signature(importlib.import_module(f"enkf_tasks.models.{name}").step).parameters
    known = [each for each in arguments if each not in ("state", "start", "end", "variables")]
    own_start = bool(config.ensemble.members or config.ensemble.first_guess or config.ensemble.from_run)
    own_start |= bool(key == "twin.options" and config.twin and config.twin.initial)
    fewest = _RINGS.get(name, 1)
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
        elif option == "initial" and own_start:
            problems.add(f"{where} would have no effect, because files give the start. Remove it.")


def _coefficients(name: str) -> tuple[str, ...]:
    return importlib.import_module(f"enkf_tasks.models.{name}").COEFFICIENTS


def _unused(config: Config, name: str) -> list[str]:
    """Words for each parameter and forcing that neither the model nor an observation would use."""
    known, sources = _coefficients(name), config.observations.values()
    return [
        f"{section}.{key}: `{name}` would not use it. {suggest(key, known)}"
        for section in ("parameters", "forcing")
        for key in getattr(config, section)
        if key not in known
        and (key in ("dt", *_OF_FIRST_GUESS) or not any(s.operator or s.variable == key for s in sources))
    ]


def _check_coefficients(config: Config, name: str, problems: Problems) -> None:
    """A parameter or a forcing takes the place of the option of its name."""
    assert config.model
    given = {
        "model.options": config.model.options,
        "twin.options": config.twin.options if config.twin else {},
    }
    for section in ("parameters", "forcing"):
        for key, options in given.items():
            for option in (each for each in options if each in getattr(config, section)):
                truth = key == "twin.options" and section == "parameters"
                problems.add(
                    f"{key}.{option} would have no effect, because {section}.{option} takes its place."
                    f" {'Move it to twin.parameters' if truth else 'Remove it'}."
                )
    for key, each in config.parameters.items():
        field = each.given("like", "length") or not isinstance(each.mean, int | float)
        if field and key in _coefficients(name) and name in ("advection", "lorenz63", "vorticity"):
            problems.add(
                f"parameters.{key}: in `{name}` it is one number, not a field. Give a `mean` and a `std`."
            )


def _check_small(config: Config, name: str, problems: Problems) -> None:
    assert config.model
    if len(config.state) > 1 and not (name == "lorenz63" and set(config.state) == set("xyz")):
        problems.add(
            f"state: `{name}` has {'the variables x, y and z, or ' * (name == 'lorenz63')}one variable of any"
            f" name, not {', '.join(config.state)}. Change `state`."
        )
    for variable in set(config.state) & set(_coefficients(name)):
        problems.add(f"state: '{variable}' is an option of `{name}`. Give the variable another name.")
    _check_options(config, name, "model.options", config.model.options, problems)
    _check_options(config, name, "twin.options", config.twin.options if config.twin else {}, problems)
    for words in _unused(config, name):
        problems.add(words)


def check_builtin(config: Config) -> None:
    """All that needs no file."""
    if not config.model or not (name := config.model.builtin):
        return
    problems = Problems()
    if small_model(config):
        _check_small(config, name, problems)
    _check_coefficients(config, name, problems)
    problems.raise_any()


def builtin_notes(config: Config) -> list[str]:
    """`vorticity` runs with such names, which the small models refuse, and carries them along."""
    return _unused(config, "vorticity") if config.model and config.model.builtin == "vorticity" else []


def fit_to_builtin(config: Config, variables: list[Variable]) -> list[Variable]:
    """The state variables, checked against the model. A ring is periodic, whether or not `grid` says so."""
    if not (name := small_model(config)) or not config.model:
        return variables
    check_builtin(config)
    first = variables[0]
    shape, what = first.grid.shape, f"state: '{first.name}' has the shape {first.grid.shape}"
    if name == "lorenz63" and {v.grid.shape for v in variables} != {shape if variables[1:] else (3,)}:
        raise EnkfError(f"{what}. Give `lorenz63` x, y and z of one shape, or one variable of 3 values.")
    if name not in _RINGS:
        return variables
    if len(shape) != 1 or shape[0] < _RINGS[name]:
        raise EnkfError(f"{what}. Give `{name}` one dimension, of at least {_RINGS[name]} cells.")
    if config.model.options.get("size", shape[0]) != shape[0]:
        raise EnkfError(
            f"{what}, which is not model.options.size. Remove that option: the files say the size."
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
