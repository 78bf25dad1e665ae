"""The ensemble Kalman smoother over stored analyses. No model runs, and no inflation enters."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from operator import attrgetter
from pathlib import Path

import numpy as np

from enkf_tasks.analysis.apply import Change, Transformation
from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.analysis.smoother import Product
from enkf_tasks.analysis.statistics import Locator, change_predictions, summarise_predictions, summarise_state
from enkf_tasks.grids.grid import Grid
from enkf_tasks.maths.update import Step, smooth
from enkf_tasks.observations.window import concatenate
from enkf_tasks.parallel import chunks
from enkf_tasks.parallel.graph import Workers
from enkf_tasks.plan import Smoother
from enkf_tasks.stages.diagnostics import analysed_predictions, screened_window
from enkf_tasks.stages.update import Update
from enkf_tasks.stages.weights import Weighing
from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.flushing import contents, flushing_meanwhile
from enkf_tasks.store.folder import CycleFolder, batch_name
from enkf_tasks.store.markers import finish
from enkf_tasks.store.weights import Weights


@dataclass(frozen=True)
class Archive:
    """What the smoother needs to know of the filter's run."""

    run: Assimilation
    members: int
    twin: bool


def _later(ahead: Sequence[CycleFolder]) -> list[Weights]:
    """Cycles with the same places share the object, so that a point is found among them only once."""
    later = [Weights.of(each) for each in ahead]
    return [replace(w, places=later[0].places) if w.places.same_as(later[0].places) else w for w in later]


def _matrices(later: Sequence[Weights], locate: Locator) -> Iterator[Step]:
    for places, group in groupby(later, attrgetter("places")):
        stencil = locate(places)
        yield from (weights.step_at(stencil) for weights in group)


def _smoothed(A: np.ndarray, later: Sequence[Weights], locate: Locator, decay: float) -> np.ndarray:
    # Each X5 is interpolated to the column first, and only then multiplied. One is in memory at a time.
    return smooth(A, _matrices(later, locate), decay, (w.shared for w in later))


def smoothing(archive: Archive, cycle: int, ahead: Sequence[CycleFolder], decay: float) -> Transformation:
    run, later = archive.run, _later(ahead)
    folder = run.folder.cycle(cycle)
    files = folder.analysis.files(archive.members)

    def prepare(grid: Grid, points: np.ndarray) -> Change:
        if len(later) * len(points) * archive.members**2 > 4 * chunks.BLOCK_VALUES:
            return lambda _, A: _smoothed(A, later, lambda places: places.around(grid, points), decay)
        # The weights of a short lag are brought to the columns once for all variables.
        matrices = list(_matrices(later, lambda places: places.around(grid, points)))
        return lambda _, A: smooth(A, matrices, decay, [weights.shared for weights in later])

    targets = [folder.reanalysis.path / Path(file.path).name for file in files]
    return Transformation(files, targets, run.variables, run.columns, prepare, memory=run.memory)


def _statistics(
    archive: Archive, cycle: int, ahead: Sequence[CycleFolder], decay: float
) -> dict[str, np.ndarray]:
    run, later = archive.run, _later(ahead)
    folder, variables = run.folder.cycle(cycle), run.variables
    truth = folder.truth_file if archive.twin else None
    found = summarise_state(
        "reanalysis", folder.reanalysis.files(archive.members), folder.reanalysis.moments, variables, truth
    )
    if cycle:
        window = screened_window(folder)
        HA = analysed_predictions(folder, window, variables, Update.of(folder))
        HA = change_predictions(
            HA, window, variables, run.columns.local, lambda _, A, locate: _smoothed(A, later, locate, decay)
        )
        found |= summarise_predictions("reanalysis", HA, window)
    return found


def _reanalyse_cycle(
    archive: Archive, cycle: int, ahead: Sequence[CycleFolder], decay: float, workers: Workers
) -> None:
    """With the weights in the folders `ahead`."""
    workers.run(partial(smoothing, archive, cycle, ahead, decay))
    folder = archive.run.folder.cycle(cycle)
    large = archive.members * sum(each.grid.size for each in archive.run.variables) > chunks.BLOCK_VALUES
    with flushing_meanwhile(contents(str(folder.reanalysis.path))[0]) if large else nullcontext():
        found = workers.call(partial(_statistics, archive, cycle, ahead, decay))
    finish(folder.reanalysed, found)


def _gather_observations(archive: Archive, whole: CycleFolder) -> None:
    """Those of all cycles, with their predictions, as if they were of one."""
    folders = [archive.run.folder.cycle(cycle) for cycle in range(1, archive.run.clock.cycles + 1)]
    concatenate([screened_window(folder) for folder in folders]).write(whole.window)
    predicted = np.concatenate([folder.forecast.read_predicted() for folder in folders])
    write_arrays(
        whole.forecast.predicted(batch_name(range(1, archive.members + 1))), {"predicted": predicted.T}
    )


def reanalyse(
    archive: Archive, cycles: range, smoother: Smoother, workers: Workers, between: Callable[[], None]
) -> None:
    """Make each reanalysis of `cycles` that does not exist yet, calling `between` before each cycle."""
    run, last = archive.run, archive.run.clock.cycles
    folder = run.folder
    if smoother.lag is not None:
        for cycle in (cycle for cycle in cycles if not folder.cycle(cycle).reanalysed.exists()):
            between()
            ahead = [folder.cycle(k) for k in range(cycle + 1, min(cycle + smoother.lag, last) + 1)]
            _reanalyse_cycle(archive, cycle, ahead, smoother.decay, workers)
        return
    product: list[CycleFolder] = []
    if run.settings.deferred:
        # The ensemble smoother has one X5, from all observations, for every cycle of its free run.
        product = [CycleFolder(folder.scratch, "all")]
        workers.call(partial(_gather_observations, archive, *product))
        at_once = replace(run, settings=replace(run.settings, deferred=False, outliers=None))
        workers.run(partial(Weighing, at_once, None, product[0], 0))
    # Going backwards with a running product makes the cost proportional to the number of cycles.
    for cycle in range(last, cycles.start - 1, -1):
        between()
        if cycle < last and not run.settings.deferred:
            after, product = next(iter(product), None), [CycleFolder(folder.scratch, cycle % 2)]
            workers.run(
                partial(
                    Product, run, archive.members, folder.cycle(cycle + 1), after, product[0], smoother.decay
                )
            )
        if not folder.cycle(cycle).reanalysed.exists():
            _reanalyse_cycle(archive, cycle, product, 1.0, workers)
    for each in product:
        for path in (each.path, each.window):
            shutil.rmtree(path.parent, ignore_errors=True)
