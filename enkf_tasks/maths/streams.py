"""Random numbers that depend on what they are for, never on the order in which jobs run."""

import zlib

import numpy as np


def stream(seed: int, purpose: str, cycle: int, member: int = 0) -> np.random.Generator:
    """The generator for one purpose, cycle and member. Cycles before the start are negative."""
    key = (zlib.crc32(purpose.encode()), cycle % 2**32, member)
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))
