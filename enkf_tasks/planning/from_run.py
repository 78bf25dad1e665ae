"""Planning `ensemble.from_run`: a start from a stored cycle of another run, which is called its origin."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from enkf_tasks.clock import Clock
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.schema import Config
from enkf_tasks.config.state import StoredConfig
from enkf_tasks.errors import EnkfError, Problems, suggest
from enkf_tasks.grids.matching import difference
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models import adapter_for
from enkf_tasks.models.failures import survivor
from enkf_tasks.plan import Initial, MemberFile, Plan, from_json
from enkf_tasks.planning.formats import member_formats
from enkf_tasks.store.folder import EnsembleFolder, RunFolder
from enkf_tasks.store.integrity import check_file
from enkf_tasks.store.origin import FORECAST_FOLDER, TRUTH_FILE, VARIABLES_FILE, Origin
from enkf_tasks.store.progress import names_in, require_start

KEY = "ensemble.from_run"


def _description(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that a config sets to say how the user's files are to be read."""
    found = {f"grid.{key}": value for key, value in config["grid"].items()}
    for name, each in config["state"].items():
        found |= {f"state.{name}.{key}": each.get(key) for key in StoredConfig.model_fields}
    # The functions may have moved, since they are found from the folder of each config.
    found["ensemble.format"] = [
        {key: value for key, value in each.items() if value and key not in ("read", "write")}
        for each in config["ensemble"].get("format", [])
    ]
    return {key: value for key, value in found.items() if value not in (None, [], {})}


def _cycle_at(time: float | str, clock: Clock, where: Path) -> int:
    """Return the cycle of the run in `where` that ends at this time."""
    try:
        moment = clock.parse(time)
    except ValueError as error:
        raise EnkfError(f"{KEY}: in the time of {where}, {error}. Set {KEY}.time.") from None
    cycle = min(clock.cycles_until(moment), clock.cycles)
    if abs(clock.end(cycle) - moment) > clock.tolerance:
        near = [cycle, cycle + 1] if moment > clock.end(0) and cycle < clock.cycles else [cycle]
        labels = " or ".join(dict.fromkeys(clock.label(clock.end(k)) for k in near))
        raise EnkfError(
            f"{KEY}: no cycle of {where} ends at {time}. Set cycles.start or {KEY}.time to {labels}."
        )
    return cycle


def _files(other: RunFolder, plan: Plan, cycle: int, stage: str) -> dict[str, Path] | None:
    """Return the files to take, by their names in the copy; or None unless all are finished."""
    folder = other.cycle(cycle)
    ensemble: EnsembleFolder = getattr(folder, stage)
    finished = folder.reanalysed if stage == "reanalysis" else folder.diagnostics
    if not finished.exists() or not any(name.startswith("member_") for name in names_in(ensemble.path)):
        return None
    files = {VARIABLES_FILE: other.variables} | {
        Path(f.path).name: Path(f.path) for f in ensemble.files(plan.members)
    }
    if plan.twin:
        files[TRUTH_FILE] = Path(folder.truth_file.path)
    if plan.model and (names := adapter_for(plan.model, plan.clock).restart_names):
        # Only a calibration runs the model for its reanalysis.
        made = (
            folder.analysis
            if not cycle
            else ensemble
            if plan.passes and stage != "analysis"
            else folder.forecast
        )
        lost = made.failed()
        own = {m: made.restart(survivor(m, lost, plan.members)) for m in range(1, plan.members + 1)}
        if plan.twin:
            own[0] = folder.truth.restart(0)
        for member, path in own.items():
            files |= {f"restart_{member:04d}/{name}": path / name for name in names}
    if not all(path.exists() for path in files.values()):
        return None
    return files | {
        path.name: path for path in (folder.statuses_and_places, folder.inflation) if path.exists()
    }


def _in_other_run(path: Path, asked: dict[str, Any], stage_given: bool) -> Origin:
    """Find and check the cycle that is `asked` for in the results folder at `path`."""
    other, stage = RunFolder(path), asked["stage"]
    if not other.record.is_file():
        raise EnkfError(f"{KEY}: {path} is not a results folder. Give the other config's `output`.")
    plan = other.read_plan()
    if not plan.model:
        raise EnkfError(
            f"{KEY}: {path} holds one analysis and no cycles. Give its files as ensemble.members."
        )
    if plan.passes and not stage_given:
        stage = "reanalysis"
    if stage == "reanalysis" and not plan.smoother:
        raise EnkfError(f"{KEY}.stage: {path} has no smoother, and so no reanalysis. Remove this key.")
    restart_names = adapter_for(plan.model, plan.clock).restart_names
    cycle = _cycle_at(asked["time"], plan.clock, path)
    takes_forecast = "incremental" in asked and stage == "analysis" and cycle > 0
    try:
        require_start(other, plan, cycle, stage, bool(restart_names) or takes_forecast)
    except EnkfError as error:
        raise EnkfError(f"{KEY}: {error}") from None
    if (files := _files(other, plan, cycle, stage)) is None:
        by_distance = sorted(other.started_cycles(), key=lambda k: abs(k - cycle))
        near = next((k for k in by_distance if _files(other, plan, k, stage)), None)
        way = "" if near is None else f", or start from the nearest, {plan.clock.label(plan.clock.end(near))}"
        raise EnkfError(
            f"{KEY}: {path} does not hold the {stage} at {asked['time']}. Run it up to there{way}."
        )
    try:
        if takes_forecast:
            forecast = (Path(each.path) for each in other.cycle(cycle).forecast.files(plan.members))
            files |= {FORECAST_FOLDER + each.name: each for each in forecast}
        for each in files.values():
            check_file(each)
    except EnkfError as error:
        raise EnkfError(f"{KEY}: {error} That is for the run in {path}, with its own config.") from None
    if stage == "analysis" and other.cycle(cycle).analysis.failed():
        raise EnkfError(f"{KEY}: at its start {path} lacks members that failed. Start from a later cycle.")
    if stage == "reanalysis" and (lost := other.cycle(cycle).reanalysis.failed()):
        raise EnkfError(
            f"{KEY}: member {lost[0]} has failed in the last run of the calibration in {path}. Start from an"
            " earlier time, or calibrate over a longer period, whose unobserved end is then the forecast."
        )
    config, before = other.read_record()["config"], Origin.kept_in(other)
    command = plan.model.command
    record = {
        "asked": asked,
        "cycle": cycle,
        "stage": stage,
        "uncalibrated": plan.ensemble_smoother and stage == "analysis",
        "cycles_before": plan.initial.cycles_before + cycle,
        "description": (
            before.record["description"] if before and plan.initial.from_run else _description(config)
        ),
        "true_parameters": (config["twin"] or {}).get("parameters", {}),
        "restart": command and asdict(command.restart),
        "restart_names": restart_names,
        "lost": other.cycle(cycle).forecast.failed(),
    }
    return Origin(record, files)


def find_origin(file: ConfigFile) -> Origin | None:
    """Return what `ensemble.from_run` asks for: this run's copy of it, or else the other run's files."""
    given, cycles = file.config.ensemble.from_run, file.config.cycles
    if given is None:
        return None
    if cycles is None:
        raise EnkfError(f"{KEY} starts a run of cycles. For one analysis, give ensemble.members.")
    asked = {
        "path": given.path,
        "time": cycles.start if given.time is None else given.time,
        "stage": given.stage,
    }
    if file.config.analysis.incremental and file.config.ensemble.spin_up is None:
        # The first cycle adds the increment of an analysis, as the other run's next cycle would.
        asked["incremental"] = True
    if (own := Origin.kept_in(RunFolder(file.output))) and own.record["asked"] == asked:
        return own
    if (path := (file.base / Path(given.path).expanduser()).resolve()) == file.output:
        raise EnkfError(f"{KEY}: {path} is this run's own `output`. Choose another `output`.")
    return _in_other_run(path, asked, bool(given.given("stage")))


def state_variables(config: Config, origin: Origin) -> list[Variable]:
    """Return the config's state variables, with the grids that they have in the other run."""
    problems, where = Problems(), origin.record["asked"]["path"]
    theirs = {variable.name: variable for variable in origin.variables if variable.is_state}
    for name in (name for name in config.state if name not in theirs):
        problems.add(f"state: {where} has no state variable '{name}'. {suggest(name, theirs)}")
    for key, value in _description(config.model_dump(mode="json")).items():
        # A format that the other run lacked may be that of this run's truth or static ensemble.
        if (used := origin.record["description"].get(key)) != value and (used or key != "ensemble.format"):
            problems.add(
                f"{key} would have no effect: the grid and the variables are those of {where}, where it was"
                f" {'not set' if used is None else used}. Remove it."
            )
    if config.twin and not config.twin.initial and not origin.truth:
        problems.add(f"twin: {where} has no truth to go on from. Add `twin.initial`.")
    if config.model and config.model.command and config.state and not origin.record["restart"]:
        problems.add(
            f"{KEY}: the model of {where} is a function, which leaves no restart files for model.command."
            " Give ensemble.members."
        )
    problems.raise_any()
    return [
        replace(theirs[name], bounds=each.bounds, transform=None)
        for name, each in sorted(config.state.items())
    ]


def first_files(file: ConfigFile, origin: Origin) -> list[MemberFile]:
    """Return the files that stand for `ensemble.members`. For a command model, they are its restarts."""
    if not (file.config.runs_command and file.config.state):
        return origin.members
    layout, count = from_json(MemberFile, origin.record["restart"]), sum(f.count for f in origin.members)
    functions = {each.files: each for each in member_formats(file) if each.read}
    if any(each and each.read and each.files not in functions for each in layout.formats):
        raise EnkfError(
            f"ensemble.format is missing. The restart files of {origin.record['asked']['path']} need the"
            " functions `read` and `write`, so name them here as that run's config does."
        )
    formats = (functions[each.files] if each and each.read else each for each in layout.formats)
    layout = replace(layout, formats=tuple(formats))
    return [layout.at(origin.restarts(member)) for member in range(1, count + 1)]


def initial_of(config: Config, origin: Origin) -> Initial:
    """Return the plan's account of a start from this origin."""
    given = config.twin.model_dump(mode="json")["parameters"] if config.twin else {}
    return Initial(
        members=tuple(origin.members),
        cycles_before=origin.record["cycles_before"],
        from_run=True,
        new_truth=tuple(name for name in given if given[name] != origin.record["true_parameters"].get(name)),
    )


def origin_note(config: Config, origin: Origin) -> str:
    """Return the sentences that tell the user what is taken from the other run."""
    asked = origin.record["asked"]
    time = f"{asked['time']:.12g}" if isinstance(asked["time"], float) else asked["time"]
    taken = [v.name for v in origin.variables if v.is_parameter and v.name in config.parameters]
    stage = origin.record.get("stage", asked["stage"])
    note = f"The members start from the {stage} at {time} of {asked['path']}."
    if taken:
        note += f" So do the parameters {', '.join(taken)}, and not from their `mean` and `std`."
    if origin.record.get("uncalibrated"):
        note += (
            " In an ensemble smoother that stage is the prior, which has seen no observation. For the"
            f" calibrated members, set {KEY}.stage to `reanalysis`."
        )
    return note


def check_taken(origin: Origin, variables: Sequence[Variable]) -> None:
    """Refuse a parameter or a noise field that the other run has by the same name, but on another grid."""
    theirs = {variable.name: variable for variable in origin.variables}
    for variable in (v for v in variables if v.name in theirs and not v.is_state):
        if problem := difference(variable.grid, theirs[variable.name].grid):
            raise EnkfError(
                f"{KEY}: '{variable.name}' in {origin.record['asked']['path']} has {problem}. Give it the"
                " same grid here, or another name to draw it anew."
            )
