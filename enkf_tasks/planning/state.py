"""Planning the state: its variables, and the files of the initial ensemble and of the truth."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import netCDF4
import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.schema import Config
from enkf_tasks.config.state import MAX_MEMBERS
from enkf_tasks.ensemble import described_format, recognise, unknown_format
from enkf_tasks.ensemble.coverage import Coverage, find_coverage
from enkf_tasks.ensemble.members import Access, Ensemble
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models import adapter_for
from enkf_tasks.plan import Initial, MemberFile
from enkf_tasks.planning import from_run
from enkf_tasks.planning.formats import formats_of_files, refuse_idle_formats
from enkf_tasks.planning.inputs import group_files, one_file
from enkf_tasks.planning.member_times import compare_times
from enkf_tasks.planning.members import MemberReader
from enkf_tasks.planning.model import base_model, check_builtin, fit_to_builtin
from enkf_tasks.planning.round_trip import try_member_files
from enkf_tasks.store.origin import Origin


@dataclass(frozen=True)
class PlannedState:
    """The state variables, where their first values come from, and `notes` for the user to read."""

    variables: list[Variable]
    initial: Initial
    coverage: Coverage
    notes: list[str]
    truth: MemberFile | None = None


def _write_first_guess(file: ConfigFile, clock: Clock, path: Path) -> Path:
    """Write a built-in model's first guess to `path`, so that it is read as a user's file is."""
    model, config = base_model(file), file.config
    if not (model and config.model and config.model.builtin):
        raise EnkfError("ensemble.first_guess is missing. Name a file that holds the state variables.")
    if config.grid.given("ghost_cells", "select") or any(
        v.given("name", "mask", "land") for v in config.state.values()
    ):
        raise EnkfError(
            "The built-in first guess has no masked cells, ghost cells, records or other names. Remove"
            " `name`, `mask` and `land` from `state`, and `ghost_cells` and `select` from `grid`; or give"
            " ensemble.first_guess."
        )
    check_builtin(config)
    builtin = adapter_for(model, clock)
    builtin.check_settings()
    with netCDF4.Dataset(path, "w") as dataset:
        for name, (dimensions, values) in builtin.first_guess().items():
            if dimensions == (name,):
                dataset.createDimension(name, len(values))
            dataset.createVariable(name, "f8", dimensions)[:] = values
    return path


def _read(
    reader: MemberReader, paths: list[Path], key: str, command: bool, problems: Problems, fewest: int = 2
) -> list[MemberFile]:
    """Check the files that one key names, and return them by member. `command` says that a program runs them.

    Files that are at fault are left out, so that the others can be checked. The first member must be sound.
    """
    # Files of an unknown format are carried along for a command, but not all of them can be.
    if command and not any(path in reader.formats or recognise(path) for path in paths):
        raise unknown_format(paths[0])
    groups = group_files(paths, reader.names, key, command, problems, reader.formats)
    for path in (path for path in groups[0] if path in reader.formats):
        described_format(reader.formats[path]).check(str(path))
    single = key != "ensemble.members"
    if single and len(groups) > 1:
        raise EnkfError(f"{key} matches {len(groups)} files with the same variables. Name one.")
    files = [reader.read(groups[0])]
    for group in groups[1:]:
        with problems.gathering():
            files.append(reader.read(group))
    if single and files[0].count != 1:
        raise EnkfError(
            f"{key}: {files[0].path} holds {files[0].count} members, not one state. Did you mean"
            " ensemble.members?"
        )
    if command and (several := [file for file in files if file.count != 1]):
        raise EnkfError(
            f"{key}: {several[0].path} holds {several[0].count} members, and model.command runs one at a"
            " time. Give each member its own restart file."
        )
    if command and (unlike := [file for file in files if file.formats != files[0].formats]):
        raise EnkfError(
            f"{key}: {unlike[0].path} is in another format than {files[0].path}, and model.command runs both."
            " Give them one format."
        )
    # What was left out has been reported already, and counts as one member each.
    left_out = len(groups) - len(files) + len(paths) - sum(map(len, groups))
    count = sum(file.count for file in files) + left_out
    if not single and not fewest <= count <= MAX_MEMBERS:
        found = "1 member" if count == 1 else f"{count} members"
        where = f"{paths[0]} and others" if len(paths) > 1 else paths[0]
        raise EnkfError(
            f"ensemble.members: found {found}, in {where}. An ensemble needs 2 to {MAX_MEMBERS}: a file for"
            " each, or a dimension called 'member'."
        )
    return files


def _check_land(
    file: ConfigFile, files: list[MemberFile], variables: list[Variable], coverage: Coverage
) -> None:
    """Refuse a `land` value that the first member, which gives the mask, has in cells that are active."""
    for variable in variables:
        if (land := file.config.state[variable.name].land) is None:
            continue
        for each in files[1:]:
            with Ensemble([files[0].unmasked()]) as first, Ensemble([each.unmasked()]) as other:
                ours, theirs = (
                    ensemble.read(variable, members=range(1, 2))[0] for ensemble in (first, other)
                )
            differs = ~np.isclose(theirs, ours, rtol=1e-6, atol=0) & np.isfinite(ours + theirs)
            if (differs & ~coverage.active[variable.name]).any():
                raise EnkfError(
                    f"state.{variable.name}.land: {each.path} has values where {files[0].path} has {land:g},"
                    " so that value is not only in masked cells. Name a `mask` variable instead."
                )


def _check_truth(truth: MemberFile, first: MemberFile, state: PlannedState, command: bool) -> None:
    for name, active in find_coverage([truth], state.variables).active.items():
        if (state.coverage.active[name] & ~active).any():
            raise EnkfError(
                f"twin.initial: '{name}' in {truth.path} lacks cells that the members have. Give it the same"
                " mask."
            )
    layouts = [(len(file.paths), [(each.name, each.part) for each in file.stored]) for file in (truth, first)]
    if command and layouts[0] != layouts[1]:
        raise EnkfError(
            "twin.initial: the truth's files differ in number or order from a member's. List them alike."
        )
    if command and truth.formats != first.formats:
        raise EnkfError(
            f"twin.initial: {truth.path} is in another format than {first.path}, and model.command runs both."
            " Give them one format."
        )


def _check_failures(config: Config, members: int) -> None:
    if config.given("failures") and not config.model:
        raise EnkfError("failures would have no effect, because no model runs. Remove it.")
    if (allowed := config.failures.allowed) > max(members - 2, 0):
        raise EnkfError(
            f"failures.allowed: losing {allowed} of {members} members would leave no spread to replace them"
            f" from. Lower it to {max(members - 2, 0)} at most, or add members."
        )


def _from_files(
    file: ConfigFile,
    files: dict[str, list[Path]],
    reader: MemberReader,
    clock: Clock,
    problems: Problems,
    access: Access,
) -> tuple[PlannedState, MemberFile]:
    """Return the state that the user's files or a built-in model give, and the first member's files."""
    config = file.config
    command = config.runs_command
    key = "ensemble.members" if config.ensemble.members else "ensemble.first_guess"
    with tempfile.TemporaryDirectory() as scratch:
        paths = files[key] or [_write_first_guess(file, clock, Path(scratch, "the built-in first guess"))]
        given = _read(reader, paths, key, command, problems, 1 if config.analysis.traits.single_state else 2)
        variables = fit_to_builtin(config, reader.variables)
        try:
            coverage = find_coverage(given, variables, access)
        except EnkfError as error:
            problems.add(str(error))
            coverage = find_coverage(given[:1], variables, access)
    initial = (
        Initial(members=tuple(given))
        if config.ensemble.members
        else Initial(first_guess=given[0] if files[key] else None)
    )
    notes = [
        f"'{name}' has no masked cells, though the files hold '{mask}'. To use that, set state.{name}.mask."
        for name, mask in reader.unused_masks.items()
        if coverage.active[name].all()
    ]
    if command or not config.model:
        notes += [
            f"'{name}' is stored as whole numbers, so its files lose any change of under 0.5."
            for name in reader.integers
        ]
    for times in reader.times.values():
        with problems.gathering():
            notes += compare_times(times, matters=command or not config.model)
    with problems.gathering():
        _check_land(file, given, variables, coverage)
    with problems.gathering():
        real = [variable for variable in variables if variable.name not in reader.integers]
        notes += try_member_files(config, given, real, coverage.active)
    return PlannedState(
        variables, initial, coverage if files[key] else replace(coverage, files=()), notes
    ), given[0]


def _from_run(file: ConfigFile, found: Origin, reader: MemberReader) -> tuple[PlannedState, MemberFile]:
    """Return the state that another run gives, and the first member's files."""
    config = file.config
    reader.variables = variables = fit_to_builtin(config, from_run.state_variables(config, found))
    given = from_run.first_files(file, found)
    coverage = replace(find_coverage(found.members, variables), files=given)
    state = PlannedState(
        variables, from_run.initial_of(config, found), coverage, [from_run.origin_note(config, found)]
    )
    return state, given[0]


def plan_state(
    file: ConfigFile, files: dict[str, list[Path]], clock: Clock, problems: Problems, access: Access
) -> PlannedState:
    """Read and check the initial ensemble and the truth.

    This raises only if nothing can be said of the state. Other mistakes are added to `problems`.
    """
    config = file.config
    formats = formats_of_files(file, files)
    reader = MemberReader(config, one_file(files, "grid.file") if files["grid.file"] else None, formats)
    command = config.runs_command
    found = from_run.find_origin(file)
    if not (found and "ensemble.format" in found.record["description"]):
        with problems.gathering():
            refuse_idle_formats(file, list(formats.values()))
    if not (config.state or found):
        with problems.gathering():
            _check_failures(config, config.ensemble.size or 0)
        return PlannedState([], Initial(), Coverage({}, 0), [])
    state, first = (
        _from_run(file, found, reader) if found else _from_files(file, files, reader, clock, problems, access)
    )
    with problems.gathering():
        _check_failures(config, config.ensemble.size or sum(each.count for each in state.initial.members))
    with problems.gathering():
        if files["twin.initial"]:
            (truth,) = _read(reader, files["twin.initial"], "twin.initial", command, problems)
            _check_truth(truth, first, state, command)
            state = replace(state, truth=truth)
    return replace(state, notes=list(dict.fromkeys([*reader.notes, *state.notes])))
