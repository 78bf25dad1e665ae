"""Reading and checking every input of an experiment. This runs no model and changes no file."""

import inspect
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from enkf_tasks.clock import Clock, Duration
from enkf_tasks.config.load import ConfigError, ConfigFile
from enkf_tasks.config.schema import Config
from enkf_tasks.ensemble.coverage import Coverage
from enkf_tasks.ensemble.members import ONE_THREAD, Access
from enkf_tasks.errors import EnkfError, Problems, suggest
from enkf_tasks.grids.places import GLOBAL, Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.schemes.interface import NO_ANALYSIS
from enkf_tasks.models import adapter_for
from enkf_tasks.models.dynamics import spin_up_steps
from enkf_tasks.observations.positions import level_notes
from enkf_tasks.observations.window import Window
from enkf_tasks.plan import Analysis, Dask, Inflation, Initial, Jobqueue, Model, Plan, Smoother, Twin
from enkf_tasks.planning import analysis, correlations, fields, operators, scales, static
from enkf_tasks.planning.analysis import plan_places
from enkf_tasks.planning.biases import plan_biases
from enkf_tasks.planning.command import command_files, time_limit
from enkf_tasks.planning.extended_forecast import plan_schedule, within_forcing
from enkf_tasks.planning.forcing import PlannedForcing
from enkf_tasks.planning.impact import plan_impact
from enkf_tasks.planning.incremental import plan_incremental
from enkf_tasks.planning.inputs import file_patterns, find_files
from enkf_tasks.planning.model import base_model, builtin_notes, plan_model
from enkf_tasks.planning.observations import plan_windows
from enkf_tasks.planning.parameter_files import try_parameter_files
from enkf_tasks.planning.random_fields import FieldPlanner
from enkf_tasks.planning.state import PlannedState, plan_state
from enkf_tasks.planning.subensembles import plan_subensembles
from enkf_tasks.planning.updates import plan_updates, update_notes
from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.random_fields import FieldRows, write_rows


def _plan_dask(file: ConfigFile) -> Dask | None:
    if not (config := file.config.dask):
        return None
    for package in ("distributed", "threadpoolctl", *["dask_jobqueue"] * bool(config.jobqueue)):
        if not find_spec(package):
            raise EnkfError(
                f"dask needs the package {package}. Install enkf-tasks with its extra `distributed`."
            )
    wait = time_limit(config.wait, "dask.wait")
    if not (queue := config.jobqueue):
        return Dask(wait, config.scheduler, config.scheduler_file and str(file.base / config.scheduler_file))
    from enkf_tasks.parallel.cluster import cluster_class

    kind = cluster_class(queue.system)
    classes = (each for top in (kind, kind.job_cls) for each in top.__mro__ if "jobqueue" in each.__module__)
    known = {name for each in classes for name in inspect.signature(each).parameters if "kwargs" not in name}
    for name in (name for name in queue.options if name not in known):
        raise EnkfError(f"dask.jobqueue.options: unknown key '{name}'. {suggest(name, sorted(known))}")
    return Dask(wait, jobqueue=Jobqueue(queue.system, queue.jobs, dict(queue.options)))


# The clock of `enkf analyse`.
_ONE_CYCLE = Clock(0.0, Duration(1.0), 1)


@dataclass(frozen=True)
class Experiment:
    """`places` are where X5 is computed, and `columns` the same with no spacing. Window k is cycle k's."""

    plan: Plan
    variables: list[Variable]
    coverage: Coverage
    places: Places
    columns: Places
    windows: list[Window]
    forcing: dict[str, PlannedForcing]
    notes: list[str]
    static: list[static.PastState]
    errors: dict[str, np.ndarray]
    understood: dict[str, tuple[str, ...]]
    """For each source, some lines on how its files were read."""
    random_fields: list[FieldRows]

    def store_inputs(self, folder: RunFolder) -> None:
        """What the analysis needs beside the plan and the windows."""
        static.store_static(folder, self.static, self.variables)
        write_rows(folder, self.random_fields)
        if self.errors:
            write_arrays(folder.errors, self.errors, folder.durable)


def _find_inputs(file: ConfigFile, problems: Problems) -> dict[str, list[Path]]:
    """A key whose files are not all there is left out."""
    model = file.config.model
    files = {}
    for key, each in file_patterns(file.config).items():
        with problems.gathering():
            files[key] = find_files(each, file.base, key)
    for key in ("model.command", "model.templates", "model.static"):
        with problems.gathering():
            files[key] = command_files(model, file.base, key) if model and model.command else []
    return files


def input_files(file: ConfigFile) -> dict[str, list[Path]]:
    """Every file that the config names, by its key."""
    problems = Problems()
    files = _find_inputs(file, problems)
    if problems:
        _examine(file, problems)
    problems.raise_any()
    return files


def _check_purpose(config: Config, cycling: bool) -> None:
    if cycling and (lacking := [key for key in ("cycles", "model") if getattr(config, key) is None]):
        raise EnkfError(
            f"{lacking[0]} is missing. Add it, or for one analysis with no model use `enkf analyse`."
        )
    if cycling:
        return
    unused = config.given("cycles", "model", "noise", "forcing", "parameters", "twin", "smoother", "free_run")
    unused += config.given("extended_forecast", "impact")
    unused += [f"product.{key}" for key in config.product.given("quantiles", "thresholds", "attributes")]
    unused += [f"ensemble.{key}" for key in config.ensemble.given("size", "perturb", "spin_up")]
    unused += [
        f"observations.{name}.{key}"
        for name, each in config.observations.items()
        for key in each.given("compare", "bias")
    ]
    if unused:
        raise EnkfError(
            f"`enkf analyse` makes one analysis of `ensemble.members`, and would ignore {', '.join(unused)}. "
            f"Remove {'them' if unused[1:] else 'it'}, or use `enkf run`."
        )
    if not config.observations:
        raise EnkfError("observations is missing. Add a source, or there is nothing to analyse.")


def _spin_up(config: Config, clock: Clock, model: Model | None) -> Duration | None:
    if not model or config.ensemble.spin_up is None:
        return None
    spin_up = scales.duration(config.ensemble.spin_up, "ensemble.spin_up", bool(clock.calendar))
    spin_up_steps(clock, model.step, spin_up)
    return spin_up


def _twin(config: Config, plan: Plan, state: PlannedState) -> Twin | None:
    if not config.twin or not plan.model:
        return None
    model = replace(plan.model, options=plan.model.options | config.twin.options)
    initial = Initial(first_guess=state.truth) if state.truth else plan.initial
    return Twin(model, initial, plan.noise if config.twin.noise else (), config.twin.seed)


def _notes(config: Config, plan: Plan, coverage: Coverage, windows: list[Window]) -> list[str]:
    clock, notes = plan.clock, []
    if config.cycles and clock.parse(config.cycles.end) > clock.end(clock.cycles) + clock.tolerance:
        notes.append(
            f"The last whole cycle ends at {clock.label(clock.end(clock.cycles))}, before cycles.end."
        )
    if plan.model:
        notes += adapter_for(plan.model, plan.clock).notes()
    notes += builtin_notes(config)
    if coverage.partly_missing:
        notes.append(f"{coverage.partly_missing} cells are missing in only some members, and are left alone.")
    usable = {str(name) for window in windows for name in np.unique(window.source[window.usable])}
    notes += [f"No observation of '{name}' is usable." for name in config.observations if name not in usable]
    if plan.twin and (real := [name for name, each in config.observations.items() if not each.synthetic]):
        notes.append(
            f"The values of {', '.join(map(repr, real))} are read from files, and may not belong to this"
            " twin's truth. If they were made from it, fix it with twin.seed. To observe the truth at their"
            " places and times, add `synthetic: {}` to the source."
        )
    if not (fields.has_spread(plan) or plan.analysis.static):
        notes.append(
            "The members start out equal and have no noise, so no analysis can change them. Add"
            " ensemble.perturb or noise."
        )
    return notes


def _first_plan(
    file: ConfigFile, clock: Clock, model: Model | None, state: PlannedState, problems: Problems
) -> Plan:
    """With no analysis, fields, sources or twin yet."""
    config = file.config
    initial, method = state.initial, Analysis(NO_ANALYSIS.name, Inflation("none"))
    with problems.gathering():
        initial = replace(initial, spin_up=_spin_up(config, clock, model))
    dask = None
    with problems.gathering():
        dask = _plan_dask(file)
    schedule = None
    with problems.gathering():
        schedule = plan_schedule(config, clock, state.variables)
    members = config.ensemble.size or sum(each.count for each in initial.members)
    return Plan(
        seed=config.seed,
        members=members,
        clock=clock,
        model=model,
        initial=initial,
        noise=(),
        sources=(),
        analysis=method,
        smoother=Smoother(given.lag, given.decay, given.alphas) if (given := config.smoother) else None,
        twin=None,
        free_run=config.free_run,
        members_per_job=min(config.jobs.members or members, members),
        cycles_per_job=config.jobs.cycles,
        keep=config.keep.settled(),
        failures=config.failures.settled(),
        dask=dask,
        memory=config.megabytes,
        extended_forecast=schedule,
        product=config.product.settled(),
    )


def _examine(file: ConfigFile, problems: Problems, access: Access = ONE_THREAD) -> Experiment | None:
    """Goes on past each mistake with all that does not depend on it. The result counts if there was none."""
    config, files = file.config, _find_inputs(file, problems)
    clock: Clock | None = None
    with problems.gathering():
        clock = scales.clock_of(config.cycles) if config.cycles else None if config.model else _ONE_CYCLE
    state = None
    with problems.gathering():
        named = config.ensemble.members or config.ensemble.first_guess or config.model
        if named and {"ensemble.members", "ensemble.first_guess", "grid.file"} <= set(files):
            state = plan_state(file, {"twin.initial": []} | files, clock or _ONE_CYCLE, problems, access)
    if clock is None:
        return None
    # Stands in for a model that is at fault, so that observations are still read with their times.
    model = base_model(file) or (Model("", "", {}, "") if config.cycles else None)
    with problems.gathering():
        if config.model and "model.python" in files:
            first = next(iter(state.coverage.files), None) if state else None
            model = plan_model(file, clock, first)
    if state is None:
        return None

    plan, variables, coverage = (
        _first_plan(file, clock, model, state, problems),
        state.variables,
        state.coverage,
    )
    forcing: dict[str, PlannedForcing] = {}
    planner = FieldPlanner(files, clock, state.notes)
    with problems.gathering():
        plan, variables, coverage, forcing = fields.plan_fields(
            file, files, plan, variables, coverage, planner
        )
        state.notes.extend(try_parameter_files(file, plan, variables, coverage))
    # Where there is no state, distances are those on the grids of the parameters.
    if state.variables or len(variables) >= len(config.parameters):
        with problems.gathering():
            plan = replace(plan, analysis=analysis.plan_analysis(file, state.variables or variables))
    plan, forecast_notes = within_forcing(plan, forcing)
    plan, places, columns = replace(plan, twin=_twin(config, plan, state)), GLOBAL, GLOBAL
    past: list[static.PastState] = []
    with problems.gathering():
        if static.KEY in files:
            past = static.choose_static(file, files, state.variables, coverage)
            plan = analysis.with_static(config.analysis, plan, len(past))
    with problems.gathering():
        plan = plan_subensembles(config, plan)
    with problems.gathering():
        plan = plan_impact(config, plan)
    unfound = set(file_patterns(config)) - set(files)
    unread = set(config.parameters) - {variable.name for variable in variables}
    sound = {
        name: source
        for name, source in operators.with_placed_outputs(config, variables).items()
        if source.variable not in unread
        and not any(key.startswith(f"observations.{name}.") for key in unfound)
    }
    file = replace(file, config=config.model_copy(update={"observations": sound}))
    with problems.gathering():
        plan = replace(plan, sources=operators.plan_sources(file, variables))
    with problems.gathering():
        places, columns = plan_places(config, plan, variables, coverage)
    with problems.gathering():
        observed = plan_windows(file, files, plan, variables, coverage)
        plan, windows = replace(plan, sources=observed.sources), observed.windows
        analysis.check_tapering(plan.analysis, variables, windows)
        analysis.check_density(plan, variables, places, windows)
        correlations.check_groups(config, plan, variables, places, windows)
        observed.notes.extend(level_notes(windows, plan.sources, variables))
        variables = fields.with_noise(variables, config) if config.cycles else variables
        plan, variables, coverage = plan_biases(file, plan, variables, coverage, windows, (places, columns))
        plan = plan_incremental(config, plan_updates(config, plan, variables))
        observed.notes.extend(update_notes(plan, variables))
        return Experiment(
            plan,
            variables,
            coverage,
            places,
            columns,
            windows,
            forcing,
            state.notes
            + [note for each in forcing.values() for note in each.notes]
            + forecast_notes
            + observed.notes
            + _notes(config, plan, coverage, windows),
            past,
            observed.errors,
            observed.understood,
            planner.stored,
        )
    return None


def plan_experiment(file: ConfigFile, cycling: bool, access: Access = ONE_THREAD) -> Experiment:
    """`cycling` is false for `enkf analyse`."""
    _check_purpose(file.config, cycling)
    problems = Problems()
    experiment = _examine(file, problems, access)
    problems.raise_any()
    assert experiment
    return experiment


def further_mistakes(error: ConfigError) -> EnkfError:
    """Those of a config, and those in the inputs that the sound part of it names."""
    problems = Problems()
    problems.add(str(error))
    if error.remainder:
        _examine(error.remainder, problems)
    return problems.error()
