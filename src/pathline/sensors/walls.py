"""Refracting surfaces, crossed exactly by Snell's law."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pathline.sensors.rays import dot, unit


@dataclass(frozen=True, eq=False)
class Flat:
    """A plane through `point`; `index` is the refractive index beyond it."""

    point: np.ndarray
    normal: np.ndarray
    index: float

    def hit(self, origin: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The depth at which each ray arrives, and the unit normal there."""
        normal = unit(self.normal)
        return (self.point - origin) @ normal / (direction @ normal), np.broadcast_to(normal, origin.shape)

    def length(self, origin: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """How far rays that have just crossed stay beyond the surface."""
        return np.full(len(origin), np.inf)


@dataclass(frozen=True, eq=False)
class Cylinder:
    """A cylinder about the line through `point` along `axis`; `index` is the refractive index beyond it."""

    point: np.ndarray
    axis: np.ndarray
    radius: float
    index: float

    def _across(self, vectors: np.ndarray) -> np.ndarray:
        axis = unit(self.axis)
        return vectors - (vectors @ axis)[:, None] * axis

    def hit(self, origin: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The depth at which each ray first arrives, and the unit normal there."""
        arm, step = self._across(origin - self.point), self._across(direction)
        a, b, c = dot(step, step), dot(arm, step), dot(arm, arm) - self.radius**2
        depth = (-b - np.sign(c) * np.sqrt(b * b - a * c)) / a
        return depth, (arm + depth[:, None] * step) / self.radius

    def length(self, origin: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """How far rays that have just crossed stay beyond the surface."""
        arm, step = self._across(origin - self.point), self._across(direction)
        inside = -2 * dot(arm, step) / dot(step, step)
        return np.where(inside > 0, inside, np.inf)


Wall = Flat | Cylinder


def refract(
    origin: np.ndarray, direction: np.ndarray, index: float, walls: Sequence[Wall]
) -> tuple[np.ndarray, np.ndarray]:
    """The rays beyond the last wall; NaN for one that misses a wall or is totally reflected."""
    with np.errstate(invalid="ignore", divide="ignore"):
        for wall in walls:
            depth, normal = wall.hit(origin, direction)
            depth = np.where((depth >= 0) & np.isfinite(depth), depth, np.nan)
            origin = origin + depth[:, None] * direction
            ratio, cosine = index / wall.index, dot(direction, normal) + 0 * depth
            beyond = np.sign(cosine) * np.sqrt(1 - ratio**2 * (1 - cosine**2))
            direction = ratio * direction + (beyond - ratio * cosine)[:, None] * normal
            index = wall.index
    return origin, direction
