"""Planning the analysis: its settings, and the places at which its weights are computed."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from enkf_tasks.analysis.user_scheme import OwnScheme
from enkf_tasks.config.analysis import BLENDING, AnalysisConfig, LocalisationConfig, SchemeConfig
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.schema import Config
from enkf_tasks.ensemble.coverage import Coverage
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.places import GLOBAL, Places, choose_levels, choose_places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.scores import scattered_indices
from enkf_tasks.observations.positions import observed_levels, observed_positions
from enkf_tasks.observations.window import Status, Window, concatenate
from enkf_tasks.plan import Analysis, Inflation, Localisation, Plan, Static, UsersScheme
from enkf_tasks.planning.scales import horizontal_length, vertical_length


def _localisation(config: AnalysisConfig, variables: Sequence[Variable]) -> Localisation | None:
    if not (given := config.localisation):
        return None
    problems, radius, vertical, key = Problems(), None, None, "analysis.localisation"
    with problems.gathering():
        if given.radius is not None:
            radius = horizontal_length(given.radius, f"{key}.radius", variables)
    with problems.gathering():
        if given.vertical_radius is not None:
            vertical = vertical_length(given.vertical_radius, f"{key}.vertical_radius", variables)
    problems.raise_any()
    return Localisation(
        radius, given.taper, vertical, "covariance" if config.tapers_covariance else given.method
    )


def _inflation(config: AnalysisConfig) -> Inflation:
    given = config.inflation
    if given.factor:
        return Inflation("fixed", given.factor, given.apply_to, given.everywhere)
    return Inflation(given.method or "relaxation", given.relaxation or 1.0)


def plan_analysis(file: ConfigFile, variables: Sequence[Variable]) -> Analysis:
    """Return the settings of the analysis. `with_static` adds any static ensemble once that has been read."""
    config, users = file.config.analysis, None
    if not config.traits.assimilates:
        return Analysis(config.traits.name, Inflation("none"))
    if isinstance(config.scheme, SchemeConfig):
        module, _, function = config.scheme.python.rpartition(":")
        users = UsersScheme(module, function, dict(config.scheme.options), str(file.base))
        OwnScheme(users).check_options()
    ensemble_smoother = bool(file.config.smoother and file.config.smoother.at_once)
    return Analysis(
        config.scheme.python if isinstance(config.scheme, SchemeConfig) else config.scheme,
        Inflation("none") if ensemble_smoother or config.traits.single_state else _inflation(config),
        _localisation(config, variables),
        config.outliers,
        config.rotation,
        users=users,
        deferred=ensemble_smoother,
    )


def with_static(config: AnalysisConfig, plan: Plan, size: int) -> Plan:
    """Return the plan with a static ensemble of `size` states added to its analysis."""
    assert config.static
    if config.traits.single_state and plan.members > 1:
        raise EnkfError(
            f"ensemble: `{config.scheme}` takes one state, and {plan.members} members are given. Name one, or"
            f" choose the scheme {BLENDING}."
        )
    static = Static(size, 1.0 if config.traits.single_state else config.static.weight, config.static.scale)
    return replace(plan, analysis=replace(plan.analysis, static=static))


def check_tapering(analysis: Analysis, variables: Sequence[Variable], windows: Sequence[Window]) -> None:
    """Refuse covariance localisation if only some of a cycle's observations have a position, or a level.

    One with none counts as near to all others, even to two that are far apart. The tapered matrix would then
    not be a covariance.
    """
    local = analysis.localisation
    if not local or local.method != "covariance" or analysis.traits.sequential:
        return
    for window in (each.take(each.status == Status.ASSIMILATED) for each in windows[1:]):
        lacking = {"position": np.isnan(observed_positions(window, variables)).any(axis=1)}
        if local.vertical_radius:
            lacking["level"] = np.isnan(observed_levels(window, variables))
        for what, rows in lacking.items():
            if rows.any() and not rows.all():
                raise EnkfError(
                    f"observations.{window.source[rows][0]} has no {what}, so its covariances with the other"
                    " sources cannot be tapered. Remove analysis.localisation.method, for a local analysis."
                )


# Covariance localisation holds the covariance of every two observations that are within one radius.
MAX_NEIGHBOURS, MAX_PAIRS = 5000, 200_000_000
_SAMPLED_OBSERVATIONS = 2000


def check_density(
    plan: Plan, variables: Sequence[Variable], places: Places, windows: Sequence[Window]
) -> None:
    """Refuse covariance localisation of observations so dense that their covariance would not be sparse."""
    local = plan.analysis.localisation
    if not local or local.method != "covariance" or plan.analysis.traits.sequential or not places.local:
        return
    from enkf_tasks.analysis.localisation import LocalObservations

    analyses = [concatenate(list(windows[1:]))] if plan.ensemble_smoother else windows[1:]
    for cycle, window in enumerate(analyses, 1):
        if np.count_nonzero(used := window.status == Status.ASSIMILATED) <= MAX_NEIGHBOURS:
            continue
        rows = scattered_indices(count := int(used.sum()), _SAMPLED_OBSERVATIONS)
        near = LocalObservations(window.take(used), variables, plan.sources, places, local).counts_at(rows)
        if near.max() > MAX_NEIGHBOURS:
            size = f"{near.max():,} observations within one radius, and the limit is {MAX_NEIGHBOURS:,}"
        elif (pairs := near.mean() * count) > MAX_PAIRS:
            size = f"{pairs:,.0f} pairs of observations within a radius, and the limit is {MAX_PAIRS:,}"
        else:
            continue
        which = f"cycle {cycle}" if analyses[1:] else "the analysis"
        raise EnkfError(
            f"analysis.localisation.method: for `covariance`, {which} has {size}. Use `thin` or `merge` on"
            " the sources, lower the radius, or remove `method` for a local analysis."
        )


# `spacing: auto` computes X5 at every column of a small grid, and a few times per radius on a large one.
_FEW_COLUMNS = 2500
_PLACES_PER_RADIUS = 5


def _spacing(config: LocalisationConfig, radius: float, variables: Sequence[Variable]) -> float | None:
    """Return the distance between places, or None for a place at every column."""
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


def plan_places(
    config: Config, plan: Plan, variables: list[Variable], coverage: Coverage
) -> tuple[Places, Places]:
    """Return the places at which the filter computes X5, and those at which the smoother multiplies them.

    The two differ only for a smoother with `lag: all`, whose running product of the weights needs a place at
    every column.
    """
    local = plan.analysis.localisation
    if not (config.analysis.localisation and local):
        return GLOBAL, GLOBAL
    active: dict[Grid, np.ndarray] = {}
    for variable in variables:
        active[variable.grid] = active.get(variable.grid, False) | np.asarray(coverage.active[variable.name])
    if local.radius is None:
        places = choose_levels(list(active))
        return places, places

    def choose(spacing: float | None) -> Places:
        places = choose_places(list(active.items()), spacing, local.vertical_radius is not None)
        # A source with no position is compared with the analysis by the weights of the global place.
        places.needed[-1] |= any(each.position == "none" for each in config.observations.values())
        return places

    shortest = min([local.radius, *(source.radius for source in plan.sources if source.radius)])
    spacing = _spacing(config.analysis.localisation, shortest, variables)
    places = choose(spacing)
    if spacing and plan.smoother and plan.smoother.lag is None and not plan.ensemble_smoother:
        return places, choose(None)
    return places, places
