"""The outlier check, and X5 at every place, from the predicted observations alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths import schemes
from enkf_tasks.maths.inflation import inflate
from enkf_tasks.maths.streams import stream
from enkf_tasks.maths.update import anomalies, spread
from enkf_tasks.observations.positions import observed_positions
from enkf_tasks.observations.quality import find_outliers
from enkf_tasks.observations.window import Status, Window
from enkf_tasks.settings import Analysis, Localisation
from enkf_tasks.storage import blocks
from enkf_tasks.storage.atomic import read_array, write_arrays
from enkf_tasks.storage.folder import CycleFolder
from enkf_tasks.storage.layout import pack_places
from enkf_tasks.storage.weights import new_matrices

# A task is one batch of places: it gives their S, d and (for `stochastic`) E, and the sum of their tapers.
Batch = Callable[[], tuple[list[np.ndarray], np.ndarray]]


@dataclass(frozen=True)
class Layout:
    """Where X5 is needed, where each observation of the window is, and the precision to store."""

    places: Places
    positions: np.ndarray
    dtype: str

    @classmethod
    def of(cls, places: Places, window: Window, variables: Sequence[Variable]) -> "Layout":
        return cls(
            places, observed_positions(window, variables), max(variable.dtype for variable in variables)
        )


def _screen(
    window: Window, HA: np.ndarray, settings: Analysis, doubted_before: set[str]
) -> tuple[np.ndarray, set[str], list[str]]:
    """The final statuses; the sources now in doubt; and those let in although the forecast is far off."""
    status, doubted, let_in = window.status.copy(), set(doubted_before), []
    if settings.scheme == "none":
        status[status == Status.ASSIMILATED] = Status.VERIFIED
    if settings.outliers is None:
        return status, set(), []
    distance = np.abs(window.value - HA.mean(axis=1)) / np.hypot(window.error, spread(HA))
    for source in map(str, np.unique(window.source[status == Status.ASSIMILATED])):
        rows = np.flatnonzero((window.source == source) & (status == Status.ASSIMILATED))
        far, in_doubt = find_outliers(distance[rows], settings.outliers, source in doubted_before)
        status[rows[far]] = Status.OUTLIER
        doubted = doubted | {source} if in_doubt else doubted - {source}
        if in_doubt and far.sum() <= len(rows) / 2:
            let_in.append(source)
    return status, doubted, let_in


def _local_batches(
    whitened: list[np.ndarray], positions: np.ndarray, places: Places, local: Localisation
) -> list[tuple[np.ndarray, Batch]]:
    # Imported here, so that a global analysis does not wait for scipy.spatial.
    from enkf_tasks.maths.localisation import Neighbours, localise

    members = whitened[0].shape[1]
    needed = np.flatnonzero(places.needed[:-1])
    neighbours = Neighbours(positions, places.periods, local.radius, local.taper)
    counts = neighbours.counts(places.positions(needed))
    reached, counts = needed[counts > 0], np.maximum(counts[counts > 0], members)
    # A batch is padded to its widest place, so one crowded place must not be batched with thousands.
    edges = [0]
    while (first := edges[-1]) < len(reached):
        widest = np.maximum.accumulate(counts[first : first + blocks.BLOCK_VALUES // members**2 + 1])
        fit = int(np.sum(widest * np.arange(1, len(widest) + 1) * members <= blocks.BLOCK_VALUES // 2))
        edges.append(first + max(fit, 1))

    def batch(chosen: np.ndarray) -> Batch:
        def gather() -> tuple[list[np.ndarray], np.ndarray]:
            rows, taper = neighbours.around(places.positions(chosen))
            return [localise(values, rows, taper) for values in whitened], taper.sum(axis=1)

        return gather

    return [(reached[first:last], batch(reached[first:last])) for first, last in pairwise(edges)]


def compute_weights(
    previous: CycleFolder,
    folder: CycleFolder,
    cycle: int,
    window: Window,
    layout: Layout,
    settings: Analysis,
    seed: int,
    threads: int,
) -> None:
    HA = inflate(folder.forecast.read_predicted(), settings.inflation.forecast_factor)
    members, places = HA.shape[1], layout.places
    doubted_before = set(map(str, read_array(previous.weights, "doubted"))) if cycle > 1 else set()
    status, doubted, let_in = _screen(window, HA, settings, doubted_before)
    used = status == Status.ASSIMILATED
    whitened = list(schemes.whiten(HA[used], window.value[used], window.error[used]))
    scheme: Callable[..., np.ndarray] = schemes.sqrt
    if settings.scheme == "stochastic":
        draws = [
            stream(seed, "observation errors", cycle, m).standard_normal(used.sum())
            for m in range(1, members + 1)
        ]
        whitened.append(anomalies(np.stack(draws, axis=1)) / np.sqrt(members - 1))
        scheme = schemes.stochastic

    batches: list[tuple[np.ndarray, Batch]] = []
    if used.any() and settings.localisation:
        batches += _local_batches(whitened, layout.positions[used], places, settings.localisation)
    if used.any() and places.needed[-1]:
        everything = [values[None] for values in whitened], np.array([used.sum()], dtype=float)
        batches.append((np.array([places.global_place]), lambda: everything))
    first_rows = np.cumsum([0, *(len(chosen) for chosen, _ in batches)])

    with new_matrices(folder.x5, int(first_rows[-1]), members, layout.dtype) as store:

        def solve(number: int) -> np.ndarray:
            arguments, count = batches[number][1]()
            store(int(first_rows[number]), scheme(*arguments) - np.eye(members))
            S, d = arguments[:2]
            return np.stack([count, np.einsum("pij,pij->p", S, S), np.einsum("pi,pi->p", d, d)])

        sums = blocks.run_tasks(solve, range(len(batches)), threads)
    p, h, d2 = np.concatenate([np.empty((3, 0)), *sums], axis=1)
    reached = np.concatenate([np.empty(0, np.intp), *(chosen for chosen, _ in batches)])
    by_place = pack_places(places) | {"reached": reached, "p": p, "h": h, "d2": d2}
    write_arrays(
        folder.weights,
        {"status": status, "doubted": np.array(sorted(doubted), str), "let_in": np.array(let_in, str)}
        | {f"place/{name}": values for name, values in by_place.items()},
    )
