"""The analysis, from the config's words to the plan's numbers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from enkf_tasks import settings
from enkf_tasks.config.analysis import AnalysisConfig, SchemeConfig
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.positions import observed_levels, observed_positions
from enkf_tasks.observations.window import Status, Window
from enkf_tasks.settings.analysis import UsersScheme
from enkf_tasks.survey.scales import horizontal_length, vertical_length
from enkf_tasks.users_scheme import OwnScheme


def _localisation(config: AnalysisConfig, variables: Sequence[Variable]) -> settings.Localisation | None:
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
    return settings.Localisation(
        radius, given.taper, vertical, "covariance" if config.tapers_covariance else given.method
    )


def _inflation(config: AnalysisConfig) -> settings.Inflation:
    given = config.inflation
    if given.factor:
        return settings.Inflation("fixed", given.factor, given.apply_to, given.everywhere)
    return settings.Inflation(given.method or "relaxation", given.relaxation or 1.0)


def survey_analysis(file: ConfigFile, variables: Sequence[Variable]) -> settings.Analysis:
    """With no static ensemble yet."""
    config, users = file.config.analysis, None
    if config.scheme == "none":
        return settings.Analysis("none", settings.Inflation("none"))
    if isinstance(config.scheme, SchemeConfig):
        module, _, function = config.scheme.python.rpartition(":")
        users = UsersScheme(module, function, dict(config.scheme.options), str(file.base))
        OwnScheme(users).check_options()
    deferred = bool(file.config.smoother and file.config.smoother.method == "es")
    return settings.Analysis(
        config.scheme.python if isinstance(config.scheme, SchemeConfig) else config.scheme,
        settings.Inflation("none") if deferred or config.scheme == "enoi" else _inflation(config),
        _localisation(config, variables),
        config.outliers,
        config.rotation,
        users=users,
        deferred=deferred,
    )


def with_static(config: AnalysisConfig, plan: settings.Plan, size: int) -> settings.Plan:
    assert config.static
    if config.scheme == "enoi" and plan.members > 1:
        raise EnkfError(
            f"ensemble: `enoi` takes one state, and {plan.members} members are given. Name one, or choose the"
            " scheme `hybrid`."
        )
    static = settings.Static(
        size, config.static.weight if config.scheme == "hybrid" else 1.0, config.static.scale
    )
    return replace(plan, analysis=replace(plan.analysis, static=static))


def check_tapering(
    analysis: settings.Analysis, variables: Sequence[Variable], windows: Sequence[Window]
) -> None:
    """An observation that is near to two which are far apart would make the tapered matrix no covariance."""
    local = analysis.localisation
    if not local or local.method != "covariance" or analysis.scheme == "serial":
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
