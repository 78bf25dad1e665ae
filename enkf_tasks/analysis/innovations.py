"""A cycle's observations against the forecast: the innovations and their likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from enkf_tasks.maths import gain
from enkf_tasks.maths.localisation import localise
from enkf_tasks.maths.update import anomalies
from enkf_tasks.observations.error_covariance import ErrorCovariance

# The likelihood is only a diagnostic, and not worth decomposing a larger matrix for.
_MOST_FOR_LIKELIHOOD = 2000


def perturbations(
    errors: ErrorCovariance, members: Sequence[int], stream: Callable[[str, int], np.random.Generator]
) -> np.ndarray:
    """Return the observations' perturbations E (m, N), centred and divided by sqrt(N-1).

    They are drawn once for each observation, so that neighbouring places agree. They are uncorrelated where R
    is given as a matrix, because they join S and d after those are whitened.
    """
    draws = [stream("observation errors", m).standard_normal(len(errors.group)) for m in members]
    E = np.stack(draws, axis=1)
    for number, rows in enumerate(errors.groups()):
        if errors.perturbations(rows):
            E[rows] = errors.draw(rows, stream("correlated errors", number), len(members))
    return anomalies(E) / np.sqrt(len(members) - 1)


@dataclass(frozen=True)
class Innovations:
    """The predicted anomalies S, the innovations d and any perturbations E of the observations in use.

    `scaled` holds them in that order, divided by the errors' standard deviations. Any correlation between the
    `errors` is still in them.
    """

    scaled: list[np.ndarray]
    errors: ErrorCovariance

    def local(self, rows: np.ndarray, taper: np.ndarray) -> list[np.ndarray]:
        """Return each place's rows of `scaled`, tapered as if the errors were independent."""
        return [localise(values, rows, taper) for values in self.scaled]

    def whitened(self, rows: np.ndarray, taper: np.ndarray, local: list[np.ndarray]) -> list[np.ndarray]:
        """Return `local`, with correlated errors made independent among each place's observations."""
        if not self.errors:
            return local
        local = [values.copy() for values in local]
        for place, (own, weight) in enumerate(zip(rows, taper, strict=True)):
            seen = np.flatnonzero(weight > 0)
            for at in (seen[each] for each in self.errors.groups(own[seen])):
                if given := self.errors.perturbations(own[at]):
                    W = gain.subspace(local[0][place, at], *given)
                    for values in local:
                        projected = W @ values[place, at]
                        values[place, at] = 0
                        values[place, at[: len(W)]] = projected
                else:
                    W = np.sqrt(weight[at])[:, None] * gain.whitening_matrix(self.errors.matrix(own[at]))
                    for values, scaled in zip(local[:2], self.scaled, strict=False):
                        values[place, at] = W @ scaled[own[at]]
        return local

    def log_likelihood(self, error: np.ndarray) -> float:
        """Return the log-likelihood of the innovations under the untapered covariance.

        It is NaN if R has no inverse, or is too large to invert.
        """
        S, d = (values.copy() if self.errors else values for values in self.scaled[:2])
        log_det = 2 * np.log(error).sum()
        for rows in self.errors.groups() if self.errors else ():
            if len(rows) > _MOST_FOR_LIKELIHOOD or self.errors.perturbations(rows):
                return np.nan
            try:
                L = np.linalg.cholesky(self.errors.matrix(rows))
            except np.linalg.LinAlgError:
                return np.nan
            S[rows], d[rows] = np.linalg.solve(L, S[rows]), np.linalg.solve(L, d[rows])
            log_det += 2 * np.log(L.diagonal()).sum()
        return float(gain.log_likelihood(S, d, log_det))
