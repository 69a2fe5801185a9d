"""A sensor of azimuth, or of azimuth and elevation: degrees clockwise from north (+y), and up to +z."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from pathline.sensors.rays import Rays

LEAST_COSINE = 1e-3  # at the zenith an azimuth would be infinitely sharp


@dataclass(frozen=True, eq=False)
class Bearing:
    """A station that reads `bias` (azimuth, elevation) too high. Its `position` is None if it moves."""

    name: str
    position: np.ndarray | None = None
    noise: float | None = None
    bias: np.ndarray = field(default_factory=lambda: np.zeros(2))
    units: ClassVar[str] = "deg"

    def rays(self, angles: np.ndarray, focus: np.ndarray, at: np.ndarray | None = None) -> Rays:
        """Return the rays of (azimuth, elevation) rows; an elevation of NaN was not measured."""
        azimuth, elevation = np.radians(angles - self.bias).T
        measured = ~np.isnan(elevation)
        elevation = np.where(measured, elevation, 0)
        east, north, level, up = np.sin(azimuth), np.cos(azimuth), np.cos(elevation), np.sin(elevation)
        direction = np.column_stack([east * level, north * level, up])
        sideways = np.column_stack([north, -east, 0 * up]) / np.maximum(level, LEAST_COSINE)[:, None]
        upwards = np.column_stack([-east * up, -north * up, level]) * measured[:, None]
        return Rays(
            np.broadcast_to(self._from(at), direction.shape),
            direction,
            np.degrees(np.stack([sideways, upwards], axis=1)),
            np.broadcast_to([0.0, 1.0], (len(angles), 2, 2)),
            np.full(len(angles), np.inf),
        )

    def project(self, points: np.ndarray, at: np.ndarray | None = None) -> np.ndarray:
        """Compute the azimuth, in [0, 360), and the elevation that the sensor would read for each point."""
        x, y, z = (points - self._from(at)).T
        azimuth, elevation = np.degrees([np.arctan2(x, y), np.arctan2(z, np.hypot(x, y))])
        return np.column_stack([(azimuth + self.bias[0]) % 360, elevation + self.bias[1]])

    def outline(self, volume: np.ndarray) -> np.ndarray:
        """Return the half-spaces that bound what the sensor sees: none."""
        return np.zeros((0, 4))

    def turned(self, degrees: np.ndarray) -> "Bearing":
        """Add the first two angles to the sensor's bias."""
        return replace(self, bias=self.bias + degrees[:2])

    def _from(self, at: np.ndarray | None) -> np.ndarray:
        place = self.position if at is None else at
        if place is None:
            raise ValueError(f"The sensor {self.name} moves, so its positions must be given.")
        return place


def wrapped(degrees: np.ndarray) -> np.ndarray:
    """Wrap angles into [-180, 180)."""
    return (degrees + 180) % 360 - 180
