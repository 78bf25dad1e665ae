"""The adapter for a program that writes the next restart file or tables, and the folder that it runs in."""

import glob
import os
import secrets
import shutil
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from fnmatch import fnmatch
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.ensemble.restarts import changed_variables, check_restart_time, read_restart, write_restart
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.models import process
from enkf_tasks.models.adapter import Adapter, Call, Outputs, State
from enkf_tasks.models.failures import survivor
from enkf_tasks.models.history import read_history
from enkf_tasks.models.parameters import hand_over
from enkf_tasks.models.placeholders import INCREMENT_FILE, fill, fill_command, standard_values, used_in
from enkf_tasks.plan import Command, Initial, Model, Resources
from enkf_tasks.store.atomic import write_json, writing
from enkf_tasks.store.folder import CycleFolder, EnsembleFolder, RunFolder
from enkf_tasks.store.origin import Origin


def read_template(path: str) -> str:
    """Return the text of a template, such that writing it back keeps its bytes, whatever their encoding."""
    return Path(path).read_bytes().decode(errors="surrogateescape")


def written_files(model: Model) -> list[str]:
    """Return the names or patterns of all files that a command is expected to write."""
    assert model.command
    tables = (each.file for each in model.outputs)
    return list(dict.fromkeys(filter(None, (*model.command.outputs, model.command.history, *tables))))


def _link(source: Path, folder: Path, name: str, written: Sequence[str]) -> None:
    """Link a file or folder of the user's into the member's folder, as `name`.

    A folder in which the member has files of its own is linked file by file, leaving out those that the
    command writes, which match `written`.
    """
    target = folder / name
    if source.is_dir() and target.is_dir() and not target.is_symlink():
        for child in source.iterdir():
            _link(child, folder, os.path.join(name, child.name), written)
    elif not os.path.lexists(target) and not any(name == each or fnmatch(name, each) for each in written):
        target.symlink_to(source)


def _place_files(model: Model, folder: Path, values: Mapping[str, Any]) -> None:
    """Put the templates, the static files and the links to the forcing in a member's folder.

    Static files come last, so that nothing is written through a link into the user's own folders.
    """
    command = model.command
    assert command
    written = [os.path.normpath(name) for name in written_files(model)]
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
class _MemberFiles:
    """The files of one member during a cycle: its latest restart files, and each step's history files."""

    scratch: Path
    log: Path
    restarts: list[Path]
    histories: list[list[Path]] = field(default_factory=list)
    beyond: dict[int, dict[str, int]] = field(default_factory=dict)
    """For each step, how many values of each variable lay beyond the packed range of the restart files."""


def _find_written(folder: Path, pattern: str, key: str, before: set[Path]) -> list[Path]:
    """Return the files that a name or pattern stands for. A pattern matches none that was there `before`."""
    if (folder / pattern).is_file():
        return [folder / pattern]
    if found := sorted({folder / name for name in glob.glob(pattern, root_dir=folder)} - before):
        return found
    new = sorted(str(path.relative_to(folder)) for path in set(folder.rglob("*")) - before)
    raise EnkfError(
        f"it wrote no '{pattern}' ({key}), {'but ' + ', '.join(new[:8]) if new else 'nor any other file'}"
    )


def _find_one(folder: Path, pattern: str, key: str, before: set[Path]) -> Path:
    found, *more = _find_written(folder, pattern, key, before)
    if more:
        raise EnkfError(f"both {found.name} and {more[0].name} match '{pattern}'. Narrow {key}")
    return found


def _keep(source: Path, target: Path, scratch: Path, durable: bool = False) -> Path:
    """Move a file to `target` if it lies in `scratch`, and else copy it, since it is then the user's."""
    with writing(target, durable) as partial:
        if source.resolve().is_relative_to(scratch.resolve()):
            shutil.move(source.resolve(), partial)
        else:
            shutil.copyfile(source, partial)
    return target


class CommandModel(Adapter):
    """A program that is run in a fresh folder for each member and step."""

    reads_files = True
    uses_cores = True

    def __init__(self, model: Model, clock: Clock, variables: Sequence[Variable] = ()) -> None:
        super().__init__(model, clock, variables)
        assert model.command
        self.command, self.restart_names = model.command, model.command.inputs
        self._state = [variable for variable in variables if variable.is_state]
        self._parameters = [variable for variable in variables if variable.is_parameter]
        self.adds_increments = model.command.adds_increments
        self._files: _MemberFiles | None = None

    @staticmethod
    def claims(model: Model) -> bool:
        return bool(model.command)

    def notes(self) -> list[str]:
        # With no state and a single call, the length of the run is the model's own affair.
        once = not self.restart_names and self.clock.cycles == 1 and not self.model.step
        return command_notes(self.command, needs_length=not once)

    def first_restart_files(self, initial: Initial, origin: Origin | None, member: int) -> list[Path]:
        if not self.restart_names:
            return []
        if origin:
            return origin.restarts(member)
        given = initial.first_guess or initial.members[member - 1]
        return [Path(path) for path in given.paths]

    def restart_bytes(self) -> int:
        return sum(map(os.path.getsize, self.command.restart.paths)) if self.restart_names else 0

    @contextmanager
    def continuing(
        self, restarts: Sequence[Path], target: EnsembleFolder, member: int, folder: RunFolder
    ) -> Iterator[None]:
        """Give the member a scratch folder, which stays after a failure so that the user can look into it."""
        name = f"{target.path.parent.name}_{target.path.name}_{member:04d}"
        # The name is new each time, since a model that outlived a killed run may still write to the old one.
        scratch = folder.work / f"{name}_{secrets.token_hex(3)}"
        files = self._files = _MemberFiles(scratch, folder.logs / f"model_{name}.log", list(restarts))
        folder.logs.mkdir(exist_ok=True)
        files.log.unlink(missing_ok=True)
        yield
        for source, path in zip(files.restarts, self.restart_files(target, member), strict=True):
            _keep(source, path, scratch, target.durable)
        if beyond := sum(map(Counter, files.beyond.values()), Counter[str]()):
            write_json(target.out_of_range(member), beyond, target.durable)
        shutil.rmtree(scratch, ignore_errors=True)

    def write_analysed_restarts(self, cycle: CycleFolder, members: int) -> None:
        if not self.restart_names:
            return
        lost = cycle.forecast.failed()
        with Ensemble(cycle.analysis.files(members)) as analysis:
            for member in range(1, members + 1):
                state = {v.name: analysis.read(v, members=range(member, member + 1)) for v in self._state}
                sources = self.restart_files(cycle.forecast, survivor(member, lost, members))
                with ExitStack() as stack:
                    paths = self.restart_files(cycle.analysis, member)
                    targets = [stack.enter_context(writing(path)) for path in paths]
                    write_restart(self.command.restart.at(sources), targets, self._state, state)

    def outputs(
        self, times: np.ndarray, states: Iterable[State], needed: Callable[[], Sequence[Variable]]
    ) -> AbstractContextManager[Outputs]:
        """Add the records of the history files, if there are any, to the states at the model's steps."""
        if not self.command.history:
            return super().outputs(times, states, needed)
        assert self._files
        wanted = needed()
        at_steps = [{variable.name: state[variable.name] for variable in wanted} for state in states]
        return read_history(self._files.histories, times, at_steps, wanted, self.command.restart, self.clock)

    def step(self, state: State, call: Call) -> State:
        """Run the command, with a new folder for each try, and log every try, whether or not it fails."""
        files, attempts = self._files, self.command.retries + 1
        assert files
        for attempt in range(1, attempts + 1):
            folder = files.scratch / f"step{len(files.histories) + 1}_try{attempt}"
            code, variables = fill_command(self.command.line, self._prepare(folder, files, state, call))
            with files.log.open("a", encoding="utf-8", errors="surrogateescape") as log:
                log.write(f"# {call.describe(self.clock)}, try {attempt} of {attempts}\n")
                log.writelines(f"# {name}={value}\n" for name, value in variables.items())
                log.write(f"$ {code}\n")
            try:
                return state | self._run(code, variables, folder, files, state, call)
            except EnkfError as error:
                failure = str(error).rstrip(".")
                if attempt < attempts:
                    shutil.rmtree(folder, ignore_errors=True)
        if self.command.absent:
            failure += f". If it reads '{self.command.absent[0]}', list that in model.static"
        raise self.final_error(call, attempts, f"{failure}.\nIts folder is {folder}", files.log)

    def _prepare(self, folder: Path, files: _MemberFiles, state: State, call: Call) -> dict[str, Any]:
        """Fill a fresh folder with all that the command reads, and return the values of the placeholders."""
        command = self.command
        folder.mkdir(parents=True)
        if self.adds_increments:
            from enkf_tasks.ensemble.increment_files import write_increment

            write_increment(folder / INCREMENT_FILE, self._state, call.increment)
        if inputs := [folder / name for name in command.inputs]:
            latest = command.restart.at(files.restarts)
            changed = changed_variables(latest, self._state, state) if self.adds_increments else self._state
            files.beyond[len(files.histories)] = write_restart(latest, inputs, changed, state)
        values = standard_values(self.model, self.clock, call) | self.model.options
        forcing = {name: os.path.relpath(path, folder) for name, path in call.write_forcing(folder).items()}
        if forcing:
            values |= forcing | {"forcing": os.path.commonpath(list(forcing.values())) or "."}
        fields = {each.parameter: each for each in command.fields}
        # A source's bias is a parameter too, but is not in the state that a model gets.
        for each in (each for each in self._parameters if each.name in state):
            values[each.name] = hand_over(each, state[each.name][0], fields.get(each.name), folder)
        _place_files(self.model, folder, values)
        return values

    def _run(
        self,
        code: str,
        variables: dict[str, str],
        folder: Path,
        files: _MemberFiles,
        state: State,
        call: Call,
    ) -> State:
        """Run the command once, keep its restart and history files, and return the state that it wrote."""
        command, before = self.command, set(folder.rglob("*"))
        earlier = 2 * int(time.time() / 2) - 10
        for name in command.inputs:
            # With the time stamp set back, a change in place shows, however quick the model is.
            os.utime(folder / name, (earlier, earlier))
        environment = process.environment((self.model.resources or Resources()).threads) | variables
        if failure := process.run(code, environment, folder, files.log, command.timeout):
            raise EnkfError(failure)
        outputs = [_find_one(folder, pattern, "model.output", before) for pattern in command.outputs]
        if outputs and all(output in before and output.stat().st_mtime == earlier for output in outputs):
            raise EnkfError(
                f"it left {outputs[0].name} untouched. Name the file that it writes in model.output"
            )
        history = _find_written(folder, command.history, "model.history", before) if command.history else []
        advanced: State = {}
        if outputs:
            old, new = command.restart.at(files.restarts), command.restart.at(outputs)
            advanced = read_restart(new, self._state, state)
            check_restart_time(old, new, self._state, self.clock, call.start, call.end)
            call.check(state | advanced)
        for each in self.model.outputs:
            table = _find_one(folder, each.file, f"model.outputs.{each.name}", before)
            call.tables[each.name] = self.readers[each.name].from_file(table, call.members[0], call.span)

        kept, step = files.scratch / "kept", len(files.histories) + 1
        copies = [kept / f"{step}_{number}_{path.name}" for number, path in enumerate(history)]
        for path, copy in zip(history, copies, strict=True):
            # The history may be the restart file itself.
            _keep(path, copy, kept if path in outputs else folder)
        files.histories.append(copies)
        files.restarts = [
            _keep(path, kept / "restart" / name, folder)
            for path, name in zip(outputs, command.inputs, strict=True)
        ]
        shutil.rmtree(folder, ignore_errors=True)
        return advanced


def command_notes(command: Command, needs_length: bool = True) -> list[str]:
    """Return warnings about a command that is allowed, but may well be a mistake."""
    templates = (read_template(each.path) for each in command.files if each.how == "template")
    notes = [
        f"model.command names '{word}', and members do not get the file of that name beside the config. If"
        " the model reads it, list it in model.static."
        for word in command.absent
    ]
    used = used_in("\n".join([command.line, *templates]))
    if needs_length and not used & {"seconds", "hours", "days", "end"}:
        notes.append(
            "The model is not told how long to run, by {seconds} or {end}. Its own run length must equal one"
            " step."
        )
    return notes
