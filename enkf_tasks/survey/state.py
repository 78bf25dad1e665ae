"""The state variables and the files of the initial ensemble."""

import tempfile
from pathlib import Path

import netCDF4

from enkf_tasks import settings
from enkf_tasks.clock import Clock
from enkf_tasks.config.schema import Config
from enkf_tasks.config.state import MAX_MEMBERS
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models.python import PythonModel
from enkf_tasks.storage.inspection import Coverage, describe_state, find_coverage, member_file


def _write_first_guess(model: settings.Model, clock: Clock, path: Path) -> Path:
    with netCDF4.Dataset(path, "w") as dataset:
        for name, (dimensions, values) in PythonModel(model, clock).first_guess().items():
            if dimensions == (name,):
                dataset.createDimension(name, len(values))
            dataset.createVariable(name, "f8", dimensions)[:] = values
    return path


def single_state(path: Path, key: str, variables: list[Variable]) -> settings.MemberFile:
    file = member_file(path, variables)
    if file.count != 1:
        raise EnkfError(
            f"{key}: {path} holds {file.count} members, not one state. Did you mean ensemble.members?"
        )
    return file


def survey_state(
    config: Config, files: dict[str, list[Path]], model: settings.Model | None, clock: Clock
) -> tuple[list[Variable], settings.Initial, Coverage]:
    for key in ("ensemble.first_guess", "twin.initial"):
        if len(files[key]) > 1:
            raise EnkfError(f"{key} matches {len(files[key])} files. Name one.")
    paths = files["ensemble.members"] or files["ensemble.first_guess"]
    if not paths and not (model and config.model and config.model.builtin):
        raise EnkfError("ensemble.first_guess is missing. Name a NetCDF file that holds the state variables.")
    with tempfile.TemporaryDirectory() as scratch:
        if model and not paths:
            paths = [_write_first_guess(model, clock, Path(scratch, "the built-in first guess"))]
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
            given = [single_state(paths[0], "ensemble.first_guess", variables)]
            initial = settings.Initial(first_guess=given[0] if files["ensemble.first_guess"] else None)
        return variables, initial, find_coverage(given, variables)
