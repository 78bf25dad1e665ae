"""Planning the files that hold parameters in a model's own forms, and checking that their digits suffice."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from enkf_tasks.config.load import ConfigFile
from enkf_tasks.ensemble import described_format, recognise
from enkf_tasks.ensemble.coverage import Coverage
from enkf_tasks.ensemble.field_files import on_grid, read_field
from enkf_tasks.ensemble.npy import is_npy
from enkf_tasks.ensemble.plain import PlainArrays
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models.command import read_template
from enkf_tasks.models.parameters import hand_over, read_value
from enkf_tasks.models.placeholders import formats_in
from enkf_tasks.plan import Command, FieldFile, FileFormat, Parameter, PlacedFile, Plan
from enkf_tasks.planning.formats import check_arrays, plan_format
from enkf_tasks.planning.inputs import find_files, one_file
from enkf_tasks.planning.round_trip import check_rest, few_digits, rounding_step


def format_of_field(file: ConfigFile, variable: Variable) -> FileFormat | None:
    """Return a parameter's own `format`, checked against its grid, or None if it has none."""
    key, given = f"parameters.{variable.name}.format", file.config.parameters[variable.name].format
    if not given:
        return None
    if not variable.grid.axes:
        raise EnkfError(
            f"{key} is for a field, and '{variable.name}' is one number. Remove it, and give a command the"
            f" number as {{{variable.name}}} in a template."
        )
    described = plan_format(given, key, file.base)
    check_arrays(on_grid(described, variable.name, variable.grid), list(given.dimensions))
    return described


def format_of_value(path: Path, key: str, own: FileFormat | None, name: str) -> FileFormat | None:
    """Return the format of the file with a parameter's mean or true value, or None for NetCDF."""
    if recognise(path):
        return None
    if is_npy(path) and not (own and (own.read or own.kind == "npy")):
        return FileFormat(key, kind="npy")
    if not own:
        raise EnkfError(
            f"{key}: {path} is neither NetCDF nor .npy. Describe it in parameters.{name}.format, as"
            " docs/model-files.md in the manual shows."
        )
    return own


def refuse_idle_format(file: ConfigFile, parameter: Parameter, own: FileFormat | None, is_used: bool) -> None:
    """Refuse the keys that only a command would use, and a `format` that no file of the parameter has.

    `is_used` says that the format gave the grid, or is that of the `std`.
    """
    if not own or file.config.runs_command:
        return
    key, given = f"parameters.{parameter.name}", file.config.parameters[parameter.name]
    in_files = (parameter.mean, parameter.truth, parameter.zones and parameter.zones.map)
    if given.file or own.write:
        idle = "file" if given.file else "format.write"
    elif not is_used and own not in (value.format for value in in_files if value):
        idle = "format"
    else:
        return
    raise EnkfError(
        f"{key}.{idle} would have no effect, because only model.command is given files. Remove it."
    )


def _new_file(name: str, described: FileFormat) -> FieldFile:
    """Return a file that holds only a parameter's field, unless its format says that there is more."""
    plain = None if described.read else described_format(described)
    has_more = described.header or described.footer or described.arrays[1:]
    has_more = has_more or any(each.header or each.per or each.column for each in described.arrays)
    if has_more or not isinstance(plain, PlainArrays):
        raise EnkfError(
            f"parameters.{name}.file is missing. Name the model's own file, of which each member gets a copy:"
            " only a file with one plain array and no header can be made without it."
        )
    if not described.dtype.startswith("float") or any(each.name != name for each in described.arrays):
        raise EnkfError(f"{described.key}: give the array the name '{name}', and a `dtype` of real numbers.")
    return FieldFile(name, name + plain.suffix, described)


def _place(original: Path, links: Sequence[PlacedFile]) -> str:
    """Return the name in a member's folder that `model.static` gives a file, or else its own."""
    for each in links:
        for own, linked in ((original, Path(each.path)), (original.resolve(), Path(each.path).resolve())):
            if (
                each.how == "link"
                and own.is_relative_to(linked)
                and ".." not in own.relative_to(linked).parts
            ):
                return os.path.normpath(Path(each.name, own.relative_to(linked)))
    return original.name


def field_files(file: ConfigFile, placed: Sequence[PlacedFile]) -> tuple[FieldFile, ...]:
    """Return the files in which a command gets the fields that have a `format`."""
    fields: list[FieldFile] = []
    for name, given in file.config.parameters.items():
        if not given.format:
            continue
        key = f"parameters.{name}"
        described = plan_format(given.format, f"{key}.format", file.base)
        if described.read and not described.write:
            raise EnkfError(f"{key}.format.write is missing. Name a function write(path, dataset).")
        if given.file:
            original = one_file(
                {f"{key}.file": find_files([given.file], file.base, f"{key}.file")}, f"{key}.file"
            )
            new = FieldFile(name, _place(original, placed), described, str(original))
        else:
            new = _new_file(name, described)
        if any(each.name == new.name and each.original != new.original for each in fields):
            raise EnkfError(
                f"{key}: two files would be called '{new.name}' in a member's folder. Rename one."
            )
        fields.append(new)
    return tuple(fields)


def _step_of_field(field: FieldFile, variable: Variable, values: np.ndarray) -> float:
    """Hand a field over as a member's job does, and return the step to which its file rounds it."""
    complete = on_grid(field.format, variable.name, variable.grid)
    if field.original:
        described_format(complete).check(field.original)
    elif sorted(complete.arrays[0].dimensions) != sorted(variable.grid.dimensions):
        raise EnkfError(
            f"{complete.key}.arrays: give '{variable.name}' the dimensions of its grid,"
            f" {', '.join(variable.grid.dimensions)}, in the order that the model reads."
        )

    def again(changed: np.ndarray) -> np.ndarray:
        with tempfile.TemporaryDirectory(prefix="enkf-") as scratch:
            path = os.path.join(scratch, str(hand_over(variable, changed, field, Path(scratch))))
            if field.original and complete.read:
                check_rest(field.original, path, complete, variable.name)
            return read_field(path, field.format, variable.name, variable.grid)

    return rounding_step(values, variable, complete, again)


def _template_notes(command: Command, name: str, mean: float, spread: float) -> list[str]:
    """Return a note for each placeholder, such as {k:.2f}, that rounds a scalar parameter too coarsely."""
    texts = {"model.command": command.line}
    texts |= {each.path: read_template(each.path) for each in command.files if each.how == "template"}
    values, notes = mean + spread * np.linspace(-1, 1, 97), []
    for origin, text in texts.items():
        for form in dict.fromkeys(formats_in(text, name)):
            try:
                rounded = np.array([float(format(value, form)) for value in values])
            except ValueError:
                # Such a format writes more than a number, as one with a percent sign does.
                continue
            # The digits show the step even where all the values are rounded to one.
            mantissa, _, power = format(mean, form).strip().lower().partition("e")
            last_digit = 10.0 ** (int(power or 0) - len(mantissa.partition(".")[2]))
            step = last_digit if form[-1] in "eEfF" else 2 * float(np.abs(rounded - values).max())
            advice = f"Write {{{name}}} for all digits, or give the format more."
            notes += few_digits(f"{{{name}:{form}}} in {origin}", name, step, spread, advice)
    return notes


def try_parameter_files(
    file: ConfigFile, plan: Plan, variables: Sequence[Variable], coverage: Coverage
) -> list[str]:
    """Try writing each parameter as a command gets it, and return notes on those that have too few digits."""
    if not (plan.model and (command := plan.model.command)):
        return []
    named, fields = {each.name: each for each in variables}, {each.parameter: each for each in command.fields}
    notes, problems = [], Problems()
    for parameter in plan.parameters:
        name, variable = parameter.name, named[parameter.name]
        mean, spread = read_value(parameter.mean, variable.grid), parameter.spread
        if not variable.grid.axes:
            notes += _template_notes(command, name, float(mean), spread)
        elif field := fields.get(name):
            with problems.gathering():
                step = _step_of_field(field, variable, np.where(coverage.active[name], mean, np.nan))
                notes += few_digits(field.original or field.name, name, step, spread, "Give it more.")
    problems.raise_any()
    return notes
