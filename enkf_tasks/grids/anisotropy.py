"""Positions that are stretched so that one length serves a field with different lengths in two directions."""

import numpy as np

from enkf_tasks.grids.grid import EARTH_RADIUS_KM, LATITUDE, LONGITUDE, positions

_LATITUDES = np.radians(np.linspace(-90, 90, 3601))


def _from_western_edge(lon: np.ndarray) -> np.ndarray:
    """Return longitudes counted from the one that follows the widest gap between them."""
    circle = np.unique(lon % 360)
    return (lon % 360 - np.roll(circle, -1)[np.diff(circle, append=circle[0] + 360).argmax()]) % 360


def stretched_positions(coordinates: dict[str, np.ndarray], stretch: float) -> np.ndarray:
    """Return points (n, D) between which distances to the north, or along y, count `stretch` times.

    The sphere becomes a surface of revolution with the same parallels and longer or shorter meridians. So the
    two lengths hold at every latitude, with no seam. A meridian cannot be shorter than the change in the
    radius of the parallels. Where it would be, a region is rolled up more tightly about the axis, and a
    ValueError is raised if it would then reach more than halfway round.
    """
    if stretch == 1:
        return positions(coordinates)
    if LONGITUDE not in coordinates:
        return positions(coordinates | {"y": coordinates["y"] * stretch})
    lon, lat = _from_western_edge(coordinates[LONGITUDE]), np.radians(coordinates[LATITUDE])
    turns = max(1.0, float(np.abs(np.sin(lat)).max()) / stretch)
    if turns > 1 and turns * lon.max() > 180:
        raise ValueError(
            f"a north-south length of {1 / stretch:.3g} times the east-west one fits on the sphere only"
            f" within {np.degrees(np.arcsin(stretch)):.0f} degrees of the equator, or at this grid's"
            f" latitudes in a region up to {180 / turns:.0f} degrees wide"
        )
    middles = (_LATITUDES[1:] + _LATITUDES[:-1]) / 2
    rises = np.sqrt(np.maximum(stretch**2 - (np.sin(middles) / turns) ** 2, 0)) * np.diff(_LATITUDES)
    height = np.interp(lat, _LATITUDES, np.append(0, np.cumsum(rises)))
    radius, angle = np.cos(lat) / turns, turns * np.radians(lon)
    return EARTH_RADIUS_KM * np.stack([radius * np.cos(angle), radius * np.sin(angle), height], -1)
