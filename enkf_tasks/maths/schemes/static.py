"""A static ensemble beside the members: EnOI (Evensen 2003, appendix B) and the hybrid filter.

The covariance is (1 - weight) times the members' plus weight * scale times the static ensemble's. That is the
covariance of one joint ensemble, so any scheme gives its X5, and the members' columns are cut from that.
"""

from dataclasses import dataclass

import numpy as np

from enkf_tasks.maths.schemes.denkf import DENKF
from enkf_tasks.maths.schemes.interface import Scheme
from enkf_tasks.maths.schemes.sqrt import SQRT


@dataclass(frozen=True)
class Blend:
    """The joint ensemble of N members and `static` states. EnOI has N = 1 and a `weight` of 1."""

    N: int
    static: int
    weight: float
    scale: float

    @property
    def _shares(self) -> np.ndarray:
        return np.sqrt(np.repeat([1 - self.weight, self.weight * self.scale], [self.N, self.static]))

    def join(self, S: np.ndarray, S_static: np.ndarray) -> np.ndarray:
        """Return the joint ensemble's S (m, N + static), from the S of each part."""
        return np.concatenate([S, S_static], axis=-1) * self._shares

    def of_members(self, S: np.ndarray) -> np.ndarray:
        """Return the members' own S, from the joint ensemble's."""
        return S[..., : self.N] / (self._shares[0] or 1.0)

    def spread(self, members: np.ndarray, static: np.ndarray) -> np.ndarray:
        """Return the blended standard deviation, from that of each part."""
        return np.sqrt((1 - self.weight) * members**2 + self.weight * self.scale * static**2)

    def split(self, D: np.ndarray) -> np.ndarray:
        """Return the weights (..., N + static, N) on the anomalies of both parts, from the joint X5 - I."""
        sizes = np.repeat([max(self.N - 1, 1), self.static - 1], [self.N, self.static])
        stretch = self._shares * np.sqrt((self.N + self.static - 1) / sizes)
        w = D.mean(axis=-1, keepdims=True)
        return stretch[:, None] * (w if self.N == 1 else w + (D[..., : self.N] - w) / stretch[0])


# EnOI needs only the weights of the mean, which the DEnKF gives at least cost.
ENOI = Scheme(
    "enoi",
    "ensemble optimal interpolation (EnOI)",
    DENKF.weights,
    tapered=DENKF.tapered,
    kernel=DENKF.kernel,
    static=True,
    single_state=True,
)
HYBRID = Scheme(
    "hybrid", "hybrid EnKF-OI filter", SQRT.weights, tapered=SQRT.tapered, kernel=SQRT.kernel, static=True
)
