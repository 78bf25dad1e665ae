"""The inflation factor at every place."""

import numpy as np

from enkf_tasks.maths import inflation
from enkf_tasks.maths.streams import stream
from enkf_tasks.settings import Inflation
from enkf_tasks.storage import blocks
from enkf_tasks.storage.atomic import read_arrays, write_arrays
from enkf_tasks.storage.folder import CycleFolder
from enkf_tasks.storage.weights import Weights


def _from_weights(weights: Weights, settings: Inflation, members: int, cycle: int, seed: int) -> np.ndarray:
    """B's factor, drawn or expected, at each place that was reached."""
    B = inflation.random_ensemble(stream(seed, "random ensemble", cycle), members)
    size = max(1, blocks.BLOCK_VALUES // (members * max(members, inflation.B_ROWS)))
    factors = [np.empty(0)]
    for first in range(0, len(weights.reached), size):
        X5 = weights.rows(slice(first, first + size)) + np.eye(members)
        drawn = settings.method == "random_ensemble"
        factors.append(inflation.random_ensemble_factor(B, X5) if drawn else inflation.expected_factor(X5))
    return np.concatenate(factors)


def estimate_inflation(
    previous: CycleFolder, folder: CycleFolder, cycle: int, settings: Inflation, members: int, seed: int
) -> None:
    """Writes the factor, which is 1 where nothing was observed, the feedback of `auto`, and the settings."""
    weights = Weights.of(folder)
    sums = read_arrays(folder.weights, "place/")
    factor, lam = np.ones((2, len(weights.places.needed)))
    if cycle > 1 and len(carried := read_arrays(previous.inflation)["lam"]) == len(lam):
        lam = carried
    # An observation at the very end of the taper has no weight, and has not reached the place.
    seen = sums["p"] > 0
    informed = seen & (sums["h"] > 0)
    at = weights.reached[informed]
    if settings.method == "fixed":
        factor[slice(None) if settings.everywhere else weights.reached[seen]] = settings.value
    elif settings.method == "random_ensemble":
        factor[at] = _from_weights(weights, settings, members, cycle, seed)[informed]
    elif settings.method == "auto":
        lam[at] = inflation.feedback(lam[at], *(sums[name][informed] for name in ("p", "h", "d2")))
        factor[at] = inflation.auto_factor(
            _from_weights(weights, settings, members, cycle, seed)[informed], lam[at]
        )
    write_arrays(folder.inflation, {"factor": factor, "lam": lam} | vars(settings))
