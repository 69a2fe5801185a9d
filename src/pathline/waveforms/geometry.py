"""Where the receivers are, and how far a wave travels to each."""

import numpy as np

EQUATOR_RADIUS = 6_378_137.0  # metres, in WGS 84
POLE_RADIUS = 6_356_752.314245  # metres, in WGS 84
MEAN_RADIUS = (2 * EQUATOR_RADIUS + POLE_RADIUS) / 3
RADII = np.array([EQUATOR_RADIUS, EQUATOR_RADIUS, POLE_RADIUS])
ECCENTRICITY_SQUARED = 1 - (POLE_RADIUS / EQUATOR_RADIUS) ** 2
# An array thinner than this share of its length is taken as a line or a plane.
THINNEST = 1e-3


class ReceiverArray:
    """Receivers at x, y [, z], reached along straight lines."""

    def __init__(self, positions: np.ndarray) -> None:
        self.positions = positions
        self.centre = positions.mean(axis=0)
        self.dimensions = positions.shape[1]
        self.aperture = float(self.ranges(positions).max())
        self.radius = float(np.linalg.norm(positions - self.centre, axis=1).max())

    def ranges(self, points: np.ndarray) -> np.ndarray:
        """Return the length of the path from each point (..., d) to each receiver: (..., receivers)."""
        return np.linalg.norm(points[..., None, :] - self.positions, axis=-1)

    def normal(self, members: np.ndarray) -> np.ndarray:
        """Return the unit normal of the plane, or line, nearest to these receivers; upwards in space."""
        positions = self.positions[members]
        normal = np.linalg.svd(positions - positions.mean(axis=0))[2][-1]
        return normal if normal[-1] >= 0 else -normal

    def span(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return unit vectors, as rows, along these receivers and across them.

        A line or a plane cannot tell its two sides apart. The last vector across points to the side
        that is reported: up, or else to the left on the way from the first receiver to the last.
        """
        positions = self.positions[members]
        _, sizes, axes = np.linalg.svd(positions - positions.mean(axis=0))
        rank = int((sizes > THINNEST * sizes[0]).sum())
        along, across = axes[:rank], axes[rank:].copy()
        if len(across):
            way = positions[-1] - positions[0]
            left = np.array([-way[1], way[0], 0])[: self.dimensions]
            upright = self.dimensions == 2 or len(across) > 1 or abs(across[-1, 2]) < THINNEST
            side = across.T @ across @ (left if upright else np.array([0, 0, 1]))
            if side.any():
                across[-1] = side / np.linalg.norm(side)
        return along, across


class GeodeticArray(ReceiverArray):
    """Receivers at latitudes and longitudes, in metres east and north [and up] of their middle.

    Without altitudes, sources lie on the ground and waves follow it. With them, paths are straight.
    """

    def __init__(self, degrees: np.ndarray, altitudes: np.ndarray | None) -> None:
        ground = _earth_centred(degrees, 0.0)
        middle = _geodetic(ground.mean(axis=0))[:2]
        self.origin = _earth_centred(middle, 0.0)
        up = _vertical(middle)
        east = np.array([-np.sin(np.radians(middle[1])), np.cos(np.radians(middle[1])), 0])
        self.axes = np.array([east, np.cross(up, east), up])
        self.places = ground if altitudes is None else _earth_centred(degrees, altitudes)
        super().__init__(((self.places - self.origin) @ self.axes.T)[:, : 2 if altitudes is None else 3])

    def ranges(self, points: np.ndarray) -> np.ndarray:
        if points.shape[-1] == 3:
            return super().ranges(points)
        chords = np.linalg.norm(self._in_space(points)[..., None, :] - self.places, axis=-1)
        return 2 * MEAN_RADIUS * np.arcsin(np.minimum(chords / (2 * MEAN_RADIUS), 1))

    def geodetic(self, point: np.ndarray) -> np.ndarray:
        """Return a point's latitude, longitude [and altitude]."""
        return _geodetic(self._in_space(point))[: len(point)]

    def _in_space(self, points: np.ndarray) -> np.ndarray:
        """Convert points to Earth-centred coordinates. One without a height is dropped to the ground."""
        flat = self.origin + points @ self.axes[: points.shape[-1]]
        if points.shape[-1] == 3:
            return flat
        start, up = flat / RADII, self.axes[2] / RADII
        half, rest = start @ up, (start**2).sum(axis=-1) - 1
        height = (np.sqrt(np.maximum(half**2 - (up @ up) * rest, 0)) - half) / (up @ up)
        return flat + height[..., None] * self.axes[2]


def _vertical(degrees: np.ndarray) -> np.ndarray:
    latitude, longitude = np.radians(degrees).T
    level = np.cos(latitude)
    return np.stack([level * np.cos(longitude), level * np.sin(longitude), np.sin(latitude)], axis=-1)


def _earth_centred(degrees: np.ndarray, altitude: np.ndarray | float) -> np.ndarray:
    up = _vertical(degrees)
    ground = up * RADII**2 / np.linalg.norm(up * RADII, axis=-1, keepdims=True)
    return ground + up * np.asarray(altitude)[..., None]


def _geodetic(point: np.ndarray) -> np.ndarray:
    x, y, z = point
    latitude = 0.0
    for _ in range(8):  # Each round gains two digits.
        normal = EQUATOR_RADIUS / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
        latitude = np.arctan2(z + ECCENTRICITY_SQUARED * normal * np.sin(latitude), np.hypot(x, y))
    degrees = np.degrees([latitude, np.arctan2(y, x)])
    return np.append(degrees, (point - _earth_centred(degrees, 0.0)) @ _vertical(degrees))
