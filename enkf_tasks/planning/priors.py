"""Planning the prior of a parameter: a mean and a spread, a uniform distribution, a table, or zones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from enkf_tasks.config.random_fields import FieldFileConfig
from enkf_tasks.config.state import ParameterConfig
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.transforms import Transform, UniformTransform
from enkf_tasks.plan import FileFormat, Parameter, ParameterValue, Plan, RandomField, Zones
from enkf_tasks.planning.field_values import checked_field, field_in_file
from enkf_tasks.planning.inputs import one_file
from enkf_tasks.planning.member_tables import read_members
from enkf_tasks.planning.parameter_grids import ZONES
from enkf_tasks.planning.random_fields import FieldPlanner, Spread


@dataclass(frozen=True)
class PriorRequest:
    """A parameter whose prior is to be planned, with its `active` cells and its `own` format."""

    variable: Variable
    active: np.ndarray
    given: ParameterConfig
    own: FileFormat | None
    planner: FieldPlanner
    plan: Plan

    @property
    def key(self) -> str:
        return f"parameters.{self.variable.name}"

    def value(self, given: float | FieldFileConfig, key: str) -> tuple[ParameterValue, np.ndarray]:
        """Return a mean or a true value, checked, and what it is in the active cells."""
        if isinstance(given, FieldFileConfig):
            path = one_file(self.planner.files, key)
            value = field_in_file(path, given.variable, key, self.own, self.variable.name)
            values = checked_field(value, key, self.variable.grid, self.active)[self.active]
        else:
            value, values = ParameterValue(given), np.array([given])
        _check_inside(values, key, self.variable)
        return value, values


def _check_inside(values: np.ndarray, key: str, variable: Variable) -> None:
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


def _sigma(variable: Variable, mean: float, std: float, key: str) -> float:
    """Return the standard deviation, after any transform, that gives a parameter this `mean` and `std`."""
    sigma = variable.mapping.sigma(mean, std) if isinstance(variable.mapping, Transform) else std
    if np.isnan(sigma):
        raise EnkfError(
            f"{key}: values between the bounds, with a mean of {mean:g}, cannot spread by as much as"
            f" {std:g}. Lower it; it is in the parameter's own units."
        )
    return sigma


def _sigmas(request: PriorRequest, means: np.ndarray, stds: np.ndarray) -> np.ndarray:
    """Return that standard deviation for each cell, from the means and stds of the active ones."""
    mapping, sigmas = request.variable.mapping, np.zeros(request.variable.grid.shape)
    if isinstance(mapping, Transform) and mapping.upper is not None:
        raise EnkfError(
            f"{request.key}.std: with `transform: logit` it cannot differ from cell to cell. Give one"
            " number, or use `transform: log`."
        )
    sigmas[request.active] = mapping.sigma_of_log(means, stds) if isinstance(mapping, Transform) else stds
    return sigmas


def _scatter(request: PriorRequest, settle: Callable[[Spread, float], Spread]) -> RandomField:
    return request.planner.plan(
        request.given, request.key, "parameter", request.variable, request.active, request.own, settle
    )


def _normal(request: PriorRequest) -> Parameter:
    given, variable, spreads = request.given, request.variable, []
    assert given.mean is not None
    mean, means = request.value(given.mean, f"{request.key}.mean")

    def settle(std: Spread, relative: float) -> Spread:
        stds = np.array([std]) if isinstance(std, float) else np.asarray(std)[request.active]
        stds = np.maximum(stds, relative * np.abs(means)) if relative else stds
        if not stds.any():
            raise EnkfError(f"{request.key}.std: a fraction of a mean of 0 is no spread. Add a `min`.")
        spreads.append(float(stds.mean()))
        if len(stds) > 1:
            return _sigmas(request, means, stds)
        return _sigma(variable, float(means.mean()), float(stds[0]), f"{request.key}.std")

    scatter = _scatter(request, settle)
    return Parameter(variable.name, mean, scatter, spread=spreads[0])


def _uniform(request: PriorRequest) -> Parameter:
    mapping = request.variable.mapping
    assert isinstance(mapping, UniformTransform)
    mean, std = mapping.moments
    return Parameter(
        request.variable.name, ParameterValue(mean), _scatter(request, lambda *_: 1.0), spread=std
    )


def _table(request: PriorRequest) -> Parameter:
    variable, key, plan = request.variable, f"{request.key}.table", request.plan
    path = one_file(request.planner.files, key)
    values = read_members(variable.name, request.given, path, plan.members, plan.clock, request.planner.notes)
    _check_inside(values, f"{key} ({path.name})", variable)
    gaussian = variable.mapping.forward(values) if variable.mapping else values
    return Parameter(
        variable.name,
        ParameterValue(float(values.mean())),
        RandomField(variable.name, float(gaussian.std(ddof=1))),
        members=tuple(values.tolist()),
        spread=float(values.std(ddof=1)),
    )


def _zone_map(request: PriorRequest) -> Zones:
    """Return the map of zones, with the numbers that it has in the active cells."""
    variable, key, given = request.variable, f"{request.key}.zones", request.given.zones
    assert given
    where = field_in_file(
        one_file(request.planner.files, key), given.variable, key, request.own, variable.name, ZONES
    )
    numbers = np.unique(checked_field(where, key, variable.grid, request.active)[request.active])
    for number in numbers[numbers != np.round(numbers)][:1]:
        raise EnkfError(
            f"{key}: '{where.variable}' in {where.path} holds {number:g}. Give each cell the whole number of"
            " its zone."
        )
    return Zones(where, tuple(int(number) for number in numbers))


def _by_zone(request: PriorRequest, zones: Zones, word: str) -> list[tuple[float, str]]:
    """Return each zone's `mean` or `std`, with the key that gives it."""
    key = f"{request.key}.zones.{word}"
    listed, otherwise = getattr(request.given.zones, word), getattr(request.given, word)
    for number in sorted(set(listed) - set(zones.numbers))[:1]:
        raise EnkfError(
            f"{key}: no active cell of {zones.map.path} is in zone {number}. Remove it; the zones are"
            f" {', '.join(map(str, zones.numbers[:20]))}{' and more' if zones.numbers[20:] else ''}."
        )
    rest = [number for number in zones.numbers if number not in listed]
    if rest and otherwise is None:
        raise EnkfError(
            f"{key} lacks zone {rest[0]}. Add it, or give {request.key}.{word} for all the others."
        )
    if not rest and otherwise is not None:
        raise EnkfError(
            f"{request.key}.{word} would have no effect, because {key} has every zone. Remove it."
        )
    return [
        (listed[number], f"{key}.{number}") if number in listed else (otherwise, f"{request.key}.{word}")
        for number in zones.numbers
    ]


def _zoned(request: PriorRequest) -> Parameter:
    variable, zones = request.variable, _zone_map(request)
    if isinstance(variable.mapping, UniformTransform):
        return replace(_uniform(request), zones=zones)
    means, stds = (_by_zone(request, zones, word) for word in ("mean", "std"))
    for mean, key in means:
        _check_inside(np.array([mean]), key, variable)
    sigmas = [_sigma(variable, mean, std, key) for (mean, _), (std, key) in zip(means, stds, strict=True)]
    zones = replace(zones, means=tuple(mean for mean, _ in means), sigmas=tuple(sigmas))
    return Parameter(
        variable.name,
        ParameterValue(float(np.mean(zones.means))),
        RandomField(variable.name, min(sigmas)),
        zones=zones,
        spread=min(std for std, _ in stds),
    )


_PRIORS = {"normal": _normal, "uniform": _uniform, "log_uniform": _uniform, "table": _table, "zones": _zoned}


def plan_prior(request: PriorRequest) -> Parameter:
    """Return a parameter with its prior, but with no mask or true value yet."""
    return _PRIORS[request.given.prior](request)
