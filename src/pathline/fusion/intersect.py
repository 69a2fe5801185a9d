"""Where several rays meet: the maximum-likelihood point, its covariance and its chi-squared."""

from typing import NamedTuple

import numpy as np

from pathline.compiled import inner, kernel
from pathline.fusion.sightings import Sightings
from pathline.sensors.rays import Rays

# The first column of each part of a packed ray.
ORIGIN = 0
DIRECTION = 3
ACROSS = 6  # twice five columns: a vector over its noise, then the two terms of its spread
NEAR = 16  # the depth at which the ray enters the volume
FAR = 17  # the depth at which it leaves
WIDTH = 18  # the number of columns
MARGIN = 4.0  # standard deviations by which a ray may miss the volume
MOST_STEPS = 8
STEP_TOLERANCE = 0.003  # a step that changes the depths by less than this share ends the iteration
Vector = tuple[float, float, float]


class Sightlines(NamedTuple):
    """Sightings ready for intersection."""

    sightings: Sightings
    rays: Rays
    noise: np.ndarray  # (n, 2)
    packed: np.ndarray  # (n, WIDTH)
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
    rays, packed = rays or sightings.rays(), np.empty((len(sightings), WIDTH))
    sigma = np.sqrt(np.square(noise)[sightings.sensor, None] + np.square(sightings.error))
    box = np.vstack([sightings.volume, [0, 0]])[:3]
    diagonal, width = float(np.linalg.norm(box[:, 1] - box[:, 0])), np.empty(len(sigma))
    _pack(*rays, sigma, box, diagonal, packed, width)
    measures = np.append(2 - np.isnan(sightings.measured[:, 1]), 0)
    return Sightlines(sightings, rays, sigma, packed, width, measures, diagonal)


@kernel
def _pack(
    origin: np.ndarray,
    direction: np.ndarray,
    across: np.ndarray,
    spread: np.ndarray,
    length: np.ndarray,
    sigma: np.ndarray,
    box: np.ndarray,
    diagonal: float,
    packed: np.ndarray,
    width: np.ndarray,
) -> None:
    """Lay each ray out in one row, with its chord through the volume, which is empty for a lost ray."""
    for i in range(len(origin)):
        reach, sharpness, width[i] = 0.0, 0.0, 0.0
        for k in range(3):
            packed[i, ORIGIN + k], packed[i, DIRECTION + k] = origin[i, k], direction[i, k]
            reach += ((box[k, 0] + box[k, 1]) / 2 - origin[i, k]) ** 2
        reach = np.sqrt(reach) + diagonal / 2
        for row in range(2):
            first, sharpness = ACROSS + 5 * row, 0.0
            for k in range(3):
                packed[i, first + k] = across[i, row, k] / sigma[i, row]
                sharpness += packed[i, first + k] ** 2
            packed[i, first + 3], packed[i, first + 4] = spread[i, row, 0], spread[i, row, 1]
            if sharpness > 0:
                width[i] = max(
                    width[i], abs(spread[i, row, 0] + spread[i, row, 1] * reach) / np.sqrt(sharpness)
                )
        near, far, pad = 0.0, length[i] if width[i] > 0 else 0.0, MARGIN * width[i]
        for k in range(3 if sharpness > 0 else 2):  # without an elevation, any height will do
            step = direction[i, k] if direction[i, k] else 1e-100
            low, high = (box[k, 0] - pad - origin[i, k]) / step, (box[k, 1] + pad - origin[i, k]) / step
            near, far = max(near, min(low, high)), min(far, max(low, high))
        packed[i, NEAR], packed[i, FAR] = near, far


def fit(lines: Sightlines, members: np.ndarray, start: np.ndarray) -> Fits:
    """Fit points by Gauss-Newton steps from `start`. One behind a sensor has an infinite chi-squared.

    A prior as wide as the volume keeps parallel rays finite. Centred on the estimate, it moves nothing.
    This is a compiled copy of `kalman.least_squares.fit`, as a frame has millions of tuples.
    """
    fits = Fits(members, start.copy(), np.empty((len(members), 6)), np.empty(len(members)))
    prior_precision = lines.diagonal**-2
    _fit(lines.packed, prior_precision, 1.0 if len(lines.sightings.volume) == 2 else prior_precision, *fits)
    return fits


@inner
def along(packed: np.ndarray, i: int, column: int | np.int64, v: Vector) -> float:
    """Compute the scalar product of v with one of ray i's vectors."""
    return packed[i, column] * v[0] + packed[i, column + 1] * v[1] + packed[i, column + 2] * v[2]


@kernel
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
                depth = along(packed, i, np.int64(DIRECTION), arm)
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
