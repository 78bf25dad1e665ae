"""What the diagnostics of the filter and of the smoother share: moments of states, and scores."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from enkf_tasks.ensemble.access import Access
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.ensemble.templates import MOMENTS, new_file
from enkf_tasks.grids.grid import Block
from enkf_tasks.grids.interpolation import Stencil
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths import scores
from enkf_tasks.maths.update import anomalies, spread
from enkf_tasks.observations.positions import observed_levels
from enkf_tasks.observations.window import Status, Window
from enkf_tasks.parallel import chunks, graph
from enkf_tasks.parallel.threads import NETCDF_LOCK
from enkf_tasks.plan import MemberFile
from enkf_tasks.store.folder import EnsembleFolder
from enkf_tasks.store.weights import Weights

# The matrix that is decomposed is never wider than _LARGEST_MATRIX.
_MOST_CELLS, _LARGEST_MATRIX = 2000, 128
_MOST_WEIGHTS, _MOST_PREDICTIONS = 2**15, 2**19
_GOLDEN = (5**0.5 - 1) / 2


@lru_cache(maxsize=64)
def _scattered(size: int, most: int) -> np.ndarray:
    """Sorted indices. Even steps could all fall in one column of a grid."""
    if size <= most:
        return np.arange(size)
    return np.unique((np.arange(most) * _GOLDEN % 1 * size).astype(int))


def sampled(rows: np.ndarray, members: int) -> np.ndarray:
    """The numbers of the rows that are true, or of some if sorting all their members would take long."""
    numbers = np.flatnonzero(rows)
    return numbers[_scattered(len(numbers), max(_MOST_PREDICTIONS // members, 1000))]


class StateSample:
    """Takes some cells of each variable from its blocks, which may come in any order."""

    def __init__(self, sizes: Sequence[int], members: int) -> None:
        most = max((_MOST_CELLS if members <= _LARGEST_MATRIX else _LARGEST_MATRIX) // len(sizes), 1)
        self._cells = [_scattered(size, most) for size in sizes]
        self._rows: list[dict[int, np.ndarray]] = [{} for _ in sizes]

    def see(self, number: int, first: int, A: np.ndarray) -> None:
        """A holds an unbroken run of cells, from the flat index `first` on."""
        A, cells = A.reshape(-1, A.shape[-1]), self._cells[number] - first
        self._rows[number][first] = A[cells[(cells >= 0) & (cells < len(A))]]

    def singular_values(self) -> np.ndarray:
        """Each variable is scaled to the same total variance, so that its units do not matter."""
        scaled = []
        for rows in self._rows:
            X = anomalies(np.concatenate([rows[first] for first in sorted(rows)]))
            X = X[np.isfinite(X[:, 0])]
            scaled.append(X / (np.sqrt(np.vdot(X, X)) or 1))
        X = np.concatenate(scaled)
        return scores.singular_values(X) if np.isfinite(X).all() else np.empty(0)


def row_sums(weights: Weights, members: int) -> dict[str, np.ndarray]:
    """N times each member's weight in the analysis mean: the mean over places, and the RMS off 1."""
    rows = _scattered(len(weights.reached), max(_MOST_WEIGHTS // members**2, 1))
    sums = weights.x5(rows).sum(axis=-1) if len(rows) else np.ones((1, members))
    return {"member/row_sums": sums.mean(axis=0), "cycle/row_sum_spread": np.array(scores.rms(sums - 1))}


Locator = Callable[[Places], Stencil]


def summarise_state(
    stage: str,
    folder: EnsembleFolder,
    members: int,
    variables: Sequence[Variable],
    truth: MemberFile | None,
    threads: int = 1,
) -> dict[str, np.ndarray]:
    """Write the mean and spread of each variable. Returns their RMS over wet cells, and the truth's error.

    The members that were lost do not count. For the analysis, it also returns the singular values.
    """
    physical = [variable for variable in variables if not variable.is_noise]
    totals, lost = np.zeros((3, len(physical))), folder.failed()
    with ExitStack() as stack:
        ensemble = stack.enter_context(Ensemble(folder.files(members), access=Access(threads)))
        true = stack.enter_context(Ensemble([truth])) if truth else None
        stored = stack.enter_context(new_file(folder.moments, physical, MOMENTS, durable=folder.durable))
        sizes = [variable.grid.size for variable in physical]
        sample = StateSample(sizes, ensemble.size) if stage == "analysis" and ensemble.size > 1 else None

        def summarise(number: int, block: Block) -> tuple[float, float, float]:
            A = ensemble.read(variable := physical[number], block)
            A = np.moveaxis(np.delete(A, np.subtract(lost, 1), axis=0) if lost else A, 0, -1)
            mean, deviation = A.mean(axis=-1), spread(A)
            with NETCDF_LOCK:
                for kind, values in zip(MOMENTS, (mean, deviation), strict=True):
                    stored[variable.name + kind][block or ...] = values
            if sample:
                corner = tuple(slice(part.start, part.start + 1) for part in block)
                sample.see(number, int(variable.grid.cells(corner)[0]) if block else 0, A)
            error = mean - true.read(variable, block)[0] if true else 0
            return np.isfinite(mean).sum(), np.nansum(deviation**2), np.nansum(error**2)

        for number, variable in enumerate(physical):
            cut = chunks.cell_blocks(variable.grid, ensemble.size)
            for sums in graph.run_tasks(partial(summarise, number), cut, threads):
                totals[:, number] += sums
    spread_rms, error_rms = np.sqrt(totals[1:] / totals[0])
    found = {f"variable/{stage}_state_spread": spread_rms}
    found |= {f"variable/{stage}_state_error": error_rms} if truth else {}
    return found | ({"mode/singular_values": sample.singular_values()} if sample else {})


def change_predictions(
    HA: np.ndarray,
    window: Window,
    variables: Sequence[Variable],
    local: bool,
    change: Callable[[Variable, np.ndarray, Locator], np.ndarray],
    threads: int,
    versions: tuple[int, ...] = (),
) -> np.ndarray:
    """Predicted observations (m, N), treated as part of the state that lies where the observations do.

    `change` gets each observation as a column of one cell, and a function that finds those among places.
    Only a direct observation has its variable's transform and bounds: a user's function has other units.
    If it makes several `versions` at once, it returns them along leading axes, and so does this function.
    """
    changed, members = np.empty((*versions, *HA.shape), HA.dtype), HA.shape[1]
    changed[...] = HA
    size = max(1, chunks.BATCH_VALUES // (members**2 if local else 8 * members))
    on_level = np.isfinite(observed_levels(window, variables))

    def some(treated: Variable, rows: np.ndarray) -> None:
        def locate(places: Places) -> Stencil:
            return places.between(treated.grid, window.index[rows], window.weight[rows], on_level[rows])

        A, restore = treated.anamorphosis(HA[rows, None])
        new = restore(change(treated, A, locate))
        changed[..., rows, :] = treated.clip(new[..., 0, :])

    for variable, direct in itertools.product(variables, (True, False)):
        chosen = np.flatnonzero(
            window.usable & (window.variable == variable.name) & (window.direct == direct)
        )
        if not len(chosen):
            continue
        # Neighbours share their places, so each batch reads few.
        column = variable.grid.columns_of(window.index[chosen, 0])
        chosen = chosen[np.argsort(column, kind="stable")]
        # A function of a parameter is not guarded as the parameter is, and not inflated either.
        treated = (
            variable if direct else replace(variable, bounds=(None, None), transform=None, least_spread=0.0)
        )
        batches = [chosen[first : first + size] for first in range(0, len(chosen), size)]
        graph.run_tasks(partial(some, treated), batches, threads)
    return changed


def summarise_predictions(
    stage: str, HA: np.ndarray, window: Window, counted: Sequence[np.ndarray] | None = None
) -> dict[str, np.ndarray]:
    """Each observation's estimate and spread, and each source's scores over its `scored_rows`."""
    mean, deviation, misfits = HA.mean(axis=1), spread(HA), []
    for rows in scored_rows(window) if counted is None else counted:
        some = sampled(rows, HA.shape[1])
        crps = scores.mean(scores.crps(window.value[some], HA[some]))
        misfits.append(scores.misfit(window.value[rows], mean[rows], deviation[rows]) | {"crps": crps})
    by_source = {
        f"source/{stage}_{name}": np.array([each[name] for each in misfits])
        for name in ("bias", "rmse", "spread", "crps")
    }
    return {f"observation/{stage}": mean, f"observation/{stage}_spread": deviation, **by_source}


def source_names(window: Window) -> list[str]:
    """In order. A source's rows mostly lie together, so only the first of each stretch is looked at."""
    source = window.source
    return sorted({*source[:1].tolist(), *source[1:][source[1:] != source[:-1]].tolist()})


def scored_rows(window: Window) -> list[np.ndarray]:
    """For each source of the window, in order of name, the rows that count."""
    counted = window.status <= int(Status.VERIFIED)
    return [counted & (window.source == source) for source in source_names(window)]
