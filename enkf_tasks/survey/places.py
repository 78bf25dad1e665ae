"""Where the weights of the analysis are computed."""

import math
from collections.abc import Sequence

import numpy as np

from enkf_tasks import settings
from enkf_tasks.config.analysis import LocalisationConfig
from enkf_tasks.config.schema import Config
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.places import GLOBAL, Places, choose_levels, choose_places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.storage.inspection import Coverage
from enkf_tasks.survey.scales import horizontal_length

# `spacing: auto` computes X5 at every column of a small grid, and a few times per radius on a large one.
_FEW_COLUMNS = 2500
_PLACES_PER_RADIUS = 5


def _spacing(config: LocalisationConfig, radius: float, variables: Sequence[Variable]) -> float | None:
    """The distance between places; None for every column."""
    if config.spacing == "grid":
        return None
    if config.spacing == "auto":
        # Weights under a step taper jump, and cannot be interpolated.
        few = max(variable.grid.surface.size for variable in variables) <= _FEW_COLUMNS
        return None if few or config.taper == "step" else radius / _PLACES_PER_RADIUS
    value = horizontal_length(config.spacing, "analysis.localisation.spacing", variables)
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

    shortest = min([local.radius, *(source.radius for source in plan.sources if source.radius)])
    spacing = _spacing(config.analysis.localisation, shortest, variables)
    places, whole = choose(spacing), plan.smoother and plan.smoother.lag is None
    return places, choose(None) if spacing and whole and not plan.analysis.deferred else places
