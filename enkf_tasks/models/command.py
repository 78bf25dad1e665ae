"""What a command model finds in its folder, besides its restart and forcing files."""

import glob
import os
import secrets
import shutil
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from fnmatch import fnmatch
from itertools import takewhile
from pathlib import Path
from typing import Any

import netCDF4

from enkf_tasks.clock import Clock
from enkf_tasks.ensemble.define import define
from enkf_tasks.ensemble.restarts import read_restart, write_restart
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models import process
from enkf_tasks.models.adapter import Call, State, given_up
from enkf_tasks.models.placeholders import fill, fill_command, standard_values, used_in
from enkf_tasks.plan import Command, Model, Resources
from enkf_tasks.store.atomic import write_json, writing
from enkf_tasks.store.folder import EnsembleFolder, RunFolder


def read_template(path: str) -> str:
    """In whatever encoding it has: only its placeholders change, and every other byte stays."""
    return Path(path).read_bytes().decode(errors="surrogateescape")


def parameter_value(parameter: Variable, state: State, folder: Path) -> float | str:
    """A scalar's value, or the name of a file that holds the field."""
    values = state[parameter.name][0]
    if not parameter.grid.axes:
        return float(values)
    with netCDF4.Dataset(folder / f"{parameter.name}.nc", "w") as dataset:
        define(dataset, parameter, parameter.name)[...] = values
    return f"{parameter.name}.nc"


def _link(source: Path, folder: Path, name: str, written: Sequence[str]) -> None:
    """A folder in which the member has files of its own is linked file by file, but for those `written`."""
    target = folder / name
    if source.is_dir() and target.is_dir() and not target.is_symlink():
        for child in source.iterdir():
            _link(child, folder, os.path.join(name, child.name), written)
    elif not os.path.lexists(target) and not any(name == each or fnmatch(name, each) for each in written):
        target.symlink_to(source)


def place_files(command: Command, folder: Path, values: Mapping[str, Any]) -> None:
    """Links come last, so that nothing is written through one into the user's own folders."""
    written = [os.path.normpath(name) for name in (*command.outputs, command.history) if name]
    for name in (*written, *(each.name for each in command.files)):
        parents = takewhile(lambda part: not glob.has_magic(part), Path(name).parent.parts)
        folder.joinpath(*(parents if name in written else Path(name).parent.parts)).mkdir(
            parents=True, exist_ok=True
        )
    for each in sorted(command.files, key=lambda each: each.how == "link"):
        target = folder / each.name
        if each.how == "template":
            target.write_bytes(
                fill(read_template(each.path), values, each.path).encode(errors="surrogateescape")
            )
            target.chmod(os.stat(each.path).st_mode | 0o200)
        elif each.how == "link":
            _link(
                Path(each.path),
                folder,
                os.path.normpath(each.name),
                written if os.path.isdir(each.path) else (),
            )
        elif not target.exists():
            target.symlink_to(folder / values[each.path])


@dataclass
class Passage:
    """One member's way through a cycle: its latest restart files, and the history files of each step."""

    scratch: Path
    log: Path
    restarts: list[Path]
    histories: list[list[Path]] = field(default_factory=list)
    beyond: dict[int, dict[str, int]] = field(default_factory=dict)
    """By step, the values of each variable that the restart files could not hold."""


def _written(folder: Path, pattern: str, key: str, before: set[Path]) -> list[Path]:
    """A pattern matches only what the command has added to its folder."""
    if (folder / pattern).is_file():
        return [folder / pattern]
    if found := sorted({folder / name for name in glob.glob(pattern, root_dir=folder)} - before):
        return found
    new = sorted(str(path.relative_to(folder)) for path in set(folder.rglob("*")) - before)
    raise EnkfError(
        f"it wrote no '{pattern}' ({key}), {'but ' + ', '.join(new[:8]) if new else 'nor any other file'}"
    )


def _keep(source: Path, target: Path, scratch: Path, durable: bool = False) -> Path:
    """Move a file of ours, and copy one of the user's."""
    with writing(target, durable) as partial:
        if source.resolve().is_relative_to(scratch.resolve()):
            shutil.move(source.resolve(), partial)
        else:
            shutil.copyfile(source, partial)
    return target


class CommandModel:
    reads_files = True

    def __init__(self, model: Model, clock: Clock, variables: Sequence[Variable], folder: RunFolder) -> None:
        assert model.command
        self._model, self.command, self._clock, self._folder = model, model.command, clock, folder
        self._state = [variable for variable in variables if variable.is_state]
        self._parameters = [variable for variable in variables if variable.is_parameter]
        self._passage: Passage | None = None

    def get_ready(self) -> None:
        pass

    def restarts(self, ensemble: EnsembleFolder, member: int) -> list[Path]:
        return [ensemble.restart(member) / name for name in self.command.inputs]

    @contextmanager
    def carrying(self, restarts: Sequence[Path], target: EnsembleFolder, member: int) -> Iterator[Passage]:
        """The steps inside the block go on from `restarts`, and their last ones are stored in `target`.

        After a failure the member's folder stays, to be looked into.
        """
        name = f"{target.path.parent.name}_{target.path.name}_{member:04d}"
        # A name of its own, since a model that outlived a killed run may still be writing in the last one.
        scratch = self._folder.work / f"{name}_{secrets.token_hex(3)}"
        passage = self._passage = Passage(scratch, self._folder.logs / f"model_{name}.log", list(restarts))
        self._folder.logs.mkdir(exist_ok=True)
        passage.log.unlink(missing_ok=True)
        yield passage
        for source, path in zip(passage.restarts, self.restarts(target, member), strict=True):
            _keep(source, path, scratch, target.durable)
        if beyond := sum(map(Counter, passage.beyond.values()), Counter[str]()):
            write_json(target.beyond(member), beyond, target.durable)
        shutil.rmtree(scratch, ignore_errors=True)

    def step(self, state: State, call: Call) -> State:
        passage, attempts = self._passage, self.command.retries + 1
        assert passage
        for attempt in range(1, attempts + 1):
            folder = passage.scratch / f"step{len(passage.histories) + 1}_try{attempt}"
            code, variables = fill_command(self.command.line, self._furnish(folder, passage, state, call))
            with passage.log.open("a", encoding="utf-8", errors="surrogateescape") as log:
                log.write(f"# {call.told(self._clock)}, try {attempt} of {attempts}\n")
                log.writelines(f"# {name}={value}\n" for name, value in variables.items())
                log.write(f"$ {code}\n")
            try:
                return state | self._run(code, variables, folder, passage, state, call)
            except EnkfError as error:
                failure = str(error).rstrip(".")
                if attempt < attempts:
                    shutil.rmtree(folder, ignore_errors=True)
        if self.command.absent:
            failure += f". If it reads '{self.command.absent[0]}', list that in model.static"
        raise given_up(call, self._clock, attempts, failure, passage.log, f".\nIts folder is {folder}")

    def _furnish(self, folder: Path, passage: Passage, state: State, call: Call) -> dict[str, Any]:
        """Fill a fresh folder with all that the command reads. Returns the placeholders."""
        command = self.command
        folder.mkdir(parents=True)
        passage.beyond[len(passage.histories)] = write_restart(
            command.restart.at(passage.restarts),
            [folder / name for name in command.inputs],
            self._state,
            state,
        )
        values = standard_values(self._model, self._clock, call) | self._model.options
        forcing = {name: os.path.relpath(path, folder) for name, path in call.write_forcing(folder).items()}
        if forcing:
            values |= forcing | {"forcing": os.path.commonpath(list(forcing.values())) or "."}
        values |= {each.name: parameter_value(each, state, folder) for each in self._parameters}
        place_files(command, folder, values)
        return values

    def _run(
        self, code: str, variables: dict[str, str], folder: Path, passage: Passage, state: State, call: Call
    ) -> State:
        command, before = self.command, set(folder.rglob("*"))
        earlier = 2 * int(time.time() / 2) - 10
        for name in command.inputs:
            # Set back, so that a model which works in place is seen to have done so however quick it is.
            os.utime(folder / name, (earlier, earlier))
        environment = process.environment((self._model.resources or Resources()).threads) | variables
        if failure := process.run(code, environment, folder, passage.log, command.timeout):
            raise EnkfError(failure)
        outputs = []
        for pattern in command.outputs:
            output, *more = _written(folder, pattern, "model.output", before)
            if more:
                raise EnkfError(
                    f"both {output.name} and {more[0].name} match '{pattern}'. Narrow model.output"
                )
            outputs.append(output)
        if all(output in before and output.stat().st_mtime == earlier for output in outputs):
            raise EnkfError(
                f"it left {outputs[0].name} untouched. Name the file that it writes in model.output"
            )
        history = _written(folder, command.history, "model.history", before) if command.history else []
        advanced = read_restart(command.restart.at(outputs), self._state, state)
        call.check(state | advanced)

        kept, step = passage.scratch / "kept", len(passage.histories) + 1
        copies = [kept / f"{step}_{number}_{path.name}" for number, path in enumerate(history)]
        for path, copy in zip(history, copies, strict=True):
            # The history may be the restart file itself.
            _keep(path, copy, kept if path in outputs else folder)
        passage.histories.append(copies)
        passage.restarts = [
            _keep(path, kept / "restart" / name, folder)
            for path, name in zip(outputs, command.inputs, strict=True)
        ]
        shutil.rmtree(folder, ignore_errors=True)
        return advanced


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
