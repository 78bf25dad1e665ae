"""The exact Kalman filter and smoother, and the extended Kalman filter, as baselines for small models.

Index k of a result is cycle k, and 0 is the start. Row k - 1 of y holds the observations of cycle k.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from enkf_tasks.maths.checked import covariance, numbers

Function = Callable[[np.ndarray], ArrayLike]
_Linearised = Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Takes the number of a row of y and a state x, and returns a map's value and its Jacobian at x."""


@dataclass(frozen=True)
class Moments:
    """The `mean` (K + 1, n) and the `covariance` (K + 1, n, n) of the state, at the start and in K cycles."""

    mean: np.ndarray
    covariance: np.ndarray

    @property
    def spread(self) -> np.ndarray:
        """Return the standard deviations (K + 1, n)."""
        return np.sqrt(np.maximum(self.covariance.diagonal(axis1=1, axis2=2), 0))


@dataclass(frozen=True)
class _AdjointTerms:
    """What the smoother needs of one cycle. With C = HPH' + R, `adjoint` is H' C^-1 (y - Hx)."""

    M: np.ndarray
    H: np.ndarray
    """The observation operator, multiplied by C^(-1/2)."""
    adjoint: np.ndarray
    I_minus_KH: np.ndarray


@dataclass(frozen=True)
class Filtered:
    """The result of a Kalman filter.

    `log_likelihood` (K + 1,) is that of each cycle's innovations, and is 0 where there are none.
    """

    forecast: Moments
    analysis: Moments
    log_likelihood: np.ndarray
    _cycles: list[_AdjointTerms] = field(repr=False)


def _filter(
    x: np.ndarray,
    P: ArrayLike,
    model: _Linearised,
    observe: _Linearised,
    y: np.ndarray,
    R: ArrayLike,
    Q: ArrayLike,
    inflation: float = 1.0,
) -> Filtered:
    n = len(x)
    P, Q, R = covariance("P", P, n), covariance("Q", Q, n), covariance("R", R, y.shape[1])
    forecasts, analyses, likelihoods, cycles = [(x, P)], [(x, P)], [0.0], []
    for k, values in enumerate(y):
        x, M = model(k, x)
        P = inflation**2 * M @ P @ M.T + Q
        forecasts.append((x, P))
        predicted, H = observe(k, x)
        seen = ~np.isnan(values)
        H, errors = H[seen], R[np.ix_(seen, seen)]
        try:
            root = np.linalg.cholesky(H @ P @ H.T + errors)
        except np.linalg.LinAlgError:
            raise ValueError(f"HPH' + R is singular in cycle {k + 1}. Give R larger variances.") from None
        inverse = np.linalg.inv(root)
        d, white = inverse @ (values - predicted)[seen], inverse @ H
        gain = P @ white.T @ inverse
        I_minus_KH = np.eye(n) - gain @ H
        # P is updated in Joseph's form, which rounding cannot make negative.
        x, P = x + P @ (white.T @ d), I_minus_KH @ P @ I_minus_KH.T + gain @ errors @ gain.T
        P = (P + P.T) / 2
        analyses.append((x, P))
        likelihoods.append(-(len(d) * np.log(2 * np.pi) + d @ d) / 2 - np.log(root.diagonal()).sum())
        cycles.append(_AdjointTerms(M, white, white.T @ d, I_minus_KH))
    return Filtered(_stacked(forecasts), _stacked(analyses), np.array(likelihoods), cycles)


def _stacked(pairs: list[tuple[np.ndarray, np.ndarray]]) -> Moments:
    return Moments(np.array([mean for mean, _ in pairs]), np.array([P for _, P in pairs]))


def _start(mean: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    y = numbers("y", y, ("K",), ("K", "m"), gaps=True)
    return np.atleast_1d(numbers("mean", mean, (), ("n",))), y if y.ndim == 2 else y[:, None]


def _linear(name: str, matrix: ArrayLike, cycles: int, rows: int, n: int) -> _Linearised:
    shapes: list[tuple[int, ...]] = [(rows, n), (cycles, rows, n)]
    if rows == n:
        shapes.append(())
    given = numbers(name, matrix, *shapes)
    matrices = np.broadcast_to(given if given.ndim else given * np.eye(n), (cycles, rows, n))
    return lambda k, x: (matrices[k] @ x, matrices[k])


def _nonlinear(name: str, function: Function, jacobian: Function | None, rows: int) -> _Linearised:
    def linearised(k: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def value(x: np.ndarray) -> np.ndarray:
            return numbers(f"{name}(x) in cycle {k + 1}", np.atleast_1d(function(x.copy())), (rows,))

        if jacobian:
            found = np.atleast_2d(jacobian(x.copy()))
            return value(x), numbers(f"The Jacobian of {name} in cycle {k + 1}", found, (rows, len(x)))
        steps = 1e-6 * np.maximum(np.abs(x), 1)
        return value(x), np.array([value(x + h) - value(x - h) for h in np.diag(steps)]).T / (2 * steps)

    if not callable(function):
        raise ValueError(f"{name} must be a function of the state. For matrices use kalman_filter.")
    return linearised


def kalman_filter(
    mean: ArrayLike, P: ArrayLike, M: ArrayLike, H: ArrayLike, y: ArrayLike, R: ArrayLike, Q: ArrayLike = 0.0
) -> Filtered:
    """Run the Kalman filter for a linear model, with K cycles, n state values and m observations.

        x <- M x + noise of covariance Q
        y = H x + errors of covariance R

    The filter starts from `mean` (n,) and its covariance P. y is (K, m), with NaN where an observation is
    missing. M (n, n) and H (m, n) may have one more axis in front, for the cycle. P, Q and R are matrices, or
    vectors of variances. A single number stands for that multiple of the identity.
    """
    x, y = _start(mean, y)
    (K, m), n = y.shape, len(x)
    return _filter(x, P, _linear("M", M, K, n, n), _linear("H", H, K, m, n), y, R, Q)


def extended_kalman_filter(
    mean: ArrayLike,
    P: ArrayLike,
    model: Function,
    H: ArrayLike | Function,
    y: ArrayLike,
    R: ArrayLike,
    Q: ArrayLike = 0.0,
    *,
    inflation: float = 1.0,
    model_jacobian: Function | None = None,
    H_jacobian: Function | None = None,
) -> Filtered:
    """Run the extended Kalman filter, in which `model(x)` carries one state (n,) through a cycle.

    H may be a function too, and the other arguments are those of `kalman_filter`. A Jacobian that is not
    given comes from central differences, with steps of 1e-6 max(|x|, 1). `inflation` multiplies the
    forecast's standard deviations, before Q is added.
    """
    x, y = _start(mean, y)
    (K, m), n = y.shape, len(x)
    if numbers("inflation", inflation, ()) <= 0:
        raise ValueError("inflation must be greater than 0.")
    if H_jacobian and not callable(H):
        raise ValueError("H is a matrix, and so its own Jacobian. Leave out H_jacobian.")
    observe = _nonlinear("H", H, H_jacobian, m) if callable(H) else _linear("H", H, K, m, n)
    return _filter(x, P, _nonlinear("model", model, model_jacobian, n), observe, y, R, Q, inflation)


def rts_smoother(filtered: Filtered) -> Moments:
    """Return the Rauch-Tung-Striebel smoother's estimate for each cycle, given all observations.

    It uses the adjoint recursion, which inverts no P and so holds where P is singular.
    """
    if not isinstance(filtered, Filtered):
        raise ValueError("Give rts_smoother the result of kalman_filter or of extended_kalman_filter.")
    mean, P = filtered.analysis.mean.copy(), filtered.analysis.covariance.copy()
    adjoint, information = np.zeros(mean.shape[1]), np.zeros(P.shape[1:])
    for k, later in reversed(list(enumerate(filtered._cycles))):
        adjoint = later.M.T @ (later.adjoint + later.I_minus_KH.T @ adjoint)
        information = (
            later.M.T @ (later.H.T @ later.H + later.I_minus_KH.T @ information @ later.I_minus_KH) @ later.M
        )
        mean[k] += P[k] @ adjoint
        P[k] -= P[k] @ information @ P[k]
    return Moments(mean, P)
