"""A particle's own image: a Gaussian of any height, size and orientation.

    g(p) = exp(h - |L d|² / 2),   d = (p - position) / usual width

L is upper triangular, with exp(-s) on its diagonal. A particle's unknowns are, in this order, its position
(x, y, [z]), its log height h, and its shape: s for each axis, then L's other entries (xy, [xz, yz]).
A shape of zeros is the movie's usual spot.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import inner, lean_inner

REACH = 3.3  # standard deviations to which a particle is drawn
MOST_EXTENT = 4.0  # usual widths: no standard deviation is drawn longer


class Canvas(NamedTuple):
    """Room to draw on a box of pixels."""

    widths: np.ndarray  # the usual spot's standard deviations along x, y and z
    axes: int
    factor: np.ndarray  # L over the widths, of the particle that was last set
    extent: np.ndarray  # its standard deviations along x, y and z
    box: np.ndarray  # each axis's first pixel and the one past its last


def make_canvas(widths: np.ndarray) -> Canvas:
    """For spots with these usual widths along x, y and [z]."""
    padded = np.append(widths, 1.0)[:3]
    return Canvas(padded, len(widths), np.zeros((3, 3)), np.zeros(3), np.zeros((3, 2), np.int64))


def unknown_count(axes: int) -> int:
    return axes + 1 + axes * (axes + 1) // 2


def log_widths(unknowns: np.ndarray, axes: int) -> np.ndarray:
    """The columns s. Their sum is the log of a particle's volume over the usual one."""
    return unknowns[..., axes + 1 : 2 * axes + 1]


def covariances(shapes: np.ndarray, axes: int) -> np.ndarray:
    """The Gaussians' covariances (L'L)⁻¹, in usual widths."""
    factor, (i, j), x = np.zeros((len(shapes), axes, axes)), np.triu_indices(axes, 1), np.arange(axes)
    factor[:, x, x], factor[:, i, j] = np.exp(-shapes[:, :axes]), shapes[:, axes:]
    return np.linalg.inv(factor.transpose(0, 2, 1) @ factor)


def merged(pairs: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The unknowns of one particle with the flux, centre and covariance of each pair (2, pairs, unknowns)."""
    axes = len(widths)
    flux = np.exp(pairs[..., axes] + log_widths(pairs, axes).sum(axis=-1))
    share = (flux / flux.sum(axis=0))[..., None]
    centre = (share * pairs[..., :axes]).sum(axis=0)
    offset = (pairs[..., :axes] - centre) / widths
    own = np.array([covariances(part[:, axes + 1 :], axes) for part in pairs])
    covariance = (share[..., None] * (own + offset[..., None] * offset[..., None, :])).sum(axis=0)
    factor, (i, j) = np.linalg.cholesky(np.linalg.inv(covariance)), np.triu_indices(axes, 1)
    s = -np.log(factor.diagonal(0, 1, 2))
    return np.column_stack([centre, np.log(flux.sum(axis=0)) - s.sum(axis=1), s, factor[:, j, i]])


@inner
def set_shape(canvas: Canvas, unknowns: np.ndarray) -> None:
    """Fill in the canvas's factor and extent."""
    axes, factor, entry = canvas.axes, canvas.factor, 2 * canvas.axes + 1
    factor[2, 2] = 1.0
    for j in range(axes):
        factor[j, j] = np.exp(-unknowns[axes + 1 + j]) / canvas.widths[j]
        for i in range(j):
            factor[i, j] = unknowns[entry] / canvas.widths[j]
            entry += 1
    xx, yy, zz = 1 / factor[0, 0], 1 / factor[1, 1], 1 / factor[2, 2]  # the inverse of the factor
    xy, yz = -xx * factor[0, 1] * yy, -yy * factor[1, 2] * zz
    xz = -xx * (factor[0, 1] * yz + factor[0, 2] * zz)
    for axis, variance in enumerate((xx * xx + xy * xy + xz * xz, yy * yy + yz * yz, zz * zz)):
        canvas.extent[axis] = min(np.sqrt(variance), MOST_EXTENT * canvas.widths[axis])


@lean_inner
def span(canvas: Canvas, unknowns: np.ndarray, axis: int, first: int, stop: int) -> tuple[int, int]:
    """The pixels between `first` and `stop` that the particle reaches along an axis."""
    if axis >= canvas.axes:
        return first, stop
    reach = REACH * canvas.extent[axis]
    low = min(max(int(np.ceil(unknowns[axis] - reach)), first), stop)
    return low, max(min(int(np.floor(unknowns[axis] + reach)) + 1, stop), low)


@inner
def draw(canvas: Canvas, unknowns: np.ndarray, scale: float, pixels: np.ndarray) -> None:
    """Add the particle, times `scale`, to the flattened pixels of the canvas's box.

    Along a row, the ratio of one value to the next changes by a constant factor, which spares exponentials.
    """
    set_shape(canvas, unknowns)
    box, factor, height = canvas.box, canvas.factor, scale * np.exp(unknowns[canvas.axes])
    step, columns, rows = factor[0, 0], box[0, 1] - box[0, 0], box[1, 1] - box[1, 0]
    decay = np.exp(-step * step)
    for z in range(*span(canvas, unknowns, 2, box[2, 0], box[2, 1])):
        dz = z - unknowns[2] if canvas.axes == 3 else 0.0
        for y in range(*span(canvas, unknowns, 1, box[1, 0], box[1, 1])):
            dy = y - unknowns[1]
            across = (factor[1, 1] * dy + factor[1, 2] * dz) ** 2 + (factor[2, 2] * dz) ** 2
            if across >= REACH**2:
                continue
            middle = unknowns[0] - (factor[0, 1] * dy + factor[0, 2] * dz) / step
            half = np.sqrt(REACH**2 - across) / step
            first = max(int(np.ceil(middle - half)), box[0, 0])
            u = (first - middle) * step
            value, ratio = height * np.exp(-(u * u + across) / 2), np.exp(-step * (u + step / 2))
            start = ((z - box[2, 0]) * rows + y - box[1, 0]) * columns - box[0, 0]
            for x in range(first, min(int(np.floor(middle + half)) + 1, box[0, 1])):
                pixels[np.uint64(start + x)] += value
                value, ratio = value * ratio, ratio * decay


@inner
def paint(canvas: Canvas, unknowns: np.ndarray, scale: float, frame: np.ndarray) -> None:
    """Add the particle, times `scale`, to a whole frame (z, y, x)."""
    for axis in range(3):
        canvas.box[axis, 0], canvas.box[axis, 1] = 0, frame.shape[2 - axis]
    draw(canvas, unknowns, scale, frame.reshape(-1))


@inner
def differentiate(canvas: Canvas, unknowns: np.ndarray, at: np.ndarray, count: int, rows: np.ndarray) -> None:
    """Given the particle's image in the row of its log height, fill in the derivatives by its other unknowns.

    `at` holds the x, y and z of each of the `count` pixels.
    """
    set_shape(canvas, unknowns)
    axes, f, single = canvas.axes, canvas.factor, np.float32
    xx, xy, xz, yy, yz, zz = (
        single(f[0, 0]), single(f[0, 1]), single(f[0, 2]), single(f[1, 1]), single(f[1, 2]), single(f[2, 2])
    )  # fmt: skip
    x, y, z = single(unknowns[0]), single(unknowns[1]), single(unknowns[2])
    per_y, per_z = single(1 / canvas.widths[1]), single(1 / canvas.widths[2])
    if axes == 2:
        for p in range(count):
            dx, dy = at[0, p] - x, at[1, p] - y
            u, v = rows[2, p] * (xx * dx + xy * dy), rows[2, p] * yy * dy
            rows[0, p], rows[1, p] = u * xx, u * xy + v * yy
            rows[3, p], rows[4, p], rows[5, p] = u * xx * dx, v * yy * dy, -u * dy * per_y
        return
    for p in range(count):
        dx, dy, dz = at[0, p] - x, at[1, p] - y, at[2, p] - z
        g = rows[3, p]
        u, v, w = g * (xx * dx + xy * dy + xz * dz), g * (yy * dy + yz * dz), g * zz * dz
        rows[0, p], rows[1, p], rows[2, p] = u * xx, u * xy + v * yy, u * xz + v * yz + w * zz
        rows[4, p], rows[5, p], rows[6, p] = u * xx * dx, v * yy * dy, w * zz * dz
        rows[7, p], rows[8, p], rows[9, p] = -u * dy * per_y, -u * dz * per_z, -v * dz * per_z
