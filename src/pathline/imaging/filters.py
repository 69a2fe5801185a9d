"""Separable linear filters on float32 volumes (z, y, x). A picture is a volume one plane deep."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

from pathline import lanes
from pathline.compiled import as_int, inner, kernel, lean_inner

REACH = 3.0  # a Gaussian is cut off at this many standard deviations, where 0.002 % of its energy is left
CACHED_BANDS = 64  # a detector uses about a dozen


class Band(NamedTuple):
    """A banded matrix: output i is `weights[i]` times the inputs from `start[i]` on.

    Along a row, the outputs are made a lane each. Block b of them is the sum over k of the lanes
    `blocks[b, k]` times the input `block_start[b] + k`.
    """

    start: np.ndarray
    weights: np.ndarray
    block_start: np.ndarray
    blocks: np.ndarray


def _band(start: np.ndarray, weights: np.ndarray) -> Band:
    """Lay out a band in blocks. The starts must not fall from one output to the next."""
    (block, lane), taps = np.divmod(np.arange(len(start)), lanes.COUNT), weights.shape[1]
    block_start = start[:: lanes.COUNT]
    span = (start - block_start[block]).max() + taps
    block_start = np.minimum(block_start, start[-1] + taps - span)
    blocks = lanes.empty(len(block_start), span, lanes.COUNT)
    blocks[:] = 0
    blocks[block[:, None], (start - block_start[block])[:, None] + np.arange(taps), lane[:, None]] = weights
    return Band(start, weights.astype(np.float32), block_start, blocks)


@lean_inner
def _mix_down(source: np.ndarray, band: Band, i: int, scale: float, row: np.ndarray) -> None:
    """Set `row` to output i of the band, whose inputs are the rows of `source`."""
    weights, low, step = band.weights[i], band.start[i], lanes.COUNT
    whole = len(row) - len(row) % (4 * step)
    for x in range(0, whole, 4 * step):  # four sums at a time keep the processor busy
        a = b = c = d = lanes.full(0)
        for k in range(len(weights)):
            a += weights[k] * lanes.load(source, (low + k, x))
            b += weights[k] * lanes.load(source, (low + k, x + step))
            c += weights[k] * lanes.load(source, (low + k, x + 2 * step))
            d += weights[k] * lanes.load(source, (low + k, x + 3 * step))
        lanes.store(row, x, scale * a)
        lanes.store(row, x + step, scale * b)
        lanes.store(row, x + 2 * step, scale * c)
        lanes.store(row, x + 3 * step, scale * d)
    for x in range(whole, len(row), step):
        a = lanes.full(0)
        for k in range(len(weights)):
            a += weights[k] * lanes.load_within(source, (low + k, x))
        lanes.store_within(row, x, scale * a)


@lean_inner
def _mix_across(source: np.ndarray, band: Band, out: np.ndarray) -> None:
    """Apply the band along each of up to four rows. Of fewer, the last is done again."""
    second, third, last = min(1, len(out) - 1), min(2, len(out) - 1), len(out) - 1
    for block in range(len(band.blocks)):
        a = b = c = d = lanes.full(0)
        for k in range(band.blocks.shape[1]):
            weights, at = lanes.load(band.blocks, (block, k, 0)), np.uint64(band.block_start[block] + k)
            a += weights * source[0, at]
            b += weights * source[second, at]
            c += weights * source[third, at]
            d += weights * source[last, at]
        x = block * lanes.COUNT
        lanes.store_within(out, (0, x), a)
        lanes.store_within(out, (second, x), b)
        lanes.store_within(out, (third, x), c)
        lanes.store_within(out, (last, x), d)


@inner
def _mix_rows(source: np.ndarray, band: Band, first: int, scale: float, out: np.ndarray) -> None:
    """Fill `out` with the band's outputs from the `first` on."""
    for i in range(len(out)):
        _mix_down(source, band, first + i, scale, out[i])


@inner
def new_volume(depth: int, height: int, width: int) -> np.ndarray:
    """Do what `lanes.empty` does, within a kernel."""
    size = depth * height * width
    room = np.empty(size + lanes.COUNT, np.float32)
    start = -as_int(room.ctypes.data // 4) % lanes.COUNT
    return room[start : start + size].reshape(depth, height, width)


@kernel
def mix(volume: np.ndarray, deep: Band, down: Band, across: Band, scale: float, out: np.ndarray) -> None:
    """Apply a band along each axis. Mixing across costs most, so it is done while the rows are fewest."""
    (planes, height, width), one = volume.shape, as_int(1)
    depth, columns, grows = len(deep.start), len(across.start), len(down.start) > height
    flat = volume.reshape(planes, height * width)
    middle = new_volume(one, height if grows else 4, columns if grows else width)[0]
    plane = volume[0] if planes == 1 else new_volume(one, height, width)[0]
    for z in range(depth):
        if planes > 1:
            _mix_rows(flat, deep, z, np.float64(1), plane.reshape(1, height * width))
        source, target = (plane, middle) if grows else (middle, out[z])
        for y in range(0, len(target), 4):
            some = target[y : y + 4]
            if not grows:
                _mix_rows(plane, down, y, scale, middle[: len(some)])
            _mix_across(source[y * grows :], across, some)
        if grows:
            _mix_rows(middle, down, as_int(0), scale, out[z])


def _separable(volume: np.ndarray, bands: tuple[Band, ...], scale: float = 1.0) -> np.ndarray:
    """Apply a banded matrix along each axis, into a new volume. They must be made for its shape."""
    deep, down, across = bands
    volume = np.ascontiguousarray(volume, np.float32)
    out = lanes.empty(len(deep.start), len(down.start), len(across.start))
    mix(volume if volume.flags.writeable else volume.copy(), deep, down, across, float(scale), out)
    return out


@lru_cache(CACHED_BANDS)
def _bands(make: Callable[..., Band], shape: tuple[int, ...], sizes: tuple, *more: Any) -> tuple[Band, ...]:
    """Make each axis's band from its length and its size."""
    return tuple(make(length, size, *more) for length, size in zip(shape, sizes, strict=True))


def _windows(length: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each output's first input, kept inside the axis, and its inputs' offsets from it."""
    size = min(2 * reach + 1, length)
    start = np.clip(np.arange(length) - reach, 0, length - size)
    return start, start[:, None] + np.arange(size) - np.arange(length)[:, None]


@lru_cache(CACHED_BANDS)
def _gaussian(length: int, width: float, norm: int) -> Band:
    reach = int(np.ceil(REACH * width))
    start, offsets = _windows(length, reach)
    weights = np.exp(-0.5 * (offsets / width) ** 2) * (abs(offsets) <= reach)
    return _band(start, weights / np.linalg.norm(weights, norm, axis=1, keepdims=True))


def blur(
    volume: np.ndarray,
    widths: Sequence[float] | np.ndarray,
    keep: Literal["level", "noise"],
    scale: float = 1.0,
) -> np.ndarray:
    """Filter with a Gaussian that keeps a constant's level, or white noise's variance, up to the border."""
    norm = 1 if keep == "level" else 2
    return _separable(volume, _bands(_gaussian, volume.shape, tuple(widths), norm), scale)


@lru_cache(CACHED_BANDS)
def _local_line(length: int, width: float) -> Band:
    start, offsets = _windows(length, int(np.ceil(REACH * width)))
    weights = np.exp(-0.5 * (offsets / width) ** 2)
    if length == 1:
        return _band(start, weights)
    first, second = ((weights * offsets**power).sum(axis=1, keepdims=True) for power in (1, 2))
    weights *= second - first * offsets
    return _band(start, weights / weights.sum(axis=1, keepdims=True))


def smooth(volume: np.ndarray, width: float) -> np.ndarray:
    """Fit a line about each pixel, with Gaussian weights. Unlike a blur, that keeps a slope at the border."""
    return _separable(volume, smoothing_bands(volume.shape, width))


def smoothing_bands(shape: tuple[int, ...], width: float) -> tuple[Band, ...]:
    """Return the bands with which `mix` does what `smooth` does."""
    return _bands(_local_line, shape, (width,) * 3)


def _cell_count(length: int, cell: int) -> int:
    return -(-length // cell)


def _cell_starts(length: int, cell: int) -> np.ndarray:
    """Cells tile the axis; the last is moved back to fit inside."""
    return np.minimum(np.arange(0, length, cell), length - cell)


@lru_cache(CACHED_BANDS)
def _averaging(length: int, cell: int) -> Band:
    start = _cell_starts(length, cell := min(cell, length))
    return _band(start, np.full((len(start), cell), 1 / cell))


@lru_cache(CACHED_BANDS)
def _interpolating(length: int, cell: int, extrapolate: bool) -> Band:
    cell = min(cell, length)
    centres, at = _cell_starts(length, cell) + (cell - 1) / 2, np.arange(length)
    if len(centres) == 1:
        return _band(np.zeros(length, np.int64), np.ones((length, 1)))
    start = np.clip(np.searchsorted(centres, at) - 1, 0, len(centres) - 2)
    share = (at - centres[start]) / np.diff(centres)[start]
    share = np.clip(share, -0.5, 1.5) if extrapolate else np.clip(share, 0, 1)
    return _band(start, np.column_stack([1 - share, share]))


def cell_means(volume: np.ndarray, cell: Sequence[int]) -> np.ndarray:
    """Return the mean of each cell of a grid."""
    return _separable(volume, _bands(_averaging, volume.shape, tuple(cell)))


def spread_cells(
    cells: np.ndarray, cell: Sequence[int], shape: Sequence[int], extrapolate: bool = False
) -> np.ndarray:
    """Values at the cells' centres, interpolated linearly to every pixel."""
    bands = _bands(_interpolating, tuple(shape), tuple(cell), extrapolate)
    assert cells.shape == tuple(map(_cell_count, shape, cell)), "the kernels check no bounds"
    return _separable(cells, bands)
