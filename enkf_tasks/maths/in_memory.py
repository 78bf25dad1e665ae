"""The public analysis and smoothers, for an ensemble that fits in memory."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from enkf_tasks.maths import gain, localisation
from enkf_tasks.maths.checked import covariance, members, numbers
from enkf_tasks.maths.schemes import DEFAULT, SCHEMES, find_scheme, serial
from enkf_tasks.maths.schemes.interface import Scheme
from enkf_tasks.maths.update import anomalies, prepend_cycle, rotation, spread, transform

# A notebook can use the schemes that need nothing but the members and the observations.
_ON_ARRAYS = [name for name, scheme in SCHEMES.items() if scheme.assimilates and not scheme.static]


def _tapered_weights(
    scheme: Scheme, whitened: list[np.ndarray], taper: np.ndarray, between: np.ndarray
) -> np.ndarray:
    """Return X5 (n, N, N) under B-localisation, or with the serial filter's tapered gain."""
    S, d, *E = whitened
    if scheme.sequential:
        s, u = serial.rank_one_factors(
            S, d, ((np.arange(j + 1, len(S)), between[j, j + 1 :]) for j in range(len(S)))
        )
        return serial.product(np.broadcast_to(s, (len(taper), *s.shape)), taper[..., None] * u)
    if not scheme.tapered:
        raise ValueError(f"The scheme '{scheme.name}' cannot taper covariances. Leave out taper_between.")
    Z = localisation.solve_tapered(scheme.tapered, between * (S @ S.T), S, d, *E)
    return localisation.tapered_weights(S, taper[..., None] * Z)


def weights(
    HA: np.ndarray,
    y: np.ndarray,
    error: np.ndarray | float,
    scheme: str = DEFAULT,
    *,
    taper: np.ndarray | None = None,
    taper_between: np.ndarray | None = None,
    rotate: bool = False,
    generator: np.random.Generator | None = None,
) -> np.ndarray:
    """Return X5 (N, N) from the predicted observations HA (m, N), or with a `taper` one for each place.

    A `taper` (n, m) alone gives a local analysis (R-localisation), and X5 is then (n, N, N). If the taper
    between the observations is given too, as `taper_between` (m, m), the covariances are tapered instead
    (B-localisation). The scheme `serial` can be localised only in that way. The scheme `stochastic` and the
    option `rotate` draw from the `generator`.
    """
    HA = members("HA", HA, ("m", "N"))
    m, N = HA.shape
    y, error = numbers("y", y, (m,)), numbers("error", error, (), (m,), (m, m))
    taper = None if taper is None else numbers("taper", taper, ("n", m))
    between = None if taper_between is None else numbers("taper_between", taper_between, (m, m))
    method = _scheme_named(scheme, local=taper is not None)
    _check_combination(error, method, taper, between)
    if not isinstance(generator, np.random.Generator) and (rotate or method.perturbed):
        raise ValueError("Random numbers are needed. Give a generator, such as numpy.random.default_rng(1).")
    whitened = list(gain.whiten(HA, y, error))
    if generator and method.perturbed:
        whitened.append(anomalies(generator.standard_normal(HA.shape)) / np.sqrt(N - 1))
    if taper is None:
        X5 = method.weights(*whitened)
    elif between is None:
        root = np.sqrt(taper)
        X5 = method.weights(*(each * (root if each.ndim == 1 else root[..., None]) for each in whitened))
    else:
        X5 = _tapered_weights(method, whitened, taper, between)
    return X5 @ rotation(generator, N) if generator and rotate else X5


def analyse(
    A: np.ndarray,
    HA: np.ndarray,
    y: np.ndarray,
    error: np.ndarray | float,
    scheme: str = DEFAULT,
    *,
    taper: np.ndarray | None = None,
    taper_between: np.ndarray | None = None,
    rotate: bool = False,
    generator: np.random.Generator | None = None,
) -> np.ndarray:
    """Return the analysis A @ X5, for A (n, N) and the X5 that `weights` makes from the other arguments.

    A `taper` has a row for each row of A.
    """
    A = numbers("A", A, ("n", "N"), gaps=True)
    X5 = weights(
        HA, y, error, scheme, taper=taper, taper_between=taper_between, rotate=rotate, generator=generator
    )
    if A.shape[1] != X5.shape[-1] or X5.shape[:-2] not in ((), A.shape[:1]):
        raise ValueError(
            f"A has the shape {A.shape}. It needs a column for each of the {X5.shape[-1]} members of HA, and"
            " a row for each row of any taper."
        )
    D = X5 - np.eye(A.shape[1])
    return transform(A, D) if taper is None else transform(A[:, None], D)[:, 0]


def _scheme_named(word: str, local: bool) -> Scheme:
    scheme = find_scheme(str(word))
    if not scheme or scheme.name not in _ON_ARRAYS:
        raise ValueError(f"There is no scheme '{word}'. Choose from: {', '.join(_ON_ARRAYS)}.")
    if word.lower() in scheme.local_aliases and not local:
        raise ValueError(f"'{word}' is a local analysis. Give a taper, or choose '{scheme.name}'.")
    return scheme


def _check_combination(
    error: np.ndarray, scheme: Scheme, taper: np.ndarray | None, between: np.ndarray | None
) -> None:
    if not np.all((covariance("error", error, len(error)).diagonal() if error.ndim == 2 else error) > 0):
        raise ValueError("error must be positive.")
    if taper is not None and (taper < 0).any():
        raise ValueError("taper must not hold a negative value.")
    if between is not None and taper is None:
        raise ValueError("taper_between needs a taper too.")
    if taper is not None and between is None and scheme.sequential:
        raise ValueError(
            "The serial filter tapers its gain at the other observations too. Give taper_between."
        )
    if taper is not None and error.ndim == 2:
        raise ValueError(
            "With a covariance matrix, each place must choose its observations before they are whitened."
            " Call this for each place with those and no taper, or use `correlation` in a config."
        )


def _minus_identity(weights: Iterable[ArrayLike], K: int, n: int, N: int) -> Iterator[np.ndarray]:
    """Check each X5, and yield X5 - I. They are read one at a time, since they may not all fit in memory."""
    count = 0
    for count, X5 in enumerate(weights, start=1):
        if count == K:
            break
        X5 = numbers(f"weights[{count - 1}]", X5, (N, N), (n, N, N))
        if not np.allclose(X5.sum(axis=-2), 1, 0, 1e-5 * np.abs(X5).max(initial=1)):
            raise ValueError(f"weights[{count - 1}] is not an X5: each of its columns must sum to 1.")
        yield X5 - np.eye(N)
    if count != K - 1:
        raise ValueError(
            f"{K} analyses need {K - 1} weights: the X5 of each but the first, and the identity for a time"
            " with no observation."
        )


def _increments(A: np.ndarray, D: np.ndarray) -> np.ndarray:
    """Return anomalies(A) @ D for A (times, n, N), with one D (N, N) for all rows or one for each."""
    if D.ndim == 2:
        return (anomalies(A).reshape(-1, len(D)) @ D).reshape(A.shape)
    return (anomalies(A).swapaxes(0, 1) @ D).swapaxes(0, 1)


def enks(analyses: ArrayLike, weights: Iterable[ArrayLike], lag: int | None = None) -> np.ndarray:
    """Return the ensemble Kalman smoother's estimates (K, n, N) (Evensen 2003, appendix D).

    Each of the K `analyses` is multiplied by the X5 of the next `lag` times, or of all later times if `lag`
    is None. `weights` are the K - 1 matrices X5 that made `analyses[1:]`, without inflation. Each is (N, N),
    or (n, N, N) for a local analysis.
    """
    smoothed = members("analyses", analyses, ("K", "n", "N")).copy()
    K, n, N = smoothed.shape
    if lag is not None and not (isinstance(lag, int | np.integer) and lag >= 0):
        raise ValueError(f"lag must be a whole number from 0, or None for all, not {lag!r}.")
    later = _minus_identity(weights, K, n, N)
    if lag is None and K > 2 * N:
        # Going backwards costs in proportion to K, but each step costs N^3, too much for a short series.
        product = np.zeros((N, N))
        for k, D in reversed(list(enumerate(later))):
            product = prepend_cycle(D, product)
            smoothed[k : k + 1] += _increments(smoothed[k : k + 1], product)
        return smoothed
    for k, D in enumerate(later, start=1):
        reached = slice(0 if lag is None else max(k - lag, 0), k)
        smoothed[reached] += _increments(smoothed[reached], D)
    return smoothed


def backward_smoother(analyses: ArrayLike, forecasts: ArrayLike) -> np.ndarray:
    """Return the smoothed ensembles As (K, n, N), from the analyses Aa and the forecasts Af alone.

        As(k) = Aa(k) + anomalies(Aa(k)) pinv(anomalies(Af(k+1))) (As(k+1) - Af(k+1))

    `forecasts` (K - 1, n, N) are those from which `analyses[1:]` were made. With a linear model and no noise,
    or with n at least N - 1, the result equals the EnKS of a global filter.
    """
    smoothed = members("analyses", analyses, ("K", "n", "N")).copy()
    K, n, N = smoothed.shape
    forecasts = numbers("forecasts", forecasts, (K - 1, n, N))
    for k in reversed(range(K - 1)):
        # Rows are divided by their spread, or pinv's cut-off would drop the variables with small values.
        scale = spread(forecasts[k])[:, None]
        scale[scale == 0] = np.inf
        inverse = np.linalg.pinv(anomalies(forecasts[k]) / scale, rtol=1e-10)
        smoothed[k] += anomalies(smoothed[k]) @ inverse @ ((smoothed[k + 1] - forecasts[k]) / scale)
    return smoothed
