"""Slow, obvious implementations that share no code with the package. Members are columns."""

import numpy as np
import scipy.linalg
from scipy.optimize import brentq


def kalman_update(mean, P, H, R, y):
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    return mean + gain @ (y - H @ mean), P - gain @ H @ P


def gaspari_cohn(distance, radius):
    z = 2 * np.asarray(distance, float) / radius
    with np.errstate(divide="ignore"):
        far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.select([z <= 1, z < 2], [-(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1, far], 0)


def sqrt_weights(HA, y, error, taper=1.0):
    """X5 of the ensemble transform filter, as Hunt et al. (2007) write it."""
    N = HA.shape[1]
    Y = HA - HA.mean(axis=1, keepdims=True)
    C = Y.T * (taper / error**2)
    P = np.linalg.inv((N - 1) * np.eye(N) + C @ Y)
    return scipy.linalg.sqrtm((N - 1) * P).real + (P @ C @ (y - HA.mean(axis=1)))[:, None]


def eakf(A, HA, y, error, taper, between):
    """Anderson's two steps: shift and squeeze one predicted observation, then regress on its increments."""
    joint, n = np.vstack([A, HA]), len(A)
    for j in range(len(y)):
        h = joint[n + j].copy()
        variance = 1 / (1 / h.var(ddof=1) + 1 / error[j] ** 2)
        mean = variance * (h.mean() / h.var(ddof=1) + y[j] / error[j] ** 2)
        increment = mean + np.sqrt(variance / h.var(ddof=1)) * (h - h.mean()) - h
        slope = np.cov(joint)[n + j] / h.var(ddof=1)
        joint += np.outer(np.concatenate([taper[:, j], between[j]]) * slope, increment)
    return joint[:n]


def with_gain(A, HA, y, PH, HPH, R, scheme, noise=0):
    """The analysis from any covariances, as Whitaker and Hamill (2002) and Sakov and Oke (2008) write it."""
    gain, mean = PH @ np.linalg.inv(HPH + R), HA.mean(axis=1, keepdims=True)
    if scheme == "stochastic":
        return A + gain @ (y[:, None] + noise - HA)
    shrink = np.linalg.inv(np.eye(len(y)) + scipy.linalg.sqrtm(R @ np.linalg.inv(HPH + R)).real)
    reduced = gain / 2 if scheme == "denkf" else gain @ shrink
    return A + gain @ (y[:, None] - mean) - reduced @ (HA - mean)


def covariance(A, B):
    return (A - A.mean(axis=1, keepdims=True)) @ (B - B.mean(axis=1, keepdims=True)).T / (A.shape[1] - 1)


def chord(lon, lat, other_lon, other_lat):
    """In km, by the haversine formula."""
    lon, lat, other_lon, other_lat = map(np.radians, (lon, lat, other_lon, other_lat))
    half = (
        np.sin((lat - other_lat) / 2) ** 2
        + np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
    )
    return 2 * 6371 * np.sqrt(half)


def inflated(A, factor):
    mean = A.mean(axis=-1, keepdims=True)
    return mean + factor * (A - mean)


def correlation(shape, distance):
    """The correlation at a distance, which is in units of the one at which it is 1/e."""
    x = brentq(lambda x: (1 + x) * np.exp(-x) - np.exp(-1), 1, 3) * distance
    shapes = {"gaussian": np.exp(-(distance**2)), "exponential": np.exp(-distance)}
    return (shapes | {"matern": (1 + x) * np.exp(-x)})[shape]
