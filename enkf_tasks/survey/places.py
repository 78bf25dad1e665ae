"""The analysis, and where its weights are computed."""

import math
from collections.abc import Sequence

import numpy as np

from enkf_tasks import settings
from enkf_tasks.config import resolve
from enkf_tasks.config.analysis import AnalysisConfig, LocalisationConfig
from enkf_tasks.config.schema import Config
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.grids.grid import VERTICAL, Axis, Grid
from enkf_tasks.grids.places import GLOBAL, Places, choose_levels, choose_places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.storage.inspection import Coverage

# `spacing: auto` computes X5 at every column of a small grid, and a few times per radius on a large one.
_FEW_COLUMNS = 2500
_PLACES_PER_RADIUS = 6


def _horizontal_axes(variables: Sequence[Variable]) -> list[Axis]:
    axes = [axis for variable in variables for axis in variable.grid.surface.axes]
    if not axes:
        raise EnkfError(
            "analysis.localisation.radius would have no effect: no state variable has a horizontal axis."
            " Remove it."
        )
    return axes


def _vertical_radius(value: float | str, variables: Sequence[Variable]) -> float:
    key = "analysis.localisation.vertical_radius"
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
            f"{key} would have no effect: no state variable has a vertical axis. Remove it, or give the"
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


def _localisation(config: LocalisationConfig, variables: Sequence[Variable]) -> settings.Localisation:
    problems, radius, vertical = Problems(), None, None
    with problems.gathering():
        if config.radius is not None:
            radius = resolve.length(
                config.radius, "analysis.localisation.radius", _horizontal_axes(variables)
            )
    with problems.gathering():
        if config.vertical_radius is not None:
            vertical = _vertical_radius(config.vertical_radius, variables)
    problems.raise_any()
    return settings.Localisation(radius, config.taper, vertical)


def survey_analysis(config: AnalysisConfig, variables: Sequence[Variable]) -> settings.Analysis:
    given = config.inflation
    if config.scheme == "none":
        return settings.Analysis("none", settings.Inflation("none"))
    if given.factor:
        inflation = settings.Inflation("fixed", given.factor, given.apply_to, given.everywhere)
    else:
        inflation = settings.Inflation(given.method or "relaxation", given.relaxation or 1.0)
    local = _localisation(config.localisation, variables) if config.localisation else None
    return settings.Analysis(config.scheme, inflation, local, config.outliers)


def _spacing(config: LocalisationConfig, radius: float, variables: Sequence[Variable]) -> float | None:
    """The distance between places; None for every column."""
    if config.spacing == "grid":
        return None
    if config.spacing == "auto":
        # Weights under a step taper jump, and cannot be interpolated.
        few = max(variable.grid.surface.size for variable in variables) <= _FEW_COLUMNS
        return None if few or config.taper == "step" else radius / _PLACES_PER_RADIUS
    value = resolve.length(config.spacing, "analysis.localisation.spacing", _horizontal_axes(variables))
    if value > radius and not math.isclose(value, radius):
        raise EnkfError(
            "analysis.localisation.spacing exceeds the radius, so observations between places would be lost."
            " Lower it."
        )
    return value


def survey_places(
    config: Config, plan: settings.Plan, variables: list[Variable], coverage: Coverage
) -> tuple[Places, Places]:
    """The places; and the same with no spacing, if the smoother needs those for its running product."""
    local = plan.analysis.localisation
    if not (config.analysis.localisation and local):
        return GLOBAL, GLOBAL
    wet: dict[Grid, np.ndarray] = {}
    for variable in variables:
        wet[variable.grid] = wet.get(variable.grid, False) | np.asarray(coverage.wet[variable.name])
    if local.radius is None:
        places = choose_levels(list(wet))
        return places, places

    def choose(spacing: float | None) -> Places:
        places = choose_places(list(wet.items()), spacing, local.vertical_radius is not None)
        # What a source with no position would measure of the analysis comes from the global place.
        places.needed[-1] |= any(each.position == "none" for each in config.observations.values())
        return places

    spacing = _spacing(config.analysis.localisation, local.radius, variables)
    places = choose(spacing)
    return places, choose(None) if spacing and plan.smoother and plan.smoother.lag is None else places
