"""Statistics of observations minus estimates."""

import numpy as np


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan


def rms(values: np.ndarray) -> float:
    """The root mean square; NaN for no values."""
    return float(np.sqrt(_mean(values**2)))


def misfit(y: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> dict[str, float]:
    return {"bias": _mean(y - mean), "rmse": rms(y - mean), "spread": rms(spread)}


def innovation_ratio(innovation: np.ndarray, error: np.ndarray, spread: np.ndarray) -> float:
    """Squared innovations over R + HPH', which a consistent filter keeps near 1 (Evensen 2003, app. A)."""
    return _mean(innovation**2 / (error**2 + spread**2))


def desroziers(y: np.ndarray, forecast: np.ndarray, analysis: np.ndarray) -> tuple[float, float]:
    """The observation and forecast error variances that the residuals imply (Desroziers et al. 2005)."""
    return _mean((y - analysis) * (y - forecast)), _mean((analysis - forecast) * (y - forecast))
