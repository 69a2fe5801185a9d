"""The uneven background of one frame, on a grid of cells a little wider than a spot."""

from typing import NamedTuple

import numpy as np

from pathline import lanes
from pathline.compiled import as_int, inner, kernel, lean_inner, lean_kernel
from pathline.imaging.filters import Band, mix, smooth, smoothing_bands

CELL_WIDTHS = 3.0  # a cell's side, in standard deviations of a spot
LEAST_CELL = 3  # pixels
ELEMENT = 5  # cells; what is narrower is a spot, and what is wider is background
SMOOTHING = 3.0  # cells; so averaged, the background's own noise costs about 2 % of a spot's significance
OPENING_BIAS = 1.5  # standard deviations by which the opening of pure noise lies below its mean
OUTLIER = 2.5  # standard deviations above the background at which a cell is taken to hold a spot
ROUNDS = 2
LEVEL = 4.0  # standard deviations within which a background varies if it is level
EDGE = 1.3  # standard deviations by which the opening strays from its trend around an edge
EDGE_SHARE = 0.35  # of the background's second difference: enough that no ghost stands along a step


class _Cells(NamedTuple):
    """The cells' means and noise, and room for the fit."""

    mean: np.ndarray
    sigma: np.ndarray
    level: np.ndarray
    rough: np.ndarray  # what is to be smoothed
    change: np.ndarray


def cell_size(widths: np.ndarray, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the cells' sides in pixels, for spots with these standard deviations along z, y and x."""
    return tuple(
        min(max(LEAST_CELL, round(CELL_WIDTHS * width)), n) for width, n in zip(widths, shape, strict=True)
    )


def background_of(cells: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Estimate the background from the cells' means and noise, and its error if it has edges.

    A morphological opening removes spots however bright they are, but it is noisy and too low. So it only
    starts a smooth fit to the cells without spots, and bounds that fit where the background has edges.
    """
    cells, sigma = np.ascontiguousarray(cells, np.float32), np.ascontiguousarray(sigma, np.float32)
    lowest, bands = _opening(cells), smoothing_bands(cells.shape, SMOOTHING)
    fit = _Cells(cells, sigma, *lanes.empty(3, *cells.shape))
    if _fit_level(fit, lowest, bands, False):
        return fit.level, None
    fit.level[:], at_edge = _follow_hills(cells, fit.rough, fit.level, sigma)
    _fit_level(fit, lowest, bands, True)
    if not at_edge.any():
        return fit.level, None
    level = np.where(at_edge, np.clip(fit.level, lowest, -_opening(-cells)), fit.level)
    return level, _edge_error(level, sigma)


@kernel
def _fit_level(cells: _Cells, lowest: np.ndarray, bands: tuple[Band, ...], begun: bool) -> bool:
    """Fit `cells.level`. Unless it is `begun`, start from the opening, and give up if that is not level."""
    mean, sigma, level, rough, change = cells
    for turn in range(as_int(begun), 1 + ROUNDS):
        if turn:
            _fill_excess(mean, level, sigma, rough)
        else:
            _add(lowest, np.float32(OPENING_BIAS), sigma, rough)
        mix(rough, bands[0], bands[1], bands[2], np.float64(1), change if turn else level)
        if turn:
            _add(level, np.float32(1), change, level)
        elif not _is_level(level, sigma):
            return False
    return True


@lean_inner
def _add(values: np.ndarray, factor: np.float32, others: np.ndarray, out: np.ndarray) -> None:
    for k in range(values.size):
        out.flat[k] = values.flat[k] + factor * others.flat[k]


@lean_inner
def _is_level(level: np.ndarray, sigma: np.ndarray) -> bool:
    low, high, least = level.flat[0], level.flat[0], sigma.flat[0]
    for k in range(level.size):
        value, noise = level.flat[k], sigma.flat[k]
        low, high = value if value < low else low, value if value > high else high
        least = noise if noise < least else least
    return high - low <= LEVEL * least


@lean_inner
def _fill_excess(cells: np.ndarray, level: np.ndarray, sigma: np.ndarray, excess: np.ndarray) -> None:
    """Write each cell's excess over the level. It is bounded below, and 0 in the cells that hold a spot."""
    for k in range(cells.size):
        over, limit = cells.flat[k] - level.flat[k], np.float32(OUTLIER) * sigma.flat[k]
        excess.flat[k] = (over if over > -limit else -limit) if over < limit else np.float32(0)


def _follow_hills(
    cells: np.ndarray, opened: np.ndarray, trend: np.ndarray, sigma: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find a better start for a background that is not level, and the edges at which that fails too.

    An opening also cuts the top off a hill, unless the hill is taken away first.
    """
    trend = trend + smooth(opened - trend, SMOOTHING)
    rest = _opening(cells - trend) + OPENING_BIAS * sigma
    smooth_rest = smooth(rest, SMOOTHING)
    return trend + smooth_rest, smooth(abs(rest - smooth_rest), SMOOTHING / 2) > EDGE * sigma


def _edge_error(level: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Say how far the background may be from `level` interpolated, near an edge too sharp for the cells."""
    bend = np.zeros(np.add(level.shape, (0, 2, 2)), np.float32)
    bend[:, 2:-2, 1:-1] = abs(np.diff(level, 2, axis=1))
    np.maximum(bend[:, 1:-1, 2:-2], abs(np.diff(level, 2, axis=2)), out=bend[:, 1:-1, 2:-2])
    return EDGE_SHARE * np.maximum(-_negated_maxima(bend, 3) - OUTLIER * sigma, 0)


@kernel
def _opening(cells: np.ndarray) -> np.ndarray:
    """Find the highest minimum of any square that covers each cell in its plane.

    Squares may hang over the border, so that a slope is kept, except those that hold only a corner: fewer
    cells than one of their sides has.
    """
    (depth, height, width), edge = cells.shape, ELEMENT - 1
    stride, least = width + 2 * edge, min(ELEMENT, min(height, ELEMENT) * min(width, ELEMENT))
    flat, spare = (
        np.empty((height + 2 * edge) * stride, np.float32),
        np.empty((height + 2 * edge) * stride, np.float32),
    )
    out = np.empty((depth, height, width), np.float32)
    for z in range(depth):
        for k in range(len(flat)):
            flat[k] = -np.inf
        for y in range(height):
            _copy_negated(cells[z, y], flat[(y + edge) * stride + edge :], width)
        _take_maxima(flat, spare, stride, as_int(ELEMENT))
        for y in range(height + edge):
            rows = min(y + 1, ELEMENT, height, height + edge - y)
            for x in range(width + edge if rows < least else 0):
                if rows * min(x + 1, ELEMENT, width, width + edge - x) < least:
                    flat[y * stride + x] = -np.inf
        _take_maxima(flat, spare, stride, as_int(ELEMENT))
        for y in range(height):
            _copy_negated(flat[y * stride :], out[z, y], width)
    return out


@lean_inner
def _copy_negated(source: np.ndarray, target: np.ndarray, count: int) -> None:
    source, target = source[:count], target[:count]
    for x in range(0, count, lanes.COUNT):
        lanes.store_within(target, x, 0 - lanes.load_within(source, x))


def _negated_maxima(planes: np.ndarray, side: int) -> np.ndarray:
    """Return minus the maximum of every whole square of an odd side. So one kernel erodes and dilates."""
    _, height, width = planes.shape
    _take_maxima(flat := planes.flatten(), np.empty_like(flat), width, side)
    return flat.reshape(planes.shape)[:, : height - side + 1, : width - side + 1]


@lean_kernel
def _take_maxima(flat: np.ndarray, spare: np.ndarray, width: int, side: int) -> None:
    """Widen the squares by two at a time. Those that run past a row's or a plane's end hold nonsense."""
    for span in range(3, side + 1, 2):
        count = len(flat) - 2
        _greatest(flat, flat[1:], flat[2:], np.float32(1), spare[:count])
        sign = np.float32(-1 if span == side else 1)
        _greatest(spare, spare[width:], spare[2 * width :], sign, flat[: count - 2 * width])


@inner
def _greatest(a: np.ndarray, b: np.ndarray, c: np.ndarray, sign: np.float32, out: np.ndarray) -> None:
    for x in range(len(out)):
        greater = a[x] if a[x] > b[x] else b[x]
        out[x] = sign * (greater if greater > c[x] else c[x])
