"""The symmetric square-root filter: the ETKF, and with localisation the LETKF (Hunt et al. 2007)."""

import numpy as np

from enkf_tasks.maths import gram
from enkf_tasks.maths.gain import decompose
from enkf_tasks.maths.localisation import MatrixFunction
from enkf_tasks.maths.schemes.interface import Scheme
from enkf_tasks.maths.update import spread


def weights(S: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Return X5 with the transform T = (I + S'S)^(-1/2) (Evensen 2009, eq. 75)."""
    N = S.shape[-1]
    spectrum = decompose(S)
    root = np.sqrt(1 + spectrum.eigenvalues)
    # This is (1 / root - 1) / eigenvalues, in a form that holds where an eigenvalue is 0.
    shrink = spectrum.B.mT @ (spectrum.B / (root * (1 + root)))
    return np.eye(N) - shrink + spectrum.gain(d[..., None]) / np.sqrt(N - 1)


def _tapered(apply: MatrixFunction, S: np.ndarray, innovation: np.ndarray) -> np.ndarray:
    """Use the reduced gain of Whitaker and Hamill (2002, eq. 10). With no taper it is the symmetric root."""
    return apply(np.reciprocal, innovation) - apply(lambda c: 1 / (c + np.sqrt(c)), S)


def _kernel(sums: gram.Grams, largest: float) -> tuple[np.ndarray, np.ndarray]:
    precision, innovation = sums.system()
    T = gram.inverse_root(precision, 1 + largest)
    w = T @ (T @ innovation)
    return gram.add_to_diagonal(T, -1), w[..., 0]


def members_variance(analysis: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """Return the analysed members' own variance, for the schemes in which that is the Kalman filter's."""
    return spread(analysis) ** 2


SQRT = Scheme(
    "sqrt",
    "ensemble transform Kalman filter (ETKF)",
    weights,
    local_title="local ensemble transform Kalman filter (LETKF)",
    aliases=("etkf", "estkf"),
    local_aliases=("letkf", "lestkf"),
    tapered=_tapered,
    kernel=_kernel,
    symmetric=True,
    posterior_variance=members_variance,
)
