"""Where each predicted particle is, to about a pixel: its own matched filter, weighed by the prediction."""

from typing import NamedTuple

import numpy as np

from pathline import lanes
from pathline.compiled import as_int, lean_inner, lean_kernel
from pathline.detection.along_tracks.drawing import (
    MOST_EXTENT,
    Blob,
    Box,
    Canvas,
    blob_of,
    box_of,
    image_at,
    inside,
    paint,
)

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


class Room(NamedTuple):
    """For one particle at a time: its filter (z, y, x), and the rest along each axis."""

    filter: np.ndarray
    stride: np.ndarray
    reach: np.ndarray
    narrow: np.ndarray  # the variance of a steady particle's best place
    broad: np.ndarray  # and of one that has manoeuvred


def search(canvas: Canvas, residual: np.ndarray, unknowns: np.ndarray, gates: Gates) -> np.ndarray:
    """Move each particle to its most probable place, and say which have manoeuvred.

    All are first taken from the residual where they are predicted, so that none takes its neighbour's light.
    They are left subtracted where they were found.
    """
    columns, rows, planes = (int(2 * FILTER_REACH * MOST_EXTENT * width) + 2 for width in canvas.widths)
    image, manoeuvred = (
        lanes.empty(planes, rows, lanes.padded(columns) + lanes.COUNT),
        np.zeros(len(unknowns), bool),
    )
    room = Room(image, np.ones(3, np.int64), np.zeros(3, np.int64), np.ones(3), np.ones(3))
    _search(canvas, residual, unknowns, gates, room, manoeuvred)
    return manoeuvred


@lean_kernel
def _search(
    canvas: Canvas,
    residual: np.ndarray,
    unknowns: np.ndarray,
    gates: Gates,
    room: Room,
    manoeuvred: np.ndarray,
) -> None:
    for k in range(len(unknowns)):
        paint(blob_of(canvas, unknowns[k]), np.float64(-1), residual)
    for k in range(len(unknowns)):
        blob = blob_of(canvas, unknowns[k])
        paint(blob, np.float64(1), residual)
        (x, y, z), manoeuvred[k] = _best_move(blob, residual, gates, k, room)
        moved = blob.centre[0] + x, blob.centre[1] + y, blob.centre[2] + z
        for axis in range(canvas.axes):
            unknowns[k, axis] = moved[axis]
        paint(Blob(moved, blob.height, blob.factor, blob.extent), np.float64(-1), residual)


@lean_inner
def _best_move(
    blob: Blob, residual: np.ndarray, gates: Gates, k: int, room: Room
) -> tuple[tuple[int, int, int], bool]:
    """Return the best move in whole pixels, and whether it is a manoeuvre."""
    box, odds, (image, stride, reach, narrow, broad) = box_of(blob, FILTER_REACH), gates.log_odds, room
    energy, zero = _set_filter(blob, box, image), as_int(0)
    top, best, manoeuvred = _log_ratio(image, box, residual, zero, zero, zero), (zero, zero, zero), False
    plain = top > max(PLAINLY_THERE, energy / 4)
    for axis in range(gates.steady.shape[1]):
        steady, wide, extent = gates.steady[k, axis], gates.manoeuvre[k, axis], blob.extent[axis]
        stride[axis] = max(int(STRIDE * extent + 0.5), 1)
        blur = min(2 / energy, 1.0) * extent * extent + stride[axis] * stride[axis] / 12
        narrow[axis], broad[axis] = steady + blur, wide + blur
        gate = GATE * np.sqrt(steady if plain else wide)
        reach[axis] = min(int(gate / stride[axis]), MOST_STRIDES) * stride[axis]
        odds += np.log(narrow[axis] / broad[axis]) / 2
    for z in range(-reach[2], reach[2] + 1, stride[2]):
        for y in range(-reach[1], reach[1] + 1, stride[1]):
            for x in range(-reach[0], reach[0] + 1, stride[0]):
                if_steady = -(x * x / narrow[0] + y * y / narrow[1] + z * z / narrow[2]) / 2
                if_not = odds - (x * x / broad[0] + y * y / broad[1] + z * z / broad[2]) / 2
                score = max(if_steady, if_not) + _log_ratio(image, box, residual, x, y, z)
                if score > top and (x or y or z):
                    top, manoeuvred, best = score, if_not > if_steady, (x, y, z)
    return best, manoeuvred


@lean_inner
def _set_filter(blob: Blob, box: Box, image: np.ndarray) -> float:
    """Draw the particle from the box's corner, with zeros after each row. Return its energy."""
    energy = lanes.full(1e-7)
    for z in range(box.front, box.back):
        for y in range(box.top, box.bottom):
            for x in range(box.left, box.right + lanes.COUNT, lanes.COUNT):
                g = image_at(blob, x, y, z, box.right)
                lanes.store(image, (z - box.front, y - box.top, x - box.left), g)
                energy += g * g
    return lanes.total(energy)


@lean_inner
def _log_ratio(image: np.ndarray, box: Box, residual: np.ndarray, dx: int, dy: int, dz: int) -> float:
    """Σ g (r - g / 2), for the image g of the box shifted by whole pixels, in white noise of variance 1."""
    left, top, front, total = box.left + dx, box.top + dy, box.front + dz, lanes.full(0)
    seen = inside(Box(left, top, front, box.right + dx, box.bottom + dy, box.back + dz), residual.shape)
    for x in range(seen.left, seen.right, lanes.COUNT):
        halves = (lanes.numbers() < seen.right - x) * 0.5
        for z in range(seen.front, seen.back):
            for y in range(seen.top, seen.bottom):
                g = lanes.load(image, (z - front, y - top, x - left))
                total += g * (lanes.load_within(residual, (z, y, x)) - halves * g)
    return lanes.total(total)
