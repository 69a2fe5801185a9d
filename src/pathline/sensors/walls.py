"""Refracting surfaces, crossed exactly by Snell's law."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pathline.sensors.rays import dot, unit

NEWTON_STEPS = 30
TOLERANCE = 1e-13  # of the distance to the point
PARALLEL = 1e-12  # the sine of an angle


@dataclass(frozen=True, eq=False)
class Flat:
    """A plane through `point`; `index` is the refractive index beyond it."""

    point: np.ndarray
    normal: np.ndarray
    index: float

    def hit(self, origin: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the depth at which each ray arrives, and the unit normal there."""
        normal = unit(self.normal)
        return (self.point - origin) @ normal / (direction @ normal), np.broadcast_to(normal, origin.shape)

    def length(self, origin: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Tell how far rays that have just crossed stay beyond the surface."""
        return np.full(len(origin), np.inf)

    def moved(self, rotation: np.ndarray, shift: np.ndarray) -> "Flat":
        """Apply a rigid motion to the wall."""
        return replace(self, point=rotation @ self.point + shift, normal=rotation @ self.normal)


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
        """Return the depth at which each ray first arrives, and the unit normal there."""
        arm, step = self._across(origin - self.point), self._across(direction)
        a, b, c = dot(step, step), dot(arm, step), dot(arm, arm) - self.radius**2
        depth = (-b - np.sign(c) * np.sqrt(b * b - a * c)) / a
        return depth, (arm + depth[:, None] * step) / self.radius

    def length(self, origin: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Tell how far rays that have just crossed stay beyond the surface."""
        arm, step = self._across(origin - self.point), self._across(direction)
        inside = -2 * dot(arm, step) / dot(step, step)
        return np.where(inside > 0, inside, np.inf)

    def moved(self, rotation: np.ndarray, shift: np.ndarray) -> "Cylinder":
        """Apply a rigid motion to the wall."""
        return replace(self, point=rotation @ self.point + shift, axis=rotation @ self.axis)


Wall = Flat | Cylinder


def refract(
    origin: np.ndarray, direction: np.ndarray, index: float, walls: Sequence[Wall]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rays beyond the last wall; NaN for one that misses a wall or is totally reflected."""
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


def window_normal(walls: Sequence[Wall]) -> np.ndarray | None:
    """Return the unit normal that the walls share, if they are all flat and parallel."""
    normals = [unit(wall.normal) for wall in walls if isinstance(wall, Flat)]
    if len(normals) < len(walls) or any(
        np.abs(np.cross(normals[0], n)).max() > PARALLEL for n in normals[1:]
    ):
        return None
    return normals[0]


def aim_through_window(
    origin: np.ndarray, points: np.ndarray, index: float, walls: Sequence[Wall], normal: np.ndarray
) -> np.ndarray:
    """Find the directions from `origin` whose rays reach the points; NaN short of the last wall.

    In layers of thickness h and index n, a ray whose tangent is t where the index is least, m, goes
    sideways by sum(h m t / sqrt(n^2 + (n^2 - m^2) t^2)). That is concave in t, so Newton's method
    rises from 0 to the root.
    """
    depths = np.array([(wall.point - origin) @ normal for wall in walls])
    normal, depths = (normal, depths) if depths[-1] > 0 else (-normal, -depths)
    height = (points - origin) @ normal
    sideways = points - origin - height[:, None] * normal
    reach, indices = np.sqrt(dot(sideways, sideways)), [index, *(wall.index for wall in walls)]
    layers = [*np.diff(depths, prepend=0), height - depths[-1]]
    layers[-1] = np.where((layers[-1] >= 0) & (min(layers[:-1]) >= 0), layers[-1], np.nan)
    least, tangent = min(indices), np.zeros(len(points))
    for _ in range(NEWTON_STEPS):
        gains = [least / np.sqrt(n * n + (n * n - least**2) * tangent**2) for n in indices]
        miss = reach - tangent * sum(h * gain for h, gain in zip(layers, gains, strict=True))
        if not (np.abs(miss) > TOLERANCE * (np.abs(height) + reach)).any():
            break
        tangent += miss / sum(
            h * g * (g * n / least) ** 2 for h, g, n in zip(layers, gains, indices, strict=True)
        )
    return normal + sideways * (gains[0] * (tangent + 0 * miss) / np.where(reach > 0, reach, 1))[:, None]
