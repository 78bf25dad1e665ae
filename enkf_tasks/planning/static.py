"""The static ensemble of `enoi` and `hybrid`: which past states it takes, and their copy in the results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.schema import Config
from enkf_tasks.ensemble import read_header
from enkf_tasks.ensemble.coverage import Coverage
from enkf_tasks.ensemble.members import Ensemble, new_members
from enkf_tasks.errors import EnkfError, Problems
from enkf_tasks.grids.matching import difference
from enkf_tasks.grids.metadata import is_time
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import FileFormat, MemberFile
from enkf_tasks.planning.formats import formats_of_files
from enkf_tasks.planning.inputs import group_files
from enkf_tasks.planning.members import MemberReader
from enkf_tasks.store.folder import RunFolder, batch_name
from enkf_tasks.units import convert

KEY = "analysis.static.files"
_DEFAULT_SIZE = 100


@dataclass(frozen=True)
class PastState:
    """One state of a history: a member of a file, at the record that the file's cuts choose."""

    file: MemberFile
    member: int

    def read(self, variable: Variable) -> np.ndarray:
        """Return a variable's values, converted to the units of the members."""
        with Ensemble([self.file]) as ensemble:
            values = ensemble.read(variable, members=range(self.member, self.member + 1))
        units = self.file.where(variable.name).units
        if not (units and variable.units) or units == variable.units:
            return values
        try:
            return convert(values, units, variable.units)
        except ValueError:
            raise EnkfError(
                f"{KEY}: '{variable.name}' is in '{units}' in {self.file.path}, which cannot be converted to"
                f" the members' '{variable.units}'. Correct its `units` attribute."
            ) from None


def _dimensions(
    paths: Sequence[Path], config: Config, formats: Mapping[Path, FileFormat]
) -> tuple[dict[str, int], set[str]]:
    """Return the sizes of the state variables' dimensions in these files, and which of them are times."""
    sizes: dict[str, int] = {}
    times: set[str] = set()
    for path in paths:
        with read_header(path, formats.get(path)) as header:
            listed = header.catalogue()
            for name, each in config.state.items():
                if found := header.find(each.name or name):
                    own = header.variables[found].dimensions
                    names = each.dimensions if len(each.dimensions) == len(own) else own
                    sizes |= dict(zip(names, header.variables[found].shape, strict=True))
                    times |= {new for new, old in zip(names, own, strict=True) if is_time(listed, old)}
    return sizes, times


def _states(
    paths: Sequence[Path],
    config: Config,
    variables: Sequence[Variable],
    grid_file: Path | None,
    formats: Mapping[Path, FileFormat],
) -> Iterator[PastState]:
    """Yield every state in some files, which may lack the members' ghost cells, time levels and masks."""
    sizes, times = _dimensions(paths, config, formats)
    ours = {axis.name: axis.size for variable in variables for axis in variable.grid.axes}
    record = next((name for name in sizes if name in times and ours.get(name) != sizes[name]), None)
    select = {name: index for name, index in config.grid.select.items() if name in sizes}
    grid = {
        "select": select | ({record: 0} if record else {}),
        "ghost_cells": {
            name: each for name, each in config.grid.ghost_cells.items() if sizes.get(name) != ours[name]
        },
        "periodic": [],
    }
    state = {
        name: each.model_copy(update={"mask": None, "land": None, "area": None})
        for name, each in config.state.items()
    }
    reader = MemberReader(
        config.model_copy(update={"grid": config.grid.model_copy(update=grid), "state": state}),
        grid_file,
        formats,
        strict=False,
    )
    file = reader.read(paths)
    found = {variable.name: variable.grid for variable in reader.variables}
    for variable in variables:
        if problem := difference(variable.grid, found[variable.name]):
            raise EnkfError(
                f"{KEY}: '{variable.name}' in {paths[0]} has {problem}. Give states on the members' grid,"
                " with the records along `time`."
            )
    for index in range(sizes[record] if record else 1):
        cuts = tuple(replace(cut, index=index) if cut.dimension == record else cut for cut in file.cuts)
        yield from (PastState(replace(file, cuts=cuts), member + 1) for member in range(file.count))


def _check_values(states: Sequence[PastState], variables: Sequence[Variable], coverage: Coverage) -> None:
    """Refuse states that lack active cells, or that are all equal."""
    varies = False
    for variable in variables:
        active, first = coverage.active[variable.name], states[0].read(variable)[0]
        for state in states:
            values = state.read(variable)[0]
            if lacking := int((active & ~np.isfinite(values)).sum()):
                raise EnkfError(
                    f"{KEY}: a state in {state.file.path} lacks '{variable.name}' in {lacking:,} cells where"
                    " the members have it. Fill them in, or mask them in the members."
                )
            varies = varies or bool((active & (values != first)).any())
    if not varies:
        raise EnkfError(
            f"{KEY}: all its states are equal, so they have no covariance. Give a longer history."
        )


def choose_static(
    file: ConfigFile, files: dict[str, list[Path]], variables: Sequence[Variable], coverage: Coverage
) -> list[PastState]:
    """Choose the static ensemble, evenly spaced from the first to the last state that the files hold."""
    config, formats = file.config, formats_of_files(file, files)
    assert config.analysis.static
    problems, names = Problems(), {name: each.name or name for name, each in config.state.items()}
    groups = group_files(files[KEY], names, KEY, False, problems, formats)
    problems.raise_any()
    grid_file = next(iter(files["grid.file"]), None)
    states = [state for paths in groups for state in _states(paths, config, variables, grid_file, formats)]
    size = config.analysis.static.size or max(min(len(states), _DEFAULT_SIZE), 2)
    if len(states) == 1 and size > 1:
        raise EnkfError(f"{KEY} hold 1 state, and {size} are needed. Give a longer history.")
    if size > len(states):
        way_out = (
            "Give a longer history, or lower analysis.static.size." if states else "Give a longer history."
        )
        raise EnkfError(f"{KEY} hold {len(states)} states, and {size} are needed. {way_out}")
    chosen = [states[index] for index in np.linspace(0, len(states) - 1, size).round().astype(int)]
    _check_values(chosen, variables, coverage)
    return chosen


def store_static(folder: RunFolder, states: Sequence[PastState], variables: Sequence[Variable]) -> None:
    """Copy the states into the results folder.

    The cycles then read no compressed or strided history, and the folder can be moved.
    """
    folder.discard(folder.static.path)
    if states:
        everyone, variables = range(1, len(states) + 1), [each for each in variables if each.is_state]
        with new_members(
            folder.static.members(batch_name(everyone)), variables, everyone, folder.durable
        ) as store:
            for number, state in enumerate(states, start=1):
                store(range(number, number + 1), {each.name: state.read(each) for each in variables})
