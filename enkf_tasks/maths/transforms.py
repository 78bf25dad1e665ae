"""Gaussian anamorphosis by the logarithm or the logit, so that a bounded quantity can be analysed."""

from dataclasses import dataclass

import numpy as np

# Means over a Gaussian use the trapezoidal rule. Unlike Gauss-Hermite quadrature, it stays accurate when the
# logistic curve is nearly a step.
_Z = np.linspace(-8, 8, 641)
_WEIGHTS = np.exp(-(_Z**2) / 2) / np.exp(-(_Z**2) / 2).sum()
_WIDEST_LOGIT = 20.0


def _logistic(z: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -z))


def _farthest_centre(sigma: float) -> float:
    """Return the centre of z beyond which the mean of x lies on a bound, to double precision."""
    return 100 + sigma**2


@dataclass(frozen=True)
class Transform:
    """The map z = log(x - lower), or with an `upper` bound the logit z = log((x - lower) / (upper - x))."""

    lower: float
    upper: float | None = None

    def distances_to_bounds(self, x: np.ndarray) -> list[np.ndarray]:
        """Return how far x lies above the lower bound, and below the upper one if there is one."""
        return [x - self.lower] if self.upper is None else [x - self.lower, self.upper - x]

    def forward(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            above, *below = (np.log(each) for each in self.distances_to_bounds(x))
            return above - below[0] if below else above

    def inverse(self, z: np.ndarray) -> np.ndarray:
        if self.upper is None:
            with np.errstate(over="ignore"):
                return self.lower + np.exp(z)
        # x is measured from the nearer bound, so that no digit of a small distance is lost.
        distance = (self.upper - self.lower) * _logistic(-np.abs(z))
        return np.where(z < 0, self.lower + distance, self.upper - distance)

    def centre(self, mean: np.ndarray, sigma: float | np.ndarray) -> np.ndarray:
        """Return the mean of the Gaussian z, of standard deviation `sigma`, for which x has this `mean`.

        The logit takes one `sigma` for all means.
        """
        if self.upper is None:
            return self.forward(mean) - sigma**2 / 2
        centres = np.sinh(np.linspace(-1, 1, 1001) * np.arcsinh(_farthest_centre(float(sigma))))
        z = centres[:, None] + sigma * _Z
        logit_of_mean = np.log((_logistic(z) * _WEIGHTS).sum(1) / (_logistic(-z) * _WEIGHTS).sum(1))
        return np.interp(self.forward(mean), logit_of_mean, centres)

    def sigma_of_log(self, mean: float | np.ndarray, std: float | np.ndarray) -> np.ndarray:
        """Return `sigma` for the logarithm, whose closed form serves whole fields."""
        return np.sqrt(np.log1p((std / (mean - self.lower)) ** 2))

    def sigma(self, mean: float, std: float) -> float:
        """Return the standard deviation of the Gaussian z that gives x this `mean` and `std`, or else NaN."""
        if self.upper is None:
            return float(self.sigma_of_log(mean, std))
        if abs(self.forward(np.array(mean))) >= _farthest_centre(0):
            return np.nan
        from scipy.optimize import brentq

        def excess(sigma: float) -> float:
            reach = _farthest_centre(sigma)
            centre = brentq(lambda z: _WEIGHTS @ self.inverse(z + sigma * _Z) - mean, -reach, reach)
            x = self.inverse(centre + sigma * _Z)
            return float(np.sqrt(_WEIGHTS @ (x - _WEIGHTS @ x) ** 2)) - std

        return brentq(excess, 0, _WIDEST_LOGIT, rtol=1e-8) if excess(_WIDEST_LOGIT) > 0 else np.nan


@dataclass(frozen=True)
class UniformTransform:
    """The map from x, uniform between the bounds, to a standard normal z with the same quantile (the probit).

    If it is `logarithmic`, the logarithm of x is uniform instead.
    """

    lower: float
    upper: float
    logarithmic: bool = False

    @property
    def _width(self) -> float:
        return float(np.log(self.upper / self.lower)) if self.logarithmic else self.upper - self.lower

    @property
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation of x."""
        middle = (self.lower + self.upper) / 2
        if not self.logarithmic:
            return middle, self._width / 12**0.5
        mean = (self.upper - self.lower) / self._width
        return mean, max(mean * (middle - mean), 0) ** 0.5

    def distances_to_bounds(self, x: np.ndarray) -> list[np.ndarray]:
        """Return how far x lies above the lower bound, and below the upper one."""
        return [x - self.lower, self.upper - x]

    def forward(self, x: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        above, below = self.distances_to_bounds(x)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.logarithmic:
                above, below = np.log1p(above / self.lower), np.log1p(below / x)
            # The quantile is counted from the nearer bound, and must not underflow to that bound.
            nearer = np.minimum(above, below)
            z = ndtri(np.where(nearer > 0, np.maximum(nearer / self._width, np.finfo(float).tiny), nearer))
        return np.where(above < below, z, -z)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        distance = self._width * ndtr(-np.abs(z))
        if self.logarithmic:
            return np.where(z < 0, self.lower * np.exp(distance), self.upper * np.exp(-distance))
        return np.where(z < 0, self.lower + distance, self.upper - distance)
