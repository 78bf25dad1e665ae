"""Slow, obvious implementations that share no code with the package. Members are columns."""

import numpy as np
import scipy.linalg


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
