"""Reading and checking every input of an experiment. Runs no model and changes no file."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from enkf_tasks import settings
from enkf_tasks.clock import Clock, Duration
from enkf_tasks.config import resolve
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.schema import Config
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models.dynamics import spin_up_steps
from enkf_tasks.models.python import PythonModel
from enkf_tasks.observations.window import Window
from enkf_tasks.storage.inspection import Coverage, find_coverage, find_files
from enkf_tasks.survey import fields, operators
from enkf_tasks.survey.observations import survey_windows
from enkf_tasks.survey.places import survey_analysis, survey_places
from enkf_tasks.survey.state import single_state, survey_state


@dataclass(frozen=True)
class Experiment:
    """`places` are where X5 is computed, and `columns` the same with no spacing. Window k is cycle k's."""

    plan: settings.Plan
    variables: list[Variable]
    coverage: Coverage
    places: Places
    columns: Places
    windows: list[Window]
    notes: list[str]


def input_files(file: ConfigFile) -> dict[str, list[Path]]:
    """Every file that the config names, by its key."""
    config = file.config
    module = (config.model.python or "").rpartition(":")[0] if config.model else ""
    single = {
        "ensemble.first_guess": config.ensemble.first_guess,
        "twin.initial": config.twin.initial if config.twin else None,
        "model.python": module if module.endswith(".py") else None,
    }
    patterns = {key: [path] if path else [] for key, path in single.items()}
    patterns["ensemble.members"] = config.ensemble.members
    patterns |= {f"observations.{name}.files": source.files for name, source in config.observations.items()}
    patterns |= fields.file_patterns(config) | operators.file_patterns(config)
    return {key: find_files(each, file.base, key) for key, each in patterns.items()}


def _check_purpose(config: Config, cycling: bool) -> None:
    if cycling and (lacking := [key for key in ("cycles", "model") if getattr(config, key) is None]):
        raise EnkfError(
            f"{lacking[0]} is missing. Add it, or for one analysis with no model use `enkf analyse`."
        )
    if cycling:
        return
    unused = config.given("cycles", "model", "noise", "forcing", "parameters", "twin", "smoother", "free_run")
    unused += [f"ensemble.{key}" for key in config.ensemble.given("size", "perturb", "spin_up")]
    unused += [
        f"observations.{name}.compare" for name, each in config.observations.items() if each.given("compare")
    ]
    if unused:
        raise EnkfError(
            f"`enkf analyse` makes one analysis of `ensemble.members`, and would ignore {', '.join(unused)}. "
            f"Remove {'them' if unused[1:] else 'it'}, or use `enkf run`."
        )
    if not config.observations:
        raise EnkfError("observations is missing. Add a source, or there is nothing to analyse.")


def _model(file: ConfigFile, clock: Clock) -> settings.Model | None:
    config = file.config.model
    if config is None:
        return None
    module, _, function = (config.python or f"enkf_tasks.models.{config.builtin}:step").rpartition(":")
    if config.builtin and clock.calendar:
        raise EnkfError("model.builtin has no calendar. Give `cycles` as plain numbers.")
    step = None if config.step is None else resolve.duration(config.step, "model.step", bool(clock.calendar))
    # Cycles of months differ in length, in a pattern that repeats within four years.
    for cycle in range(1, min(clock.cycles, 48) + 1):
        clock.steps(cycle, step)
    model = settings.Model(module, function, dict(config.options), str(file.base), step)
    PythonModel(model, clock).check_options()
    return model


def _twin(
    config: Config, files: list[Path], plan: settings.Plan, variables: list[Variable], coverage: Coverage
) -> settings.Twin | None:
    if not config.twin or not plan.model:
        return None
    model = replace(plan.model, options=plan.model.options | config.twin.options)
    PythonModel(model, plan.clock).check_options()
    initial = plan.initial
    if files:
        truth = single_state(files[0], "twin.initial", variables)
        initial = settings.Initial(first_guess=truth)
        for name, wet in find_coverage([truth], variables).wet.items():
            if (coverage.wet[name] & ~wet).any():
                raise EnkfError(
                    f"twin.initial: '{name}' in {files[0]} lacks cells that the members have. Give it the"
                    " same land."
                )
    return settings.Twin(model, initial, plan.noise if config.twin.noise else ())


def _notes(config: Config, plan: settings.Plan, coverage: Coverage, windows: list[Window]) -> list[str]:
    clock, notes = plan.clock, []
    if config.cycles and clock.parse(config.cycles.end) > clock.end(clock.cycles) + clock.tolerance:
        notes.append(
            f"The last whole cycle ends at {clock.label(clock.end(clock.cycles))}, before cycles.end."
        )
    if coverage.partly_missing:
        notes.append(f"{coverage.partly_missing} cells are missing in only some members, and are left alone.")
    usable = {str(name) for window in windows for name in np.unique(window.source[window.usable])}
    notes += [f"No observation of '{name}' is usable." for name in config.observations if name not in usable]
    if not fields.has_spread(plan):
        notes.append(
            "The members start out equal and have no noise, so no analysis can change them. Add"
            " ensemble.perturb or noise."
        )
    return notes


def survey(file: ConfigFile, cycling: bool) -> Experiment:
    """`cycling` is false for `enkf analyse`."""
    config = file.config
    _check_purpose(config, cycling)
    files = input_files(file)
    clock = resolve.clock(config.cycles) if config.cycles else Clock(0.0, Duration(1.0), 1)
    model = _model(file, clock)
    variables, initial, coverage = survey_state(config, files, model, clock)
    if model and config.ensemble.spin_up is not None:
        spin_up = resolve.duration(config.ensemble.spin_up, "ensemble.spin_up", bool(clock.calendar))
        spin_up_steps(clock, model.step, spin_up)
        initial = replace(initial, spin_up=spin_up)
    members = config.ensemble.size or sum(each.count for each in initial.members)
    plan = settings.Plan(
        seed=config.seed,
        members=members,
        clock=clock,
        model=model,
        initial=initial,
        noise=(),
        sources=(),
        analysis=survey_analysis(config.analysis, variables),
        smoother=settings.Smoother(config.smoother.lag, config.smoother.decay) if config.smoother else None,
        twin=None,
        free_run=config.free_run,
        members_per_job=min(config.jobs.members or members, members),
        cycles_per_job=config.jobs.cycles,
    )
    plan, variables, coverage = fields.survey_fields(file, files, plan, variables, coverage)
    plan = replace(plan, sources=operators.survey_sources(file, variables))
    plan = replace(
        plan, twin=_twin(config, files["twin.initial"], plan, [v for v in variables if v.is_state], coverage)
    )
    places, columns = survey_places(config, plan, variables, coverage)
    windows = survey_windows(config, files, plan, variables, coverage)
    notes = _notes(config, plan, coverage, windows)
    return Experiment(
        plan,
        fields.with_noise(variables, config) if cycling else variables,
        coverage,
        places,
        columns,
        windows,
        notes,
    )
