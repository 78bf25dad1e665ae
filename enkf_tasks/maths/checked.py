"""The public forms of the workflow's functions, and the checks of their arguments.

They accept anything array-like, and a mistake raises a ValueError that names the argument. The workflow
itself calls the unchecked functions, because it has checked its inputs before the first cycle.
"""

import numpy as np
from numpy.typing import ArrayLike

from enkf_tasks.maths import gain, inflation, localisation, update
from enkf_tasks.maths.schemes.denkf import DENKF
from enkf_tasks.maths.schemes.serial import SERIAL
from enkf_tasks.maths.schemes.sqrt import SQRT
from enkf_tasks.maths.schemes.stochastic import STOCHASTIC


def numbers(name: str, values: ArrayLike, *shapes: tuple[int | str, ...], gaps: bool = False) -> np.ndarray:
    """Return `values` as a float array, after checking that they are finite and have one of the `shapes`.

    A letter in a shape stands for any size, and if no shape is given then all are allowed. With `gaps`, NaN
    is allowed too. A masked value counts as NaN.
    """
    try:
        if np.iscomplexobj(values) or values is None:
            raise TypeError
        array = (
            np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values, float)
        )
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of real numbers, with rows of equal length.") from None
    if shapes and not any(_fits(array.shape, shape) for shape in shapes):
        wanted = " or ".join(str(shape).replace("'", "") if shape else "one number" for shape in shapes)
        raise ValueError(f"{name} has the shape {array.shape}, and must be {wanted}.")
    if (np.isinf(array) if gaps else ~np.isfinite(array)).any():
        raise ValueError(f"{name} holds {'infinity' if gaps else 'NaN, infinity or a masked value'}.")
    return array


def _fits(found: tuple[int, ...], wanted: tuple[int | str, ...]) -> bool:
    return len(found) == len(wanted) and all(
        isinstance(size, str) or size == each for each, size in zip(found, wanted, strict=True)
    )


def members(name: str, values: ArrayLike, *shapes: tuple[int | str, ...]) -> np.ndarray:
    """Return `values` as `numbers` does, after checking that the last axis holds at least 2 members."""
    array = numbers(name, values, *shapes)
    if array.ndim == 0 or array.shape[-1] < 2:
        raise ValueError(f"{name} has the shape {array.shape}. Put at least 2 members on its last axis.")
    return array


def covariance(name: str, values: ArrayLike, size: int) -> np.ndarray:
    """Return a covariance matrix (size, size), given as one variance for all, one for each, or in full."""
    array = numbers(name, values, (), (size,), (size, size))
    matrix = array if array.ndim == 2 else np.diag(np.broadcast_to(array, size))
    if (matrix.diagonal() < 0).any():
        raise ValueError(f"{name} holds a negative variance.")
    # The matrix is tested as a correlation, so that variables with large units cannot hide a fault.
    std = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    scaled = matrix / np.outer(std, std)
    if not np.allclose(scaled, scaled.T, 0, 1e-6) or np.linalg.eigvalsh(scaled).min(initial=0) < -1e-6:
        raise ValueError(
            f"{name} is not a covariance matrix: it must be symmetric, with no negative eigenvalue."
        )
    return matrix


def whitened(S: ArrayLike, d: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return S (..., m, N) and d (..., m), after checking that `whiten` could have made them."""
    S = members("S", S)
    if S.ndim < 2:
        raise ValueError(f"S has the shape {S.shape}, and must be (m, N).")
    return centred("S", S), numbers("d", d, S.shape[:-1])


def centred(name: str, values: np.ndarray) -> np.ndarray:
    """Return `values`, after checking that each row has a mean of zero."""
    if (np.abs(values.mean(axis=-1)) > 1e-4 * np.abs(values).max(axis=-1) + 1e-8).any():
        raise ValueError(f"Each row of {name} must sum to zero. Subtract its mean over the members.")
    return values


def _observed(HA: ArrayLike, y: ArrayLike, error: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    HA = members("HA", HA, ("m", "N"))
    m = len(HA)
    error = numbers("error", error, (), (m,), (m, m))
    if ((covariance("error", error, m).diagonal() if error.ndim == 2 else error) <= 0).any():
        raise ValueError("error must be greater than 0.")
    return HA, numbers("y", y, (m,)), error


def whiten(HA: ArrayLike, y: ArrayLike, error: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return S = R^(-1/2) (HA - mean) / sqrt(N-1) and d = R^(-1/2) (y - mean), which every scheme takes.

    `error` is one standard deviation for all, one for each observation (m,), or the covariance R (m, m).
    """
    return gain.whiten(*_observed(HA, y, error))


def log_likelihood(HA: ArrayLike, y: ArrayLike, error: ArrayLike) -> float:
    """Return the log of the Gaussian density of y (m,), with the mean of HA and the covariance R + HPH'."""
    HA, y, error = _observed(HA, y, error)
    std = np.sqrt(error.diagonal()) if error.ndim == 2 else np.broadcast_to(error, y.shape)
    values = np.linalg.eigvalsh(error / np.outer(std, std)) if error.ndim == 2 else np.ones(1)
    if values.min(initial=1) <= 1e-12 * values.max(initial=1):
        raise ValueError("error is a singular matrix. Leave out the observations that repeat others.")
    log_det_R = 2 * np.log(std).sum() + np.log(values).sum()
    return float(gain.log_likelihood(*gain.whiten(HA, y, error), log_det_R))


def sqrt(S: ArrayLike, d: ArrayLike) -> np.ndarray:
    """Return X5 (..., N, N) of the symmetric square-root filter, the ETKF (Evensen 2009, eq. 75)."""
    return SQRT.weights(*whitened(S, d))


def denkf(S: ArrayLike, d: ArrayLike) -> np.ndarray:
    """Return X5 (..., N, N) of the DEnKF, which gives the anomalies half the gain (Sakov and Oke 2008)."""
    return DENKF.weights(*whitened(S, d))


def serial_sqrt(S: ArrayLike, d: ArrayLike) -> np.ndarray:
    """Return X5 (..., N, N) of the EnSRF and the EAKF, which take one observation at a time."""
    return SERIAL.weights(*whitened(S, d))


def stochastic(S: ArrayLike, d: ArrayLike, E: ArrayLike) -> np.ndarray:
    """Return X5 (..., N, N) of the EnKF with perturbed observations (Evensen 2003, eq. 54).

    E has the shape of S. It holds standard normal draws that are centred and then divided by sqrt(N-1).
    """
    S, d = whitened(S, d)
    return STOCHASTIC.weights(S, d, centred("E", numbers("E", E, S.shape)))


def subspace(S: ArrayLike, E: ArrayLike, truncation: float = 0.99) -> np.ndarray:
    """Return W (r, m), which whitens errors that are given as perturbations (Evensen 2004, section 7.3).

    Give a scheme W @ S and W @ d. Beforehand, S, d and E (m, any) must be divided by the errors' standard
    deviations alone, so that E E' is the errors' correlation matrix. The r directions that hold the fraction
    `truncation` of the variance of S are kept.
    """
    S = centred("S", members("S", S, ("m", "N")))
    if not 0 < numbers("truncation", truncation, ()) <= 1:
        raise ValueError(f"truncation must be above 0 and at most 1, not {truncation}.")
    return gain.subspace(S, members("E", E, (len(S), "any")), truncation)


def rotation(generator: np.random.Generator, N: int) -> np.ndarray:
    """Return a random orthogonal matrix (N, N) that keeps the mean and covariance (Evensen 2009, eq. 76)."""
    if not isinstance(generator, np.random.Generator):
        raise ValueError("generator must be a NumPy generator, such as numpy.random.default_rng(1).")
    if not isinstance(N, int | np.integer) or N < 2:
        raise ValueError(f"N must be a whole number of at least 2, not {N!r}.")
    return update.rotation(generator, N)


def inflate(A: ArrayLike, factor: ArrayLike) -> np.ndarray:
    """Return A (n, N) with its anomalies multiplied by one `factor` for all rows, or one for each (n,)."""
    A = members("A", A)
    factor = numbers("factor", factor, (), A.shape[:-1])
    if (factor <= 0).any():
        raise ValueError("factor must be greater than 0; 1 changes nothing.")
    return inflation.inflate(A, factor[..., None])


def gaspari_cohn(distance: ArrayLike, radius: float = 1.0) -> np.ndarray:
    """Return the taper of Gaspari and Cohn (1999), which is 1 at no distance and 0 from `radius` on.

    The sign of a distance is ignored.
    """
    if numbers("radius", radius, ()) <= 0:
        raise ValueError(f"radius must be greater than 0, not {radius}.")
    return localisation.gaspari_cohn(np.abs(numbers("distance", distance)) / radius)
