"""Damped persistence: each month, the anomaly from the seasonal cycle decays by a fixed factor."""

from datetime import datetime
from functools import cache

import netCDF4
import numpy as np


@cache
def _read(path: str) -> tuple[np.ndarray, np.ndarray]:
    with netCDF4.Dataset(path) as fit:
        fit.set_auto_mask(False)
        return fit["climatology"][:], fit["persistence"][:]


def step(state: dict[str, np.ndarray], start: datetime, end: datetime, fit: str) -> dict[str, np.ndarray]:
    """`sst` at the first day of a month stands for that month's mean."""
    climatology, persistence = _read(fit)
    anomaly = state["sst"] - climatology[start.month - 1]
    return {"sst": climatology[end.month - 1] + persistence * anomaly}
