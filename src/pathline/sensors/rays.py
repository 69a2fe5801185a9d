"""The one form that every sighting takes: a ray, with the scale of its sensor's units around it."""

from typing import NamedTuple

import numpy as np


class Rays(NamedTuple):
    """A set of n rays in the medium that holds the particles.

    A point X lies at the depth s = direction . (X - origin). The sensor would have seen it off the
    sighting by across[k] . (X - origin) / (spread[k, 0] + spread[k, 1] s) in its k-th coordinate,
    in pixels or degrees. A sensor of azimuth alone has zeros in across[1].
    """

    origin: np.ndarray  # (n, 3)
    direction: np.ndarray  # (n, 3), of unit length; NaN where the ray never reaches the medium
    across: np.ndarray  # (n, 2, 3)
    spread: np.ndarray  # (n, 2, 2)
    length: np.ndarray  # (n,), the depth at which the ray leaves the medium

    def take(self, rows: np.ndarray) -> "Rays":
        """Take some of the rays."""
        return Rays(*(array[rows] for array in self))

    def scale(self, points: np.ndarray) -> np.ndarray:
        """Return the divisor of `across` at each ray's point: (n, 2)."""
        return self.spread[..., 0] + self.spread[..., 1] * dot(points - self.origin, self.direction)[:, None]

    def offsets(self, points: np.ndarray) -> np.ndarray:
        """Tell where the sensor would see each ray's point, less the sighting: (n, 2)."""
        return np.einsum("nkj,nj->nk", self.across, points - self.origin) / self.scale(points)


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Compute scalar products along the last axis."""
    return np.einsum("...j,...j->...", first, second)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale the vectors to length 1."""
    return vectors / np.sqrt(dot(vectors, vectors))[..., None]


def chord(
    origin: np.ndarray, direction: np.ndarray, box: np.ndarray | list[tuple]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the depths, from 0 up, at which rays enter and leave a box. A miss leaves first.

    The box has a pair (from, to) for each axis: two numbers, or two arrays with a number for each ray.
    """
    near, far = np.zeros(len(origin)), np.full(len(origin), np.inf)
    for axis, (low, high) in enumerate(box):
        step = np.where(direction[:, axis] == 0, 1e-100, direction[:, axis])
        first, second = (low - origin[:, axis]) / step, (high - origin[:, axis]) / step
        near, far = np.maximum(near, np.minimum(first, second)), np.minimum(far, np.maximum(first, second))
    return near, far


def meeting_point(origin: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Find the point nearest to all the lines; for parallel lines, one amid their origins."""
    middle = origin.mean(axis=0)
    arm = origin - middle
    normal = len(origin) * np.eye(3) - direction.T @ direction
    return middle - np.linalg.lstsq(normal, direction.T @ dot(arm, direction), rcond=1e-12)[0]
