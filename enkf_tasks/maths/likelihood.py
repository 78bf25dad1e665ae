"""Finding the maximum of a log-likelihood, and its profile likelihood intervals, for `enkf fit`.

Each evaluation is a whole experiment, so there are few of them. The function f takes a point of the unit
cube, which has one axis for each config key that is tuned. It is asked for some points twice, so it should
remember its values.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize, minimize_scalar

LogLikelihood = Callable[[np.ndarray], float]

# This is half the 95% point of chi-squared with one degree of freedom.
INTERVAL_DROP = 1.9207
# A smaller gain in log-likelihood is not worth another experiment.
_NEGLIGIBLE = 0.05
_MOST_TRIES = 8


def maximise(f: LogLikelihood, keys: int) -> np.ndarray:
    """Return the point of the unit cube, of `keys` dimensions, at which f is largest."""
    if keys > 1:
        options = {"initial_tr_radius": 0.25, "final_tr_radius": 0.002, "maxfev": 60 * keys}
        found = minimize(
            lambda u: -f(u), np.full(keys, 0.5), method="COBYQA", bounds=[(0, 1)] * keys, options=options
        )
        return found.x
    # A coarse scan comes first, since a filter that loses the truth makes false peaks far from the real one.
    scan = np.linspace(0, 1, 5)
    top = max(scan, key=lambda u: f(np.array([u])))
    around = max(top - 0.25, 0), min(top + 0.25, 1)
    found = minimize_scalar(
        lambda u: -f(np.array([u])), bounds=around, method="bounded", options={"xatol": 1e-3}
    )
    return max(np.array([top]), np.array([found.x]), key=f)


def _distance_to_drop(drop_at: Callable[[float], float], first: float, farthest: float) -> float:
    """Return the distance, at most `farthest`, at which the log-likelihood has fallen by INTERVAL_DROP.

    The search interpolates the square root of the fall, which is nearly linear in the distance.
    """
    wanted, inside, outside, t = np.sqrt(INTERVAL_DROP), (0.0, 0.0), None, min(first, farthest)
    for _ in range(_MOST_TRIES):
        root = np.sqrt(max(drop_at(t), 0))
        if abs(root**2 - INTERVAL_DROP) < _NEGLIGIBLE or (root < wanted and t == farthest):
            break
        inside, outside = ((t, root), outside) if root < wanted else (inside, (t, root))
        if outside is None:
            t = min(t * wanted / max(root, wanted / 4), farthest)
        else:
            share = (wanted - inside[1]) / (outside[1] - inside[1])
            t = inside[0] + float(np.clip(share, 0.05, 0.95)) * (outside[0] - inside[0])
    return t


def _climb(f: LogLikelihood, point: np.ndarray, key: int, step: float) -> np.ndarray:
    """Return the best point that a parabola through three points along one key finds, or else `point`."""

    def at(value: float) -> np.ndarray:
        return np.where(np.arange(len(point)) == key, value, point)

    values = np.clip(point[key], step, 1 - step) + step * np.array([-1, 0, 1])
    a, b, _ = np.polyfit(values, [f(at(value)) for value in values], 2)
    return max([point, *map(at, [*values, *([np.clip(-b / (2 * a), 0, 1)] if a < 0 else [])])], key=f)


def _interval_end(
    f: LogLikelihood, best: np.ndarray, key: int, direction: np.ndarray, t: float
) -> tuple[np.ndarray, float]:
    """Return the direction and the distance from `best` to one end of a key's interval.

    The search goes out along a line, turns the line towards the ridge of the other keys, and goes out again.
    """
    farthest = 1 - best[key] if direction[key] > 0 else best[key]

    def along(t: float) -> np.ndarray:
        return np.clip(best + t * direction, 0, 1)

    for _ in range(_MOST_TRIES):
        t = _distance_to_drop(lambda t: f(best) - f(along(t)), t, farthest)
        if t == farthest and f(best) - f(along(t)) < INTERVAL_DROP:
            return direction, np.inf
        point = along(t)
        for other in (other for other in range(len(best)) if other != key):
            point = _climb(f, point, other, 0.03)
        if f(point) - f(along(t)) < _NEGLIGIBLE:
            break
        direction = (point - best) / t
    return direction, t


def interval(f: LogLikelihood, best: np.ndarray, key: int) -> tuple[float, float]:
    """Return the 95% profile likelihood interval of one key. An end outside the unit cube is infinite.

    At each end the profile, which is the maximum over the other keys, lies INTERVAL_DROP below its top.
    """
    direction, down = _interval_end(f, best, key, -np.eye(len(best))[key], 0.05)
    _, up = _interval_end(f, best, key, -direction, down if np.isfinite(down) else 0.05)
    return best[key] - down, best[key] + up
