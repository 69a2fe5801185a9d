"""A template and its derivatives on the pixels, sixteen at a time."""

from typing import NamedTuple

import numpy as np

from pathline import lanes
from pathline.compiled import lean_inner

REACH = 3.3  # standard deviations to which a particle is drawn
MOST_EXTENT = 4.0  # usual widths: no standard deviation is drawn longer

Triple = tuple[float, float, float]


class Canvas(NamedTuple):
    """The usual spot's standard deviations along x, y and z, and how many of these axes there are."""

    widths: Triple
    axes: int


class Blob(NamedTuple):
    """A template as it is drawn."""

    centre: Triple
    height: float
    factor: tuple[float, float, float, float, float, float]  # L over the widths: xx, xy, xz, yy, yz, zz
    extent: Triple  # the standard deviations along x, y and z


class Box(NamedTuple):
    """The first pixel along x, y and z, and the one past the last."""

    left: int
    top: int
    front: int
    right: int
    bottom: int
    back: int


def make_canvas(widths: np.ndarray) -> Canvas:
    """Make a canvas for spots with these usual widths along x, y and [z]."""
    x, y, z = np.append(widths, 1.0)[:3].tolist()
    return Canvas((x, y, z), len(widths))


@lean_inner
def blob_of(canvas: Canvas, unknowns: np.ndarray) -> Blob:
    axes, (wx, wy, wz) = canvas.axes, canvas.widths
    xx, yy = np.exp(-unknowns[axes + 1]) / wx, np.exp(-unknowns[axes + 2]) / wy
    xy, z, xz, yz, zz = unknowns[2 * axes + 1] / wy, 0.0, 0.0, 0.0, 1.0
    if axes == 3:
        z, xz, yz, zz = unknowns[2], unknowns[8] / wz, unknowns[9] / wz, np.exp(-unknowns[6]) / wz
    p, q = xy / yy, yz / zz  # these give the inverse of the factor
    r = p * q - xz / zz
    extent = (
        min(np.sqrt(1 + p * p + r * r) / xx, MOST_EXTENT * wx),
        min(np.sqrt(1 + q * q) / yy, MOST_EXTENT * wy),
        min(1 / zz, MOST_EXTENT * wz) * (axes - 2),
    )
    return Blob((unknowns[0], unknowns[1], z), np.exp(unknowns[axes]), (xx, xy, xz, yy, yz, zz), extent)


@lean_inner
def box_of(blob: Blob, reach: float) -> Box:
    """Return the pixels within so many standard deviations."""
    (x, y, z), (sx, sy, sz) = blob.centre, blob.extent
    left, right = int(np.ceil(x - reach * sx)), int(np.floor(x + reach * sx)) + 1
    top, bottom = int(np.ceil(y - reach * sy)), int(np.floor(y + reach * sy)) + 1
    return Box(left, top, int(np.ceil(z - reach * sz)), right, bottom, int(np.floor(z + reach * sz)) + 1)


@lean_inner
def inside(box: Box, shape: tuple[int, ...]) -> Box:
    """Return the part of a box that is in a frame of this shape (z, y, x). It may be empty."""
    x, y, z = max(box.left, 0), max(box.top, 0), max(box.front, 0)
    right, bottom, back = min(box.right, shape[2]), min(box.bottom, shape[1]), min(box.back, shape[0])
    return Box(x, y, z, max(right, x), max(bottom, y), max(back, z))


@lean_inner
def image_at(blob: Blob, x: int, y: int, z: int, right: int) -> lanes.Lanes:
    """Return the image in a row of pixels from (x, y, z), and 0 from the column `right` on."""
    (xx, xy, xz, yy, yz, zz), dy, dz = blob.factor, y - blob.centre[1], z - blob.centre[2]
    u = lanes.numbers() * xx + ((x - blob.centre[0]) * xx + xy * dy + xz * dz)
    v, w = yy * dy + yz * dz, zz * dz
    square = lanes.minimum(u * u + (v * v + w * w), 2 * REACH * REACH)
    # Taylor's series about the middle of the range gives the eighth root of the exponential, to 3e-6.
    t = REACH * REACH / 32 - square * (1 / 16)
    root = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120)))))
    root *= root
    root *= root
    drawn = (square < REACH * REACH) * (lanes.numbers() < right - x)
    return drawn * root * root * (blob.height * np.exp(-REACH * REACH / 4))


@lean_inner
def paint(blob: Blob, sign: float, frame: np.ndarray) -> None:
    """Add the particle to a whole frame (z, y, x), or take it away."""
    box = inside(box_of(blob, REACH), frame.shape)
    for z in range(box.front, box.back):
        for y in range(box.top, box.bottom):
            for x in range(box.left, box.right, lanes.COUNT):
                changed = lanes.load_within(frame, (z, y, x)) + sign * image_at(blob, x, y, z, box.right)
                lanes.store_within(frame, (z, y, x), changed)


@lean_inner
def differentiate(canvas: Canvas, blob: Blob, box: Box, rows: np.ndarray) -> None:
    """Fill a row for each unknown with the image's derivative by it. That by the log height is the image.

    A row holds the box's lines one after another, each padded to whole lanes.
    """
    (xx, xy, xz, yy, yz, zz), axes, p = blob.factor, canvas.axes, 0
    for z in range(box.front, box.back):
        for y in range(box.top, box.bottom):
            for x in range(box.left, box.right, lanes.COUNT):
                dx, dy, dz = lanes.numbers() + (x - blob.centre[0]), y - blob.centre[1], z - blob.centre[2]
                g = image_at(blob, x, y, z, box.right)
                u, v, w = g * (dx * xx + (xy * dy + xz * dz)), g * (yy * dy + yz * dz), g * (zz * dz)
                lanes.store(rows, (0, p), u * xx)
                lanes.store(rows, (1, p), u * xy + v * yy)
                lanes.store(rows, (axes, p), g)
                lanes.store(rows, (axes + 1, p), u * xx * dx)
                lanes.store(rows, (axes + 2, p), v * (yy * dy))
                lanes.store(rows, (2 * axes + 1, p), u * (-dy / canvas.widths[1]))
                if axes == 3:
                    lanes.store(rows, (2, p), u * xz + v * yz + w * zz)
                    lanes.store(rows, (6, p), w * (zz * dz))
                    lanes.store(rows, (8, p), u * (-dz / canvas.widths[2]))
                    lanes.store(rows, (9, p), v * (-dz / canvas.widths[2]))
                p += lanes.COUNT
