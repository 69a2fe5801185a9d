"""Square windows cut from a picture, and overlapping estimates of them fused by their precision."""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from pathline import lanes
from pathline.compiled import lean_kernel
from pathline.restoration.smoothing import correlated
from pathline.threads import thread_map

SIDE = 8
AREA = SIDE * SIDE
# Pictures are mirrored this far, which leaves room for a window and the search around it.
MARGIN = 24


class Estimate(NamedTuple):
    """A picture and the variance of each pixel's error, in units of the noise."""

    mean: np.ndarray
    variance: np.ndarray


class Band(NamedTuple):
    """Sums over the windows that touch some rows. The last two are kept at the windows' corners."""

    first_row: int
    weighted: np.ndarray
    weight: np.ndarray
    weighted_variance: np.ndarray


@cache
def dct_basis() -> np.ndarray:
    """Compute the orthonormal 2-D cosine transform of a flattened window: one frequency to a column."""
    line = fft.dct(np.eye(SIDE), norm="ortho", axis=1)
    return np.kron(line, line).astype(np.float32)


# An estimate counts for less towards its window's rim, where it has context on one side only.
_TAPER_LINE = np.kaiser(SIDE, 2.0).astype(np.float32)
_TAPER = np.outer(_TAPER_LINE, np.pad(_TAPER_LINE, (0, lanes.COUNT - SIDE)))  # each row fills the lanes


def corners(rows: np.ndarray | range, columns: np.ndarray | range, width: int) -> np.ndarray:
    """Return the flat indices of the top left pixels of a grid of windows."""
    return np.add.outer(np.array(rows, np.int64) * width, np.array(columns, np.int64)).ravel()


def scattered(shape: tuple[int, ...], count: int, side: int = SIDE) -> np.ndarray:
    """Choose the corners of at most `count` windows: evenly, but in step with no pattern in the picture."""
    rows, columns = max(shape[0] - side + 1, 0), max(shape[1] - side + 1, 0)
    places = rows * columns
    if places <= count:
        return corners(np.arange(rows), np.arange(columns), shape[1])
    stretch = places / count
    index = ((np.arange(count) + np.random.default_rng(0).random(count)) * stretch).astype(np.int64)
    return index // columns * shape[1] + index % columns


def mostly_whole(at: np.ndarray, known: np.ndarray, side: int = SIDE) -> np.ndarray:
    """Keep the windows that are three quarters known; if those are few, the best known quarter."""
    if known.all():
        return at
    share = cut(known, at, side).mean(axis=1)
    return at[share >= min(np.quantile(share, 0.75), 0.75)]


def cut(picture: np.ndarray, at: np.ndarray, side: int = SIDE) -> np.ndarray:
    """Cut out the windows with these corners, one to a row, as float32."""
    picture = np.ascontiguousarray(picture, np.float32)
    if not len(at):
        return np.empty((0, side * side), np.float32)
    # A window's row is one item of this view, which NumPy copies three times as quickly as single pixels.
    shape = picture.size - (side - 1) * (picture.shape[1] + 1), side
    rows = np.ndarray(shape, f"V{4 * side}", picture, strides=(4, 4 * picture.shape[1]))
    return rows[at].view(np.float32)


def paste(windows: np.ndarray, variance: np.ndarray, weight: np.ndarray, at: np.ndarray, width: int) -> Band:
    """Sum estimates of windows, each with one variance and one weight, over the rows that they touch."""
    first, last = int(at.min()) // width, int(at.max()) // width + SIDE
    sums = np.zeros((3, (last - first) * width + lanes.COUNT), np.float32)
    variance, weight = variance.astype(np.float32), weight.astype(np.float32)
    _paste(windows.ravel(), variance, weight, at - first * width, width, _TAPER, sums)
    return Band(first, *sums[:, : -lanes.COUNT].reshape(3, -1, width))


@lean_kernel
def _paste(
    windows: np.ndarray,
    variance: np.ndarray,
    weight: np.ndarray,
    at: np.ndarray,
    width: int,
    taper: np.ndarray,
    sums: np.ndarray,
) -> None:
    for n in range(len(at)):
        corner, w = at[n], weight[n]
        sums[1, corner] += w
        sums[2, corner] += w * variance[n]
        for row in range(SIDE):
            values = lanes.load_within(windows, n * AREA + row * SIDE) * lanes.load(taper, (row, 0))
            target = 0, corner + row * width
            lanes.store(sums, target, lanes.load(sums, target) + w * values)


def fuse(bands: Iterable[Band], shape: tuple[int, ...], margin: int) -> Estimate:
    """Return the weighted mean of all the windows over each pixel, without a margin that they may not cover.

    Overlapping windows saw the same noise, so their variances are averaged, not reduced.
    """
    sums = np.zeros((3, *shape), np.float32)
    for first, *parts in bands:
        for total, part in zip(sums, parts, strict=True):
            total[first : first + len(part)] += part
    inside = np.s_[margin : shape[0] - margin, margin : shape[1] - margin]
    weight, variance = thread_map(
        lambda part: correlated(part, _TAPER_LINE, SIDE - 1, False)[inside], sums[1:]
    )
    return Estimate(sums[0][inside] / weight, variance / weight)


def window_means(picture: np.ndarray) -> np.ndarray:
    """Return the mean of the window that has each pixel as its corner."""
    return correlated(picture, np.ones(SIDE), 0)


def mirrored(picture: np.ndarray, margin: int = MARGIN) -> np.ndarray:
    """Continue the picture by its mirror image on every side, as float32."""
    return np.pad(picture.astype(np.float32, copy=False), margin, mode="symmetric")


def halved(picture: np.ndarray) -> np.ndarray:
    """Return the means of 2 x 2 pixels; an odd last row or column is repeated."""
    even = np.pad(picture.astype(np.float32), [(0, length % 2) for length in picture.shape], mode="edge")
    rows = even[::2] + even[1::2]
    return (rows[:, ::2] + rows[:, 1::2]) / 4
