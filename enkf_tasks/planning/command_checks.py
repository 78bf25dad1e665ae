"""Checking a command model without running it: its program, its file names and its placeholders."""

import glob
import os
import re
import shlex
import subprocess
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.models import process
from enkf_tasks.models.adapter import Call
from enkf_tasks.models.member_folder import read_template
from enkf_tasks.models.placeholders import fill, numbered, standard_values, used_in
from enkf_tasks.plan import Command, Model
from enkf_tasks.planning.command import WORD


def _check_names(command: Command, brought: Mapping[str, str], problems: Problems) -> None:
    """Nothing in a member's folder may lie outside it, or take another file's place."""
    written = dict.fromkeys((*command.outputs, *filter(None, [command.history])))
    names = [
        *dict.fromkeys([*command.inputs, *written]),
        *(each.name for each in command.files if each.how != "forcing" and not os.path.isdir(each.path)),
        *{*brought.values(), *(each.name for each in command.files if each.how == "forcing")},
    ]
    files = {PurePosixPath(os.path.normpath(name)) for name in names}
    names += [each.name for each in command.files if each.how == "link" and os.path.isdir(each.path)]
    paths = [PurePosixPath(os.path.normpath(name)) for name in names]
    for name, path in zip(names, paths, strict=True):
        if path.is_absolute() or ".." in path.parts or not path.parts:
            problems.add(f"model: '{name}' lies outside the member's own folder. Give a name inside it.")
        elif paths.count(path) > 1 or command.inputs.count(name) > 1 or command.outputs.count(name) > 1:
            problems.add(
                f"model: two files would be called '{name}' in a member's folder. Rename or remove one."
            )
        elif above := set(path.parents) & files:
            problems.add(f"model: '{name}' would lie inside the file '{above.pop()}'. Rename one of them.")
        elif used_in(name):
            problems.add(
                f"model: the file name '{name}' cannot hold a placeholder. For an output, use * in its place."
            )


def _check_program(model: Model, line: str) -> None:
    checked = subprocess.run([*process.SHELL[:-1], "-n", "-c", line], capture_output=True, text=True)
    if checked.returncode:
        raise EnkfError(
            f"model.command is not valid shell code: {checked.stderr.splitlines()[0]}. Check its quotes."
        )
    placed = (
        {os.path.normpath(each.name): each.path for each in model.command.files if each.how != "forcing"}
        if model.command
        else {}
    )
    interpreted = re.match(
        r"\s*(?:python[\d.]*|\{python\}|bash|sh|Rscript|julia|perl) +([\w./-]+\.\w+)(?:\s|$)", line
    )
    if (
        interpreted
        and not os.path.isabs(interpreted[1])
        and os.path.normpath(interpreted[1]).split("/")[0] not in {name.split("/")[0] for name in placed}
    ):
        raise EnkfError(f"model.command: there is no file '{interpreted[1]}' in {model.directory}.")
    first = WORD.match(re.sub(r"^(\s*\w+=\S*)*\s*", "", line))
    program = "".join(shlex.split(first[2])) if first else "#"
    program = placed.get(os.path.normpath(program), program) if "/" in program else program
    if (
        set(program.removeprefix("{here}")) & set("{$#`*~")
        or program.removeprefix("./").split("/")[0] in placed
    ):
        return
    program = program.replace("{here}", model.directory)
    lookup = [*process.SHELL, 'command -v -- "$0"', program]
    if "/" in program and os.path.isfile(program) and not os.access(program, os.X_OK):
        raise EnkfError(
            f"model.command: {program} is not executable. Use chmod +x, or put its interpreter before it."
        )
    if subprocess.run(lookup, env=process.environment(1), cwd="/", capture_output=True).returncode:
        raise EnkfError(
            f"model.command: there is no program '{program}', on the PATH or in {model.directory}."
        )


def check_command(
    model: Model,
    clock: Clock,
    parameters: Mapping[str, float | str],
    forcing: Mapping[str, str],
    originals: Mapping[str, Path],
    observed: bool,
    fixed: list[str],
) -> None:
    """Fill every placeholder once, those of `parameters` and `forcing` among them.

    `originals` are the files of the forcings that have noise.
    If `observed`, an operator may be what uses a parameter. `fixed` has `input` and `output` if given.
    """
    command, problems = model.command, Problems()
    assert command
    values = standard_values(model, clock, Call(range(1, 2), 1, *clock.steps(1, model.step)[:2]))
    for name in (name for name in (*model.options, *parameters, *forcing) if name in values):
        problems.add(
            f"model.command: {{{name}}} is a standard placeholder. Rename the option, parameter or forcing."
        )
    values |= {**model.options, **parameters, **forcing} | ({"forcing": "."} if forcing else {})
    texts, used = {"model.command": command.line}, set()
    texts |= {each.path: read_template(each.path) for each in command.files if each.how == "template"}
    for origin, text in texts.items():
        used |= used_in(text)
        for name, path in originals.items():
            if any(
                each in text for each in (str(path), f"{{here}}/{os.path.relpath(path, model.directory)}")
            ):
                problems.add(
                    f"{origin} names {path} itself, which has no noise. Write {{{name}}} in its place."
                )
        if "\0" in text:
            problems.add(
                f"model.templates: {origin} is not plain text. Save it as UTF-8, or list it in model.static."
            )
        for number, line in enumerate(text.split("\n"), start=1):
            with problems.gathering():
                fill(line, values, origin if text is command.line else f"{origin}, line {number}")
    for key, names in {"model.options": model.options, "parameters": () if observed else parameters}.items():
        for name in (name for name in names if name not in used):
            problems.add(
                f"{key}.{name} would have no effect: put {{{name}}} in model.command or in a template."
            )
    for word, given in (("input", command.inputs), ("output", command.outputs)):
        for part, name in enumerate(given):
            placeholder = numbered(word, part)
            if (
                placeholder not in used
                and word not in fixed
                and not any(name in text for text in texts.values())
            ):
                problems.add(
                    f"model.command is not told its {word} file. Put {{{placeholder}}} in it or in a"
                    f" template; or, if the program fixes the name, give that as model.{word}."
                )
            if placeholder in used and glob.has_magic(name):
                problems.add(
                    f"model.{word}: '{name}' is a pattern, which {{{placeholder}}} cannot stand for. Remove"
                    " one."
                )
    files = {name: value for name, value in parameters.items() if isinstance(value, str)}
    _check_names(command, {**files, **forcing}, problems)
    with problems.gathering():
        _check_program(model, command.line)
    problems.raise_any()


def command_notes(command: Command) -> list[str]:
    """What may well be a mistake, though it need not be."""
    templates = (read_template(each.path) for each in command.files if each.how == "template")
    notes = [
        f"model.command names '{word}', and members do not get the file of that name beside the config. If"
        " the model reads it, list it in model.static."
        for word in command.absent
    ]
    if not used_in("\n".join([command.line, *templates])) & {"seconds", "hours", "days", "end"}:
        notes.append(
            "The model is not told how long to run, by {seconds} or {end}. Its own run length must equal one"
            " step."
        )
    return notes
