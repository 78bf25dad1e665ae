"""The ensemble Kalman filter with perturbed observations (Evensen 2003)."""

import numpy as np

from enkf_tasks.maths import gram
from enkf_tasks.maths.gain import apply_gain
from enkf_tasks.maths.localisation import MatrixFunction
from enkf_tasks.maths.schemes.interface import Scheme
from enkf_tasks.maths.schemes.sqrt import members_variance


def weights(S: np.ndarray, d: np.ndarray, E: np.ndarray) -> np.ndarray:
    """Return X5 with the transform T = I + G (E - S) (Evensen 2003, eq. 54, with the exact R).

    E (..., m, N) holds the observations' perturbations, whitened, centred and divided by sqrt(N-1).
    """
    N = S.shape[-1]
    return np.eye(N) + apply_gain(S, d[..., None] / np.sqrt(N - 1) + E - S)


def _tapered(apply: MatrixFunction, S: np.ndarray, innovation: np.ndarray, E: np.ndarray) -> np.ndarray:
    return apply(np.reciprocal, innovation + (E - S))


def _kernel(sums: gram.Grams, largest: float) -> tuple[np.ndarray, np.ndarray]:
    assert sums.SE is not None
    precision, innovation = sums.system()
    # I - G S equals (I + S'S)^-1.
    T = gram.inverse(precision)
    w = T @ innovation
    T += T @ sums.SE
    return gram.add_to_diagonal(T, -1), w[..., 0]


STOCHASTIC = Scheme(
    "stochastic",
    "ensemble Kalman filter with perturbed observations (EnKF)",
    weights,
    aliases=("enkf", "perturbed_observations"),
    perturbed=True,
    tapered=_tapered,
    kernel=_kernel,
    posterior_variance=members_variance,
)
