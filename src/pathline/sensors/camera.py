"""A camera: a pose, a lens, and the walls that its rays cross."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.linalg import rq
from scipy.spatial.transform import Rotation

from pathline.sensors.lens import Lens
from pathline.sensors.rays import Rays, chord, dot, unit
from pathline.sensors.walls import Wall, aim_through_window, refract, window_normal

DIFFERENCE_STEP = 0.01  # pixels between the rays whose difference gives the local scale
NEWTON_STEPS = 30
PIXEL_TOLERANCE = 1e-7  # pixels
OUTLINE_RAYS = 15  # a side of the grid of rays to which the outline is fitted


@dataclass(frozen=True, eq=False)
class Camera:
    """A camera whose `rotation` takes the world's axes to its own. `size` is (width, height), if known.

    Cameras that name the same `picture` are views in parts of one frame, each in its own `region`
    ((x from, x to), (y from, y to)), as through Crowe's prism. `noise` is in pixels. With `y_up`, the
    calibration counted rows from the bottom of the picture.
    """

    name: str
    size: tuple[int, int] | None
    lens: Lens
    rotation: np.ndarray
    position: np.ndarray
    walls: tuple[Wall, ...] = ()
    index: float = 1.0
    noise: float | None = None
    picture: str | None = None
    region: np.ndarray | None = None
    y_up: bool = False
    units: ClassVar[str] = "px"

    @property
    def bounds(self) -> np.ndarray:
        """Return the part of the picture that this view fills: (2, 2), a row for x and one for y."""
        if self.region is not None:
            return self.region
        return np.outer(self.size or 2 * self.lens.matrix[:2, 2], [0, 1]) - 0.5

    @property
    def is_pinhole(self) -> bool:
        """Tell whether a 3 x 4 matrix describes the camera exactly."""
        return self.lens.is_linear and not self.walls

    @property
    def is_mirrored(self) -> bool:
        """Tell whether the picture shows the world as a mirror would."""
        return bool(np.linalg.det(self._pinhole()) < 0)

    def trace(self, pixels: np.ndarray, at: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the origin and direction of each pixel's ray beyond the last wall. `at` moves the camera."""
        direction = unit(self.lens.slopes(pixels) @ self.rotation[:2] + self.rotation[2])
        origin = np.broadcast_to(self.position if at is None else at, direction.shape)
        return refract(origin, direction, self.index, self.walls)

    def rays(self, pixels: np.ndarray, focus: np.ndarray, at: np.ndarray | None = None) -> Rays:
        """Return the pixels' rays.

        Through walls their scale is exact at the depth of `focus`, and close nearby.
        """
        if self.is_pinhole:
            return self._straight_rays(pixels, at)
        origin, direction = self.trace(pixels, at)
        depth = np.abs(dot(focus - origin, direction)) if self.walls else np.ones(len(origin))
        neighbours = [self.trace(pixels + DIFFERENCE_STEP * axis, at) for axis in np.eye(2)]
        turn = [(other - direction) / DIFFERENCE_STEP for _, other in neighbours]
        right, down = (
            (o - origin) / DIFFERENCE_STEP + depth[:, None] * t
            for (o, _), t in zip(neighbours, turn, strict=True)
        )
        across = np.stack([np.cross(down, direction), np.cross(direction, right)], axis=1)
        across /= dot(across[:, 0], right)[:, None, None]
        growth = dot(across, np.stack(turn, axis=1))
        length = self.walls[-1].length(origin, direction) if self.walls else np.full(len(origin), np.inf)
        return Rays(origin, direction, across, np.stack([1 - growth * depth[:, None], growth], -1), length)

    def _pinhole(self) -> np.ndarray:
        """Return the 3 x 3 matrix from directions to pixels, were there no distortion."""
        centre = self.lens.matrix @ np.append(self.lens.decentre, 1)
        stretch = np.eye(2) if self.lens.stretch is None else self.lens.stretch
        return np.column_stack([self.lens.matrix[:, :2] @ stretch, centre]) @ self.rotation

    def _straight_rays(self, pixels: np.ndarray, at: np.ndarray | None) -> Rays:
        matrix, count = self._pinhole(), len(pixels)
        inverse = np.linalg.inv(matrix)
        direction = pixels @ inverse[:, :2].T + inverse[:, 2]
        slant = np.sqrt(dot(direction, direction))[:, None]
        across = (
            slant @ matrix[:2].reshape(1, 6) - (pixels * slant) @ np.kron(np.eye(2), matrix[2])
        ).reshape(-1, 2, 3)
        origin = np.broadcast_to(self.position if at is None else at, direction.shape)
        return Rays(
            origin, direction / slant, across, np.tile([0.0, 1], (count, 2, 1)), np.full(count, np.inf)
        )

    def project(self, points: np.ndarray) -> np.ndarray:
        """Compute the pixels (n, 2) at which points appear; NaN for a point that no ray reaches."""
        normal = window_normal(self.walls) if self.walls else None
        if normal is None:
            own = (points - self.position) @ self.rotation.T
        else:
            own = aim_through_window(self.position, points, self.index, self.walls, normal) @ self.rotation.T
        pixels = self.lens.pixels(own[:, :2] / np.where(own[:, 2:] > 0, own[:, 2:], np.nan))
        return self._through_walls(points, pixels) if self.walls and normal is None else pixels

    def _through_walls(self, points: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Find the pixels by Newton's method. A step to a ray that is lost is taken half back."""
        last = np.broadcast_to(self.bounds.mean(axis=1), pixels.shape)
        for _ in range(NEWTON_STEPS):
            rays = self.rays(pixels, points)
            step = rays.offsets(points)
            lost = np.isnan(step[:, :1])
            pixels, last = np.where(lost, (pixels + last) / 2, pixels + step), np.where(lost, last, pixels)
            if (np.abs(step) < PIXEL_TOLERANCE).all():
                break
        depth = dot(points - rays.origin, rays.direction)
        reached = (np.abs(step).max(axis=1) < DIFFERENCE_STEP) & (depth >= 0) & (depth <= rays.length)
        return np.where(reached[:, None], pixels, np.nan)

    def grid(self, side: int) -> np.ndarray:
        """Return side x side pixels that span the view."""
        return np.stack(
            np.meshgrid(*np.linspace(self.bounds[:, 0], self.bounds[:, 1], side).T), axis=-1
        ).reshape(-1, 2)

    def outline(self, volume: np.ndarray) -> np.ndarray:
        """Return four half-spaces (4, 4), rows . (X, 1) >= 0, that bound what the camera sees of the volume.

        They come from the projection matrix closest to the true rays, so they are quick to test.
        """
        if self.size is None and self.region is None:
            return np.zeros((0, 4))
        plain = self._pinhole()
        projection = np.column_stack([plain, -plain @ self.position])
        if not self.is_pinhole:
            pixels = self.grid(OUTLINE_RAYS)
            origin, direction = self.trace(pixels)
            near, far = chord(origin, direction, volume)
            hit = near < far
            if hit.sum() >= OUTLINE_RAYS:
                ends = [origin[hit] + depth[hit, None] * direction[hit] for depth in (near, far)]
                projection = fit_projection(np.vstack(ends), np.tile(pixels[hit], (2, 1)))
        (left, right), (top, bottom), (x, y, w) = *self.bounds, projection
        return np.array([x - left * w, right * w - x, y - top * w, bottom * w - y])

    def moved(self, rotation: np.ndarray, shift: np.ndarray) -> "Camera":
        """Move the camera into a world where each point X has become rotation @ X + shift."""
        return replace(
            self,
            rotation=self.rotation @ rotation.T,
            position=rotation @ self.position + shift,
            walls=tuple(wall.moved(rotation, shift) for wall in self.walls),
        )

    def with_rows_from_top(self, height: int) -> "Camera":
        """Return the camera for pictures of this height as they are stored, with row 0 at the top."""
        if not self.y_up:
            return self
        flip = np.array([[1, 0, 0], [0, -1, height], [0, 0, 1]])  # the bottom row was number 1
        return replace(self, lens=replace(self.lens, matrix=flip @ self.lens.matrix), y_up=False)

    def turned(self, degrees: np.ndarray) -> "Camera":
        """Turn the camera a little about its own x, y and z axes."""
        return replace(self, rotation=Rotation.from_rotvec(np.radians(degrees)).as_matrix() @ self.rotation)


def split_projection(projection: np.ndarray) -> tuple[Lens, np.ndarray, np.ndarray]:
    """Return the lens, rotation and position of a 3 x 4 matrix whose last row is positive in front."""
    matrix, rotation = rq(projection[:, :3])
    signs = np.sign(np.diag(matrix))
    signs[1] *= np.sign(np.linalg.det(signs[:, None] * rotation))  # a mirrored picture has a negative fy
    matrix, rotation = matrix * signs, signs[:, None] * rotation
    return Lens(matrix / matrix[2, 2]), rotation, -np.linalg.solve(projection[:, :3], projection[:, 3])


def fit_projection(points: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Fit the 3 x 4 matrix that best takes the points to the pixels, by the direct linear transformation."""
    middle, scale = points.mean(axis=0), points.std(axis=0).max()
    near = np.column_stack([(points - middle) / scale, np.ones(len(points))])
    design = np.column_stack(
        [np.kron(np.eye(2), near), -pixels.T.reshape(-1, 1) * np.tile(near[:, :3], (2, 1))]
    )
    fitted = np.append(np.linalg.lstsq(design, pixels.T.ravel(), rcond=None)[0], 1).reshape(3, 4)
    return np.column_stack([fitted[:, :3] / scale, fitted[:, 3] - fitted[:, :3] @ middle / scale])
