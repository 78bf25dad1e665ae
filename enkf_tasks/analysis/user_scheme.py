"""A scheme that the user wrote, wrapped so that it can be called as the built-in ones are."""

import inspect
import threading

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import UsersScheme
from enkf_tasks.user_code import UsersFunction

# Calls change the working directory, and the user's code need not be safe for threads.
_ONE_AT_A_TIME = threading.Lock()


class OwnScheme:
    """Calls the user's function for each place of a batch, and checks the X5 that it returns.

    The function is given one place's S (m, N) and d (m,), and E too if it has an argument of that name.
    """

    def __init__(self, settings: UsersScheme) -> None:
        self._options = settings.options
        with _ONE_AT_A_TIME:
            self._code = UsersFunction(
                settings.module, settings.function, settings.directory, "analysis.scheme", "The scheme"
            )
        try:
            self.perturbed = "E" in inspect.signature(self._code.function).parameters
        except ValueError:  # A compiled function may have no signature.
            self.perturbed = False

    def check_options(self) -> None:
        """Raise an EnkfError unless the function can be called with the config's options."""
        more = {"E": None} if self.perturbed else {}
        self._code.check_call(["S", "d"], self._options | more, "analysis.scheme")

    def _at_one_place(self, S: np.ndarray, d: np.ndarray, *E: np.ndarray) -> np.ndarray:
        N = S.shape[1]
        with _ONE_AT_A_TIME, self._code.running(f"for {len(S)} observations and {N} members"):
            X5 = np.asarray(self._code.function(S, d, **dict(zip("E", E, strict=False)), **self._options))
        if X5.shape != (N, N) or X5.dtype.kind not in "fiu":
            fault = f"{X5.dtype} of shape {X5.shape}. Return the real {N} by {N} matrix X5"
        elif not np.isfinite(X5).all():
            fault = "NaN or infinity"
        elif np.abs(X5.sum(axis=0) - 1).max() > 1e-6 * np.abs(X5).sum(axis=0).max():
            fault = (
                "weights whose columns do not sum to 1, so the analysis would depend on the state's zero."
                " Return X5, such that the analysis is A @ X5"
            )
        else:
            return X5
        raise EnkfError(f"The scheme returned {fault}.{self._code.definition}")

    def __call__(self, S: np.ndarray, d: np.ndarray, *E: np.ndarray) -> np.ndarray:
        X5 = np.tile(np.eye(S.shape[-1]), (len(S), 1, 1))
        for place, observed in enumerate(S.any(axis=-1) | (d != 0)):
            if observed.any():
                X5[place] = self._at_one_place(*(values[place, observed] for values in (S, d, *E)))
        return X5
