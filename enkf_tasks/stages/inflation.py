"""The inflation factor at every place."""

from collections.abc import Callable

import numpy as np

from enkf_tasks.analysis.filter import STORED_THRESHOLD
from enkf_tasks.maths.inflation import (
    SUMS,
    Memory,
    auto,
    chance_loss,
    random_ensemble,
    random_ensemble_factor,
)
from enkf_tasks.maths.update import anomalies
from enkf_tasks.parallel import chunks, graph
from enkf_tasks.stages import Job, timed
from enkf_tasks.store.atomic import read_arrays, write_arrays
from enkf_tasks.store.folder import CycleFolder
from enkf_tasks.store.weights import Weights

# Few enough to stay in the cache through the several passes over them.
_BATCH_VALUES = 2**18


def _in_batches(
    task: Callable[[np.ndarray, np.ndarray, np.ndarray], None],
    weights: Weights,
    chosen: np.ndarray,
    members: int,
    threads: int,
) -> None:
    """Hands the task the chosen rows of the weights, a few at a time, with their places and their X5."""
    rows = np.flatnonzero(chosen)
    size = max(min(chunks.BATCH_VALUES, _BATCH_VALUES) // members**2, 1)
    batches = [rows[first : first + size] for first in range(0, len(rows), size)]
    graph.run_tasks(
        lambda some: task(some, weights.reached[some], weights.x5(some, dtype=None)), batches, threads
    )


def _recall(previous: CycleFolder, places: int, members: int) -> dict[str, np.ndarray]:
    """The last cycle's memory. It starts afresh after another method, other places or other members."""
    # Cycle 0 has one only if the run goes on from an analysis of another.
    stored = read_arrays(previous.inflation, "memory/") if previous.inflation.exists() else {}
    if "trail" in stored and stored["trail"].shape == (places, members):
        return {name: np.array(values) for name, values in stored.items()}
    blank = Memory.blank((places,), members)
    # The trail has a value for each place and member, in every cycle, and needs few digits.
    return vars(blank) | {"trail": blank.trail.astype(np.float32)}


def _auto(
    previous: CycleFolder, weights: Weights, sums: dict[str, np.ndarray], members: int, threads: int
) -> dict[str, np.ndarray]:
    places = len(weights.places.needed)
    factor, chance, memory = np.ones(places), np.zeros(places), _recall(previous, places, members)
    if "h2" not in sums:
        # Weights written before h2 was stored: take the eigenvalues to be equal.
        sums = sums | {"h2": sums["h"] ** 2 / np.clip(sums["p"], 1, members)}
    informed = sums["h2"] > 0
    if weights.shared is not None:
        # The members are mixed where nothing was observed too, and the trail must follow them.
        idle = np.setdiff1d(np.arange(places), weights.reached[informed])
        memory["trail"][idle] = anomalies(memory["trail"][idle] @ weights.shared)
    alive = None if weights.shared is None else np.asarray(weights.shared.any(axis=1))

    def learn(rows: np.ndarray, at: np.ndarray, X5: np.ndarray) -> None:
        here = {name: sums[name][rows] for name in SUMS}
        known = Memory(**{name: values[at].astype(float) for name, values in memory.items()})
        factor[at], learnt = auto(X5, here, known, alive)
        chance[at] = chance_loss(X5, alive)
        for name, values in vars(learnt).items():
            memory[name][at] = values

    _in_batches(learn, weights, informed, members, threads)
    return {"factor": factor, STORED_THRESHOLD: chance} | {
        f"memory/{name}": each for name, each in memory.items()
    }


@timed
def inflation(job: Job, cycle: int) -> None:
    """Writes the factor, which is 1 where nothing was observed, the memory of `auto`, and the settings."""
    previous, folder = job.folder.cycle(cycle - 1), job.folder.cycle(cycle)
    settings, members, threads = job.plan.analysis.inflation, job.plan.members, job.threads
    weights, sums = Weights.of(folder), read_arrays(folder.weights, "place/")
    found = {"factor": (factor := np.ones(len(weights.places.needed)))}
    # An observation at the very end of the taper has no weight, and has not reached the place.
    seen = sums["p"] > 0
    if settings.method == "fixed":
        factor[slice(None) if settings.everywhere else weights.reached[seen]] = settings.value
    elif settings.method == "random_ensemble":
        B = random_ensemble(job.assimilation.stream("random ensemble", cycle), members)

        def measure(_: np.ndarray, at: np.ndarray, X5: np.ndarray) -> None:
            factor[at] = random_ensemble_factor(B, X5)

        _in_batches(measure, weights, seen & (sums["h"] > 0), members, threads)
    elif settings.method == "auto":
        found = _auto(previous, weights, sums, members, threads)
    write_arrays(folder.inflation, found | vars(settings), folder.durable)
