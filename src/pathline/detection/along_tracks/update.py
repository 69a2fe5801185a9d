"""The measurement update, straight from the pixels: an iterated extended Kalman filter.

Particles that overlap are fitted together, each held by the prior that its own track gives. Pixels are in
standard deviations of the background's noise, so that under a model m a pixel's variance is 1 + gain m.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import inner, kernel
from pathline.detection.along_tracks.template import Canvas, differentiate, draw, paint, set_shape, span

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


@kernel
def fit_groups(canvas: Canvas, residual: np.ndarray, fit: Fit, pairs: np.ndarray) -> None:
    """Fit every particle. `pairs` lists those that overlap, the closest first."""
    count, minus = len(fit.mean), np.float64(-1)
    group, members = np.arange(count), np.empty((count, MOST_TOGETHER), np.int64)
    sizes = np.ones(count, np.int64)
    for k in range(count):
        members[k, 0] = k
    for pair in pairs:
        one, other = group[pair[0]], group[pair[1]]
        if one != other and sizes[one] + sizes[other] <= MOST_TOGETHER:
            for k in members[other, : sizes[other]]:
                group[k], members[one, sizes[one]] = one, k
                sizes[one] += 1
            sizes[other] = 0
    for one in range(count):
        if sizes[one]:
            together = members[one, : sizes[one]]
            for k in together:
                paint(canvas, fit.unknowns[k], -minus, residual)
            _fit(canvas, residual, fit, together)
            for k in together:
                paint(canvas, fit.unknowns[k], minus, residual)


@inner
def _load(canvas: Canvas, residual: np.ndarray, unknowns: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Set the box that holds the members. Return the rows x, y, z and value of its pixels."""
    box = canvas.box
    for k in members:
        set_shape(canvas, unknowns[k])
        for axis in range(3):
            first, stop = span(canvas, unknowns[k], axis, 0, residual.shape[2 - axis])
            box[axis, 0] = first if k == members[0] else min(first, box[axis, 0])
            box[axis, 1] = stop if k == members[0] else max(stop, box[axis, 1])
    count = (box[0, 1] - box[0, 0]) * (box[1, 1] - box[1, 0]) * (box[2, 1] - box[2, 0])
    pixels, p = np.empty((4, count), np.float32), 0
    for z in range(box[2, 0], box[2, 1]):
        for y in range(box[1, 0], box[1, 1]):
            for x in range(box[0, 0], box[0, 1]):
                pixels[0, p], pixels[1, p], pixels[2, p], pixels[3, p] = x, y, z, residual[z, y, x]
                p += 1
    return pixels


@inner
def _fit(canvas: Canvas, residual: np.ndarray, fit: Fit, members: np.ndarray) -> None:
    pixels, each = _load(canvas, residual, fit.unknowns, members), fit.mean.shape[1]
    size, count = each * len(members), pixels.shape[1]
    rows, model = np.empty((size + 1, count), np.float32), np.empty(count, np.float32)
    normal, inverse = np.empty((size + 1, size + 1)), np.empty((size, size))
    for _ in range(MOST_STEPS):
        _draw_all(canvas, fit, members, rows, model)
        _linearise(canvas, fit, members, pixels, model, rows, normal)
        _invert(normal, size, size, inverse)
        if _step(canvas, fit, members, normal[size], inverse) < TOLERANCE:
            break
    _draw_all(canvas, fit, members, rows, model)
    for m, k in enumerate(members):
        for i in range(each):
            for j in range(each):
                fit.covariance[k, i, j] = inverse[m * each + i, m * each + j]
        fit.log_ratio[k] = _poisson_ratio(pixels[3], model, rows[m * each + canvas.axes], fit.gain[k])
    for m in range(len(members) if len(members) > 1 else 0):
        # Without this one, the others would move to take its light, and win back b' H⁻¹ b / 2.
        _invert(normal, m * each, (m + 1) * each, inverse)
        pull = normal[m * each + canvas.axes]
        for i in range(size):
            for j in range(size):
                fit.log_ratio[members[m]] -= pull[i] * inverse[i, j] * pull[j] / 2


@inner
def _draw_all(canvas: Canvas, fit: Fit, members: np.ndarray, rows: np.ndarray, model: np.ndarray) -> None:
    """Each member's image goes in the row of its log height, and their sum in `model`."""
    model[:] = 0
    for m, k in enumerate(members):
        image = rows[m * fit.mean.shape[1] + canvas.axes]
        image[:] = 0
        draw(canvas, fit.unknowns[k], np.float64(1), image)
        for p in range(len(model)):
            model[p] += image[p]


@inner
def _linearise(
    canvas: Canvas,
    fit: Fit,
    members: np.ndarray,
    pixels: np.ndarray,
    model: np.ndarray,
    rows: np.ndarray,
    normal: np.ndarray,
) -> None:
    """The normal equations, priors included, with their right side as the last row. `model` is spent."""
    each, size, gain = fit.mean.shape[1], len(rows) - 1, np.float32(fit.gain[members[0]])
    for p in range(len(model)):
        variance = max(np.float32(1) + gain * model[p], np.float32(DARKEST))
        root = np.float32(1) / np.sqrt(variance + (np.float32(MISFIT) * model[p]) ** 2)
        rows[size, p], model[p] = (pixels[3, p] - model[p]) * root, root
    for m, k in enumerate(members):
        image = rows[m * each + canvas.axes]
        for p in range(len(model)):
            image[p] *= model[p]
        differentiate(canvas, fit.unknowns[k], pixels, len(model), rows[m * each : (m + 1) * each])
    for i in range(size + 1):
        for j in range(i + 1):
            one, other, total = rows[i], rows[j], np.float32(0)
            for p in range(len(model)):
                total += one[p] * other[p]
            normal[i, j] = normal[j, i] = total
    for m, k in enumerate(members):
        for i in range(each):
            for j in range(each):
                normal[m * each + i, m * each + j] += fit.precision[k, i, j]
                normal[size, m * each + i] -= fit.precision[k, i, j] * (fit.unknowns[k, j] - fit.mean[k, j])


@inner
def _invert(normal: np.ndarray, first: int, stop: int, inverse: np.ndarray) -> None:
    """By Gauss and Jordan, without the unknowns from `first` to `stop`, whose rows and columns are left 0."""
    size = len(inverse)
    for i in range(size):
        for j in range(size):
            inverse[i, j] = 0.0 if first <= i < stop or first <= j < stop else normal[i, j]
    for k in range(size):
        if first <= k < stop:
            continue
        pivot = 1 / max(inverse[k, k], 1e-6 * normal[k, k])
        inverse[k, k] = 1.0
        for j in range(size):
            inverse[k, j] *= pivot
        for i in range(size):
            if i != k:
                share, inverse[i, k] = inverse[i, k], 0.0
                for j in range(size):
                    inverse[i, j] -= share * inverse[k, j]


@inner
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


@inner
def _poisson_ratio(data: np.ndarray, model: np.ndarray, image: np.ndarray, gain: float) -> float:
    """The log-likelihood of the model over that of the model without this image, in shot noise.

    With k for the gain, a pixel counts (1 + k data) / k² photons, of which (1 + k model) / k² are expected.
    """
    k, total = max(gain, LEAST_GAIN), 0.0
    for p in range(len(data)):
        if image[p] > 0:
            ratio = np.log1p(k * image[p] / (1 + k * max(model[p] - image[p], 0.0)))
            total += (1 + k * data[p]) * ratio - k * image[p]
    return total / k**2
