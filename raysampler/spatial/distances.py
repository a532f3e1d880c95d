"""Distances on the Earth."""

import numpy as np

EARTH_RADIUS_KM = 6371.0


def great_circle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Kilometres between (n, 2) and (m, 2) points given as degrees of (lon, lat); the result is (n, m)."""
    lon_a, lat_a = np.radians(first).T[:, :, None]
    lon_b, lat_b = np.radians(second).T[:, None, :]
    haversine = np.sin((lat_a - lat_b) / 2) ** 2 + np.cos(lat_a) * np.cos(lat_b) * np.sin((lon_a - lon_b) / 2) ** 2
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1)))
