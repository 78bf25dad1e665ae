"""The outlier check."""

import numpy as np

# With fewer observations than this, "most of them" is no evidence against the forecast.
_QUORUM = 5
_MEDIAN_OF_HALF_NORMAL = 0.6745


def find_outliers(distance: np.ndarray, threshold: float, doubted_before: bool) -> tuple[np.ndarray, bool]:
    """Which of a source's observations to leave out, and whether most were beyond the threshold.

    `distance` is the absolute innovation in its expected standard deviations. When most are far, the
    forecast is at fault, and leaving them out would lock the filter out for good. Then only those far from
    the rest go. A source with few observations must show this twice running, as `doubted_before` says.
    """
    far = distance > threshold
    doubted = bool(far.sum() > len(far) / 2)
    if doubted and (len(far) >= _QUORUM or doubted_before):
        far = distance > threshold * max(np.median(distance) / _MEDIAN_OF_HALF_NORMAL, 1)
        far &= distance > np.median(distance)
    return far, doubted
