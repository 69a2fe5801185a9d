"""Where several rays meet: the maximum-likelihood point, its covariance and its chi-squared."""

from typing import NamedTuple

import numpy as np

from pathline.compiled import as_int, lean_inner, lean_kernel
from pathline.fusion.sightings import Sightings
from pathline.sensors.rays import Rays, chord, dot

# The first column of each part of a packed ray.
ORIGIN = 0
DIRECTION = 3
ACROSS = 6  # twice five columns: a vector over its noise, then the two terms of its spread
NEAR = 16  # the depth at which the ray enters the volume
FAR = 17  # the depth at which it leaves
MARGIN = 4.0  # standard deviations by which a ray may miss the volume
MOST_STEPS = 8
STEP_TOLERANCE = 0.003  # a step that changes the depths by less than this share ends the iteration
Vector = tuple[float, float, float]


class Sightlines(NamedTuple):
    """Sightings ready for intersection."""

    sightings: Sightings
    rays: Rays
    noise: np.ndarray  # (n, 2)
    packed: np.ndarray  # (n, 18), a ray to a row
    width: np.ndarray  # (n,), the standard deviation of the ray's place, at its far end
    measures: np.ndarray  # (n + 1,), how many coordinates each row has, then 0 for "none"
    diagonal: float  # of the volume


class Fits(NamedTuple):
    """Tuples of sightings, -1 where a sensor has none, and what each tuple implies."""

    members: np.ndarray  # (n, sensors)
    point: np.ndarray  # (n, 3)
    covariance: np.ndarray  # (n, 6): xx, yy, zz, xy, xz, yz
    chi_squared: np.ndarray

    def take(self, rows: np.ndarray) -> "Fits":
        """Take some of the tuples, by mask or by number."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Fits(*(array.take(rows, axis=0) for array in self))

    def matrices(self) -> np.ndarray:
        """Return the covariances as (n, 3, 3)."""
        return self.covariance[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]


def joined(parts: list[Fits], sensors: int) -> Fits:
    """Concatenate the tuples of all the parts."""
    empty = Fits(np.zeros((0, sensors), np.int64), np.zeros((0, 3)), np.zeros((0, 6)), np.zeros(0))
    return Fits(*map(np.concatenate, zip(empty, *parts, strict=True)))


def sightlines_of(sightings: Sightings, noise: np.ndarray, rays: Rays | None = None) -> Sightlines:
    """Prepare sightings for intersection. A row's own errors add in quadrature to its sensor's `noise`."""
    rays, volume = rays or sightings.rays(), sightings.volume
    sigma = np.sqrt(np.square(noise)[sightings.sensor, None] + np.square(sightings.error))
    box = np.vstack([volume, [0, 0]])[:3]
    diagonal, arm = float(np.linalg.norm(box[:, 1] - box[:, 0])), box.mean(axis=1) - rays.origin
    across, reach = rays.across / sigma[..., None], np.sqrt(dot(arm, arm)) + diagonal / 2
    sharpness = np.sqrt(dot(across, across))
    spreads = abs(rays.spread[..., 0] + rays.spread[..., 1] * reach[:, None])
    width = np.maximum(*np.divide(spreads, sharpness, np.zeros_like(spreads), where=sharpness > 0).T)
    # Without an elevation, any height will do. A lost ray has no width, and its chord is empty.
    pad = MARGIN * width
    pads = pad, pad, np.where(sharpness[:, 1] > 0, pad, 1e100)
    near, far = chord(
        rays.origin, rays.direction, [(a - p, b + p) for (a, b), p in zip(box, pads, strict=True)]
    )
    near, far = np.where(width > 0, [near, np.minimum(far, rays.length)], 0)
    across = np.concatenate([across, rays.spread], axis=2).reshape(-1, NEAR - ACROSS)
    packed = np.column_stack([rays.origin, rays.direction, across, near, far])
    measures = np.append(2 - np.isnan(sightings.measured[:, 1]), 0)
    return Sightlines(sightings, rays, sigma, np.ascontiguousarray(packed), width, measures, diagonal)


def fit(lines: Sightlines, members: np.ndarray, start: np.ndarray) -> Fits:
    """Fit points by Gauss-Newton steps from `start`. One behind a sensor has an infinite chi-squared.

    A prior as wide as the volume keeps parallel rays finite. Centred on the estimate, it moves nothing.
    This is a compiled copy of `kalman.least_squares.fit`, as a frame has millions of tuples.
    """
    fits = Fits(members, start.copy(), np.empty((len(members), 6)), np.empty(len(members)))
    prior_precision = lines.diagonal**-2
    _fit(lines.packed, prior_precision, 1.0 if len(lines.sightings.volume) == 2 else prior_precision, *fits)
    return fits


@lean_inner
def along(packed: np.ndarray, i: int, column: int, v: Vector) -> float:
    """Compute the scalar product of v with one of ray i's vectors."""
    return packed[i, column] * v[0] + packed[i, column + 1] * v[1] + packed[i, column + 2] * v[2]


@lean_kernel
def _fit(
    packed: np.ndarray,
    prior_precision: float,
    prior_precision_z: float,
    members: np.ndarray,
    point: np.ndarray,
    covariance: np.ndarray,
    chi_squared: np.ndarray,
) -> None:
    for n in range(len(members)):
        x, y, z = point[n, 0], point[n, 1], point[n, 2]
        for _ in range(MOST_STEPS):
            xx, yy, zz, xy, xz, yz = prior_precision, prior_precision, prior_precision_z, 0.0, 0.0, 0.0
            gx, gy, gz, total, growth, shallowest = 0.0, 0.0, 0.0, 0.0, 0.0, np.inf
            for k in range(members.shape[1]):
                i = members[n, k]
                if i < 0:
                    continue
                arm = (x - packed[i, ORIGIN], y - packed[i, ORIGIN + 1], z - packed[i, ORIGIN + 2])
                depth = along(packed, i, as_int(DIRECTION), arm)
                shallowest = min(shallowest, depth, packed[i, FAR] - depth)
                for row in range(ACROSS, NEAR, 5):
                    scale = 1 / (packed[i, row + 3] + packed[i, row + 4] * depth)
                    r, rate = along(packed, i, row, arm) * scale, packed[i, row + 4] * scale
                    a = packed[i, row] * scale - r * rate * packed[i, DIRECTION]
                    b = packed[i, row + 1] * scale - r * rate * packed[i, DIRECTION + 1]
                    c = packed[i, row + 2] * scale - r * rate * packed[i, DIRECTION + 2]
                    xx, yy, zz, xy, xz, yz = (
                        xx + a * a,
                        yy + b * b,
                        zz + c * c,
                        xy + a * b,
                        xz + a * c,
                        yz + b * c,
                    )
                    gx, gy, gz, total, growth = (
                        gx + a * r,
                        gy + b * r,
                        gz + c * r,
                        total + r * r,
                        max(growth, abs(rate)),
                    )
            cxx, cxy, cxz = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
            over = 1 / (xx * cxx + xy * cxy + xz * cxz)
            cxx, cxy, cxz = cxx * over, cxy * over, cxz * over
            cyy, czz, cyz = (xx * zz - xz * xz) * over, (xx * yy - xy * xy) * over, (xy * xz - xx * yz) * over
            dx, dy, dz = (
                cxx * gx + cxy * gy + cxz * gz,
                cxy * gx + cyy * gy + cyz * gz,
                cxz * gx + cyz * gy + czz * gz,
            )
            x, y, z, total = x - dx, y - dy, z - dz, total - gx * dx - gy * dy - gz * dz
            if (dx * dx + dy * dy + dz * dz) * growth * growth < STEP_TOLERANCE**2:
                break
        point[n, 0], point[n, 1], point[n, 2] = x, y, z
        covariance[n, 0], covariance[n, 1], covariance[n, 2] = cxx, cyy, czz
        covariance[n, 3], covariance[n, 4], covariance[n, 5] = cxy, cxz, cyz
        chi_squared[n] = abs(total) if shallowest > 0 and over > 0 else np.inf


class Residuals(NamedTuple):
    """One row for each sighting of some tuples, in units of its noise."""

    owner: np.ndarray
    sighting: np.ndarray
    value: np.ndarray  # (n, 2), fitted less measured
    gradient: np.ndarray  # (n, 2, 3), with respect to the point


def residuals(lines: Sightlines, fits: Fits) -> Residuals:
    """Compute how each member of each tuple misses the tuple's point."""
    owner, sensor = np.nonzero(fits.members >= 0)
    rows = fits.members[owner, sensor]
    rays, point = lines.rays.take(rows), fits.point[owner]
    gradient = rays.across / (rays.scale(point) * lines.noise[rows])[..., None]
    return Residuals(owner, rows, rays.offsets(point) / lines.noise[rows], gradient)


def degrees_of_freedom(lines: Sightlines, members: np.ndarray) -> np.ndarray:
    """Count the degrees of freedom of each tuple's chi-squared."""
    return np.asarray(sum(lines.measures[column] for column in members.T)) - len(lines.sightings.volume)
