"""Checks of what a notebook hands over. Each gives a float array, or raises a ValueError that names it."""

import numpy as np
from numpy.typing import ArrayLike


def numbers(name: str, values: ArrayLike, *shapes: tuple[int | str, ...], gaps: bool = False) -> np.ndarray:
    """Finite, and of one of the `shapes` if any is given; a letter in one stands for any size.

    With `gaps`, NaN is allowed. A masked value counts as NaN.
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
    array = numbers(name, values, *shapes)
    if array.ndim == 0 or array.shape[-1] < 2:
        raise ValueError(f"{name} has the shape {array.shape}. Put at least 2 members on its last axis.")
    return array


def covariance(name: str, values: ArrayLike, size: int) -> np.ndarray:
    """(size, size), from one variance for all, one for each, or the matrix."""
    array = numbers(name, values, (), (size,), (size, size))
    matrix = array if array.ndim == 2 else np.diag(np.broadcast_to(array, size))
    if (matrix.diagonal() < 0).any():
        raise ValueError(f"{name} holds a negative variance.")
    # Judged as a correlation, so that mixed units hide nothing.
    std = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    scaled = matrix / np.outer(std, std)
    if not np.allclose(scaled, scaled.T, 0, 1e-6) or np.linalg.eigvalsh(scaled).min(initial=0) < -1e-6:
        raise ValueError(f"{name} is no covariance: it must be symmetric, with no negative eigenvalue.")
    return matrix


def whitened(S: ArrayLike, d: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """S (..., m, N) and d (..., m), as `whiten` makes them."""
    S = members("S", S)
    if S.ndim < 2:
        raise ValueError(f"S has the shape {S.shape}, and must be (m, N).")
    return centred("S", S), numbers("d", d, S.shape[:-1])


def centred(name: str, values: np.ndarray) -> np.ndarray:
    if (np.abs(values.mean(axis=-1)) > 1e-4 * np.abs(values).max(axis=-1) + 1e-8).any():
        raise ValueError(f"Each row of {name} must sum to zero. Take off its mean over the members.")
    return values
