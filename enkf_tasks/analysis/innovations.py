"""A cycle's observations against the forecast: the outlier check, S and d, and their likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from enkf_tasks.maths import gain
from enkf_tasks.maths.localisation import localise
from enkf_tasks.maths.update import anomalies
from enkf_tasks.observations.error_covariance import ErrorCovariance
from enkf_tasks.observations.quality_control import find_outliers
from enkf_tasks.observations.window import Status, Window
from enkf_tasks.plan import Analysis

# The likelihood is only a diagnostic, and not worth decomposing a larger matrix for.
_MOST_FOR_LIKELIHOOD = 2000


def screen(
    window: Window, mean: np.ndarray, spread: np.ndarray, settings: Analysis, doubted_before: set[str]
) -> tuple[np.ndarray, set[str], list[str]]:
    """The final statuses; the sources now in doubt; and those let in although the forecast is far off."""
    status, doubted, let_in = window.status.copy(), set(doubted_before), []
    if not settings.traits.assimilates:
        status[status == Status.ASSIMILATED] = Status.VERIFIED
    if settings.outliers is None:
        return status, set(), []
    distance = np.abs(window.value - mean) / np.hypot(window.error, spread)
    for source in map(str, np.unique(window.source[status == Status.ASSIMILATED])):
        rows = np.flatnonzero((window.source == source) & (status == Status.ASSIMILATED))
        far, in_doubt = find_outliers(distance[rows], settings.outliers, source in doubted_before)
        status[rows[far]] = Status.OUTLIER
        doubted = doubted | {source} if in_doubt else doubted - {source}
        if in_doubt and far.sum() <= len(rows) / 2:
            let_in.append(source)
    return status, doubted, let_in


def perturbations(
    errors: ErrorCovariance, members: Sequence[int], stream: Callable[[str, int], np.random.Generator]
) -> np.ndarray:
    """E, drawn once per observation, so that neighbouring places agree.

    It is white where R is a matrix, because it joins S and d after they are whitened.
    """
    draws = [stream("observation errors", m).standard_normal(len(errors.group)) for m in members]
    E = np.stack(draws, axis=1)
    for number, rows in enumerate(errors.groups()):
        if errors.perturbations(rows):
            E[rows] = errors.draw(rows, stream("correlated errors", number), len(members))
    return anomalies(E) / np.sqrt(len(members) - 1)


@dataclass(frozen=True)
class Innovations:
    """`scaled` is S, d and perhaps E for the observations used, over their errors' standard deviations."""

    scaled: list[np.ndarray]
    errors: ErrorCovariance

    def local(self, rows: np.ndarray, taper: np.ndarray) -> list[np.ndarray]:
        """Each place's part of `scaled`, tapered as if the errors were independent."""
        return [localise(values, rows, taper) for values in self.scaled]

    def whitened(self, rows: np.ndarray, taper: np.ndarray, local: list[np.ndarray]) -> list[np.ndarray]:
        """`local`, with correlated errors made independent among the observations that each place has."""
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
        """With the untapered covariance. NaN where R has no inverse, or is too large to invert."""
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
