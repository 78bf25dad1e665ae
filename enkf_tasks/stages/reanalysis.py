"""The ensemble Kalman smoother over stored analyses. No model runs, and no inflation enters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path

import numpy as np

from enkf_tasks.grids.grid import Grid
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.update import prepend, smooth
from enkf_tasks.observations.window import concatenate
from enkf_tasks.settings import Smoother
from enkf_tasks.stages.assimilation import Assimilation
from enkf_tasks.stages.diagnostics import analysed_predictions, screened_window
from enkf_tasks.stages.statistics import Locator, change_predictions, summarise_predictions, summarise_state
from enkf_tasks.stages.transform import Change, transform_members
from enkf_tasks.stages.update import Update
from enkf_tasks.stages.weights import compute_weights
from enkf_tasks.storage import blocks
from enkf_tasks.storage.atomic import write_arrays
from enkf_tasks.storage.folder import CycleFolder, RunFolder, batch_name
from enkf_tasks.storage.weights import Weights, new_matrices


@dataclass(frozen=True)
class Archive:
    """What the smoother needs to know of the filter's run.

    With `lag: all`, `columns` has a place at every wet column, or at every wet cell if there are layers.
    """

    folder: RunFolder
    variables: Sequence[Variable]
    members: int
    cycles: int
    columns: Places
    twin: bool


def _smoothed(A: np.ndarray, later: Sequence[Weights], locate: Locator, decay: float) -> np.ndarray:
    # Each X5 is interpolated to the column first, and only then multiplied. One is in memory at a time.
    return smooth(
        A, (weights.at(locate(weights.places)) for weights in later), decay, (w.shared for w in later)
    )


def _reanalyse_cycle(
    archive: Archive, cycle: int, later: Sequence[Weights], decay: float, threads: int
) -> None:
    folder, variables, local = archive.folder.cycle(cycle), archive.variables, archive.columns.local
    files = folder.analysis.files(archive.members)

    def prepare(grid: Grid, points: np.ndarray) -> Change:
        return lambda _, A: _smoothed(A, later, lambda places: places.around(grid, points), decay)

    targets = [folder.reanalysis.path / Path(file.path).name for file in files]
    transform_members(files, targets, variables, archive.columns, prepare, threads)
    truth = folder.truth_file if archive.twin else None
    found = summarise_state(
        "reanalysis", folder.reanalysis.files(archive.members), folder.reanalysis.moments, variables, truth
    )
    if cycle:
        window = screened_window(folder)
        HA = analysed_predictions(folder, window, variables, Update.of(folder))
        HA = change_predictions(
            HA, window, variables, local, lambda _, A, locate: _smoothed(A, later, locate, decay)
        )
        found |= summarise_predictions("reanalysis", HA, window)
    write_arrays(folder.reanalysed, found)


def _step_back(
    weights: Weights, product: Weights, target: Path, members: int, decay: float, threads: int
) -> Weights:
    """The product of one more X5, and of all those after it, at every column."""
    places = product.places
    needed = np.flatnonzero(places.needed)
    located = len(needed) - int(places.needed[-1])
    size = max(1, blocks.BLOCK_VALUES // members**2)
    batches = [slice(first, min(first + size, located)) for first in range(0, located, size)]
    batches += [slice(located, len(needed))] * int(places.needed[-1])
    with new_matrices(target, (len(needed), members, members), "f8") as store:

        def multiply(rows: slice) -> None:
            D = weights.at(weights.places.around_places(places, needed[rows]))
            after = (
                product.rows(rows)
                if len(product.reached)
                else np.zeros((len(needed[rows]), members, members))
            )
            D = np.zeros((members, members)) if D is None else D
            store(rows.start, prepend(D, after, decay, weights.shared, product.shared))

        blocks.run_tasks(multiply, batches, threads)
    mixings = [each.shared for each in (weights, product) if each.shared is not None]
    return Weights(target, places, needed, reduce(np.matmul, mixings) if mixings else None)


def smooth_at_once(
    archive: Archive, run: Assimilation, cycles: range, threads: int, between: Callable[[], None]
) -> None:
    """The ensemble smoother: one X5 from all observations, applied to each cycle of a free run."""
    folders = [archive.folder.cycle(cycle) for cycle in range(1, archive.cycles + 1)]
    whole = CycleFolder(archive.folder.scratch, 0)
    concatenate([screened_window(folder) for folder in folders]).write(whole.window)
    predicted = np.concatenate([folder.forecast.read_predicted() for folder in folders])
    write_arrays(
        whole.forecast.predicted(batch_name(range(1, archive.members + 1))), {"predicted": predicted.T}
    )
    settings = replace(run.settings, deferred=False, outliers=None)
    compute_weights(replace(run, settings=settings), None, whole, 0, threads)
    weights = Weights.of(whole)
    for cycle in (cycle for cycle in reversed(cycles) if not archive.folder.cycle(cycle).reanalysed.exists()):
        between()
        _reanalyse_cycle(archive, cycle, [weights], 1.0, threads)


def reanalyse(
    archive: Archive, cycles: range, smoother: Smoother, threads: int, between: Callable[[], None]
) -> None:
    """Make each reanalysis of `cycles` that does not exist yet, calling `between` before each cycle."""
    folder = archive.folder
    if smoother.lag is not None:
        for cycle in (cycle for cycle in cycles if not folder.cycle(cycle).reanalysed.exists()):
            between()
            ahead = range(cycle + 1, min(cycle + smoother.lag, archive.cycles) + 1)
            _reanalyse_cycle(
                archive, cycle, [Weights.of(folder.cycle(k)) for k in ahead], smoother.decay, threads
            )
        return
    # Going backwards with a running product makes the cost proportional to the number of cycles.
    product = Weights(folder.scratch / "product.npy", archive.columns, np.empty(0, np.intp))
    for cycle in range(archive.cycles, cycles.start - 1, -1):
        between()
        if cycle < archive.cycles:
            weights = Weights.of(folder.cycle(cycle + 1))
            product = _step_back(weights, product, product.path, archive.members, smoother.decay, threads)
        if not folder.cycle(cycle).reanalysed.exists():
            _reanalyse_cycle(archive, cycle, [product], 1.0, threads)
    product.path.unlink(missing_ok=True)
