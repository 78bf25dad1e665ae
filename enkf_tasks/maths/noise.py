"""Reproducible random streams, and red noise in time (Evensen 2003, section 4.2)."""

import zlib

import numpy as np


def stream(seed: int, purpose: str, cycle: int, member: int = 0) -> np.random.Generator:
    """The generator for one purpose, cycle and member. Cycles before the start are negative."""
    key = (zlib.crc32(purpose.encode()), cycle % 2**32, member)
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))


def memory(step: float, time: float | None) -> float:
    """alpha, the correlation from one step to the next. Unlike eq. 32, it cannot go negative."""
    return 0.0 if time is None else float(np.exp(-step / time))


def advance(q: np.ndarray, w: np.ndarray, alpha: float) -> np.ndarray:
    """Eq. 28: keeps q at unit variance if w has it."""
    return alpha * q + np.sqrt(1 - alpha**2) * w


def amplitude(steps: int, alpha: float) -> float:
    """The multiple of q that each step adds, so that a cycle of `steps` adds unit variance.

    Eq. 42 with the cycle as the unit of time, written as the sum of eq. 39, which holds as alpha nears 1.
    """
    lags = np.arange(1, steps)
    return float(1 / np.sqrt(steps + 2 * np.sum((steps - lags) * alpha**lags)))


def lognormal_factor(q: np.ndarray, std: float) -> np.ndarray:
    """Positive, with mean 1 and standard deviation `std` if q is standard normal."""
    variance = np.log1p(std**2)
    return np.exp(np.sqrt(variance) * q - variance / 2)
