"""One whole analysis of an ensemble that fits in memory."""

from collections.abc import Callable

import numpy as np

from enkf_tasks.maths import arguments, schemes, serial, tapering
from enkf_tasks.maths.mixing import rotation
from enkf_tasks.maths.update import anomalies, transform

SCHEMES: dict[str, Callable[..., np.ndarray]] = {
    "sqrt": schemes.sqrt,
    "stochastic": schemes.stochastic,
    "denkf": schemes.denkf,
    "serial": serial.serial,
}


def _tapered(scheme: str, whitened: list[np.ndarray], taper: np.ndarray, between: np.ndarray) -> np.ndarray:
    S, d, *E = whitened
    if scheme == "serial":
        s, u = serial.turns(S, d, ((np.arange(j + 1, len(S)), between[j, j + 1 :]) for j in range(len(S))))
        return serial.product(np.broadcast_to(s, (len(taper), *s.shape)), taper[..., None] * u)
    return tapering.weights(S, taper[..., None] * tapering.solve(between * (S @ S.T), S, d, scheme, *E))


def weights(
    HA: np.ndarray,
    y: np.ndarray,
    error: np.ndarray | float,
    scheme: str = "sqrt",
    *,
    taper: np.ndarray | None = None,
    taper_between: np.ndarray | None = None,
    rotate: bool = False,
    generator: np.random.Generator | None = None,
) -> np.ndarray:
    """X5 (N, N) from the predicted observations HA (m, N); or with a `taper` (n, m), one for each place.

    `taper` alone gives a local analysis. With `taper_between` (m, m) the observations too, the covariances
    are tapered, as `serial` requires. `stochastic` and `rotate` draw from the `generator`.
    """
    HA = arguments.members("HA", HA, ("m", "N"))
    m, N = HA.shape
    y, error = arguments.numbers("y", y, (m,)), arguments.numbers("error", error, (), (m,), (m, m))
    taper = None if taper is None else arguments.numbers("taper", taper, ("n", m))
    between = None if taper_between is None else arguments.numbers("taper_between", taper_between, (m, m))
    _check(error, scheme, taper, between)
    if not isinstance(generator, np.random.Generator) and (rotate or scheme == "stochastic"):
        raise ValueError("Random numbers are needed. Give a generator, such as numpy.random.default_rng(1).")
    whitened = list(schemes.whiten(HA, y, error))
    if generator and scheme == "stochastic":
        whitened.append(anomalies(generator.standard_normal(HA.shape)) / np.sqrt(N - 1))
    if taper is None:
        X5 = SCHEMES[scheme](*whitened)
    elif between is None:
        root = np.sqrt(taper)
        X5 = SCHEMES[scheme](*(each * (root if each.ndim == 1 else root[..., None]) for each in whitened))
    else:
        X5 = _tapered(scheme, whitened, taper, between)
    return X5 @ rotation(generator, N) if generator and rotate else X5


def analyse(
    A: np.ndarray,
    HA: np.ndarray,
    y: np.ndarray,
    error: np.ndarray | float,
    scheme: str = "sqrt",
    *,
    taper: np.ndarray | None = None,
    taper_between: np.ndarray | None = None,
    rotate: bool = False,
    generator: np.random.Generator | None = None,
) -> np.ndarray:
    """A @ X5, for A (n, N) and X5 as `weights` makes it. A `taper` has a row for each row of A."""
    A = arguments.numbers("A", A, ("n", "N"), gaps=True)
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


def _check(error: np.ndarray, scheme: str, taper: np.ndarray | None, between: np.ndarray | None) -> None:
    if scheme not in SCHEMES:
        raise ValueError(f"There is no scheme '{scheme}'. Choose from: {', '.join(SCHEMES)}.")
    if not np.all(
        (arguments.covariance("error", error, len(error)).diagonal() if error.ndim == 2 else error) > 0
    ):
        raise ValueError("error must be positive.")
    if taper is not None and (taper < 0).any():
        raise ValueError("taper must be nowhere negative.")
    if between is not None and taper is None:
        raise ValueError("taper_between needs a taper too.")
    if taper is not None and between is None and scheme == "serial":
        raise ValueError(
            "The serial filter tapers its gain at the other observations too. Give taper_between."
        )
    if taper is not None and error.ndim == 2:
        raise ValueError(
            "With a covariance matrix, each place must choose its observations before they are whitened."
            " Call this for each place with those and no taper, or use `correlation` in a config."
        )
