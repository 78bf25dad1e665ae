"""The double ensemble (Houtekamer and Mitchell 1998; Evensen 2003, section 2), for any number of parts.

A gain that is made from the members which it then updates takes too much of their spread. Here the members
are split into parts, and each part is updated with the gain of all the others.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from enkf_tasks.maths.localisation import MatrixFunction
from enkf_tasks.maths.schemes.interface import Scheme
from enkf_tasks.maths.update import anomalies


def _in_ensemble_space(S: np.ndarray) -> MatrixFunction:
    """Return the function that gives S' f(I + S S') Y (..., n, k), for S (..., m, n) and Y (..., m, k)."""
    U, s, Vt = np.linalg.svd(S, full_matrices=False)
    return lambda f, Y: Vt.mT @ ((s * f(1 + s**2))[..., None] * (U.mT @ Y))


def weights(scheme: Scheme, parts: int, S: np.ndarray, d: np.ndarray, *E: np.ndarray) -> np.ndarray:
    """Return X5 (..., N, N), whose diagonal blocks are the identity. Each part is a run of members.

    A scheme's tapered form updates members with a covariance that is not their own, and so serves here too.
    """
    assert scheme.tapered
    N = S.shape[-1]
    X5, innovation = np.tile(np.eye(N), (*S.shape[:-2], 1, 1)), d[..., None] / np.sqrt(N - 1)
    for own in np.array_split(np.arange(N), parts):
        others = np.delete(np.arange(N), own)
        # The others' covariance is taken about their own mean, with their own degrees of freedom.
        scale = np.sqrt((N - 1) / (len(others) - 1))
        apply = _in_ensemble_space(scale * anomalies(S[..., others]))
        block = scheme.tapered(apply, S[..., own], innovation, *(each[..., own] for each in E))
        X5[..., others[:, None], own] = scale * block
    return X5


@cache
def in_subensembles(scheme: Scheme, parts: int) -> Scheme:
    """Return a scheme in which each of so many parts of the ensemble has the gain of the others."""
    form = "as a double ensemble" if parts == 2 else f"in {parts} sub-ensembles"
    return replace(
        scheme,
        title=f"{scheme.title} {form}",
        local_title=f"{scheme.local_title} {form}",
        weights=partial(weights, scheme, parts),
        tapered=None,
        kernel=None,
        symmetric=False,
        posterior_variance=None,
    )
