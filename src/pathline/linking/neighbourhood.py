"""Nearest spots within a chosen frame, for many frames at once."""

from math import gamma

import numpy as np
from scipy.spatial import KDTree

# Farther than this many units, a spot is nobody's neighbour.
REACH = 1e6


def evenly(items: np.ndarray, most: int) -> np.ndarray:
    """Take at most so many of the items, spread evenly."""
    return items if len(items) <= most else items[np.arange(most) * len(items) // most]


def ball_volume(dimensions: int, radius: np.ndarray) -> np.ndarray:
    """Return a ball's volume. With the radius in spacings, that many random spots are expected in it."""
    return (np.pi * radius**2) ** (dimensions / 2) / gamma(dimensions / 2 + 1)


class Neighbourhood:
    """One tree for all frames, which lie far apart along an extra axis."""

    def __init__(self, frame: np.ndarray, position: np.ndarray, unit: np.ndarray) -> None:
        self._origin, self._unit = position[0], unit
        self._tree = KDTree(self._points(frame, position), balanced_tree=False, compact_nodes=False)

    def _points(self, frame: np.ndarray, position: np.ndarray) -> np.ndarray:
        return np.column_stack([2 * REACH * frame, (position - self._origin) / self._unit])

    def nearest(self, frame: np.ndarray, position: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Find distances in units and spot numbers, (n, count), nearest first. Absent ones are inf and -1."""
        distance, spot = self._tree.query(self._points(frame, position), count, distance_upper_bound=REACH)
        distance, spot = distance.reshape(-1, count), spot.reshape(-1, count)
        return distance, np.where(np.isfinite(distance), spot, -1)
