"""A day in a catchment: snow, a soil bucket, a quick and a slow store, and the way down the river.

The snow and the soil follow the HBV model. Stores are in mm over the catchment, and flows in mm a day.
"""

from datetime import datetime

import numpy as np

SOIL_SHAPE = 3.0  # how steeply the share of water that passes the soil rises with its wetness
UNSTRESSED = 0.7  # the wetness above which plants evaporate all that they can
SEALED = 0.02  # the share of the area that sheds all its water
DEEP = 0.35  # the share of the seepage that goes to the slow store
SLOW_RATE = 0.02  # per day
FULL_COVER = 10.0  # mm of snow, below which it lies in patches and melts more slowly


def step(state: dict[str, np.ndarray], start: datetime, end: datetime, area: float) -> dict[str, np.ndarray]:
    """`area` is in km². The `discharge` that comes out is the mean of the day that ends at `end`."""
    rain, temperature = state["rain"], state["temperature"]

    snowfall = rain * np.clip(0.5 - temperature / 2, 0, 1)
    snow = state["snow"] + snowfall
    cover = np.minimum(0.2 + snow / FULL_COVER, 1)
    melt = np.minimum(snow, state["melt_factor"] * np.maximum(temperature, 0) * cover)
    water = rain - snowfall + melt

    soaking = (1 - SEALED) * water
    passing = soaking * np.minimum(state["soil"] / state["capacity"], 1) ** SOIL_SHAPE
    soil = state["soil"] + soaking - passing
    soil -= np.minimum(soil, state["evaporation"] * np.minimum(soil / (UNSTRESSED * state["capacity"]), 1))

    seepage = (1 - state["direct_share"]) * passing
    quick, slow = state["quick"] + (1 - DEEP) * seepage, state["slow"] + DEEP * seepage
    from_quick, from_slow = quick * (1 - np.exp(-state["quick_rate"])), SLOW_RATE * slow
    runoff = SEALED * water + passing - seepage + from_quick

    # channel[:, k] reaches the gauge k days after `start`. New runoff is spread round the mean travel time.
    days = np.arange(state["channel"].shape[1])
    arrival = np.exp(-0.5 * ((days - state["lag"][:, None]) / state["dispersion"][:, None]) ** 2)
    channel = state["channel"] + runoff[:, None] * arrival / arrival.sum(axis=1, keepdims=True)
    return {
        "snow": snow - melt,
        "soil": soil,
        "quick": quick - from_quick,
        "slow": slow - from_slow,
        "channel": np.pad(channel[:, 1:], ((0, 0), (0, 1))),
        "discharge": (channel[:, 0] + from_slow) * area / 86.4,
    }
