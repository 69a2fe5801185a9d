"""Separable linear filters on float32 volumes (z, y, x). A picture is a volume one plane deep."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from pathline.compiled import lean_kernel

REACH = 3.0  # a Gaussian is cut off at this many standard deviations, where 0.002 % of its energy is left
CACHED_BANDS = 64  # a detector uses about a dozen


class Band(NamedTuple):
    """A banded matrix: output i is `weights[i]` times the inputs from `start[i]` on."""

    start: np.ndarray
    weights: np.ndarray


@lean_kernel
def _mix_rows(source: np.ndarray, start: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for block in range(out.shape[0]):
        for i in range(out.shape[1]):
            row = out[block, i]
            first, (low, high) = weights[i, 0], (start[i], start[i] + weights.shape[1] - 1)
            odd = weights.shape[1] % 2  # an odd row out starts the sum, and the others are added in pairs
            second = np.float32(0) if odd else weights[i, 1]
            one, other = source[block, low], source[block, min(low + 1, high)]
            for j in range(len(row)):
                row[j] = first * one[j] + second * other[j]
            for k in range(2 - odd, weights.shape[1], 2):
                first, second = weights[i, k], weights[i, k + 1]
                one, other = source[block, low + k], source[block, low + k + 1]
                for j in range(len(row)):
                    row[j] += first * one[j] + second * other[j]


@lean_kernel
def _correlate_rows(rows: np.ndarray, taps: np.ndarray, gain: np.ndarray, padded: np.ndarray) -> None:
    """Filter each row in place. `padded` is a row of zeros, longer by the taps' reach on each side."""
    reach = len(taps) // 2
    middle = padded[reach:]
    for i in range(rows.shape[0]):
        row = rows[i]
        for j in range(len(row)):
            middle[j] = row[j]
        for k in range(reach):  # the taps are symmetric, and the middle one is 1
            tap, left, right = taps[k], padded[k:], padded[2 * reach - k :]
            for j in range(len(row)):
                row[j] += tap * (left[j] + right[j])
        for j in range(len(row)):
            row[j] *= gain[j]


def along(volume: np.ndarray, band: Band, axis: int) -> np.ndarray:
    """A new volume: the banded matrix applied along one axis."""
    if axis == 2:
        return np.ascontiguousarray(along(volume.swapaxes(1, 2), band, 1).swapaxes(1, 2))
    shape = (*volume.shape[:axis], len(band.start), *volume.shape[axis + 1 :])
    assert band.start[-1] + band.weights.shape[1] <= volume.shape[axis], "the kernel checks no bounds"
    blocks = len(volume) if axis else 1
    out = np.empty(shape, np.float32)
    source = np.ascontiguousarray(volume, np.float32).reshape(blocks, volume.shape[axis], -1)
    _mix_rows(source, band.start, band.weights, out.reshape(blocks, len(band.start), -1))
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
    volume: np.ndarray, widths: Sequence[float] | np.ndarray, keep: Literal["level", "noise"]
) -> np.ndarray:
    """A Gaussian filter that keeps a constant's level, or white noise's variance, right up to the border."""
    norm = 1 if keep == "level" else 2
    if len(volume) > 1:
        volume = along(volume, _gaussian(len(volume), widths[0], norm)[0], 0)
    out = along(volume, _gaussian(volume.shape[1], widths[1], norm)[0], 1)
    _, taps, gain = _gaussian(volume.shape[2], widths[2], norm)
    _correlate_rows(out.reshape(-1, len(gain)), taps, gain, np.zeros(len(gain) + len(taps), np.float32))
    return out


@lru_cache(CACHED_BANDS)
def _local_line(length: int, width: float) -> Band:
    start, offsets = _windows(length, int(np.ceil(REACH * width)))
    weights = np.exp(-0.5 * (offsets / width) ** 2)
    first, second = ((weights * offsets**power).sum(axis=1, keepdims=True) for power in (1, 2))
    weights *= second - first * offsets
    return Band(start, (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32))


def smooth(volume: np.ndarray, width: float) -> np.ndarray:
    """Gaussian-weighted local linear regression. Unlike a blur, it keeps a slope at the border."""
    for axis, length in enumerate(volume.shape):
        if length > 1:
            volume = along(volume, _local_line(length, width), axis)
    return volume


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
    for axis, length in enumerate(volume.shape):
        if length > 1:
            volume = along(volume, _averaging(length, min(cell[axis], length)), axis)
    return volume


def spread_cells(
    cells: np.ndarray, cell: Sequence[int], shape: Sequence[int], extrapolate: bool = False
) -> np.ndarray:
    """Values at the cells' centres, interpolated linearly to every pixel."""
    for axis in (2, 1, 0):
        if shape[axis] > 1:
            cells = along(cells, _interpolating(shape[axis], min(cell[axis], shape[axis]), extrapolate), axis)
    return cells.astype(np.float32, copy=False)
