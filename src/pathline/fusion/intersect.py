"""Where several rays meet: the maximum-likelihood point, its covariance and its chi-squared."""

from typing import NamedTuple

import numpy as np

from pathline.compiled import inner, kernel
from pathline.fusion.sightings import Sightings
from pathline.sensors.rays import Rays, chord

# The columns of a packed ray. Each ACROSS is a vector over its noise, then the two terms of its spread.
ORIGIN, DIRECTION, ACROSS, NEAR, FAR, WIDTH = 0, 3, 6, 16, 17, 18
MARGIN = 4.0  # standard deviations by which a ray may miss the volume
MOST_STEPS = 8
SETTLED = 0.003  # a step that changes the depths by less than this share ends the iteration
Vector = tuple[float, float, float]


class Beams(NamedTuple):
    """Sightings ready for intersection. `box` is the volume with a row for z even in a plane."""

    sightings: Sightings
    rays: Rays
    noise: np.ndarray  # (n, 2)
    packed: np.ndarray  # (n, WIDTH)
    width: np.ndarray  # (n,), the standard deviation of the ray's place, at its far end
    measures: np.ndarray  # (n + 1,), how many coordinates each row has, then 0 for "none"
    box: np.ndarray


class Fits(NamedTuple):
    """Tuples of sightings, -1 where a sensor has none, and what each tuple implies."""

    members: np.ndarray  # (n, sensors)
    point: np.ndarray  # (n, 3)
    covariance: np.ndarray  # (n, 6): xx, yy, zz, xy, xz, yz
    chi_squared: np.ndarray

    def take(self, rows: np.ndarray) -> "Fits":
        """Some of the tuples, by mask or by number."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Fits(*(array.take(rows, axis=0) for array in self))

    def matrices(self) -> np.ndarray:
        """The covariances as (n, 3, 3)."""
        return self.covariance[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]


def joined(parts: list[Fits], sensors: int) -> Fits:
    """All the tuples in one."""
    empty = Fits(np.zeros((0, sensors), np.int64), np.zeros((0, 3)), np.zeros((0, 6)), np.zeros(0))
    return Fits(*map(np.concatenate, zip(empty, *parts, strict=True)))


def beams_of(sightings: Sightings, noise: np.ndarray, rays: Rays | None = None) -> Beams:
    """`noise` is each sensor's; a row's own errors add to it in quadrature."""
    rays = rays or sightings.rays()
    sigma = np.hypot(noise[sightings.sensor, None], sightings.error)
    box = np.vstack([sightings.volume, [0, 0]])[:3]
    across = rays.across / sigma[..., None]
    reach = np.linalg.norm(box.mean(axis=1) - rays.origin, axis=1) + np.linalg.norm(np.ptp(box, axis=1)) / 2
    sharpness = np.linalg.norm(across, axis=2)
    widths = np.abs(rays.spread[..., 0] + rays.spread[..., 1] * reach[:, None]) / np.where(
        sharpness, sharpness, np.inf
    )
    width = widths.max(axis=1)
    pad = MARGIN * np.fmax.reduce(width, initial=0)
    near, far = chord(rays.origin, rays.direction, box + np.array([-pad, pad]))
    if len(upright := np.flatnonzero(sharpness[:, 1] == 0)):
        near[upright], far[upright] = chord(
            rays.origin[upright], rays.direction[upright], box[:2] + np.array([-pad, pad])
        )
    rows = np.concatenate([across, rays.spread], axis=2).reshape(-1, 10)
    packed = np.column_stack([rays.origin, rays.direction, rows, near, np.minimum(far, rays.length)])
    return Beams(sightings, rays, sigma, packed, width, np.append(1 + (sharpness[:, 1] > 0), 0), box)


def fit(beams: Beams, members: np.ndarray, start: np.ndarray) -> Fits:
    """Gauss-Newton from `start`. A point behind one of its sensors has an infinite chi-squared.

    A prior as wide as the volume keeps parallel rays finite. Centred on the estimate, it moves nothing.
    """
    fits = Fits(members, start.copy(), np.empty((len(members), 6)), np.empty(len(members)))
    vague = 1 / np.square(np.ptp(beams.box, axis=1)).sum()
    _fit(beams.packed, vague, 1.0 if beams.box[2, 0] == beams.box[2, 1] else vague, *fits)
    return fits


@inner
def along(packed: np.ndarray, i: int, column: int, v: Vector) -> float:
    """The scalar product of v with one of ray i's vectors."""
    return packed[i, column] * v[0] + packed[i, column + 1] * v[1] + packed[i, column + 2] * v[2]


@kernel
def _fit(
    packed: np.ndarray,
    vague: float,
    vague_z: float,
    members: np.ndarray,
    point: np.ndarray,
    covariance: np.ndarray,
    chi_squared: np.ndarray,
) -> None:
    for n in range(len(members)):
        x, y, z = point[n, 0], point[n, 1], point[n, 2]
        for _ in range(MOST_STEPS):
            xx, yy, zz, xy, xz, yz = vague, vague, vague_z, 0.0, 0.0, 0.0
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
            if (dx * dx + dy * dy + dz * dz) * growth * growth < SETTLED**2:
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


def residuals(beams: Beams, fits: Fits) -> Residuals:
    """How each member of each tuple misses the tuple's point."""
    owner, sensor = np.nonzero(fits.members >= 0)
    rows = fits.members[owner, sensor]
    rays, point = beams.rays.take(rows), fits.point[owner]
    gradient = rays.across / (rays.scale(point) * beams.noise[rows])[..., None]
    return Residuals(owner, rows, rays.offsets(point) / beams.noise[rows], gradient)


def freedom(beams: Beams, members: np.ndarray) -> np.ndarray:
    """The degrees of freedom of each tuple's chi-squared."""
    return sum(beams.measures[column] for column in members.T) - len(beams.sightings.volume)
