"""The inflation stage: the factor at every place, from the cycle's weights."""

from collections.abc import Callable
from dataclasses import fields

import numpy as np

from enkf_tasks.analysis.filter import STORED_NAMES
from enkf_tasks.maths.inflation import (
    SUMS,
    InflationMemory,
    auto,
    random_ensemble,
    random_ensemble_factor,
    sampling_threshold,
)
from enkf_tasks.maths.update import anomalies
from enkf_tasks.parallel import chunks, graph
from enkf_tasks.stages import Job, timed
from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.folder import CycleFolder
from enkf_tasks.store.groups import Kind
from enkf_tasks.store.reading import read_arrays
from enkf_tasks.store.weights import Weights

# This many weights stay in the processor's cache through the several passes over them.
_BATCH_VALUES = 2**18


def _in_batches(
    task: Callable[[np.ndarray, np.ndarray, np.ndarray], None],
    weights: Weights,
    chosen: np.ndarray,
    members: int,
    threads: int,
) -> None:
    """Call `task` with a few of the `chosen` rows of the weights at a time, their places and their X5."""
    rows = np.flatnonzero(chosen)
    size = max(min(chunks.BATCH_VALUES, _BATCH_VALUES) // members**2, 1)
    batches = [rows[first : first + size] for first in range(0, len(rows), size)]
    graph.run_tasks(
        lambda some: task(some, weights.reached[some], weights.x5(some, dtype=None)), batches, threads
    )


def _has_same_groups(previous: CycleFolder, weights: Weights) -> bool:
    if len(weights.groups) < 2:
        return True
    return [each.variables for each in Weights.of(previous).groups] == [
        each.variables for each in weights.groups
    ]


def _read_memory(previous: CycleFolder, weights: Weights, members: int) -> dict[str, np.ndarray]:
    """Return the fields of the last cycle's `InflationMemory`.

    The memory starts afresh if that cycle had another method, other groups of variables, or another number of
    places or members.
    """
    # Cycle 0 has a memory only if the run goes on from an analysis of another.
    stored = read_arrays(previous.inflation) if previous.inflation.exists() else {}
    lagged, places = stored.get(STORED_NAMES["lagged_increments"]), weights.all_places
    if lagged is not None and lagged.shape == (places, members) and _has_same_groups(previous, weights):
        return {field.name: np.array(stored[STORED_NAMES[field.name]]) for field in fields(InflationMemory)}
    initial = InflationMemory.initial((places,), members)
    # The lagged increments have a value for each place and member, in every cycle, and need few digits.
    return vars(initial) | {"lagged_increments": initial.lagged_increments.astype(np.float32)}


def _auto(
    previous: CycleFolder, weights: Weights, sums: dict[str, np.ndarray], members: int, threads: int
) -> dict[str, np.ndarray]:
    """Return the factor, the sampling threshold and the new memory of `auto`, under their stored names."""
    places = weights.all_places
    factor, threshold, memory = np.ones(places), np.zeros(places), _read_memory(previous, weights, members)
    if "h2" not in sums:
        # Weights in format 1 lack h2, so the eigenvalues are taken to be equal.
        sums = sums | {"h2": sums["h"] ** 2 / np.clip(sums["p"], 1, members)}
    informed = sums["h2"] > 0
    if weights.shared is not None:
        # The members are mixed where nothing was observed too, and the lagged increments must follow them.
        unobserved = np.setdiff1d(np.arange(places), weights.reached[informed])
        lagged = memory["lagged_increments"]
        lagged[unobserved] = anomalies(lagged[unobserved] @ weights.shared)
    alive = None if weights.shared is None else np.asarray(weights.shared.any(axis=1))

    def learn(rows: np.ndarray, at: np.ndarray, X5: np.ndarray) -> None:
        here = {name: sums[name][rows] for name in SUMS}
        known = InflationMemory(**{name: values[at].astype(float) for name, values in memory.items()})
        factor[at], learnt = auto(X5, here, known, alive)
        threshold[at] = sampling_threshold(X5, alive)
        for name, values in vars(learnt).items():
            memory[name][at] = values

    _in_batches(learn, weights, informed, members, threads)
    arrays = {"sampling_threshold": threshold} | memory
    return {"factor": factor} | {STORED_NAMES[name]: values for name, values in arrays.items()}


@timed
def inflation(job: Job, cycle: int) -> None:
    """Write each place's factor, the settings, and the memory of `auto`.

    The factor is 1 where nothing was observed, unless a fixed one is to be applied `everywhere`. It is
    always 1 for variables that no source may change.
    """
    previous, folder = job.folder.cycle(cycle - 1), job.folder.cycle(cycle)
    settings, members, threads = job.plan.analysis.inflation, job.plan.members, job.threads
    weights, sums = Weights.of(folder), read_arrays(folder.statuses_and_places, "place/")
    found = {"factor": (factor := np.ones(weights.all_places))}
    # An observation at the very end of the taper has no weight, and has not reached the place.
    seen = sums["p"] > 0
    if settings.method == "fixed":
        factor[slice(None) if settings.everywhere else weights.reached[seen]] = settings.value
        for number in (n for n, group in enumerate(weights.groups) if group.kind == Kind.HELD):
            factor.reshape(len(weights.groups), -1)[number] = 1
    elif settings.method == "random_ensemble":
        B = random_ensemble(job.assimilation.stream("random ensemble", cycle), members)

        def measure(_: np.ndarray, at: np.ndarray, X5: np.ndarray) -> None:
            factor[at] = random_ensemble_factor(B, X5)

        _in_batches(measure, weights, seen & (sums["h"] > 0), members, threads)
    elif settings.method == "auto":
        found = _auto(previous, weights, sums, members, threads)
    write_arrays(folder.inflation, found | vars(settings), folder.durable)
