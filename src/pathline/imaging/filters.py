"""Separable linear filters on float32 volumes (z, y, x). A picture is a volume one plane deep."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from pathline.compiled import inner, lean_kernel

REACH = 3.0  # a Gaussian is cut off at this many standard deviations, where 0.002 % of its energy is left
TURNED = 32  # rows that are turned at once: what the compiler's vector loop takes in one pass
CACHED_BANDS = 64  # a detector uses about a dozen


class Band(NamedTuple):
    """A banded matrix: output i is `weights[i]` times the inputs from `start[i]` on."""

    start: np.ndarray
    weights: np.ndarray


@inner
def _mix(source: np.ndarray, band: Band, i: int, row: np.ndarray) -> None:
    """Set `row` to output i of the band, whose inputs are the rows of `source`."""
    weights, low = band.weights[i], band.start[i]
    odd = len(weights) % 2  # an odd row out starts the sum, and the others are added in pairs
    first, second = weights[0], np.float32(0) if odd else weights[1]
    one, other = source[low], source[low + 1 - odd]
    for j in range(len(row)):
        row[j] = first * one[j] + second * other[j]
    for k in range(2 - odd, len(weights), 2):
        first, second, one, other = weights[k], weights[k + 1], source[low + k], source[low + k + 1]
        for j in range(len(row)):
            row[j] += first * one[j] + second * other[j]


@lean_kernel
def _mix_rows(source: np.ndarray, band: Band, out: np.ndarray) -> None:
    for i in range(len(out)):
        _mix(source, band, i, out[i])


@inner
def _mix_columns(source: np.ndarray, band: Band, out: np.ndarray, turned: np.ndarray) -> None:
    """Rows are turned into the columns of `turned`, a few at a time, so that the sums vectorise."""
    mixed = turned[source.shape[1] :]
    for top in range(0, len(source), TURNED):
        count = min(TURNED, len(source) - top)
        for i in range(count):
            row = source[top + i]
            for j in range(len(row)):
                turned[j, i] = row[j]
        _mix_rows(turned, band, mixed)
        for i in range(count):
            row = out[top + i]
            for j in range(len(row)):
                row[j] = mixed[j, i]


@lean_kernel
def _mix_planes(
    volume: np.ndarray, down: Band, across: Band, middle: np.ndarray, turned: np.ndarray, out: np.ndarray
) -> None:
    """Mixing columns costs more than mixing rows, so it is done while the rows are fewest."""
    for z in range(len(volume)):
        if len(middle) < out.shape[1]:
            _mix_columns(volume[z], across, middle, turned)
            _mix_rows(middle, down, out[z])
        else:
            _mix_rows(volume[z], down, middle)
            _mix_columns(middle, across, out[z], turned)


@lean_kernel
def _blur_planes(
    volume: np.ndarray, down: Band, taps: np.ndarray, gain: np.ndarray, padded: np.ndarray, out: np.ndarray
) -> None:
    """`padded` is a row of zeros, longer by the taps' reach on each side."""
    reach = len(taps) // 2
    middle = padded[reach : reach + len(gain)]
    for z in range(len(out)):
        for y in range(out.shape[1]):
            _mix(volume[z], down, y, middle)
            row = out[z, y]
            for j in range(len(row)):
                row[j] = middle[j]
            for k in range(reach):  # the taps are symmetric, and the middle one is 1
                tap, left, right = taps[k], padded[k:], padded[2 * reach - k :]
                for j in range(len(row)):
                    row[j] += tap * (left[j] + right[j])
            for j in range(len(row)):
                row[j] *= gain[j]


def _along_depth(volume: np.ndarray, band: Band) -> np.ndarray:
    volume = np.ascontiguousarray(volume, np.float32)
    if len(volume) == len(band.start) == 1:
        return volume
    out = np.empty((len(band.start), *volume.shape[1:]), np.float32)
    _mix_rows(volume.reshape(len(volume), -1), band, out.reshape(len(out), -1))
    return out


def _separable(volume: np.ndarray, bands: Iterable[Band]) -> np.ndarray:
    """A new volume: a banded matrix applied along each axis."""
    deep, down, across = bands = tuple(bands)
    for band, length in zip(bands, volume.shape, strict=True):
        assert band.start[-1] + band.weights.shape[1] <= length, "the kernels check no bounds"
    volume = _along_depth(volume, deep)
    (depth, height, width), rows, columns = volume.shape, len(down.start), len(across.start)
    middle = np.empty((height, columns) if rows > height else (rows, width), np.float32)
    out = np.empty((depth, rows, columns), np.float32)
    _mix_planes(volume, down, across, middle, np.zeros((width + columns, TURNED), np.float32), out)
    return out


def _windows(length: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each output's window starts, kept inside the axis, and its inputs' offsets from the output."""
    size = min(2 * reach + 1, length)
    start = np.clip(np.arange(length) - reach, 0, length - size)
    return start, start[:, None] + np.arange(size) - np.arange(length)[:, None]


@lru_cache(CACHED_BANDS)
def _gaussian(length: int, width: float, norm: int) -> tuple[Band, np.ndarray, np.ndarray]:
    """A Gaussian as a band, and also as taps with a gain for each output."""
    reach = int(np.ceil(REACH * width))
    start, offsets = _windows(length, reach)
    weights = np.exp(-0.5 * (offsets / width) ** 2) * (abs(offsets) <= reach)
    gain = 1 / np.linalg.norm(weights, norm, axis=1)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return Band(start, np.float32(weights * gain[:, None])), np.float32(taps), np.float32(gain)  # type: ignore[arg-type,return-value]


def blur(
    volume: np.ndarray,
    widths: Sequence[float] | np.ndarray,
    keep: Literal["level", "noise"],
    scale: float = 1.0,
) -> np.ndarray:
    """A Gaussian filter that keeps a constant's level, or white noise's variance, right up to the border."""
    norm = 1 if keep == "level" else 2
    volume = _along_depth(volume, _gaussian(len(volume), widths[0], norm)[0])
    down, (_, taps, gain) = (
        _gaussian(volume.shape[1], widths[1], norm)[0],
        _gaussian(volume.shape[2], widths[2], norm),
    )
    out = np.empty_like(volume)
    _blur_planes(
        volume, down, taps, np.float32(scale) * gain, np.zeros(len(gain) + len(taps), np.float32), out
    )
    return out


@lru_cache(CACHED_BANDS)
def _local_line(length: int, width: float) -> Band:
    start, offsets = _windows(length, int(np.ceil(REACH * width)))
    weights = np.exp(-0.5 * (offsets / width) ** 2)
    if length == 1:
        return Band(start, weights.astype(np.float32))
    first, second = ((weights * offsets**power).sum(axis=1, keepdims=True) for power in (1, 2))
    weights *= second - first * offsets
    return Band(start, (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32))


def smooth(volume: np.ndarray, width: float) -> np.ndarray:
    """Gaussian-weighted local linear regression. Unlike a blur, it keeps a slope at the border."""
    return _separable(volume, (_local_line(length, width) for length in volume.shape))


def _cell_starts(length: int, cell: int) -> np.ndarray:
    """Cells tile the axis; the last is moved back to fit inside."""
    return np.minimum(np.arange(0, length, cell), length - cell)


@lru_cache(CACHED_BANDS)
def _averaging(length: int, cell: int) -> Band:
    start = _cell_starts(length, cell)
    return Band(start, np.full((len(start), cell), 1 / cell, np.float32))


@lru_cache(CACHED_BANDS)
def _interpolating(length: int, cell: int, extrapolate: bool) -> Band:
    centres, at = _cell_starts(length, cell) + (cell - 1) / 2, np.arange(length)
    if len(centres) == 1:
        return Band(np.zeros(length, np.int64), np.ones((length, 1), np.float32))
    start = np.clip(np.searchsorted(centres, at) - 1, 0, len(centres) - 2)
    share = (at - centres[start]) / np.diff(centres)[start]
    share = np.clip(share, -0.5, 1.5) if extrapolate else np.clip(share, 0, 1)
    return Band(start, np.column_stack([1 - share, share]).astype(np.float32))


def cell_means(volume: np.ndarray, cell: Sequence[int]) -> np.ndarray:
    """The mean of each cell of a grid."""
    return _separable(volume, map(_averaging, volume.shape, map(min, cell, volume.shape)))


def spread_cells(
    cells: np.ndarray, cell: Sequence[int], shape: Sequence[int], extrapolate: bool = False
) -> np.ndarray:
    """Values at the cells' centres, interpolated linearly to every pixel."""
    sides = zip(shape, map(min, cell, shape), strict=True)
    return _separable(cells, (_interpolating(length, side, extrapolate) for length, side in sides))
