"""The noise: how it grows with the light, and how often it makes a peak."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_inner, lean_kernel

TRIM = 4.0  # standard deviations past which a value is not counted as noise
SAMPLED_PIXELS = 24_000  # of each frame: they give the noise to 0.5 %
# Levels are binned at these quantiles. The ends are fine, because spots cover few pixels.
LEVEL_QUANTILES = (0.01, 0.04, 0.15, 0.35, 0.65, 0.85, 0.96, 0.985, 0.995)
LEAST_IN_BIN = 30
SURE_SLOPE = 4.0  # standard errors by which shot noise must show before it is believed
LOWEST_SHARE = 0.7  # the line is not followed below this share of the least variance that was seen
DIFFERENCE = np.outer([1, -2, 1], [1, -2, 1]).ravel().astype(np.float32) / 6
_PATCH = np.mgrid[-1:2, -1:2].reshape(2, 9, 1).transpose(1, 2, 0)  # those pixels' offsets (y, x)
FLAT = 1e-5  # the relative difference that rounding to float32 may leave between equal pixels
LEAST_UNMASKED = 0.15  # of a picture; with less than this that is not flat, it has no noise


class Noise(NamedTuple):
    """A pixel's variance is `at_zero + gain * level`, and at least `floor`. `skew` is its skewness."""

    at_zero: float
    gain: float
    floor: float
    skew: float = 0.0

    def variance(self, level: np.ndarray) -> np.ndarray:
        return (self.at_zero + self.gain * level).clip(self.floor, np.inf)


def trimmed_variance(values: np.ndarray, floor: float) -> float:
    """Return the mean square without outliers. Unlike a median it holds where most values are equal."""
    squares = np.square(values, dtype=float)
    while True:
        variance = max(float(squares.sum()) / len(squares), floor)
        count, squares = len(squares), squares[squares <= TRIM**2 * variance]
        if len(squares) / count > 0.999:
            return max(float(squares.sum()) / len(squares), floor)


def skewness(values: np.ndarray) -> float:
    """Return the skewness of values in standard deviations of the noise. The odd spot counts for little."""
    if not len(values):
        return 0.0
    clipped = np.clip(values - values.mean(), -2 * TRIM, 2 * TRIM)
    squares = clipped * clipped
    return float(np.mean(squares * clipped) / max(np.mean(squares), 1.0) ** 1.5)


@lru_cache(16)
def inner_sample(shape: tuple[int, ...]) -> np.ndarray:
    """Return the flat indices of pixels spread evenly over a volume, none at the border of its plane."""
    inside = (shape[0], max(shape[1] - 2, 0), max(shape[2] - 2, 0))
    count = math.prod(inside)
    if not count:
        return np.zeros(0, np.int64)
    z, y, x = np.unravel_index(
        np.linspace(0, count - 1, min(count, SAMPLED_PIXELS)).round().astype(np.int64), inside
    )
    return np.ravel_multi_index((z, y + 1, x + 1), shape)


def sample_differences(
    values: np.ndarray, level: np.ndarray | None = None, known: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Sample a volume's level, and a second difference that has the noise's variance there.

    The difference is that of Immerkær, "Fast Noise Variance Estimation" (1996). Where no level is given,
    it is the mean of the same 3 x 3 pixels, which Gaussian noise leaves independent of the difference.
    Flat patches are a mask or a margin, and are left out, unless there is little else.
    """
    at = inner_sample(values.shape)
    values, level = (
        np.ascontiguousarray(part, np.float32) for part in (values, () if level is None else level)
    )
    if known is not None and not known.all():
        at = at[known.take(at + _PATCH @ (values.shape[2], 1)).all(axis=0)]
    levels, differences, live = (
        np.empty(len(at), np.float32),
        np.empty(len(at), np.float32),
        np.empty(len(at), bool),
    )
    _differences(values.reshape(-1), level.reshape(-1), values.shape[2], at, levels, differences, live)
    if np.count_nonzero(live) < LEAST_UNMASKED * len(live) or live.all():
        return levels, differences
    return levels[live], differences[live]


@lean_kernel
def _differences(
    values: np.ndarray, level: np.ndarray, width: int, at: np.ndarray,
    levels: np.ndarray, differences: np.ndarray, live: np.ndarray,
) -> None:  # fmt: skip
    """Do that on flattened volumes. `level` is empty if none is given."""
    for k in range(len(at)):
        mean = difference = first = low = high = np.float32(0)
        for i in range(9):
            pixel = np.uint64(at[k] + (i // 3 - 1) * width + i % 3 - 1)
            whole = values[pixel]
            difference += DIFFERENCE[i] * whole
            if len(level):
                mean, whole = mean + DIFFERENCE[i] * DIFFERENCE[i] * level[pixel], whole + level[pixel]
            else:
                mean += whole
            if i == 0:
                first = low = high = whole
            low, high = whole if whole < low else low, whole if whole > high else high
        levels[k], differences[k] = mean if len(level) else mean / 9, difference
        live[k] = high - low > FLAT * (abs(first) + 1)


def fit_noise(samples: list[tuple[np.ndarray, np.ndarray]], floor: float) -> Noise:
    """Fit a line through the variance at each level, from what `sample_differences` gave."""
    levels, differences = (np.concatenate(part) for part in zip(*samples, strict=True))
    if not len(levels):
        return Noise(floor, 0.0, floor)
    edges = np.unique(np.quantile(levels[:: len(samples)], LEVEL_QUANTILES))
    bins = sum((levels > edge).view(np.int8) for edge in edges)
    members = [rows for k in range(len(edges) + 1) if len(rows := np.flatnonzero(bins == k)) >= LEAST_IN_BIN]
    if len(members) < 2:
        return Noise(trimmed_variance(differences, floor), 0.0, floor)
    level = np.array([levels[rows].mean(dtype=float) for rows in members])
    variance = np.array([trimmed_variance(differences[rows], floor) for rows in members])
    at_zero, gain = variance_line(level, variance, np.array([len(rows) for rows in members]))
    return Noise(at_zero, gain, max(floor, LOWEST_SHARE * float(variance.min())))


def variance_line(level: np.ndarray, variance: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Fit `at_zero` and `gain` to variances that were each measured on `counts` values.

    The weights are counts / (2 variance²). The gain is 0 unless it shows by SURE_SLOPE standard errors.
    """
    weight = counts / (2 * variance**2)
    centre, typical = np.average(level, weights=weight), np.average(variance, weights=weight)
    leverage = weight @ (level - centre) ** 2
    trend = weight @ ((level - centre) * variance)
    gain = trend / leverage if trend**2 > SURE_SLOPE**2 * leverage > 0 else 0.0
    return float(typical - gain * centre), float(gain)


def filtered_skew(pixel_skew: float, widths: np.ndarray) -> float:
    """Return the skewness left after a Gaussian filter with these widths, one for each axis."""
    return pixel_skew * float(np.prod(np.minimum(np.sqrt(2 / 3) / (np.pi * widths**2) ** 0.25, 1)))


def as_gaussian(height: np.ndarray, skew: float) -> np.ndarray:
    """Return the Gaussian deviate as rare as this height in skewed noise (Wilson and Hilferty, 1931)."""
    if skew <= 0:
        return height
    return 6 / skew * (np.cbrt(1 + skew * height / 2) - 1) + skew / 6


def as_skewed(deviate: float, skew: float) -> float:
    """Undo `as_gaussian`."""
    return deviate if skew <= 0 else 2 / skew * ((1 + skew * (deviate - skew / 6) / 6) ** 3 - 1)


@lean_inner
def peak_rate_at(height: float, widths: np.ndarray) -> float:
    """Return the peaks a pixel above `height` deviations, in white noise under a Gaussian filter.

    This is the expected Euler characteristic of Adler, "The Geometry of Random Fields" (1981), or the
    share of pixels above that height where the filter is so narrow that this is less.
    """
    hermite, cells = (1.0, height, height**2 - 1)[len(widths) - 1], math.sqrt(2 * math.pi)
    for width in widths:
        cells *= 2 * math.sqrt(math.pi) * width
    return min(hermite * math.exp(-(height**2) / 2) / cells, math.erfc(height / math.sqrt(2)) / 2)


@lean_kernel
def _replace_by_rates(heights: np.ndarray, widths: np.ndarray) -> None:
    for k in range(len(heights)):
        heights[k] = peak_rate_at(heights[k], widths)


def peak_rate(height: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Apply `peak_rate_at` to each height, for a filter with one to three widths."""
    rates = np.array(height, float, order="C")
    _replace_by_rates(rates.reshape(-1), np.array(widths, float))
    return rates


def threshold(false_alarms: float, pixels: int, widths: np.ndarray) -> float:
    """Return the height, in standard deviations, that noise passes `false_alarms` times in so many pixels."""
    heights = np.linspace(2, 12, 1001)
    return float(np.interp(-np.log(false_alarms / pixels), -np.log(peak_rate(heights, widths)), heights))
