"""estimates.nc: the means and spreads of all cycles in one file, which follows the CF conventions 1.8."""

import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import netCDF4
import numpy as np

from enkf_tasks.analysis.distribution import of_estimates
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.ensemble.templates import MOMENTS, Template, template_for
from enkf_tasks.grids.grid import Block
from enkf_tasks.grids.variable import Variable
from enkf_tasks.parallel.chunks import CHUNK_VALUES, cell_blocks, cut
from enkf_tasks.plan import MemberFile, Plan, Product
from enkf_tasks.report.conventions import (
    axis_order,
    conventional,
    define_axes,
    define_variable,
    global_attributes,
    time_axis,
)
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.statistics_files import define_statistics, gather_statistics
from enkf_tasks.report.wording import STAGES
from enkf_tasks.store.atomic import writing
from enkf_tasks.store.folder import MEMBER, RunFolder, batch_name
from enkf_tasks.store.integrity import is_cut_short
from enkf_tasks.store.leftovers import report_folder_prefix
from enkf_tasks.store.reading import read_checked

_MOST_TIMES = 500


class _Gatherer:
    """Copies a file that each cycle has into estimates.nc.

    `names` maps the suffixes of a variable's name in that file to those in estimates.nc.
    """

    def __init__(
        self, name: str, names: dict[str, str], variables: Sequence[Variable], template: Template | None
    ) -> None:
        self.name, self._template = name, template
        self._dimension = None if "" not in names else MEMBER
        self._pieces = [
            (replace(v, name=v.name + old), v.name + new) for v in variables for old, new in names.items()
        ]
        self._waiting: list[bytes | str] = []

    def take(self, path: str) -> None:
        data = read_checked(path) if self._template else None
        self._waiting.append(data if data and self._template and self._template.fits(data) else path)

    def _read(self, path: str) -> Iterator[tuple[Variable, str, Block, np.ndarray]]:
        with Ensemble([MemberFile(path, 1, self._dimension)]) as source:
            for variable, name in self._pieces:
                for block in cell_blocks(variable.grid, 1):
                    yield variable, name, block, source.read(variable, block)

    def _at_once(self) -> Iterator[tuple[Variable, str, Block, np.ndarray]]:
        """Yield all the waiting times as one block, since a write takes longer than reading a small file."""
        assert self._template
        others = {
            row: list(self._read(each)) for row, each in enumerate(self._waiting) if isinstance(each, str)
        }
        for number, (variable, name) in enumerate(self._pieces):
            place, shape = self._template.places[variable.name], (len(self._waiting), *variable.grid.shape)
            start, stop = place.offset, place.end
            files = (each if isinstance(each, bytes) else self._template.blank for each in self._waiting)
            values = np.frombuffer(
                bytearray().join([data[start:stop] for data in files]), place.dtype
            ).reshape(shape)
            for row, pieces in others.items():
                values[row] = pieces[number][-1][0]
            yield variable, name, variable.grid.whole, values

    def write(self, dataset: netCDF4.Dataset, first: int) -> None:
        """Write the files that were taken, as the times from `first` on."""
        parts = [self._at_once()] if self._template else [self._read(str(path)) for path in self._waiting]
        for row, part in enumerate(parts, first):
            for variable, name, block, values in part:
                order = axis_order(variable.grid)
                where = (slice(row, row + len(values)), *(block[i] for i in order))
                dataset[name][where] = values.transpose(0, *(i + 1 for i in order))
        self._waiting = []


def _add_increments(dataset: netCDF4.Dataset, variable: Variable) -> None:
    """Add a `conventional` variable's analysis mean less its forecast mean, from those in the file."""
    after, before = (dataset[f"{variable.name}_{stage}_mean"] for stage in ("analysis", "forecast"))
    attributes = {name: value for name, value in variable.attributes.items() if name != "standard_name"}
    name, chunk = f"{variable.name}_increment", after.chunking()
    stored = define_variable(
        dataset, replace(variable, attributes=attributes), name, "analysis increment", chunk
    )
    for block in cut(tuple(slice(0, size) for size in after.shape), chunk):
        stored[block] = after[block] - before[block]


def _add_distributions(
    dataset: netCDF4.Dataset,
    folder: RunFolder,
    plan: Plan,
    variables: Sequence[Variable],
    labels: dict[str, str],
) -> int:
    """Add each stage's quantiles and probabilities, and return how many cycles lack them."""
    wanted, lacking, members = of_estimates(plan.product, variables), 0, np.arange(1, plan.members + 1)
    for stage, label in labels.items() if wanted else ():
        ensembles = [folder.cycle(cycle).ensemble(stage) for cycle in range(1, plan.clock.cycles + 1)]
        define_statistics(dataset, wanted, stage, label, len(ensembles))
        stored = [(each, wanted, ~np.isin(members, each.failed())) for each in ensembles]
        lacking = max(lacking, gather_statistics(dataset, wanted, stored, f"_{stage}"))
    return lacking


def _write(
    path: Path, folder: RunFolder, plan: Plan, variables: Sequence[Variable], rows: range, only: str | None
) -> int:
    """Write the cycles that are `rows` when counted from 0. Of a large state, write `only` that variable.

    Return how many cycles lack the quantiles or the probabilities that the product asks for.
    """
    present = [*(run.name for run in plan.member_runs()), "analysis"]
    if plan.smoother:
        present.append("reanalysis")
    labels = {key: stage.label for key, stage in STAGES.items() if key in present}
    physical = [variable for variable in variables if not variable.is_noise]
    small = template_for(tuple(physical), MOMENTS, 0)
    if only and not small:
        physical = [variable for variable in physical if variable.name == only]
    stages = [_Gatherer(f"{s}/moments.nc", {k: f"_{s}{k}" for k in MOMENTS}, physical, small) for s in labels]
    if plan.twin:
        name, whole = f"truth/member_{batch_name(range(1))}.nc", template_for(tuple(variables), ("",), 1)
        stages.append(_Gatherer(name, {"": "_truth"}, physical, whole))
    with writing(path) as partial, netCDF4.Dataset(partial, "w") as dataset:
        dataset.setncatts(global_attributes(folder, plan, "Ensemble means and spreads"))
        define_axes(dataset, [time_axis(plan.clock, [row + 1 for row in rows])])
        most = min(_MOST_TIMES, max(CHUNK_VALUES // len(small.blank), 1)) if small else 1
        size = math.ceil(len(rows) / math.ceil(len(rows) / most))
        for own, variable in ((each, conventional(each)) for each in physical):
            define_axes(dataset, variable.grid.axes)
            block = cell_blocks(own.grid, 1)[0]
            chunk = [size, *(block[i].stop for i in axis_order(own.grid))]
            meanings = {f"{s}_{k}": f"{label} {k}" for s, label in labels.items() for k in ("mean", "spread")}
            for suffix, meaning in (meanings | ({"truth": "truth"} if plan.twin else {})).items():
                define_variable(dataset, variable, f"{variable.name}_{suffix}", meaning, chunk)
        for first in range(0, len(rows), size):
            # A cycle's files are read together, since one listing has their checksums.
            for row in rows[first : first + size]:
                for each in stages:
                    each.take(folder.inside(row + 1, each.name))
            for each in stages:
                each.write(dataset, first)
        for variable in physical if plan.product.increments else ():
            _add_increments(dataset, conventional(variable))
        return _add_distributions(dataset, folder, plan, variables, labels)


def write_estimates(folder: RunFolder, plan: Plan, variables: Sequence[Variable]) -> int:
    """Write estimates.nc, and return how many cycles lack a statistic because their members were dropped."""
    return _write(folder.estimates, folder, plan, variables, range(plan.clock.cycles), None)


@dataclass(frozen=True)
class Estimates:
    """An open file of estimates, which holds the cycles that are `rows` when counted from 0.

    A `kind` is the end of a name in the file, such as analysis_mean or truth.
    """

    dataset: netCDF4.Dataset
    rows: range

    def has(self, variable: Variable, kind: str) -> bool:
        return f"{variable.name}_{kind}" in self.dataset.variables

    def read(
        self, variable: Variable, kind: str, rows: range, selection: Mapping[str, slice | int]
    ) -> np.ndarray:
        """Return values as (rows, ...), with the sliced dimensions in the order of `selection`."""
        stored = self.dataset[f"{variable.name}_{kind}"]
        stored.set_auto_maskandscale(False)
        stored.set_var_chunk_cache(size=2**20)
        times, own = slice(rows.start - self.rows.start, rows.stop - self.rows.start), stored.dimensions[1:]
        sliced = [name for name in own if isinstance(selection[name], slice)]
        values = np.asarray(stored[(times, *(selection[name] for name in own))], float)
        return values.transpose(0, *(1 + sliced.index(name) for name in selection if name in sliced))


@contextmanager
def open_estimates(
    evidence: Evidence, rows: range | None = None, only: str | None = None, scratch: Path | None = None
) -> Iterator[Estimates]:
    """Open a run's estimates.nc. If the run has none that is whole, gather a temporary one under `scratch`.

    A temporary file holds the `rows`, by default all, and may lack the variables other than `only`. It has a
    reanalysis only if that is complete.
    """
    folder, plan = evidence.folder, evidence.plan
    with ExitStack() as stack:
        # The summary is written after the estimates, so a run that has both has finished writing them.
        written = folder.summary.exists() and folder.estimates.exists() and evidence.complete
        if written and not is_cut_short(folder.estimates):
            path, rows = folder.estimates, range(plan.clock.cycles)
        else:
            home = stack.enter_context(
                tempfile.TemporaryDirectory(prefix=report_folder_prefix(), dir=scratch)
            )
            path, rows = Path(home, folder.estimates.name), rows or range(evidence.cycles)
            so_far = plan if evidence.complete else replace(plan, smoother=None)
            _write(path, folder, replace(so_far, product=Product()), evidence.layout, rows, only)
        yield Estimates(stack.enter_context(netCDF4.Dataset(path)), rows)
