"""Statistics of a stored ensemble: its mean, spread and singular values, and its error against a truth."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np

from enkf_tasks.ensemble.members import Access, Ensemble
from enkf_tasks.ensemble.templates import MOMENTS, new_file
from enkf_tasks.grids.grid import Block
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths import scores
from enkf_tasks.maths.scores import scattered_indices
from enkf_tasks.maths.update import anomalies, spread
from enkf_tasks.parallel import chunks, graph
from enkf_tasks.parallel.threads import NETCDF_LOCK
from enkf_tasks.plan import MemberFile
from enkf_tasks.store.folder import EnsembleFolder

# The matrix that is decomposed is never wider than _LARGEST_MATRIX.
_MOST_CELLS, _LARGEST_MATRIX = 2000, 128


class StateSample:
    """Collects a sample of each variable's cells from the chunks, which may come in any order."""

    def __init__(self, sizes: Sequence[int], members: int) -> None:
        most = max((_MOST_CELLS if members <= _LARGEST_MATRIX else _LARGEST_MATRIX) // len(sizes), 1)
        self._cells = [scattered_indices(size, most) for size in sizes]
        self._rows: list[dict[int, np.ndarray]] = [{} for _ in sizes]

    def add(self, number: int, first: int, A: np.ndarray) -> None:
        """Take the sample from A, which holds consecutive cells of variable `number`, from `first` on."""
        A, cells = A.reshape(-1, A.shape[-1]), self._cells[number] - first
        self._rows[number][first] = A[cells[(cells >= 0) & (cells < len(A))]]

    def singular_values(self) -> np.ndarray:
        """Return the singular values of the sample's anomalies.

        Each variable is scaled to the same total variance, so that its units do not matter.
        """
        scaled = []
        for rows in self._rows:
            X = anomalies(np.concatenate([rows[first] for first in sorted(rows)]))
            X = X[np.isfinite(X[:, 0])]
            scaled.append(X / (np.sqrt(np.vdot(X, X)) or 1))
        X = np.concatenate(scaled)
        return scores.singular_values(X) if np.isfinite(X).all() else np.empty(0)


def summarise_state(
    stage: str,
    folder: EnsembleFolder,
    members: int,
    variables: Sequence[Variable],
    truth: MemberFile | None,
    threads: int = 1,
) -> dict[str, np.ndarray]:
    """Write each variable's mean and spread, and return their statistics under their stored names.

    These are the RMS spread over the active cells, the RMS error of the mean if there is a `truth`, and for
    the analysis the singular values. Members that were lost do not count.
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
                sample.add(number, int(variable.grid.cells(corner)[0]) if block else 0, A)
            error = mean - true.read(variable, block)[0] if true else 0
            return np.isfinite(mean).sum(), np.nansum(deviation**2), np.nansum(error**2)

        for number, variable in enumerate(physical):
            blocks = chunks.cell_blocks(variable.grid, ensemble.size)
            for sums in graph.run_tasks(partial(summarise, number), blocks, threads):
                totals[:, number] += sums
    spread_rms, error_rms = np.sqrt(totals[1:] / totals[0])
    found = {f"variable/{stage}_state_spread": spread_rms}
    found |= {f"variable/{stage}_state_error": error_rms} if truth else {}
    return found | ({"mode/singular_values": sample.singular_values()} if sample else {})
