"""X5 at each place where it is the covariances that are tapered, or the serial filter's gain.

Both first pass over all observations, which leaves two (m, N) arrays. A place takes its rows of them.
"""

import threading
from itertools import pairwise

import numpy as np
from scipy import sparse

from enkf_tasks.analysis.innovations import Innovations
from enkf_tasks.analysis.local_observations import Reach
from enkf_tasks.errors import EnkfError
from enkf_tasks.maths import gain, localisation
from enkf_tasks.maths.schemes import serial
from enkf_tasks.maths.schemes.interface import Scheme


class Tapered:
    def __init__(self, scheme: Scheme, innovations: Innovations, reach: Reach) -> None:
        self._scheme, self._innovations, self._reach = scheme, innovations, reach
        self._passed: dict[bool, tuple[np.ndarray, np.ndarray]] = {}
        self._lock = threading.Lock()

    def _turns(self, in_vertical: bool) -> tuple[np.ndarray, np.ndarray]:
        S, d = self._innovations.scaled
        reaches = (
            (taper.indices[first:last], taper.data[first:last])
            for _, taper in self._reach.between(in_vertical, S.shape[1])
            for first, last in pairwise(taper.indptr)
        )
        return serial.turns(S, d, reaches)

    def _whitening(self) -> sparse.csr_array:
        errors = self._innovations.errors
        alone, groups = np.flatnonzero(errors.group < 0), list(errors.groups())
        parts = [
            sparse.eye_array(len(alone)),
            *(gain.whitening_matrix(errors.matrix(rows)) for rows in groups),
        ]
        back = np.argsort(np.concatenate([alone, *groups]))
        return sparse.csr_array(sparse.block_diag(parts))[back][:, back]

    def _solved(self, in_vertical: bool) -> tuple[np.ndarray, np.ndarray]:
        S, d, *E = self._innovations.scaled
        parts = []
        for rows, taper in self._reach.between(in_vertical, S.shape[1]):
            taper.data *= np.einsum(
                "ij,ij->i", np.repeat(S[rows], np.diff(taper.indptr), axis=0), S[taper.indices]
            )
            parts.append(taper)
        B = sparse.vstack(parts, format="csr")
        W = self._whitening() if self._innovations.errors else sparse.eye_array(len(S), format="csr")
        assert self._scheme.tapered
        try:
            return S, W @ localisation.solve_tapered(self._scheme.tapered, W @ B @ W, W @ S, W @ d, *E)
        except np.linalg.LinAlgError as error:
            raise EnkfError(
                f"Covariance tapering cannot solve for these {len(S):,} observations: {error}. Lower"
                " analysis.localisation.radius, or remove its `method` for a local analysis."
            ) from None

    def weights(self, layer: int, rows: np.ndarray, taper: np.ndarray) -> np.ndarray:
        in_vertical, in_turn = layer > 0, self._scheme.sequential
        with self._lock:
            if in_vertical not in self._passed:
                self._passed[in_vertical] = (self._turns if in_turn else self._solved)(in_vertical)
        left, right = self._passed[in_vertical]
        if in_turn:
            order = np.argsort(rows, axis=1, kind="stable")
            rows, taper = np.take_along_axis(rows, order, 1), np.take_along_axis(taper, order, 1)
        return (serial.product if in_turn else localisation.tapered_weights)(
            left[rows], taper[..., None] * right[rows]
        )
