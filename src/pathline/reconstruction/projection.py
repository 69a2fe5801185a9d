"""Any camera's projection of a volume, in a form that kernels can evaluate.

The homogeneous pixel (u w, v w, w) is tabled on a grid and interpolated trilinearly. For a pinhole it is
linear in space, so the volume's corners are enough and the result is exact. Lenses and walls bend it, and
the grid is made finer until the interpolation is true. The same grid holds the spots' log widths.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from pathline.compiled import lean_inner, lean_kernel
from pathline.reconstruction.aberration import DISPARITY, LOG_WIDTH, Aberrations
from pathline.sensors.camera import Camera, fit_projection

SIDES = (2, 9, 17, 33, 49)  # nodes along each axis, tried in turn
ABERRATED_SIDE = 17
TOLERANCE = 0.005  # pixels: well under the error of any spot's position
PROBES = 500
Triple = tuple[float, float, float]


class Projection(NamedTuple):
    """The grids of all the cameras. A node that a camera has no ray to holds NaN."""

    nodes: np.ndarray  # (cameras, side, side, side, 5): u w, v w, w, and the log widths along x and y
    low: np.ndarray  # the volume's first corner
    cells_per_unit: np.ndarray

    def pixels(self, points: np.ndarray) -> np.ndarray:
        """Compute where each camera would show the points: (n, cameras, 2), even beyond its picture."""
        pixels = np.empty((len(points), len(self.nodes), 2))
        _project_all(self, np.ascontiguousarray(points), pixels, np.empty((2, 3)))
        return pixels

    def aberrated(self, aberrations: Aberrations) -> "Projection":
        """Shift and widen the spots, on a grid that is fine enough for that."""
        if not aberrations.coefficients.any():
            return self
        nodes, old = self.nodes, self.nodes.shape[1]
        side = max(old, ABERRATED_SIDE)
        for axis in (1, 2, 3) * (side > old):
            nodes = make_interp_spline(np.arange(old), nodes, 1, axis=axis, check_finite=False)(
                np.linspace(0, old - 1, side)
            )
        places = _grid(np.column_stack([self.low, self.low + (old - 1) / self.cells_per_unit]), side)
        change = aberrations.at(places).swapaxes(0, 1).reshape(*nodes.shape[:4], 4)
        pixel, depth = nodes[..., :2], nodes[..., 2:3]
        nodes = np.concatenate([pixel + depth * change[..., DISPARITY], depth, change[..., LOG_WIDTH]], -1)
        return Projection(np.ascontiguousarray(nodes), self.low, self.cells_per_unit * (side - 1) / (old - 1))


def _grid(volume: np.ndarray, side: int) -> np.ndarray:
    return np.stack(np.meshgrid(*np.linspace(volume[:, 0], volume[:, 1], side).T, indexing="ij"), -1).reshape(
        -1, 3
    )


def projection_of(cameras: Sequence[Camera], volume: np.ndarray) -> Projection:
    """Build the coarsest grid that follows the cameras wherever they see the volume."""
    probes = np.random.default_rng(0).uniform(volume[:, 0], volume[:, 1], (PROBES, 3))
    true = np.stack([camera.project(probes) for camera in cameras], axis=1)
    bounds = np.array([camera.bounds for camera in cameras])
    seen = np.asarray(((true >= bounds[..., 0]) & (true <= bounds[..., 1])).all(axis=2))
    depths = [_depth_row(probes[own], true[own, number]) for number, own in enumerate(seen.T)]
    for side in SIDES:
        places, nodes = _grid(volume, side), np.zeros((len(cameras), side**3, 5))
        for own, camera, w in zip(nodes, cameras, depths, strict=True):
            own[:, 2] = places @ w[:3] + w[3]
            own[:, :2] = camera.project(places) * own[:, 2:3]
        nodes = nodes.reshape(-1, side, side, side, 5)
        projection = Projection(nodes, volume[:, 0] * 1.0, (side - 1) / np.ptp(volume, axis=1))
        if np.mean(np.abs(projection.pixels(probes) - true)[seen] < TOLERANCE) > 0.98:
            break
    return projection


def _depth_row(points: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Return the coefficients of w, from the pinhole that is closest to the camera."""
    return fit_projection(points, pixels)[2] if len(points) > 12 else np.array([0, 0, 0, 1.0])


@lean_inner
def _cell(projection: Projection, axis: int, value: float) -> tuple[int, float]:
    """Find the cell along an axis, and the place within it. The outer cells reach beyond the volume."""
    place = (value - projection.low[axis]) * projection.cells_per_unit[axis]
    cell = int(min(place, projection.nodes.shape[1] - 2)) if place > 0 else 0
    return cell, place - cell


@lean_inner
def _trilinear(nodes: np.ndarray, i: int, j: int, k: int, part: int, at: Triple) -> tuple[float, Triple]:
    """Interpolate one part of the homogeneous pixel within a cell. Its gradient is in units of cells."""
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
    """Compute the point's pixel, and write its derivatives into `jacobian` (2, 3)."""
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


@lean_inner
def log_widths(projection: Projection, camera: int, point: Triple) -> tuple[float, float]:
    """Tell how much wider than usual the point's spot is, along x and y."""
    i, x = _cell(projection, 0, point[0])
    j, y = _cell(projection, 1, point[1])
    k, z = _cell(projection, 2, point[2])
    nodes, at = (
        projection.nodes[camera],
        (min(max(x, 0.0), 1.0), min(max(y, 0.0), 1.0), min(max(z, 0.0), 1.0)),
    )
    return _trilinear(nodes, i, j, k, 3, at)[0], _trilinear(nodes, i, j, k, 4, at)[0]


@lean_kernel
def _project_all(
    projection: Projection, points: np.ndarray, pixels: np.ndarray, jacobian: np.ndarray
) -> None:
    for n in range(len(points)):
        for camera in range(pixels.shape[1]):
            point = (points[n, 0], points[n, 1], points[n, 2])
            pixels[n, camera, 0], pixels[n, camera, 1] = project(projection, camera, point, jacobian)
