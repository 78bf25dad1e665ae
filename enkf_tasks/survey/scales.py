"""Lengths and times of the config, as numbers on a grid and a clock."""

from collections.abc import Sequence

from enkf_tasks import settings
from enkf_tasks.clock import Clock
from enkf_tasks.config import resolve
from enkf_tasks.config.fields import NoiseConfig, PerturbConfig
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import VERTICAL, Axis
from enkf_tasks.grids.variable import Variable


def _none_has(variables: Sequence[Variable]) -> str:
    return "no state variable has a" if variables[1:] else f"'{variables[0].name}' has no"


def horizontal_length(value: float | str, key: str, variables: Sequence[Variable]) -> float:
    axes = [axis for variable in variables for axis in variable.grid.surface.axes]
    if not axes:
        raise EnkfError(f"{key} would have no effect: {_none_has(variables)} horizontal axis. Remove it.")
    return resolve.length(value, key, axes)


def vertical_length(value: float | str, key: str, variables: Sequence[Variable]) -> float:
    axes: dict[str, Axis] = {}
    for variable in variables:
        own = {axis.name: axis for axis in variable.grid.axes if axis.role == VERTICAL}
        if len(own) > 1:
            raise EnkfError(
                f"{key}: '{variable.name}' has two vertical axes ({', '.join(own)}). Remove this key."
            )
        axes |= own
    if not axes:
        raise EnkfError(
            f"{key} would have no effect: {_none_has(variables)} vertical axis. Remove it, or give the"
            " levels' coordinate the attribute axis = Z."
        )
    nominal = [name for name, axis in axes.items() if axis.nominal]
    if nominal and (others := [name for name in axes if name not in nominal]):
        raise EnkfError(
            f"{key}: '{others[0]}' is a depth, height or pressure and '{nominal[0]}' is not, so no distance"
            " lies between them. Give both such coordinates, or remove this key."
        )
    if nominal and isinstance(value, str):
        values = axes[nominal[0]].values
        raise EnkfError(
            f"{key}: the levels along '{nominal[0]}' have no fixed depth. Give a plain number on their own"
            f" scale, which runs from {values.min():g} to {values.max():g}, not '{value}'."
        )
    return resolve.length(value, key, [] if nominal else list(axes.values()))


def time_scale(value: float | str, key: str, clock: Clock) -> float:
    return clock.nominal(resolve.duration(value, key, bool(clock.calendar), whole_months=False))


def time_within_cycle(value: float | str, key: str, plan: settings.Plan) -> float:
    if not plan.model:
        raise EnkfError(f"{key} would have no effect on an analysis with no cycles. Remove it.")
    return time_scale(value, key, plan.clock)


def random_field(config: PerturbConfig, key: str, variable: Variable, clock: Clock) -> settings.RandomField:
    length = vertical = time = None
    if config.length is not None:
        length = horizontal_length(config.length, f"{key}.length", [variable])
    if config.vertical_length is not None:
        # Unlike a distance, a field can be smooth along several vertical axes, each on its own scale.
        if not (axes := [axis for axis in variable.grid.axes if axis.role == VERTICAL]):
            raise EnkfError(
                f"{key}.vertical_length would have no effect: '{variable.name}' has no vertical axis."
                " Remove it."
            )
        vertical = resolve.length(config.vertical_length, f"{key}.vertical_length", axes)
    if isinstance(config, NoiseConfig) and config.time is not None:
        time = time_scale(config.time, f"{key}.time", clock)
    return settings.RandomField(variable.name, config.std, length, vertical, time)
