"""The analysis, and where its weights are computed."""

import math
from collections.abc import Sequence

import numpy as np

from enkf_tasks import settings
from enkf_tasks.config import resolve
from enkf_tasks.config.analysis import AnalysisConfig, LocalisationConfig
from enkf_tasks.config.schema import Config
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import Axis
from enkf_tasks.grids.places import GLOBAL, Places, choose_places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.storage.inspection import Coverage

# `spacing: auto` computes X5 at every column of a small grid, and a few times per radius on a large one.
_FEW_COLUMNS = 2500
_PLACES_PER_RADIUS = 6


def _horizontal_axes(variables: Sequence[Variable]) -> list[Axis]:
    axes = [axis for variable in variables for axis in variable.grid.surface.axes]
    if not axes:
        raise EnkfError(
            "analysis.localisation would have no effect: no state variable has a horizontal axis. Remove it."
        )
    return axes


def survey_analysis(config: AnalysisConfig, variables: Sequence[Variable]) -> settings.Analysis:
    given = config.inflation
    if config.scheme == "none":
        return settings.Analysis("none", settings.Inflation("none"))
    if given.factor:
        inflation = settings.Inflation("fixed", given.factor, given.apply_to, given.everywhere)
    else:
        inflation = settings.Inflation(given.method or "relaxation", given.relaxation or 1.0)
    local = None
    if config.localisation:
        radius = resolve.length(
            config.localisation.radius, "analysis.localisation.radius", _horizontal_axes(variables)
        )
        local = settings.Localisation(radius, config.localisation.taper)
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
    """The places, and the same with no spacing."""
    places = columns = GLOBAL
    if config.analysis.localisation and plan.analysis.localisation:
        wet_columns = [
            (v.grid.surface, np.asarray(coverage.wet[v.name].any(axis=v.grid.levels))) for v in variables
        ]
        places = columns = choose_places(wet_columns, None)
        if spacing := _spacing(config.analysis.localisation, plan.analysis.localisation.radius, variables):
            places = choose_places(wet_columns, spacing)
    return places, columns
