"""Any camera's projection of a volume, in a form that kernels can evaluate.

The homogeneous pixel (u w, v w, w) is tabled on a grid and interpolated trilinearly. For a pinhole it is
linear in space, so the volume's corners are enough and the result is exact. Lenses and walls bend it, and
the grid is made finer until the interpolation is true.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_inner, lean_kernel
from pathline.sensors.camera import Camera, fit_projection

SIDES = (2, 9, 25, 49)  # nodes along each axis, tried in turn
TOLERANCE = 0.005  # pixels: well under the error of any spot's position
PROBES = 500
Triple = tuple[float, float, float]


class Projection(NamedTuple):
    """The grids of all the cameras. A node that a camera has no ray to holds NaN."""

    nodes: np.ndarray  # (cameras, side, side, side, 3)
    low: np.ndarray  # the volume's first corner
    cells_per_unit: np.ndarray

    def pixels(self, points: np.ndarray) -> np.ndarray:
        """Where each camera would show the points: (n, cameras, 2), even beyond its picture."""
        pixels = np.empty((len(points), len(self.nodes), 2))
        _project_all(self, np.ascontiguousarray(points), pixels, np.empty((2, 3)))
        return pixels


def projection_of(cameras: Sequence[Camera], volume: np.ndarray) -> Projection:
    """The coarsest grid that follows the cameras wherever they see the volume."""
    probes = np.random.default_rng(0).uniform(*volume.T, (PROBES, 3))
    true = np.stack([camera.project(probes) for camera in cameras], axis=1)
    bounds = np.array([camera.bounds for camera in cameras])
    seen = ((true >= bounds[..., 0]) & (true <= bounds[..., 1])).all(axis=2)
    depths = [_depth_row(probes[own], true[own, number]) for number, own in enumerate(seen.T)]
    for side in SIDES:
        places = np.stack(np.meshgrid(*np.linspace(*volume.T, side).T, indexing="ij"), -1).reshape(-1, 3)
        nodes = [
            np.column_stack([camera.project(places), np.ones(len(places))]) * (places @ w[:3] + w[3])[:, None]
            for camera, w in zip(cameras, depths, strict=True)
        ]
        shape = (len(cameras), side, side, side, 3)
        projection = Projection(
            np.reshape(nodes, shape), volume[:, 0] * 1.0, (side - 1) / np.ptp(volume, axis=1)
        )
        if np.mean(np.abs(projection.pixels(probes) - true)[seen] < TOLERANCE) > 0.98:
            break
    return projection


def _depth_row(points: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The coefficients of w, from the pinhole that is closest to the camera."""
    return fit_projection(points, pixels)[2] if len(points) > 12 else np.array([0, 0, 0, 1.0])


@lean_inner
def _cell(projection: Projection, axis: int, value: float) -> tuple[int, float]:
    """The cell along an axis and the place within it. The outer cells reach beyond the volume."""
    place = (value - projection.low[axis]) * projection.cells_per_unit[axis]
    cell = int(min(place, projection.nodes.shape[1] - 2)) if place > 0 else 0
    return cell, place - cell


@lean_inner
def _trilinear(nodes: np.ndarray, i: int, j: int, k: int, part: int, at: Triple) -> tuple[float, Triple]:
    """One part of the homogeneous pixel within a cell, and its gradient for each cell."""
    value = dx = dy = dz = 0.0
    for a in range(2):
        for b in range(2):
            wx, wy = at[0] if a else 1 - at[0], at[1] if b else 1 - at[1]
            rise = nodes[i + a, j + b, k + 1, part] - nodes[i + a, j + b, k, part]
            along = nodes[i + a, j + b, k, part] + at[2] * rise
            value, dz = value + wx * wy * along, dz + wx * wy * rise
            dx, dy = dx + (2 * a - 1) * wy * along, dy + (2 * b - 1) * wx * along
    return value, (dx, dy, dz)


@lean_inner
def project(projection: Projection, camera: int, point: Triple, jacobian: np.ndarray) -> tuple[float, float]:
    """The point's pixel. `jacobian` (2, 3) gets its derivatives."""
    i, x = _cell(projection, 0, point[0])
    j, y = _cell(projection, 1, point[1])
    k, z = _cell(projection, 2, point[2])
    nodes = projection.nodes[camera]
    u, du = _trilinear(nodes, i, j, k, 0, (x, y, z))
    v, dv = _trilinear(nodes, i, j, k, 1, (x, y, z))
    w, dw = _trilinear(nodes, i, j, k, 2, (x, y, z))
    u, v = u / w, v / w
    for axis in range(3):
        scale = projection.cells_per_unit[axis] / w
        jacobian[0, axis], jacobian[1, axis] = (
            (du[axis] - u * dw[axis]) * scale,
            (dv[axis] - v * dw[axis]) * scale,
        )
    return u, v


@lean_kernel
def _project_all(
    projection: Projection, points: np.ndarray, pixels: np.ndarray, jacobian: np.ndarray
) -> None:
    for n in range(len(points)):
        for camera in range(pixels.shape[1]):
            point = (points[n, 0], points[n, 1], points[n, 2])
            pixels[n, camera, 0], pixels[n, camera, 1] = project(projection, camera, point, jacobian)
