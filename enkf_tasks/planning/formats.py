"""Planning the formats that the config describes, and finding which of the user's files are in each."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from enkf_tasks.config.file_format import FormatConfig
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.schema import Config
from enkf_tasks.ensemble import recognise
from enkf_tasks.ensemble.npy import is_npy
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.plan import FileFormat, PlainArray, PlainDimension

KEY = "ensemble.format"
_KEYS_OF_STATES = ("ensemble.members", "ensemble.first_guess", "twin.initial", "analysis.static.files")


def _of_members(config: Config) -> dict[str, FormatConfig]:
    """Return the entries of `ensemble.format`, by what messages call them."""
    given = config.ensemble.format
    return {f"{KEY}[{number}]" if given[1:] else KEY: each for number, each in enumerate(given)}


def format_code(config: Config) -> dict[str, str]:
    """Return the user's functions that read and write files, by their keys."""
    formats = _of_members(config)
    formats |= {
        f"parameters.{name}.format": each.format for name, each in config.parameters.items() if each.format
    }
    return {
        f"{key}.{word}": getattr(each, word)
        for key, each in formats.items()
        for word in each.given("read", "write")
    }


def plan_format(given: FormatConfig, key: str, base: Path) -> FileFormat:
    """Return a format as the plan holds it. Its arrays and their sizes may still be left to a default."""
    if given.read:
        return FileFormat(key, given.files, given.read, given.write or "", str(base))
    dtype = given.dtype or "float64"
    arrays = (
        PlainArray(each.name, tuple(each.dimensions), each.dtype or dtype, each.header, each.per, each.column)
        for each in given.arrays
    )
    dimensions = (
        PlainDimension(
            name, each.size or len(each.values), each.first or 0.0, each.step or 0.0, tuple(each.values)
        )
        for name, each in given.dimensions.items()
    )
    return FileFormat(
        key,
        arrays=tuple(arrays),
        dimensions=tuple(dimensions),
        dtype=dtype,
        missing=tuple(given.missing),
        **given.model_dump(include={"files", "kind", "header", "footer", "byte_order", "order", "width"}),
    )


def check_arrays(described: FileFormat, listed: Sequence[str]) -> None:
    """Refuse arrays whose shape or order is left open, and any of the `listed` dimensions that none has."""
    key, sizes = described.key, [each.name for each in described.dimensions]
    used = [name for array in described.arrays for name in array.dimensions]
    if described.kind != "npy" and (lacking := [name for name in used if name not in sizes]):
        raise EnkfError(f"{key}.dimensions lacks '{lacking[0]}'. Give its size, as in {{{lacking[0]}: 30}}.")
    if idle := [name for name in listed if name not in used]:
        raise EnkfError(
            f"{key}.dimensions.{idle[0]} would have no effect, because no array has that dimension. List it"
            " in"
            f" the `dimensions` of an entry of {key}.arrays. {suggest(idle[0], used) if used else ''}".strip()
        )
    if (
        described.kind == "fortran"
        and not described.order
        and any(a.dimensions[1:] for a in described.arrays)
    ):
        raise EnkfError(
            f"{key}.order is missing. Give F if an array's dimensions are listed as Fortran declares them,"
            " with the one that varies fastest first, or C if that one is last."
        )


def _with_default_array(described: FileFormat, config: Config) -> FileFormat:
    """Let a file whose arrays are not listed hold the state, if that is a single variable."""
    if described.read or described.arrays:
        return described
    if len(config.state) != 1:
        raise EnkfError(
            f"{KEY}: the state has {len(config.state)} variables, and a {described.kind} file does not name"
            f" its arrays. List them, as in {{files: 'h_*', kind: {described.kind}, arrays: [{{name: h,"
            " dimensions: [y, x]}]}."
        )
    ((name, variable),) = config.state.items()
    only = [each.name for each in described.dimensions] if len(described.dimensions) == 1 else []
    array = PlainArray(variable.name or name, tuple(variable.dimensions or only), described.dtype)
    return replace(described, arrays=(array,))


def member_formats(file: ConfigFile) -> list[FileFormat]:
    """Return the entries of `ensemble.format`, checked."""
    config, formats = file.config, []
    for key, given in _of_members(config).items():
        formats.append(_with_default_array(plan_format(given, key, file.base), config))
        check_arrays(formats[-1], list(given.dimensions))
        if given.read and not given.write and (config.runs_command or not config.model):
            raise EnkfError(
                f"{key}.write is missing. Name a function write(path, dataset) that puts the analysis into a"
                " copy of the model's file."
            )
    return formats


def _applies(described: FileFormat, path: Path) -> bool:
    """Tell whether a file is in a format. One that shows its own, as NetCDF does, holds no plain arrays."""
    if described.files and not path.match(described.files):
        return False
    return bool(described.read) or not recognise(path)


def formats_of_files(file: ConfigFile, files: Mapping[str, list[Path]]) -> dict[Path, FileFormat]:
    """Return the format of each file of states that does not show its own, and of such a `grid.file`."""
    formats, found = member_formats(file), {}
    for paths in (files.get(key, []) for key in _KEYS_OF_STATES):
        for path in paths:
            if described := next((each for each in formats if _applies(each, path)), None):
                found[path] = described
        # Beside files that hold the state, a command model may have a .npy file that is only carried along.
        if not any(path in found or recognise(path) for path in paths):
            for path in filter(is_npy, paths):
                found[path] = _with_default_array(FileFormat(KEY, kind="npy"), file.config)
    for path in files.get("grid.file", []):
        if described := next((each for each in formats if each.files and _applies(each, path)), None):
            found[path] = described
    return found


def refuse_idle_formats(file: ConfigFile, used: Sequence[FileFormat | None]) -> None:
    """Refuse an entry of `ensemble.format` that is not among those of the files."""
    for each in (each for each in member_formats(file) if each not in used):
        matching = f" that matches '{each.files}'" if each.files else ""
        because = "" if each.read else " other than NetCDF"
        raise EnkfError(
            f"{each.key} would have no effect, because the members have no file{matching}{because}."
            f" {'Correct `files`, or remove' if each.files else 'Remove'} it."
        )
