"""Telling a member that has blown up to a finite value from one that is merely extreme.

A member's peak is the largest magnitude that one of its variables has in any cell. Peaks are compared, and
not single cells, because a shower or a front may well be in one member's cell and in no other's.
"""

from collections.abc import Sequence

import numpy as np

# A peak may be so many times the sound ones if those are many and alike, if they are few, and in any case.
_ALIKE, _FEW, _ANY = 1e4, 1e8, 1e12
_MANY_MEMBERS = 4
# Sound peaks under _NEGLIGIBLE say nothing of the size that a variable can have, which is then _NO_SCALE.
_NEGLIGIBLE, _NO_SCALE = 1e-6, 1e19


def peaks(values: np.ndarray) -> np.ndarray:
    """Return the largest magnitude (N,) in each member's values (N, ...), leaving NaN out."""
    return np.fmax.reduce(np.abs(values).reshape(len(values), -1), axis=1, initial=0.0)


def _limit(lowest: float, highest: float, factor: float) -> float:
    """Return the largest peak that is credible beside sound ones from `lowest` to `highest`.

    The factor grows with their range, which is wide for a skewed variable such as rain or river flow.
    """
    if highest < _NEGLIGIBLE:
        return _NO_SCALE
    width = highest / max(lowest, highest / _ANY)
    return max(highest, 1.0) * min(factor * width**2, _ANY)


def blown_up(
    reached: np.ndarray, began: np.ndarray | None = None, bounds: Sequence[float | None] = ()
) -> tuple[np.ndarray, float]:
    """Return which members (N,) have blown up in one variable, and the highest peak of the sound ones.

    `reached` (N,) are the members' peaks during a forecast, and `began` (N,) those at its start, if there was
    one. A member whose peak is NaN is not judged. A peak that is no larger than one of the `bounds` is sound.
    """
    blown = np.zeros(len(reached), bool)
    order = np.argsort(reached, kind="stable")[: np.count_nonzero(~np.isnan(reached))]
    if not len(order):
        return blown, np.nan
    starts = (reached if began is None else began)[order]
    ends, vouched = reached[order], max((abs(bound) for bound in bounds if bound is not None), default=0.0)
    lowest, highest = np.minimum(starts, ends).tolist(), np.maximum(starts, ends).tolist()
    # If even the lowest peak is far beyond every start, the members have blown up together.
    low, high = float(starts.min()), float(starts.max())
    if ends[0] > max(_limit(low, high, _ANY), vouched):
        blown[order] = True
        return blown, high
    # Otherwise the members are admitted from the lowest peak upwards, until the next is out of their reach.
    low, high = lowest[0], highest[0]
    for sound in range(1, len(order)):
        many = sound >= _MANY_MEMBERS and 2 * sound > len(order)
        if ends[sound] > max(_limit(low, high, _ALIKE if many else _FEW), vouched):
            blown[order[sound:]] = True
            break
        low, high = min(low, lowest[sound]), max(high, highest[sound])
    return blown, high


def surely_sound(all_peaks: np.ndarray) -> bool:
    """Tell at a glance that `blown_up` would find nothing in peaks (N, times, variables), as is usual."""
    return bool((all_peaks.max(axis=(0, 1)) <= _ALIKE * np.maximum(all_peaks.min(axis=(0, 1)), 1)).all())
