"""What a calibration is fitted to: marks on rigid bodies, and where the sensors saw them."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from pathline.sensors.rays import dot


class UncalibratedCamera(NamedTuple):
    """A camera that is yet to be calibrated. `size` is (width, height), if known."""

    name: str
    size: tuple[int, int] | None


class Observations(NamedTuple):
    """A row for each sighting of a mark.

    A body is one pose of a wand or a board, or a single point. `local` is the mark's place on it.
    """

    sensor: np.ndarray  # (n,)
    body: np.ndarray  # (n,)
    local: np.ndarray  # (n, 3)
    measured: np.ndarray  # (n, 2), in the sensor's units
    error: np.ndarray  # (n, 2), standard errors up to a common factor
    at: np.ndarray  # (n, 3), where a moving sensor was; otherwise NaN
    row: np.ndarray  # (n,), in the caller's table

    def take(self, rows: np.ndarray) -> "Observations":
        """Take some of the rows."""
        return Observations(*(array[rows] for array in self))

    def marks(self) -> np.ndarray:
        """Number the rows, so that the sightings of one mark at one instant share a number."""
        return np.unique(np.column_stack([self.body, self.local]), axis=0, return_inverse=True)[1].ravel()


def observed(sensor: np.ndarray, body: np.ndarray, local: np.ndarray, pixels: np.ndarray) -> Observations:
    """Build the observations of cameras that stand still, all of one weight."""
    count = len(sensor)
    return Observations(
        sensor, body, local, pixels, np.ones((count, 2)), np.full((count, 3), np.nan), np.arange(count)
    )


class Poses(NamedTuple):
    """Each body's place: a mark lies at rotation @ local + position."""

    rotation: np.ndarray  # (bodies, 3, 3)
    position: np.ndarray  # (bodies, 3)

    def arms(self, seen: Observations) -> np.ndarray:
        """Return the vector from each row's body to its mark, in the world's axes."""
        return dot(self.rotation[seen.body], seen.local[:, None])

    def points(self, seen: Observations) -> np.ndarray:
        """Return each row's mark in the world."""
        return self.position[seen.body] + self.arms(seen)

    def placed(self, local: np.ndarray) -> np.ndarray:
        """Put the same marks (n, 3) on every body, and return their places (bodies, n, 3)."""
        return local @ self.rotation.swapaxes(1, 2) + self.position[:, None]

    def moved(self, step: np.ndarray) -> "Poses":
        """Move each body by its row of `step` (bodies, 6): a translation, then a rotation vector."""
        return Poses(
            Rotation.from_rotvec(step[:, 3:]).as_matrix() @ self.rotation, self.position + step[:, :3]
        )


def point_poses(points: np.ndarray) -> Poses:
    """Build bodies that are single points."""
    return Poses(np.tile(np.eye(3), (len(points), 1, 1)), points)


def sum_by(group: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Sum the rows of `values` in each of `count` groups."""
    width = int(np.prod(values.shape[1:]))
    cells = (group[:, None] * width + np.arange(width)).ravel()
    return np.bincount(cells, values.ravel(), count * width).reshape(count, *values.shape[1:])


def fitted_pose(local: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the rotation and position that best take a body's marks to these points (Kabsch)."""
    left, _, right = np.linalg.svd((points - points.mean(axis=0)).T @ (local - local.mean(axis=0)))
    rotation = left * [1, 1, np.linalg.det(left @ right)] @ right
    return rotation, points.mean(axis=0) - rotation @ local.mean(axis=0)
