"""Gathering the members' statistics, which each cycle or forecast stores, into one file over time."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np

from enkf_tasks.analysis.distribution import PREFIX, Statistic, Wanted, stored_as, write_statistics
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.ensemble.templates import template_for
from enkf_tasks.grids.variable import Variable
from enkf_tasks.parallel.chunks import CHUNK_VALUES, cell_blocks
from enkf_tasks.plan import MemberFile
from enkf_tasks.report.conventions import axis_order, conventional, define_variable
from enkf_tasks.store.folder import EnsembleFolder
from enkf_tasks.store.progress import names_in

_MOST_TIMES = 500

Stored = tuple[EnsembleFolder, Wanted, np.ndarray]
"""A folder, the statistics that are wanted of it, and which members count, as for `write_statistics`."""


def times_at_once(wanted: Wanted, times: int) -> int:
    """Return how many times are gathered in memory, and so make one chunk of the file."""
    values = sum(variable.grid.size * len(statistics) for variable, statistics in wanted)
    return max(min(CHUNK_VALUES // values, _MOST_TIMES, times), 1)


def define_statistic(
    dataset: netCDF4.Dataset,
    variable: Variable,
    statistic: Statistic,
    name: str,
    label: str,
    chunk: list[int],
) -> netCDF4.Variable:
    """Add the statistic of a `conventional` variable. `label` names the ensemble, such as "analysis"."""
    level, attributes = statistic.level, variable.attributes
    meaning = f"{label} {statistic.kind}"
    if statistic.kind == "quantile":
        meaning, attributes = f"{label} quantile {level:g}", attributes | {"quantile": level}
    elif statistic.kind == "above":
        meaning = f"{label} probability of exceeding {level:g} {variable.units}".rstrip()
        attributes = {"long_name": attributes["long_name"], "units": "1", "threshold": level}
    return define_variable(dataset, replace(variable, attributes=attributes), name, meaning, chunk)


def define_statistics(dataset: netCDF4.Dataset, wanted: Wanted, stage: str, label: str, times: int) -> None:
    """Add the statistics of one stage of the cycles, whose grids' axes the file has already."""
    for variable, statistics in wanted:
        block = cell_blocks(variable.grid, 1)[0]
        chunk = [times_at_once(wanted, times), *(block[i].stop for i in axis_order(variable.grid))]
        for each in statistics:
            name = f"{variable.name}_{stage}_{each.suffix}"
            define_statistic(dataset, conventional(variable), each, name, label, chunk)


def _files(folder: EnsembleFolder, wanted: Wanted, alive: np.ndarray) -> dict[str, Path]:
    """Return the file that holds each statistic, which is computed now if `product` has changed since.

    Where `keep` has dropped the members, only those statistics are found that were asked for at the time.
    """
    variables, name = stored_as(wanted)
    names = names_in(folder.path)
    if name not in names and any(each.startswith("member_") for each in names):
        names.append(write_statistics(folder, wanted, alive).name)
    if name in names:
        # Small files are read quickly only once this process has made their template.
        template_for(variables, ("",), 0)
        return dict.fromkeys((variable.name for variable in variables), folder.path / name)
    found: dict[str, Path] = {}
    for path in (folder.path / each for each in sorted(names) if each.startswith(PREFIX)):
        with netCDF4.Dataset(path) as dataset:
            found |= dict.fromkeys(dataset.variables, path)
    return found


def gather_statistics(
    dataset: netCDF4.Dataset, wanted: Wanted, stored: Sequence[Stored], infix: str = "", by_lead: bool = False
) -> int:
    """Fill the defined statistics, with a time for each of `stored`. Return how many times lack any.

    A name in the file has the `infix` between the variable and the statistic. If the variables are `by_lead`,
    lead 0 is left out, and a time may have fewer leads than `wanted`.
    """
    size, lacking = times_at_once(wanted, len(stored)), 0
    pieces = [(variable, f"{variable.name}{infix}_{s.suffix}") for variable, own in wanted for s in own]

    def put(name: str, variable: Variable, first: int, block: tuple[slice, ...], values: np.ndarray) -> None:
        if by_lead:
            values = values[:, max(1 - block[0].start, 0) :]
            block = (slice(max(block[0].start - 1, 0), block[0].stop - 1), *block[1:])
        if values.size:
            order = axis_order(variable.grid)
            where = (slice(first, first + len(values)), *(block[i] for i in order))
            dataset[name][where] = values.transpose(0, *(i + 1 for i in order))

    for first in range(0, len(stored), size):
        part = stored[first : first + size]
        held = [np.full((len(part), *v.grid.shape), np.nan, v.dtype) for v, _ in pieces if size > 1]
        for row, (folder, own, alive) in enumerate(part):
            files, variables = _files(folder, own, alive), stored_as(own)[0]
            lacking += any(variable.name not in files for variable in variables)
            for path in dict.fromkeys(files.values()):
                with Ensemble([MemberFile(str(path))]) as source:
                    for number, variable in enumerate(variables):
                        if files.get(variable.name) is not path:
                            continue
                        if held:
                            held[number][row : row + 1][(slice(None), *variable.grid.whole)] = source.read(
                                variable
                            )
                            continue
                        for block in cell_blocks(variable.grid, 1):
                            put(pieces[number][1], variable, first, block, source.read(variable, block))
        for (variable, name), values in zip(pieces, held, strict=False):
            put(name, variable, first, variable.grid.whole, values)
    return lacking
