"""Where each predicted particle is, to about a pixel: its own matched filter, weighed by the prediction."""

from typing import NamedTuple

import numpy as np

from pathline.compiled import inner, kernel
from pathline.detection.along_tracks.template import Canvas, draw, paint, set_shape

GATE = 3.0  # standard deviations of the prediction that are searched,
MOST_STRIDES = 8  # in at most so many strides each way
STRIDE = 0.8  # of the particle's standard deviation
FILTER_REACH = 2.2  # standard deviations, which hold 99 % of the filter's energy
PLAINLY_THERE = 3.0  # a log-likelihood ratio at the prediction which spares the search for a manoeuvre


class Gates(NamedTuple):
    """The variance of each predicted position along each axis, and the log odds of a manoeuvre."""

    steady: np.ndarray
    manoeuvre: np.ndarray
    log_odds: float


@kernel
def search(canvas: Canvas, residual: np.ndarray, unknowns: np.ndarray, gates: Gates) -> np.ndarray:
    """Move each particle to its most probable place, and say which have manoeuvred.

    All are first taken from the residual where they are predicted, so that none takes its neighbour's light.
    They are left subtracted where they were found.
    """
    manoeuvred, minus = np.zeros(len(unknowns), np.bool_), np.float64(-1)
    for particle in unknowns:
        paint(canvas, particle, minus, residual)
    for k, particle in enumerate(unknowns):
        paint(canvas, particle, -minus, residual)
        manoeuvred[k] = _move(canvas, residual, particle, gates.steady[k], gates.manoeuvre[k], gates.log_odds)
        paint(canvas, particle, minus, residual)
    return manoeuvred


@inner
def _move(
    canvas: Canvas,
    residual: np.ndarray,
    particle: np.ndarray,
    steady: np.ndarray,
    wide: np.ndarray,
    odds: float,
) -> bool:
    set_shape(canvas, particle)
    box, axes = canvas.box, canvas.axes
    box[2, 0], box[2, 1] = 0, 1
    for axis in range(axes):
        reach = FILTER_REACH * canvas.extent[axis]
        box[axis, 0], box[axis, 1] = np.ceil(particle[axis] - reach), np.floor(particle[axis] + reach) + 1
    image = np.zeros((box[0, 1] - box[0, 0]) * (box[1, 1] - box[1, 0]) * (box[2, 1] - box[2, 0]), np.float32)
    draw(canvas, particle, np.float64(1), image)
    energy = 1e-6
    for value in image:
        energy += value * value
    stride, count, best = np.ones(3, np.int64), np.zeros(3, np.int64), np.zeros(3, np.int64)
    narrow, broad = np.ones(3), np.ones(3)
    there = _log_ratio(image, box, residual, count[0], count[1], count[2])
    plain = there > max(PLAINLY_THERE, energy / 4)
    for axis in range(axes):
        stride[axis] = max(int(STRIDE * canvas.extent[axis] + 0.5), 1)
        blur = min(2 / energy, 1.0) * canvas.extent[axis] ** 2 + stride[axis] ** 2 / 12
        narrow[axis], broad[axis] = steady[axis] + blur, wide[axis] + blur
        gate = GATE * np.sqrt(steady[axis] if plain else wide[axis])
        count[axis] = min(int(gate / stride[axis]), MOST_STRIDES)
        odds += np.log(narrow[axis] / broad[axis]) / 2
    top, manoeuvred = there, False
    for z in range(-count[2] * stride[2], count[2] * stride[2] + 1, stride[2]):
        for y in range(-count[1] * stride[1], count[1] * stride[1] + 1, stride[1]):
            for x in range(-count[0] * stride[0], count[0] * stride[0] + 1, stride[0]):
                if_steady = -(x * x / narrow[0] + y * y / narrow[1] + z * z / narrow[2]) / 2
                if_not = odds - (x * x / broad[0] + y * y / broad[1] + z * z / broad[2]) / 2
                score = max(if_steady, if_not) + _log_ratio(image, box, residual, x, y, z)
                if score > top:
                    top, manoeuvred, best[0], best[1], best[2] = score, if_not > if_steady, x, y, z
    for axis in range(axes):
        particle[axis] += best[axis]
    return manoeuvred


@inner
def _log_ratio(image: np.ndarray, box: np.ndarray, residual: np.ndarray, dx: int, dy: int, dz: int) -> float:
    """Σ g (r - g / 2), for the image g of the box shifted by whole pixels, in white noise of variance 1."""
    depth, height, width = residual.shape
    left, top, front = box[0, 0] + dx, box[1, 0] + dy, box[2, 0] + dz
    columns, rows, total = box[0, 1] - box[0, 0], box[1, 1] - box[1, 0], np.float32(0)
    for z in range(max(front, 0), min(box[2, 1] + dz, depth)):
        for y in range(max(top, 0), min(top + rows, height)):
            start = ((z - front) * rows + y - top) * columns - left
            for x in range(max(left, 0), min(left + columns, width)):
                g = image[np.uint64(start + x)]
                total += g * (residual[np.uint64(z), np.uint64(y), np.uint64(x)] - np.float32(0.5) * g)
    return float(total)
