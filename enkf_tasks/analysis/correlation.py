"""Localisation by correlation: each value is analysed with the observations that it is correlated with.

X5 then differs from value to value, and a field's would be too large to store. So a cycle's weights hold the
innovations instead, and X5 is solved for when it is applied, from the values that it is applied to.
"""

import json
from dataclasses import asdict, dataclass, replace

import numpy as np

from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.analysis.innovations import Innovations
from enkf_tasks.maths.localisation import correlated, correlation_threshold
from enkf_tasks.maths.schemes.interface import Scheme
from enkf_tasks.maths.schemes.static import Blend
from enkf_tasks.maths.update import anomalies
from enkf_tasks.observations.window import Window, concatenate
from enkf_tasks.parallel import chunks
from enkf_tasks.plan import Analysis, from_json
from enkf_tasks.store.folder import CycleFolder
from enkf_tasks.store.reading import read_arrays
from enkf_tasks.store.weights import Weights

_SCALED = ("S", "d", "E")


def _prefix(group: int) -> str:
    return f"correlation_{group}/"


def stored_innovations(
    innovations: Innovations, used: np.ndarray, alive: np.ndarray, settings: Analysis, group: int
) -> dict[str, np.ndarray]:
    """Return what `CorrelationWeights` needs for a group, under the names that it has in weights.npz.

    `used` marks the rows of the cycle's window that the innovations belong to.
    """
    arrays = dict(zip(_SCALED, innovations.scaled, strict=False)) | {"used": used, "alive": alive}
    # A smoother may apply these weights after the user has changed the settings for later cycles.
    arrays["settings"] = np.array(json.dumps(asdict(settings)))
    return {_prefix(group) + name: values for name, values in arrays.items()}


@dataclass(frozen=True)
class CorrelationWeights:
    """One cycle's D = X5 - I for a group of parameters, as a function of their values."""

    scheme: Scheme
    innovations: Innovations
    threshold: float
    alive: np.ndarray
    blend: Blend | None
    shared: np.ndarray | None

    @classmethod
    def of(cls, assimilation: Assimilation, folder: CycleFolder, weights: Weights) -> "CorrelationWeights":
        """Open those of the group for which the folder's `weights` stand."""
        stored = read_arrays(folder.statuses_and_places, _prefix(weights.group))
        settings, alive = from_json(Analysis, json.loads(str(stored["settings"]))), stored["alive"]
        if settings.scheme != assimilation.settings.scheme:
            assimilation = replace(assimilation, settings=settings)
        window = concatenate([])
        if any(source.correlation for source in assimilation.sources):
            window = Window.read(folder.window, folder.synthetic).take(stored["used"])
        innovations = Innovations([stored[n] for n in _SCALED if n in stored], assimilation.errors(window))
        assert settings.by_correlation
        survivors, given, static = int(alive.sum()), settings.by_correlation.threshold, settings.static
        threshold = correlation_threshold(survivors) if given is None else given
        blend = Blend(survivors, static.size, static.weight, static.scale) if static else None
        return cls(assimilation.scheme, innovations, threshold, alive, blend, weights.shared)

    def _solve(self, chosen: np.ndarray) -> np.ndarray:
        """Return the survivors' D (values, n, n), given which observations each value uses (values, m)."""
        rows = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(axis=1).max()]
        taper = np.take_along_axis(chosen, rows, axis=1).astype(float)
        X5 = self.scheme.weights(*self.innovations.whitened(rows, taper, self.innovations.local(rows, taper)))
        D = X5 - np.eye(X5.shape[-1])
        return self.blend.split(D)[:, : self.blend.N] if self.blend else D

    def _increments(self, deviations: np.ndarray) -> np.ndarray:
        """Return the increments (values, n) of the survivors' anomalies."""
        S, increments = self.innovations.scaled[0], np.zeros_like(deviations)
        chosen = correlated(deviations, S[:, : deviations.shape[1]], self.threshold)
        # Values that choose the same observations share an X5, as neighbours in a smooth field often do.
        sharing: dict[bytes, list[int]] = {}
        counts, keys = chosen.sum(axis=1), np.packbits(chosen, axis=1)
        for value in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
            sharing.setdefault(keys[value].tobytes(), []).append(value)
        waiting = list(sharing.values())
        while waiting:
            # A batch is padded to its widest choice, which is its first.
            size = max(chunks.BATCH_VALUES // (4 * S.shape[1] * max(counts[waiting[0][0]], S.shape[1])), 1)
            batch, waiting = waiting[:size], waiting[size:]
            for values, D in zip(batch, self._solve(chosen[[each[0] for each in batch]]), strict=True):
                increments[values] = deviations[values] @ D
        return increments

    def __call__(self, A: np.ndarray) -> np.ndarray:
        """Return what the observations add to A (..., N): each value's anomalies times its own D."""
        if not (m := len(self.innovations.scaled[0])):
            return np.zeros_like(A)
        deviations = anomalies(np.ascontiguousarray(A.reshape(-1, A.shape[-1])[:, self.alive], float))
        size = max(chunks.BATCH_VALUES // m, 1)
        parts = [
            self._increments(deviations[first : first + size]) for first in range(0, len(deviations), size)
        ]
        increments = np.concatenate(parts)
        if self.shared is not None:
            increments = increments @ self.shared[self.alive]
        return increments.reshape(A.shape).astype(A.dtype, copy=False)
