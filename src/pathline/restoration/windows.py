"""Square windows cut from a picture, and overlapping estimates of them fused by their precision."""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from pathline.compiled import lean_kernel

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
_TAPER = np.outer(_TAPER_LINE, _TAPER_LINE).ravel()


def corners(rows: np.ndarray, columns: np.ndarray, width: int) -> np.ndarray:
    """Return the flat indices of the top left pixels of a grid of windows."""
    return (rows[:, None] * width + columns).ravel()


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
    windows = np.empty((len(at), side * side), np.float32)
    _cut(np.ascontiguousarray(picture, np.float32).ravel(), picture.shape[1], at, side, windows.ravel())
    return windows


@lean_kernel
def _cut(picture: np.ndarray, width: int, at: np.ndarray, side: int, out: np.ndarray) -> None:
    for n in range(len(at)):
        for row in range(side):
            source, target = np.uint64(at[n] + row * width), np.uint64((n * side + row) * side)
            if side == SIDE:  # with a constant length the loop is unrolled
                for column in range(SIDE):
                    out[target + np.uint64(column)] = picture[source + np.uint64(column)]
            else:
                for column in range(side):
                    out[target + np.uint64(column)] = picture[source + np.uint64(column)]


def paste(windows: np.ndarray, variance: np.ndarray, weight: np.ndarray, at: np.ndarray, width: int) -> Band:
    """Sum estimates of windows, each with one variance and one weight, over the rows that they touch."""
    first, last = int(at.min()) // width, int(at.max()) // width + SIDE
    sums = np.zeros((3, (last - first) * width), np.float32)
    variance, weight = variance.astype(np.float32), weight.astype(np.float32)
    _paste(windows.ravel(), variance, weight, at - first * width, width, _TAPER, *sums)
    return Band(first, *sums.reshape(3, -1, width))


@lean_kernel
def _paste(
    windows: np.ndarray,
    variance: np.ndarray,
    weight: np.ndarray,
    at: np.ndarray,
    width: int,
    taper: np.ndarray,
    weighted: np.ndarray,
    weights: np.ndarray,
    variances: np.ndarray,
) -> None:
    for n in range(len(at)):
        w = weight[n]
        weights[at[n]] += w
        variances[at[n]] += w * variance[n]
        for row in range(SIDE):
            target, source = np.uint64(at[n] + row * width), np.uint64(n * AREA + row * SIDE)
            for column in range(SIDE):
                c = np.uint64(column)
                weighted[target + c] += w * taper[row * SIDE + column] * windows[source + c]


def fuse(bands: Iterable[Band], shape: tuple[int, ...], margin: int) -> Estimate:
    """Return the weighted mean of all the windows over each pixel, without a margin that they may not cover.

    Overlapping windows saw the same noise, so their variances are averaged, not reduced.
    """
    sums = np.zeros((3, *shape), np.float32)
    for first, *parts in bands:
        for total, part in zip(sums, parts, strict=True):
            total[first : first + len(part)] += part
    spread = sums[1:]
    for axis in (1, 2):
        spread = ndimage.convolve1d(spread, _TAPER_LINE, axis, mode="constant", origin=-(SIDE // 2))
    inside = np.s_[margin : shape[0] - margin, margin : shape[1] - margin]
    weight = spread[0][inside]
    return Estimate(sums[0][inside] / weight, spread[1][inside] / weight)


def window_means(picture: np.ndarray) -> np.ndarray:
    """Return the mean of the window that has each pixel as its corner."""
    return ndimage.uniform_filter(picture, SIDE, origin=-(SIDE // 2))


def mirrored(picture: np.ndarray, margin: int = MARGIN) -> np.ndarray:
    """Continue the picture by its mirror image on every side, as float32."""
    return np.pad(picture.astype(np.float32, copy=False), margin, mode="symmetric")


def halved(picture: np.ndarray) -> np.ndarray:
    """Return the means of 2 x 2 pixels; an odd last row or column is repeated."""
    even = np.pad(picture.astype(np.float32), [(0, length % 2) for length in picture.shape], mode="edge")
    return (even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]) / 4
