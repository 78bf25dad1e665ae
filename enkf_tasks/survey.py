"""Reading and checking every input of an experiment. Runs no model and changes no file."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import netCDF4
import numpy as np

from enkf_tasks import settings
from enkf_tasks.clock import Clock, Duration
from enkf_tasks.config import resolve
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.schema import MAX_MEMBERS, Config
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import Variable, noise_name
from enkf_tasks.grids.places import GLOBAL, Places, choose_places
from enkf_tasks.models.dynamics import spin_up_steps
from enkf_tasks.models.python import PythonModel
from enkf_tasks.observations import locate, sources
from enkf_tasks.observations.window import Compare, Status, Window, concatenate
from enkf_tasks.storage.folder import MEMBER
from enkf_tasks.storage.inspection import Coverage, describe_state, find_coverage, find_files, member_file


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
    return {key: find_files(each, file.base, key) for key, each in patterns.items()}


def _check_purpose(config: Config, cycling: bool) -> None:
    if cycling and (lacking := [key for key in ("cycles", "model") if getattr(config, key) is None]):
        raise EnkfError(
            f"{lacking[0]} is missing. Add it, or for one analysis with no model use `enkf analyse`."
        )
    if cycling:
        return
    unused = config.given("cycles", "model", "noise", "twin", "smoother", "free_run")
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
    PythonModel(model).check_options()
    return model


def _write_first_guess(model: settings.Model, path: Path) -> Path:
    with netCDF4.Dataset(path, "w") as dataset:
        for name, (dimensions, values) in PythonModel(model).first_guess().items():
            if dimensions == (name,):
                dataset.createDimension(name, len(values))
            dataset.createVariable(name, "f8", dimensions)[:] = values
    return path


def _single(path: Path, key: str, variables: list[Variable]) -> settings.MemberFile:
    file = member_file(path, variables)
    if file.count != 1:
        raise EnkfError(
            f"{key}: {path} holds {file.count} members, not one state. Did you mean ensemble.members?"
        )
    return file


def _state(
    config: Config, files: dict[str, list[Path]], model: settings.Model | None
) -> tuple[list[Variable], settings.Initial, Coverage]:
    for key in ("ensemble.first_guess", "twin.initial"):
        if len(files[key]) > 1:
            raise EnkfError(f"{key} matches {len(files[key])} files. Name one.")
    paths = files["ensemble.members"] or files["ensemble.first_guess"]
    if not paths and not (model and config.model and config.model.builtin):
        raise EnkfError("ensemble.first_guess is missing. Name a NetCDF file that holds the state variables.")
    with tempfile.TemporaryDirectory() as scratch:
        if model and not paths:
            paths = [_write_first_guess(model, Path(scratch, "the built-in first guess"))]
        bounds = {name: each.bounds for name, each in sorted(config.state.items())}
        variables = describe_state(paths[0], bounds, config.grid.periodic)
        if config.ensemble.members:
            given = [member_file(path, variables) for path in paths]
            initial = settings.Initial(members=tuple(given))
            if not 2 <= (count := sum(each.count for each in given)) <= MAX_MEMBERS:
                raise EnkfError(
                    f"ensemble.members: found {count} member{'s' * (count != 1)}, in"
                    f" {paths[0]}{' and others' * (len(paths) > 1)}. An ensemble needs 2 to {MAX_MEMBERS}: a"
                    " file for each, or a dimension called 'member'."
                )
        else:
            given = [_single(paths[0], "ensemble.first_guess", variables)]
            initial = settings.Initial(first_guess=given[0] if files["ensemble.first_guess"] else None)
        return variables, initial, find_coverage(given, variables)


def _with_noise(variables: list[Variable], config: Config) -> list[Variable]:
    noise = [
        Variable(
            noise_name(v.name),
            v.grid,
            v.dtype,
            {"long_name": f"red noise of {v.name}", "units": "1"},
            is_noise=True,
        )
        for v in variables
        if v.name in config.noise
    ]
    taken = (
        {MEMBER, "time"} | {each.name for each in noise} | {d for v in variables for d in v.grid.dimensions}
    )
    if clash := taken & set(config.state):
        raise EnkfError(
            f"state: the name '{clash.pop()}' is taken by a coordinate or by the noise. Rename the variable."
        )
    return variables + noise


def _twin(
    config: Config, files: list[Path], plan: settings.Plan, variables: list[Variable], coverage: Coverage
) -> settings.Twin | None:
    if not config.twin or not plan.model:
        return None
    model = replace(plan.model, options=plan.model.options | config.twin.options)
    PythonModel(model).check_options()
    initial = plan.initial
    if files:
        truth = _single(files[0], "twin.initial", variables)
        initial = settings.Initial(first_guess=truth)
        for name, wet in find_coverage([truth], variables).wet.items():
            if (coverage.wet[name] & ~wet).any():
                raise EnkfError(
                    f"twin.initial: '{name}' in {files[0]} lacks cells that the members have. Give it the"
                    " same land."
                )
    return settings.Twin(model, initial, plan.noise if config.twin.noise else ())


def _windows(
    config: Config,
    files: dict[str, list[Path]],
    plan: settings.Plan,
    variables: list[Variable],
    coverage: Coverage,
) -> list[Window]:
    parts = []
    for name, source in sorted(config.observations.items()):
        key, wet = f"observations.{name}", coverage.wet[source.variable]
        variable = next(variable for variable in variables if variable.name == source.variable)
        if source.synthetic and source.error:
            records = sources.lay_out_source(
                key, source.synthetic, source.error, variable, wet, plan.clock, plan.seed
            )
        else:
            records = sources.read_source(
                key, source, files[f"{key}.files"], variable, plan.clock, bool(plan.model)
            )
        use = Status.VERIFIED if source.use == "verify" else Status.ASSIMILATED
        parts.append(locate.locate(name, records, variable, wet, use, Compare[source.compare.upper()]))
    everything = concatenate(parts)
    windows = locate.sort_into_windows(everything, plan.clock)
    if parts:
        locate.require_usable(everything, windows, variables, plan.clock)
    return windows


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
    if not (plan.initial.members or plan.initial.perturb or plan.noise):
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
    variables, initial, coverage = _state(config, files, model)
    initial = replace(
        initial, perturb=resolve.random_fields(config.ensemble.perturb, "ensemble.perturb", variables, clock)
    )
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
        noise=resolve.random_fields(config.noise, "noise", variables, clock),
        sources=tuple(
            settings.Source(name, each.variable, each.use) for name, each in config.observations.items()
        ),
        analysis=resolve.analysis(config.analysis, variables),
        smoother=settings.Smoother(config.smoother.lag, config.smoother.decay) if config.smoother else None,
        twin=None,
        free_run=config.free_run,
        members_per_job=min(config.jobs.members or members, members),
        cycles_per_job=config.jobs.cycles,
    )
    plan = replace(plan, twin=_twin(config, files["twin.initial"], plan, variables, coverage))
    places = columns = GLOBAL
    if config.analysis.localisation and plan.analysis.localisation:
        wet_columns = [
            (v.grid.surface, np.asarray(coverage.wet[v.name].any(axis=v.grid.levels))) for v in variables
        ]
        places = columns = choose_places(wet_columns, None)
        if spacing := resolve.spacing(
            config.analysis.localisation, plan.analysis.localisation.radius, variables
        ):
            places = choose_places(wet_columns, spacing)
    windows = _windows(config, files, plan, variables, coverage)
    notes = _notes(config, plan, coverage, windows)
    return Experiment(
        plan,
        _with_noise(variables, config) if cycling else variables,
        coverage,
        places,
        columns,
        windows,
        notes,
    )
