"""The scalar model of Evensen (2003, eq. 124) through `enkf run`, with its exact solution beside it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from enkf_tasks import maths
from reproductions import pipeline

STEP, VARIANCE = 0.1, 0.5


def size_of_step(alpha: float, steps: int = 10) -> float:
    """The multiple of q that makes the variance grow by 1 in so many steps: the paper's sqrt(dt) rho."""
    return float((alpha ** np.abs(np.arange(steps)[:, None] - np.arange(steps))).sum() ** -0.5)


@dataclass(frozen=True)
class Walk:
    """`filtered` and `smoothed` hold (time, member) by variable, from time 0 on.

    `exact` holds the Rauch-Tung-Striebel smoother's mean and spread at the same times.
    """

    time: np.ndarray
    observed: tuple[np.ndarray, np.ndarray]
    filtered: dict[str, np.ndarray]
    smoothed: dict[str, np.ndarray]
    exact: dict[str, tuple[np.ndarray, np.ndarray]]


def walk(
    members: int,
    alpha: float,
    end: int,
    *,
    steps: int = 1,
    level: float = 0,
    trend: float = 0,
    bias: float = 0,
) -> Walk:
    """A cycle has so many `steps`, and `bias` is the variance of that parameter's first guess."""
    times = np.arange(2, end + 1, 2)
    values = np.random.default_rng(1).normal(level, VARIANCE**0.5, len(times))
    c = size_of_step(alpha)
    noise = {"std": c / size_of_step(alpha, steps)} | (
        {"time": float(-STEP / np.log(alpha))} if alpha else {}
    )
    config: dict[str, Any] = {
        "seed": 1,
        "cycles": {"start": 0, "end": end, "every": steps * STEP},
        "model": {"builtin": "scalar", "step": STEP, "options": {"initial": level, "trend": trend}},
        "state": ["x"],
        "ensemble": {"size": members, "perturb": {"x": {"std": 1}}},
        "noise": {"x": noise},
        "parameters": {"bias": {"mean": 0, "std": bias**0.5, "keep_spread": 0}} if bias else {},
        "observations": {"x": {"files": "observed.csv", "variable": "x", "error": VARIANCE**0.5}},
        "analysis": {"scheme": "stochastic", "inflation": "none", "outliers": "none"},
        "smoother": {"lag": "all"},
    }
    with pipeline.finished(config, time=times, value=values) as run:
        filtered, smoothed = (
            {str(name): np.vstack([first[name].values, rest[name].values]) for name in rest.data_vars}
            for first, rest in ((run.initial, run.analysis), (run.smoothed_initial, run.reanalysis))
            if first is not None and rest is not None
        )

    # The state is x, q, the bias, and a constant 1 that carries the trend.
    M = [[1, c * alpha, STEP, STEP * trend], [0, alpha, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    Q = (1 - alpha**2) * np.outer([c, 1, 0, 0], [c, 1, 0, 0])
    y = np.full(round(end / STEP), np.nan)
    y[np.round(times / STEP).astype(int) - 1] = values
    rts = maths.rts_smoother(
        maths.kalman_filter([level, 0, 0, 1], [1, 1, bias, 0], M, [[1, 0, 0, 0]], y, VARIANCE, Q)
    )
    exact = {
        name: (rts.mean[::steps, i], rts.spread[::steps, i])
        for i, name in enumerate(("x", "x_noise", "bias"))
    }
    return Walk(np.linspace(0, end, len(filtered["x"])), (times, values), filtered, smoothed, exact)
