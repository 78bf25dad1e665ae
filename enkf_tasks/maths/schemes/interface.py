"""All that the rest of the package knows about an analysis scheme."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from enkf_tasks.maths.gram import Grams

Kernel = Callable[[Grams, float], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Scheme:
    """A way to compute X5, such that the analysis is A @ X5. Only the first three fields are required."""

    name: str
    """What `analysis.scheme` is set to."""
    title: str
    """What a paper would call the global analysis."""
    weights: Callable[..., np.ndarray]
    """Returns X5 (..., N, N) from S (..., m, N) and d (..., m), as `gain.whiten` makes them."""
    local_title: str = ""
    """What a paper would call the local analysis. By default it is the `title` with "local" in front."""
    aliases: tuple[str, ...] = ()
    """Other names for the scheme, in lower case."""
    local_aliases: tuple[str, ...] = ()
    """Names for its local form, which a config may use only together with localisation."""

    perturbed: bool = False
    """Whether its functions also take E (..., m, N), the whitened perturbations of the observations."""
    tapered: Callable[..., np.ndarray] | None = None
    """Its form for `localisation.solve_tapered`. Without one, B-localisation is refused."""
    sequential: bool = False
    """Whether it takes one observation at a time, and so is localised by tapering each one's gain."""
    kernel: Kernel | None = None
    """A faster form for large local analyses. It returns B and w, where X5 = I + B + w 1', from the sums at
    each place and an upper bound on the eigenvalues of S'S."""
    symmetric: bool = False
    """Whether that B is symmetric, so that the weights can be stored in half the room."""
    posterior_variance: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    """Returns the variance (m,) that the Kalman filter would leave, from the analysed and the forecast
    predictions (m, N). Without it, the degrees of freedom for signal are not reported."""

    static: bool = False
    """Whether a static ensemble joins the members."""
    single_state: bool = False
    """Whether the model runs just once a cycle, so that all the spread is the static ensemble's."""
    assimilates: bool = True
    """Whether observations change the members at all."""

    def __post_init__(self) -> None:
        if not self.local_title:
            object.__setattr__(self, "local_title", f"local {self.title}")


def identity(S: np.ndarray, d: np.ndarray) -> np.ndarray:
    return np.tile(np.eye(S.shape[-1]), (*S.shape[:-2], 1, 1))


NO_ANALYSIS = Scheme("none", "free run (open loop)", identity, assimilates=False)
# These are the traits of a user's scheme. `Assimilation.scheme` puts in the function once it is loaded.
USERS_OWN = Scheme("", "analysis by a scheme of your own", identity)
