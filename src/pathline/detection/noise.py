"""The noise: how it grows with the light, and how often it makes a peak."""

from typing import NamedTuple

import numpy as np
from scipy import special

TRIM = 4.0  # standard deviations past which a value is not counted as noise
SAMPLED_PIXELS = 24_000  # of each frame: they give the noise to 0.5 %
# Levels are binned at these quantiles. The ends are fine, because spots cover few pixels.
LEVEL_QUANTILES = (0.01, 0.04, 0.15, 0.35, 0.65, 0.85, 0.96, 0.99)
LEAST_IN_BIN = 30
SURE_SLOPE = 4.0  # standard errors by which shot noise must show before it is believed
MAD_TO_SIGMA = 1.4826


class Noise(NamedTuple):
    """A pixel's variance is `at_zero + gain * level`, and at least `floor`. `skew` is its skewness."""

    at_zero: float
    gain: float
    floor: float
    skew: float = 0.0

    def variance(self, level: np.ndarray) -> np.ndarray:
        return np.maximum(self.at_zero + self.gain * level, self.floor)


def robust_spread(values: np.ndarray) -> float:
    """The standard deviation that the median absolute deviation implies."""
    return MAD_TO_SIGMA * float(np.median(abs(values - np.median(values))))


def trimmed_variance(values: np.ndarray, floor: float) -> float:
    """The mean square without outliers. Unlike a median it holds where most of the values are equal."""
    squares = np.square(values, dtype=float)
    while True:
        variance = max(float(squares.mean()), floor)
        inliers = squares <= TRIM**2 * variance
        if inliers.mean() > 0.999:
            return max(float(squares[inliers].mean()), floor)
        squares = squares[inliers]


def sample_roughness(
    values: np.ndarray, level: np.ndarray | None = None, known: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """At pixels spread over a volume: the level, and a second difference with the noise's variance.

    The difference is that of Immerkær, "Fast Noise Variance Estimation" (1996). Where no level is given,
    it is the mean of the same 3 x 3 pixels.
    """
    depth, height, width = values.shape
    if min(height, width) < 3:
        return np.zeros(1), np.zeros(1)
    inside = (depth, height - 2, width - 2)
    count = int(np.prod(inside))
    chosen = np.arange(count) if count <= SAMPLED_PIXELS else np.linspace(0, count - 1, SAMPLED_PIXELS)
    corner = np.ravel_multi_index(np.unravel_index(chosen.astype(np.int64), inside), values.shape)
    if known is not None and (usable := known.ravel()[corner + width + 1]).any():
        corner = corner[usable]
    patch = values.ravel()[np.add.outer(np.add.outer(np.arange(3) * width, np.arange(3)), corner)]
    rows = patch[0] - 2 * patch[1] + patch[2]
    levels = patch.mean(axis=(0, 1)) if level is None else level.ravel()[corner + width + 1]
    return levels, (rows[0] - 2 * rows[1] + rows[2]) / 6


def fit_noise(samples: list[tuple[np.ndarray, np.ndarray]], floor: float) -> Noise:
    """A line through the variance at each level, from what `sample_roughness` gave."""
    levels, differences = (np.concatenate(part) for part in zip(*samples, strict=True))
    bins = np.searchsorted(np.unique(np.quantile(levels, LEVEL_QUANTILES)), levels)
    members = [inside for k in range(bins.max() + 1) if (inside := bins == k).sum() >= LEAST_IN_BIN]
    if len(members) < 2:
        return Noise(trimmed_variance(differences, floor), 0.0, floor)
    level = np.array([levels[inside].mean() for inside in members], float)
    variance = np.array([trimmed_variance(differences[inside], floor) for inside in members])
    weight = np.array([inside.sum() for inside in members]) / (2 * variance**2)
    centre, typical = np.average(level, weights=weight), np.average(variance, weights=weight)
    leverage = weight @ (level - centre) ** 2
    gain = weight @ ((level - centre) * variance) / leverage
    if abs(gain) * np.sqrt(leverage) < SURE_SLOPE:
        gain = 0.0
    return Noise(float(typical - gain * centre), float(gain), max(floor, float(0.7 * variance.min())))


def filtered_skew(pixel_skew: float, widths: np.ndarray) -> float:
    """The skewness left after a Gaussian filter with these widths, one for each axis."""
    return pixel_skew * float(np.prod(np.minimum(np.sqrt(2 / 3) / (np.pi * widths**2) ** 0.25, 1)))


def as_gaussian(height: np.ndarray, skew: float) -> np.ndarray:
    """The Gaussian deviate that is as rare as this height in skewed noise (Wilson and Hilferty, 1931)."""
    if skew <= 0:
        return height
    return 6 / skew * (np.cbrt(1 + skew * height / 2) - 1) + skew / 6


def as_skewed(deviate: float, skew: float) -> float:
    """The inverse of `as_gaussian`."""
    return deviate if skew <= 0 else 2 / skew * ((1 + skew * (deviate - skew / 6) / 6) ** 3 - 1)


def peak_rate(height: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Peaks per pixel above `height` standard deviations, in white noise under a Gaussian filter.

    This is the expected Euler characteristic of Adler, "The Geometry of Random Fields" (1981), or the
    share of pixels above that height where the filter is so narrow that this is less.
    """
    dimensions = len(widths)
    cells = (2 * np.pi) ** ((dimensions + 1) / 2) * np.prod(np.sqrt(2) * widths)
    smooth = special.eval_hermitenorm(dimensions - 1, height) * np.exp(-(height**2) / 2) / cells
    return np.minimum(smooth, special.ndtr(-height))


def threshold(false_alarms: float, pixels: int, widths: np.ndarray) -> float:
    """The height, in standard deviations, that noise passes `false_alarms` times in so many pixels."""
    heights = np.linspace(2, 12, 1001)
    return float(np.interp(-np.log(false_alarms / pixels), -np.log(peak_rate(heights, widths)), heights))
