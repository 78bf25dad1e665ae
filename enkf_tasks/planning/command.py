"""A command model's line, and the files that go into each member's folder."""

import os
import re
import shlex
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath

from enkf_tasks.clock import parse_duration
from enkf_tasks.config.model import ModelConfig
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.models.placeholders import numbered
from enkf_tasks.plan import Command, MemberFile, Placed
from enkf_tasks.planning.inputs import find_files

# A word of shell code, with the > before it if it is written to.
WORD = re.compile(r"""(>\s*)?((?:[^\s'"\\;&|<>()=]|\\.|'[^']*'|"(?:[^"\\]|\\.)*")+)""")
_SCRIPTS = (".py", ".sh", ".bash", ".jl", ".r", ".m", ".pl", ".jar")
_PROGRAM_MARKS = (b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")


def _listed(given: list[str] | dict[str, str], base: Path, key: str, how: str) -> list[Placed]:
    placed, problems = [], Problems()
    for name, pattern in given.items() if isinstance(given, dict) else ((None, each) for each in given):
        with problems.gathering():
            whole = base / Path(pattern).expanduser()
            paths = [whole] if how == "link" and whole.is_dir() else find_files([pattern], base, key)
            for path in paths:
                own = path.name.removesuffix(".template") if how == "template" else path.name
                placed.append(Placed(str(path), name or own, how))
    problems.raise_any()
    return placed


def _named_files(config: ModelConfig, base: Path) -> Iterator[tuple[re.Match[str], str]]:
    """The words of the command that name a file beside the config, and nothing in the member's folder."""
    ours = {os.path.normpath(name) for name in (*config.input, *config.output, config.history or "")}
    for given in (config.templates, config.static):
        ours |= (
            set(given)
            if isinstance(given, dict)
            else {Path(each).name.removesuffix(".template") for each in given}
        )
    for match in WORD.finditer(config.command or ""):
        word = "".join(shlex.split(match[2]))
        name = os.path.normpath(word.removeprefix("{here}/"))
        inside = not word.startswith("{here}/") and (name in ours or name.split("/")[0] in ours)
        if not match[1] and not inside and os.path.isfile(base / name):
            yield match, word


def _is_program(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in _SCRIPTS or file.read(4).startswith(_PROGRAM_MARKS)


def command_files(config: ModelConfig, base: Path, key: str) -> list[Path]:
    """The files under one key on whose content the results depend. A static folder is not looked into."""
    if key == "model.command":
        paths = dict.fromkeys(base / word.removeprefix("{here}/") for _, word in _named_files(config, base))
        # An interpreter or a launcher elsewhere on the machine is not the model.
        own = (path for path in paths if path.is_relative_to(base) or path.suffix.lower() in _SCRIPTS)
        return [path for path in own if _is_program(path) and not os.path.samefile(path, sys.executable)]
    given, how = (config.templates, "template") if key == "model.templates" else (config.static, "link")
    return [Path(each.path) for each in _listed(given, base, key, how) if os.path.isfile(each.path)]


def _rooted(
    config: ModelConfig, base: Path, taken: set[str], forcing: Mapping[Path, str]
) -> tuple[str, list[str]]:
    """The line with its programs run where they lie, and its forcing files the member's own.

    Other files beside the config are not brought in, since one left by a run by hand could pass for output.
    Their names are returned.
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


def _with_forcing(files: list[Placed], base: Path, forcing: Mapping[str, str]) -> list[Placed]:
    """Wherever the model might look for a forcing file, it must find the member's copy, not the original."""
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
    return kept + [Placed(name, alias, "forcing") for alias, name in aliases.items()]


def _restart_names(given: list[str], word: str, restart: MemberFile) -> tuple[str, ...]:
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
    try:
        duration = parse_duration(value if isinstance(value, str) else f"{value} s")
    except ValueError as error:
        raise EnkfError(f"{key}: {error}.") from None
    if duration.in_months:
        raise EnkfError(f"{key} is time on the wall clock. Give it in seconds, minutes, hours or days.")
    return duration.amount


def plan_command(config: ModelConfig, base: Path, restart: MemberFile, forcing: Mapping[str, str]) -> Command:
    """`forcing` has the file of each forcing, as the config gives it."""
    problems, files, timeout = Problems(), [], None
    with problems.gathering():
        inputs, outputs = (
            _restart_names(getattr(config, word), word, restart) for word in ("input", "output")
        )
    with problems.gathering():
        files += _listed(config.templates, base, "model.templates", "template")
    with problems.gathering():
        files += _listed(config.static, base, "model.static", "link")
    with problems.gathering():
        timeout = None if config.timeout is None else time_limit(config.timeout)
    problems.raise_any()
    files = _with_forcing(files, base, forcing)
    originals = {(base / Path(path).expanduser()).resolve(): name for name, path in forcing.items()}
    line, absent = _rooted(config, base, {*inputs, *outputs, *(each.name for each in files)}, originals)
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
    )
