"""Reproducible random streams, and red noise in time (Evensen 2003, section 4.2)."""

import zlib

import numpy as np


def stream(seed: int, purpose: str, cycle: int, member: int = 0) -> np.random.Generator:
    """Return the random generator for one purpose, cycle and member. Cycles before the start are negative."""
    key = (zlib.crc32(purpose.encode()), cycle % 2**32, member)
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))


def memory(step: float, time: float | None) -> float:
    """Return alpha, the correlation from one step to the next, for a decorrelation `time`.

    It is exp(-step / time), which unlike eq. 32 cannot be negative. With no `time` the noise is white.
    """
    return 0.0 if time is None else float(np.exp(-step / time))


def advance(q: np.ndarray, w: np.ndarray, alpha: float) -> np.ndarray:
    """Return the red noise q one step later (eq. 28). It keeps unit variance if the white noise w has it."""
    return alpha * q + np.sqrt(1 - alpha**2) * w


def amplitude(steps: int, alpha: float) -> float:
    """Return the multiple of q that each step adds, such that a cycle of `steps` adds unit variance.

    This is eq. 42 with the cycle as the unit of time. It is written as the sum of eq. 39, which stays
    accurate as alpha nears 1.
    """
    lags = np.arange(1, steps)
    return float(1 / np.sqrt(steps + 2 * np.sum((steps - lags) * alpha**lags)))


def lognormal_factor(q: np.ndarray, std: float | np.ndarray) -> np.ndarray:
    """Return a positive factor with mean 1 and standard deviation `std`, from a standard normal q."""
    variance = np.log1p(std**2)
    return np.exp(np.sqrt(variance) * q - variance / 2)
