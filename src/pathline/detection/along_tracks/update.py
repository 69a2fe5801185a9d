"""The measurement update, straight from the pixels: an iterated extended Kalman filter.

Particles that overlap are fitted together, each held by the prior that its own track gives. Pixels are in
standard deviations of the background's noise, so that under a model m a pixel's variance is 1 + gain m.
"""

from typing import NamedTuple

import numpy as np

from pathline import lanes
from pathline.compiled import as_int, kernel, lean_inner
from pathline.detection.along_tracks.drawing import (
    REACH,
    Box,
    Canvas,
    blob_of,
    box_of,
    differentiate,
    inside,
    paint,
)
from pathline.detection.along_tracks.inversion import invert

MOST_TOGETHER = 4
MOST_STEPS = 5
TOLERANCE = 1.0  # the fall in chi-squared at which a step is the last
MOST_CHANGE = 0.5  # in one step: of the log height, of the shape, and of the position in usual widths
MOST_SHAPE = 1.4  # no entry of a shape is farther from 0
LEAST_GAIN = 1e-3  # at which Poisson's likelihood is Gauss's
DARKEST = 0.3  # the least variance inside a dark spot
MISFIT = 0.05  # the share of its height by which a real spot differs from a Gaussian


class Fit(NamedTuple):
    """Each particle's prior, and room for its posterior."""

    mean: np.ndarray
    precision: np.ndarray
    gain: np.ndarray
    unknowns: np.ndarray  # the first guess, which has been taken from the residual; then the posterior mode
    covariance: np.ndarray  # with its neighbours' unknowns marginalised out
    log_ratio: np.ndarray  # the pixels' log-likelihood at the mode, less that of the best fit without it


class Group(NamedTuple):
    """Particles that are fitted together, and room for their normal equations."""

    members: np.ndarray
    box: Box
    rows: np.ndarray  # the derivatives by each unknown, and the four rows below
    normal: np.ndarray  # with the right side as one more row
    inverse: np.ndarray


ERROR, WEIGHT, MODEL, DATA = range(4)  # rows of a group, after the derivatives


@kernel
def fit_groups(canvas: Canvas, residual: np.ndarray, fit: Fit, pairs: np.ndarray) -> None:
    """Fit every particle. `pairs` lists those that overlap, the closest first."""
    count = len(fit.mean)
    members = np.empty((count, MOST_TOGETHER), np.int64)
    sizes, group = np.empty(count, np.int64), np.empty(count, np.int64)
    _gather(pairs, members, sizes, group)
    for one in range(count):
        if sizes[one]:
            together, size = members[one, : sizes[one]], sizes[one] * fit.mean.shape[1]
            box = _put_back(canvas, fit, together, residual)
            lines = (box.back - box.front) * (box.bottom - box.top)
            pitch = (box.right - box.left + lanes.COUNT - 1) // lanes.COUNT * lanes.COUNT
            rows = np.empty((size + DATA + 1, lines * pitch), np.float32)
            _fit(
                canvas,
                fit,
                Group(together, box, rows, np.empty((size + 1, size)), np.empty((size, size))),
                residual,
            )


@lean_inner
def _gather(pairs: np.ndarray, members: np.ndarray, sizes: np.ndarray, group: np.ndarray) -> None:
    for k in range(len(group)):
        members[k, 0], sizes[k], group[k] = k, 1, k
    for pair in range(len(pairs)):
        one, other = group[pairs[pair, 0]], group[pairs[pair, 1]]
        if one != other and sizes[one] + sizes[other] <= MOST_TOGETHER:
            for m in range(sizes[other]):
                group[members[other, m]], members[one, sizes[one] + m] = one, members[other, m]
            sizes[one], sizes[other] = sizes[one] + sizes[other], 0


@lean_inner
def _put_back(canvas: Canvas, fit: Fit, members: np.ndarray, residual: np.ndarray) -> Box:
    """Add the members to the residual, and return the box that holds them."""
    depth, height, width = residual.shape
    box = Box(width, height, depth, as_int(0), as_int(0), as_int(0))
    for m in range(len(members)):
        blob = blob_of(canvas, fit.unknowns[members[m]])
        paint(blob, np.float64(1), residual)
        own = box_of(blob, REACH)
        left, top, front = min(box.left, own.left), min(box.top, own.top), min(box.front, own.front)
        box = Box(
            left, top, front, max(box.right, own.right), max(box.bottom, own.bottom), max(box.back, own.back)
        )
    return inside(box, residual.shape)


@lean_inner
def _fit(canvas: Canvas, fit: Fit, group: Group, residual: np.ndarray) -> None:
    members, box, rows, normal, inverse = group
    each, size, promised, p = fit.mean.shape[1], len(inverse), np.inf, 0
    for z in range(box.front, box.back):
        for y in range(box.top, box.bottom):
            for x in range(box.left, box.right, lanes.COUNT):
                lanes.store(rows, (size + DATA, p), lanes.load_within(residual, (z, y, x)))
                p += lanes.COUNT
    for steps in range(MOST_STEPS + 1):
        for m in range(len(members)):
            differentiate(canvas, blob_of(canvas, fit.unknowns[members[m]]), box, rows[m * each :])
        _compare(rows, canvas.axes, each, fit.gain[members[0]])
        if promised < TOLERANCE or steps == MOST_STEPS:
            break
        _linearise(fit, group)
        invert(normal, as_int(0), as_int(0), inverse)
        promised = _step(canvas, fit, members, normal[size], inverse)
    for m in range(len(members)):
        k = members[m]
        for i in range(each):
            for j in range(each):
                fit.covariance[k, i, j] = inverse[m * each + i, m * each + j]
        fit.log_ratio[k] = _poisson_ratio(rows, m * each + canvas.axes, size, fit.gain[k])
        paint(blob_of(canvas, fit.unknowns[k]), np.float64(-1), residual)
    for m in range(len(members) if len(members) > 1 else 0):
        # Without this one, the others would move to take its light, and win back b' H⁻¹ b / 2.
        invert(normal, m * each, (m + 1) * each, inverse)
        pull = normal[m * each + canvas.axes]
        for i in range(size):
            for j in range(size):
                fit.log_ratio[members[m]] -= pull[i] * inverse[i, j] * pull[j] / 2


@lean_inner
def _compare(rows: np.ndarray, axes: int, each: int, gain: float) -> None:
    """Sum the members' images, and set the model's error and each pixel's weight."""
    size = len(rows) - DATA - 1
    for p in range(0, rows.shape[1], lanes.COUNT):
        model = lanes.full(0)
        for image in range(axes, size, each):
            model += lanes.load(rows, (image, p))
        variance = lanes.maximum(1 + gain * model, DARKEST) + MISFIT * MISFIT * model * model
        lanes.store(rows, (size + MODEL, p), model)
        lanes.store(rows, (size + WEIGHT, p), 1 / variance)
        lanes.store(rows, (size + ERROR, p), lanes.load(rows, (size + DATA, p)) - model)


@lean_inner
def _linearise(fit: Fit, group: Group) -> None:
    """Return chi-squared. Leave the normal equations in `window.normal[0]`, with their right side last."""
    (members, _, rows, normal, inverse), each = group, fit.mean.shape[1]
    size = len(inverse)
    for j in range(size):
        for i in range(j, size + 1):
            total = lanes.full(0)
            for p in range(0, rows.shape[1], lanes.COUNT):
                total += (
                    lanes.load(rows, (i, p)) * lanes.load(rows, (j, p)) * lanes.load(rows, (size + WEIGHT, p))
                )
            normal[i, j] = lanes.total(total)
            if i < size:
                normal[j, i] = normal[i, j]
    for m in range(len(members)):
        k = members[m]
        for i in range(each):
            for j in range(each):
                normal[m * each + i, m * each + j] += fit.precision[k, i, j]
                normal[size, m * each + i] -= fit.precision[k, i, j] * (fit.unknowns[k, j] - fit.mean[k, j])


@lean_inner
def _step(canvas: Canvas, fit: Fit, members: np.ndarray, gradient: np.ndarray, inverse: np.ndarray) -> float:
    """Take Newton's step, within bounds. Return the fall in chi-squared that it promises."""
    each, promised = fit.mean.shape[1], 0.0
    for i in range(len(inverse)):
        step, k, unknown = 0.0, members[i // each], i % each
        for j in range(len(inverse)):
            step += inverse[i, j] * gradient[j]
        promised += step * gradient[i]
        limit = MOST_CHANGE * (canvas.widths[unknown] if unknown < canvas.axes else 1.0)
        moved = fit.unknowns[k, unknown] + min(max(step, -limit), limit)
        fit.unknowns[k, unknown] = (
            min(max(moved, -MOST_SHAPE), MOST_SHAPE) if unknown > canvas.axes else moved
        )
    return promised


@lean_inner
def _poisson_ratio(rows: np.ndarray, own: int, size: int, gain: float) -> float:
    """Return the model's log-likelihood over that without the image in one row, in shot noise.

    With k for the gain, a pixel counts (1 + k data) / k² photons, of which (1 + k model) / k² are expected.
    """
    k, total = max(gain, LEAST_GAIN), lanes.full(0)
    for p in range(0, rows.shape[1], lanes.COUNT):
        image, model = lanes.load(rows, (own, p)), lanes.load(rows, (size + MODEL, p))
        ratio = _log1p(k * image / (1 + k * lanes.maximum(model - image, 0)))
        total += (1 + k * lanes.load(rows, (size + DATA, p))) * ratio - k * image
    return lanes.total(total) / (k * k)


@lean_inner
def _log1p(x: lanes.Lanes) -> lanes.Lanes:
    """Compute log(1 + x) as 16 artanh(t), by its series. That is right to 2e-4 for x up to 10,000."""
    half = lanes.sqrt(1 + x)
    quarter = lanes.sqrt(half)
    eighth = lanes.sqrt(quarter) + 1
    t = x / ((half + 1) * (quarter + 1) * eighth * eighth)
    s = t * t
    return 16 * t * (1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9)))))
