"""The outlier check, and X5 at every place, from the predicted observations alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import chain, pairwise
from typing import TYPE_CHECKING

import numpy as np

from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths import schemes
from enkf_tasks.maths.inflation import inflate
from enkf_tasks.maths.streams import stream
from enkf_tasks.maths.update import anomalies, spread
from enkf_tasks.observations.positions import observed_levels, observed_positions
from enkf_tasks.observations.quality import find_outliers
from enkf_tasks.observations.window import Status, Window
from enkf_tasks.settings import Analysis, Localisation
from enkf_tasks.storage import blocks
from enkf_tasks.storage.atomic import read_array, write_arrays
from enkf_tasks.storage.folder import CycleFolder
from enkf_tasks.storage.layout import pack_places
from enkf_tasks.storage.weights import new_matrices

if TYPE_CHECKING:
    from enkf_tasks.maths.neighbours import Neighbours


@dataclass(frozen=True)
class Layout:
    """Where X5 is needed, where each observation of the window is, and the precision to store."""

    places: Places
    positions: np.ndarray
    levels: np.ndarray
    dtype: str

    @classmethod
    def of(cls, places: Places, window: Window, variables: Sequence[Variable]) -> "Layout":
        across = places.lattice is not None and places.lattice.axes
        return cls(
            places,
            observed_positions(window, variables) if across else np.full((len(window), 1), np.nan),
            observed_levels(window, variables, places.signs),
            max(variable.dtype for variable in variables),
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


def _neighbours(layout: Layout, used: np.ndarray, layer: int, local: Localisation) -> "Neighbours":
    # Imported here, so that a global analysis does not wait for scipy.spatial.
    from enkf_tasks.maths.localisation import vertical_taper
    from enkf_tasks.maths.neighbours import Neighbours

    places, weight = layout.places, None
    if layer and local.vertical_radius:
        weight = vertical_taper(
            layout.levels[used], places.levels[layer - 1], local.vertical_radius, local.taper
        )
    return Neighbours(layout.positions[used], places.periods, local.radius or 1.0, local.taper, weight)


def _batches(places: Places, layer: int, neighbours: "Neighbours", members: int) -> list[np.ndarray]:
    """The places of a layer that an observation reaches."""
    needed = places.needed_in(layer)
    counts = neighbours.counts(places.positions(needed))
    reached, counts = needed[counts > 0], np.maximum(counts[counts > 0], members)
    # A batch is padded to its widest place, so one crowded place must not be batched with thousands.
    edges = [0]
    while (first := edges[-1]) < len(reached):
        widest = np.maximum.accumulate(counts[first : first + blocks.BLOCK_VALUES // members**2 + 1])
        fit = int(np.sum(widest * np.arange(1, len(widest) + 1) * members <= blocks.BLOCK_VALUES // 2))
        edges.append(first + max(fit, 1))
    return [reached[first:last] for first, last in pairwise(edges)]


def _solve(
    folder: CycleFolder,
    scheme: Callable[..., np.ndarray],
    whitened: list[np.ndarray],
    layout: Layout,
    used: np.ndarray,
    local: Localisation | None,
    threads: int,
) -> dict[str, np.ndarray]:
    """Stores D at each place that is reached. Returns those, with their sums of the taper, S^2 and d^2."""
    places, members = layout.places, whitened[0].shape[1]

    # One layer's search tree is in memory at a time.
    @lru_cache(maxsize=1)
    def neighbours(layer: int) -> "Neighbours":
        assert local
        return _neighbours(layout, used, layer, local)

    layers = range(1 + len(places.levels) if local and used.any() else 0)
    batches = [_batches(places, layer, neighbours(layer), members) for layer in layers]
    overall = np.array([places.global_place] if used.any() and places.needed[-1] else [], np.intp)
    reached = np.concatenate([*chain.from_iterable(batches), overall])
    sums = np.empty((3, len(reached)))
    with new_matrices(folder.x5, len(reached), members, layout.dtype) as store:

        def solve(chosen: np.ndarray, arguments: list[np.ndarray], count: np.ndarray) -> None:
            first = int(np.searchsorted(reached, chosen[0]))
            store(first, scheme(*arguments) - np.eye(members))
            S, d = arguments[:2]
            sums[:, first : first + len(chosen)] = (
                count,
                np.einsum("pij,pij->p", S, S),
                np.einsum("pi,pi->p", d, d),
            )

        def solve_locally(near: "Neighbours", chosen: np.ndarray) -> None:
            from enkf_tasks.maths.localisation import localise

            rows, taper = near.around(places.positions(chosen))
            solve(chosen, [localise(values, rows, taper) for values in whitened], taper.sum(axis=1))

        for layer in (layer for layer in layers if batches[layer]):
            blocks.run_tasks(partial(solve_locally, neighbours(layer)), batches[layer], threads)
        if len(overall):
            solve(overall, [values[None] for values in whitened], np.array([used.sum()]))
    return {"reached": reached} | dict(zip(("p", "h", "d2"), sums, strict=True))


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
    members = HA.shape[1]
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

    by_place = pack_places(layout.places)
    by_place |= _solve(folder, scheme, whitened, layout, used, settings.localisation, threads)
    write_arrays(
        folder.weights,
        {"status": status, "doubted": np.array(sorted(doubted), str), "let_in": np.array(let_in, str)}
        | {f"place/{name}": values for name, values in by_place.items()},
    )
