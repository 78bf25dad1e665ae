"""The double ensemble (Houtekamer and Mitchell 1998; Evensen 2003, section 2), for any number of parts.

A gain that is made from the members which it then updates takes too much of their spread. Here the members
are split into parts, and each part is updated with the gain of all the others.

Only perturbed observations suit this. A square root's reduced gain just balances the growth of the anomalies
that it was made from, and so cannot hold those of other members.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from enkf_tasks.maths.gain import apply_gain
from enkf_tasks.maths.schemes.interface import Scheme
from enkf_tasks.maths.update import anomalies


def weights(parts: int, S: np.ndarray, d: np.ndarray, E: np.ndarray) -> np.ndarray:
    """Return X5 (..., N, N), whose diagonal blocks are the identity. Each part is a run of members.

    S, d and E are as for the EnKF with perturbed observations.
    """
    N = S.shape[-1]
    X5, innovations = np.tile(np.eye(N), (*S.shape[:-2], 1, 1)), d[..., None] / np.sqrt(N - 1) + E - S
    for own in np.array_split(np.arange(N), parts):
        others = np.delete(np.arange(N), own)
        # The others' covariance is taken about their own mean, with their own degrees of freedom.
        scale = np.sqrt((N - 1) / (len(others) - 1))
        block = apply_gain(scale * anomalies(S[..., others]), innovations[..., own])
        X5[..., others[:, None], own] = scale * block
    return X5


@cache
def in_subensembles(scheme: Scheme, parts: int) -> Scheme:
    """Return the form of a `perturbed` scheme in which each of so many parts has the gain of the others."""
    form = "as a double ensemble" if parts == 2 else f"in {parts} sub-ensembles"
    return replace(
        scheme,
        title=f"{scheme.title} {form}",
        local_title=f"{scheme.local_title} {form}",
        weights=partial(weights, parts),
        tapered=None,
        kernel=None,
        posterior_variance=None,
    )
