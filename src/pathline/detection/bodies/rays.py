"""What lies along rays from a body's centre: the valley around it, and whether its outline has moved."""

from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_inner, lean_kernel
from pathline.detection.regions import Moments

RAYS = 12
# Samples along a ray, in radii of the body's ellipse: from well inside to a little beyond the outline.
FIRST_RADIUS = 0.4
RADIUS_STEP = 0.2
SAMPLES = 8
FIRST_OUTSIDE = 3  # the sample from which the valley is sought
MOST_GAIN = 2.0  # a profile that is only brighter or dimmer, within this factor, has not moved
RAY_LENGTH = RADIUS_STEP * SAMPLES


class Rays(NamedTuple):
    """Arrays of bodies by rays; NaN where a ray leaves the frame before it has left the body."""

    valley: np.ndarray  # the lowest value beyond the outline
    change: np.ndarray  # the mean square by which the picture differs from the usual one, scaled to fit
    slope: np.ndarray  # the mean square of the picture's gradient, per pixel


class _Ellipses(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    plane: np.ndarray
    long: np.ndarray  # half the axes
    short: np.ndarray
    angle: np.ndarray


@lean_inner
def _between(plane: np.ndarray, x: float, y: float) -> float:
    i, j = min(int(x), plane.shape[1] - 2), min(int(y), plane.shape[0] - 2)
    right, down = x - i, y - j
    upper = plane[j, i] + right * (plane[j, i + 1] - plane[j, i])
    return upper + down * (plane[j + 1, i] + right * (plane[j + 1, i + 1] - plane[j + 1, i]) - upper)


@lean_inner
def _squared_slope(plane: np.ndarray, x: float, y: float) -> float:
    i, j = min(int(x), plane.shape[1] - 2), min(int(y), plane.shape[0] - 2)
    return ((plane[j + 1, i + 1] - plane[j, i]) ** 2 + (plane[j + 1, i] - plane[j, i + 1]) ** 2) / 2


@lean_kernel
def _cast(picture: np.ndarray, usual: np.ndarray, bodies: _Ellipses, turn: np.ndarray, rays: Rays) -> None:
    _, height, width = picture.shape
    for k in range(len(bodies.x)):
        now, then = picture[bodies.plane[k]], usual[bodies.plane[k]]
        cos, sin = np.cos(bodies.angle[k]), np.sin(bodies.angle[k])
        for ray in range(RAYS):
            along, across = bodies.long[k] * turn[ray, 0], bodies.short[k] * turn[ray, 1]
            dx, dy = along * cos - across * sin, along * sin + across * cos
            valley, slope, count = np.inf, 0.0, 0
            a, b, aa, ab, bb = 0.0, 0.0, 0.0, 0.0, 0.0  # sums over the picture, a, and the usual one, b
            for sample in range(SAMPLES):
                radius = FIRST_RADIUS + sample * RADIUS_STEP
                x, y = bodies.x[k] + radius * dx, bodies.y[k] + radius * dy
                if not (0 <= x <= width - 1 and 0 <= y <= height - 1):
                    break
                value, before = _between(now, x, y), _between(then, x, y)
                a, b, count = a + value, b + before, count + 1
                aa, ab, bb = aa + value * value, ab + value * before, bb + before * before
                slope += _squared_slope(now, x, y)
                valley = min(valley, value) if sample >= FIRST_OUTSIDE else valley
            if count > FIRST_OUTSIDE + 1:
                aa, ab, bb = aa - a * a / count, ab - a * b / count, bb - b * b / count
                gain = min(max(ab / max(bb, 1e-30), 1 / MOST_GAIN), MOST_GAIN)
                rays.valley[k, ray] = valley
                rays.change[k, ray] = (aa - 2 * gain * ab + gain * gain * bb) / (count - 2)
                rays.slope[k, ray] = slope / count


def cast_rays(picture: np.ndarray, usual: np.ndarray, bodies: Moments) -> Rays:
    """Sample rays in the plane of each body's centre.

    `usual` is the movie's median frame, filtered as `picture` is.
    """
    length, width, angle = bodies.axes()
    ellipses = _Ellipses(
        bodies.x.copy(), bodies.y.copy(), np.rint(bodies.z).astype(np.int64), length / 2, width / 2, angle
    )
    turn = 2 * np.pi * np.arange(RAYS) / RAYS
    rays = Rays(*np.full((3, len(length), RAYS), np.nan, np.float32))
    if min(picture.shape[1:]) > 1:
        _cast(picture, usual, ellipses, np.column_stack([np.cos(turn), np.sin(turn)]), rays)
    return rays


def quantile_of_rays(values: np.ndarray, share: float) -> np.ndarray:
    """Give each body's quantile over its whole rays, or NaN if it has none."""
    last = np.maximum(np.count_nonzero(~np.isnan(values), axis=1) - 1, 0)
    return np.sort(values, axis=1)[np.arange(len(values)), np.rint(share * last).astype(int)]
