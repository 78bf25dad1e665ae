"""Turning the config's durations and lengths into numbers in the units of the clock and the grid.

Each function takes the config's `key` for the value, to name it in an error.
"""

import re
from collections.abc import Sequence

import numpy as np

from enkf_tasks.clock import EVERYDAY_CALENDAR, MAX_CYCLES, Clock, Duration, parse_date, parse_duration
from enkf_tasks.config.schema import CyclesConfig
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import VERTICAL, Axis
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import Plan
from enkf_tasks.units import convert

_CALENDARS = {
    "standard": EVERYDAY_CALENDAR,
    "gregorian": EVERYDAY_CALENDAR,
    "365_day": "noleap",
    "366_day": "all_leap",
}
# Dates cannot be computed with durations of a few times this.
_MAX_YEARS = 1_000_000


def duration(value: float | str, key: str, dated: bool, whole_months: bool = True) -> Duration:
    """Return a positive duration, which must have a unit if the cycles are `dated`, and none otherwise."""
    if dated != isinstance(value, str):
        form = (
            "a duration such as '6 hours', since cycles.start is a date"
            if dated
            else "a number, as cycles.start is"
        )
        raise EnkfError(f"{key}: '{value}' must be {form}.")
    try:
        result = parse_duration(value) if isinstance(value, str) else Duration(value)
    except ValueError as error:
        raise EnkfError(f"{key}: {error}.") from None
    if result.amount <= 0:
        raise EnkfError(f"{key} must be positive, not {value}.")
    if dated and whole_months and result.amount > _MAX_YEARS * (12 if result.in_months else 366 * 86400):
        raise EnkfError(f"{key}: '{value}' is over the limit of {_MAX_YEARS:,} years. Shorten it.")
    if whole_months and result.in_months and result.amount != round(result.amount):
        raise EnkfError(f"{key}: '{value}' is not a whole number of months. Give it in days.")
    return result


def clock_of(cycles: CyclesConfig) -> Clock:
    """Return the clock of the cycles, with as many whole cycles as fit before `cycles.end`."""
    dated = isinstance(cycles.start, str)
    if cycles.calendar and not dated:
        raise EnkfError("cycles.calendar would have no effect, because cycles.start is a number. Remove it.")
    calendar = _CALENDARS.get(cycles.calendar or "standard", cycles.calendar) if dated else None
    every = Duration(1.0) if cycles.every is None else duration(cycles.every, "cycles.every", dated)
    key = "start"
    try:
        start = parse_date(str(cycles.start), calendar).isoformat() if calendar else cycles.start
        key = "end"
        unbounded = Clock(start, every, 0, calendar)
        end = unbounded.parse(cycles.end)
        if cycles.every is None:
            if end <= unbounded.end(0):
                raise ValueError("it must be later than cycles.start")
            return Clock(start, Duration(end - unbounded.end(0)), 1, calendar)
        count = unbounded.cycles_until(end)
    except ValueError as error:
        raise EnkfError(f"cycles.{key}: {error}.") from None
    if count < 1:
        raise EnkfError(
            f"cycles: no cycle of {cycles.every} fits between {cycles.start} and {cycles.end}. Move `end`"
            " later."
        )
    if count > MAX_CYCLES:
        raise EnkfError(
            f"cycles: that is more than the limit of {MAX_CYCLES:,} cycles. Check `every` and `end`."
        )
    return Clock(start, every, count, calendar)


def length_along(value: float | str, key: str, axes: Sequence[Axis]) -> float:
    """Return a length along `axes`: in km on the sphere, and otherwise in the axes' own unit."""
    spherical = any(axis.spherical for axis in axes)
    units = {"km"} if spherical else {axis.units for axis in axes if axis.units}
    if len(units) > 1:
        raise EnkfError(
            f"{key}: the grid's axes have different units ({', '.join(sorted(units))}). Give them one."
        )
    if not isinstance(value, str):
        if spherical:
            raise EnkfError(
                f"{key}: on a longitude-latitude grid a length needs its unit, as in '{value:g} km'."
            )
        result = value
    elif not (match := re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*([A-Za-z].*)", value)):
        raise EnkfError(f"{key}: '{value}' is not a length such as '500 km'.")
    elif not units:
        raise EnkfError(
            f"{key}: the grid's coordinates have no units, so give a plain number, not '{value}'."
        )
    else:
        try:
            result = float(convert(np.array(float(match[1])), match[2], *units))
        except ValueError:
            raise EnkfError(
                f"{key}: '{value}' cannot be converted to {units.pop()}. Use a unit of that kind."
            ) from None
    if result <= 0:
        raise EnkfError(f"{key} must be positive, not {value}.")
    return result


def _none_has(variables: Sequence[Variable]) -> str:
    """Return the start of a clause which says that none of the variables has some axis."""
    return "no state variable has a" if variables[1:] else f"'{variables[0].name}' has no"


def horizontal_length(value: float | str, key: str, variables: Sequence[Variable]) -> float:
    """Return a horizontal length in the unit of the variables' grids."""
    axes = [axis for variable in variables for axis in variable.grid.surface.axes]
    if not axes:
        raise EnkfError(f"{key} would have no effect: {_none_has(variables)} horizontal axis. Remove it.")
    return length_along(value, key, axes)


def vertical_length(value: float | str, key: str, variables: Sequence[Variable]) -> float:
    """Return a vertical distance in the unit of the variables' levels, which must be comparable."""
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
    return length_along(value, key, [] if nominal else list(axes.values()))


def time_scale(value: float | str, key: str, clock: Clock) -> float:
    """Return a duration in the clock's unit. Months count at their nominal length, and need not be whole."""
    return clock.nominal(duration(value, key, bool(clock.calendar), whole_months=False))


def time_within_cycle(value: float | str, key: str, plan: Plan) -> float:
    """Return a duration as `time_scale` does, but refuse it under `enkf analyse`, which has no times."""
    if not plan.model:
        raise EnkfError(f"{key} would have no effect on an analysis with no cycles. Remove it.")
    return time_scale(value, key, plan.clock)
