"""Planning a command model: its shell code, the files of each member's folder, and checks of both."""

import glob
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath

from enkf_tasks.clock import Clock, parse_duration
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.model import ModelConfig
from enkf_tasks.config.schema import Config
from enkf_tasks.config.state import ParameterConfig
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.models import process, shell
from enkf_tasks.models.adapter import Call
from enkf_tasks.models.command import read_template, written_files
from enkf_tasks.models.placeholders import (
    INCREMENT,
    INCREMENT_FILE,
    fill,
    fill_command,
    numbered,
    standard_values,
    used_in,
)
from enkf_tasks.plan import Command, MemberFile, Model, PlacedFile
from enkf_tasks.planning.inputs import find_files
from enkf_tasks.planning.parameter_files import field_files

# This matches a word of shell code, and the > before it if output is redirected to it.
_WORD = re.compile(r"""(>\s*)?((?:[^\s'"\\;&|<>()=]|\\.|'[^']*'|"(?:[^"\\]|\\.)*")+)""")
_SCRIPTS = (".py", ".sh", ".bash", ".jl", ".r", ".m", ".pl", ".jar")
_PROGRAM_SIGNATURES = (b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")


def _listed(given: list[str] | dict[str, str], base: Path, key: str, how: str) -> list[PlacedFile]:
    """Return the files that `model.templates` or `model.static` lists, with their names in the folder."""
    placed, problems = [], Problems()
    for name, pattern in given.items() if isinstance(given, dict) else ((None, each) for each in given):
        with problems.gathering():
            whole = base / Path(pattern).expanduser()
            paths = [whole] if how == "link" and whole.is_dir() else find_files([pattern], base, key)
            for path in paths:
                own = path.name.removesuffix(".template") if how == "template" else path.name
                placed.append(PlacedFile(str(path), name or own, how))
    problems.raise_any()
    return placed


def _named_files(config: ModelConfig, base: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Yield the words of the command that name a file beside the config, but none in the member's folder."""
    tables = (each.file or "" for each in config.outputs.values())
    ours = {os.path.normpath(name) for name in (*config.input, *config.output, config.history or "", *tables)}
    for given in (config.templates, config.static):
        ours |= (
            set(given)
            if isinstance(given, dict)
            else {Path(each).name.removesuffix(".template") for each in given}
        )
    for match in _WORD.finditer(shell.without_apostrophes(config.command or "")):
        word = "".join(shlex.split(match[2]))
        name = os.path.normpath(word.removeprefix("{here}/"))
        inside = not word.startswith("{here}/") and (name in ours or name.split("/")[0] in ours)
        if not match[1] and not inside and os.path.isfile(base / name):
            yield match, word


def _is_program(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in _SCRIPTS or file.read(4).startswith(_PROGRAM_SIGNATURES)


def command_files(config: ModelConfig, base: Path, key: str) -> list[Path]:
    """Return the files under a key on whose content the results depend. Static folders are not searched."""
    if key == "model.command":
        paths = dict.fromkeys(base / word.removeprefix("{here}/") for _, word in _named_files(config, base))
        # An interpreter or a launcher elsewhere on the machine is not the model.
        own = (path for path in paths if path.is_relative_to(base) or path.suffix.lower() in _SCRIPTS)
        return [path for path in own if _is_program(path) and not os.path.samefile(path, sys.executable)]
    given, how = (config.templates, "template") if key == "model.templates" else (config.static, "link")
    return [Path(each.path) for each in _listed(given, base, key, how) if os.path.isfile(each.path)]


def _relocated(
    config: ModelConfig, base: Path, taken: set[str], forcing: Mapping[Path, str]
) -> tuple[str, list[str]]:
    """Return the command as it must read in a member's folder, and the names of files that will be absent.

    Programs beside the config are run where they lie, and forcing files become the member's own copies.
    Other files beside the config are not brought in, since one left by a run by hand could pass for output.
    """
    line = config.command or ""
    absent: list[str] = []
    for match, word in reversed(list(_named_files(config, base))):
        path, (first, last) = base / word.removeprefix("{here}/"), match.span(2)
        if os.path.normpath(word) in taken:
            continue
        if path.resolve() in forcing:
            line = f"{line[:first]}{{{forcing[path.resolve()]}}}{line[last:]}"
        elif word.startswith(("/", "{here}/")):
            continue
        elif _is_program(path) or ".." in PurePosixPath(word).parts:
            line = f"{line[:first]}{{here}}/{line[first:].removeprefix('./')}"
        else:
            absent.insert(0, word)
    return line, list(dict.fromkeys(absent))


def _with_forcing(files: list[PlacedFile], base: Path, forcing: Mapping[str, str]) -> list[PlacedFile]:
    """Add a link to the member's copy of a forcing file wherever the model might look for the original."""
    aliases: dict[str, str] = {}
    for name, given in forcing.items():
        path = base / Path(given).expanduser()
        if not os.path.isabs(given) and not os.path.relpath(path, base).startswith(".."):
            aliases.setdefault(os.path.relpath(path, base), name)
        for each in (each for each in files if each.how == "link"):
            for own, linked in (
                (os.path.abspath(path), os.path.abspath(each.path)),
                (path.resolve(), Path(each.path).resolve()),
            ):
                if Path(own).is_relative_to(linked):
                    aliases[os.path.normpath(Path(each.name, Path(own).relative_to(linked)))] = name
    kept = [each for each in files if each.how != "link" or os.path.normpath(each.name) not in aliases]
    return kept + [PlacedFile(name, alias, "forcing") for alias, name in aliases.items()]


def _restart_names(given: list[str], word: str, restart: MemberFile) -> tuple[str, ...]:
    """Return the names of the restart files under `model.input` or `model.output`, which is `word`."""
    if given and len(given) != len(restart.paths):
        names = ", ".join(Path(path).name for path in restart.paths)
        raise EnkfError(f"model.{word}: give a name for each of a member's files, in this order: {names}.")
    suffixes = (
        Path(path).suffix if re.fullmatch(r"\.\w+", Path(path).suffix) else "" for path in restart.paths
    )
    return tuple(map(os.path.normpath, given)) or tuple(
        numbered(word, part) + each for part, each in enumerate(suffixes)
    )


def time_limit(value: float | str, key: str = "model.timeout") -> float:
    """Return a span of wall-clock time in seconds."""
    try:
        duration = parse_duration(value if isinstance(value, str) else f"{value} s")
    except ValueError as error:
        raise EnkfError(f"{key}: {error}.") from None
    if duration.in_months:
        raise EnkfError(f"{key} is time on the wall clock. Give it in seconds, minutes, hours or days.")
    return duration.amount


def plan_command(file: ConfigFile, restart: MemberFile) -> Command:
    """Return a command's plan. `restart` is the first member's files."""
    config, base = file.config.model, file.base
    assert config
    forcing = {name: each.file for name, each in file.config.forcing.items()}
    problems, files, timeout = Problems(), [], None
    with problems.gathering():
        inputs, outputs = (
            _restart_names(getattr(config, word), word, restart) if file.config.state else ()
            for word in ("input", "output")
        )
    with problems.gathering():
        files += _listed(config.templates, base, "model.templates", "template")
    with problems.gathering():
        files += _listed(config.static, base, "model.static", "link")
    with problems.gathering():
        timeout = None if config.timeout is None else time_limit(config.timeout)
    with problems.gathering():
        fields = field_files(file, files)
    problems.raise_any()
    # A member's own copy of a parameter's file takes the place of a link to the original.
    copied = {Path(each.original).resolve() for each in fields if each.original}
    files = [each for each in files if each.how != "link" or Path(each.path).resolve() not in copied]
    files = _with_forcing(files, base, forcing)
    originals = {(base / Path(path).expanduser()).resolve(): name for name, path in forcing.items()}
    taken = {*inputs, *outputs, *(each.name for each in files), *(each.name for each in fields)}
    line, absent = _relocated(config, base, taken, originals)
    texts = [line, *(read_template(each.path) for each in files if each.how == "template")]
    adds_increments = any(INCREMENT in used_in(text) for text in texts)
    if adds_increments and not file.config.analysis.incremental:
        if INCREMENT not in {*config.options, *file.config.parameters, *forcing}:
            raise EnkfError(
                "model: the placeholder {increment} needs an increment to hand over. Add"
                " `analysis: {incremental: {steps: 1}}`, or remove it."
            )
        adds_increments = False
    return Command(
        line,
        restart.unmasked(),
        inputs,
        outputs,
        tuple(files),
        config.history,
        timeout,
        config.retries,
        tuple(absent),
        fields,
        adds_increments,
    )


def _check_names(model: Model, brought: Mapping[str, str], problems: Problems) -> None:
    """Refuse a file that would lie outside the member's folder, or take another file's place in it."""
    command, written = model.command, written_files(model)
    assert command
    names = [
        *dict.fromkeys([*command.inputs, *written]),
        *(each.name for each in command.files if each.how != "forcing" and not os.path.isdir(each.path)),
        *{*brought.values(), *(each.name for each in command.files if each.how == "forcing")},
    ]
    names += [INCREMENT_FILE] if command.adds_increments else []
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
    """Raise if the command is not valid shell code, or if its first program or script cannot be found."""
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
    first = _WORD.match(re.sub(r"^(\s*\w+=\S*)*\s*", "", line))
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


def _stand_in(name: str, parameter: ParameterConfig) -> float | str:
    """Return a value of the type that a parameter's placeholder gets: a number, or a field's file name."""
    return f"{name}.nc" if parameter.field_keys else 0.5


def check_command(model: Model, config: Config, clock: Clock) -> None:
    """Raise for all that can be found wrong with a command without running it.

    The command and its templates are filled in once, with stand-ins for the parameters and the forcing.
    """
    assert config.model
    parameters = {name: _stand_in(name, each) for name, each in config.parameters.items()}
    forcing = {name: Path(each.file).name for name, each in config.forcing.items()}
    noisy = {name: Path(model.directory, each.file) for name, each in config.forcing.items() if each.noise}
    # A parameter that the command does not use may be there for the observations.
    observed = any(each.operator or each.variable in parameters for each in config.observations.values())
    command, problems = model.command, Problems()
    assert command
    parameters |= {each.parameter: each.name for each in command.fields}
    values = standard_values(model, clock, Call(range(1, 2), 1, *clock.steps(1, model.step)[:2]))
    for name in (name for name in (*model.options, *parameters, *forcing) if name in values):
        problems.add(
            f"model.command: {{{name}}} is a standard placeholder. Rename the option, parameter or forcing."
        )
    values |= {**model.options, **parameters, **forcing} | ({"forcing": "."} if forcing else {})
    # The model finds a copy of its own file by itself.
    texts, used = (
        {"model.command": command.line},
        {each.parameter for each in command.fields if each.original},
    )
    texts |= {each.path: read_template(each.path) for each in command.files if each.how == "template"}
    for origin, text in texts.items():
        used |= used_in(text)
        for name, path in noisy.items():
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
                and not config.model.given(word)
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
    _check_names(model, {**files, **forcing}, problems)
    if not problems:
        with problems.gathering():
            fill_command(command.line, values)
    with problems.gathering():
        _check_program(model, command.line)
    problems.raise_any()
