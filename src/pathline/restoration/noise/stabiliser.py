"""Variance-stabilising transforms: rising maps of the values, after which the noise is even.

For noise of standard deviation s(x) the map is the integral of dx / s(x).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pathline.kalman.robust import robust_spread
from pathline.restoration.noise.estimation import NoiseLevelFunction

# A transform is tabulated at this many points, up to this multiple of the brightest level measured.
KNOTS = 512
HEADROOM = 8
# Pixels sampled for the values that a picture takes.
SAMPLE = 8192
# Counts are sparse if this share of the pixels is empty. They are Poisson if, in every direction, half the
# mean squared difference of neighbours is within this share of their mean.
EMPTY_SHARE = 0.5
POISSON_TOLERANCE = 0.25
# The inverse of Anscombe's transform is corrected up to this many photons; beyond, its bias is constant.
MOST_PHOTONS = 30
# Ranges come from disparities if they take at least so many values, and this share of the gaps between
# their reciprocals are equal to within this tolerance.
FEWEST_RANGES = 12
REGULAR_SHARE = 0.6
GAP_TOLERANCE = 0.25
# A depth camera's noise is measured over this many pixels, as it is correlated over fewer. It is taken to be
# at least this share of a step of disparity, so that the step between two terraces is smoothed.
DISPARITY_LAG = 4
LEAST_DISPARITY_NOISE = 0.45


class Stabiliser(NamedTuple):
    """A rising, piecewise linear map from values, and what to add on the way back to keep means true."""

    values: np.ndarray
    stabilised: np.ndarray
    bias_at: np.ndarray = np.zeros(1)
    bias: np.ndarray = np.zeros(1)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return _extended(values, self.values, self.stabilised)

    def back(self, stabilised: np.ndarray) -> np.ndarray:
        values = _extended(stabilised.astype(float), self.stabilised, self.values)
        return values + np.interp(stabilised, self.bias_at, self.bias) if self.bias.any() else values

    def deviation(self, values: np.ndarray) -> np.ndarray:
        """Return the change of value that one stabilised unit stands for."""
        return np.interp(values, self.values[:-1], np.diff(self.values) / np.diff(self.stabilised))


def _extended(x: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """Interpolate linearly, and carry the first and last slopes on beyond the ends."""
    first, last = (np.diff(ys) / np.diff(xs))[[0, -1]]
    if len(xs) == 2:
        return (x - xs[0]) * first + ys[0]
    return np.interp(x, xs, ys) + first * np.minimum(x - xs[0], 0) + last * np.maximum(x - xs[-1], 0)


def linear(middle: float, deviation: float) -> Stabiliser:
    """Make the stabiliser of noise that is the same at all levels."""
    return Stabiliser(np.array([middle, middle + deviation]), np.array([0.0, 1.0]))


def for_levels(function: NoiseLevelFunction) -> Stabiliser:
    """Make the stabiliser of a noise level function; for shot noise, the generalised Anscombe transform."""
    levels, variances, gain = function.levels, function.variances, function.gain()
    lowest = min(levels[0] - 4 * np.sqrt(variances[0]), levels[0] - np.ptp(levels) / KNOTS)
    values = lowest + HEADROOM * (levels[-1] - lowest) * np.linspace(0, 1, KNOTS) ** 2
    beyond = values - np.clip(values, levels[0], levels[-1])
    variance = np.maximum(np.interp(values, levels, variances) + gain * beyond, variances.min() / 4)
    steps = np.diff(values) / np.sqrt((variance[1:] + variance[:-1]) / 2 + 3 / 8 * gain**2)
    stabiliser = Stabiliser(values, np.r_[0, np.cumsum(steps)])
    means = np.maximum.accumulate([stabiliser.forward(flat).mean() for flat in function.windows])
    return stabiliser._replace(bias_at=means, bias=levels - stabiliser.back(means))


def _distinct(pictures: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the values in a sample of the pixels, and how many have each."""
    pixels = np.concatenate([p.flat[:: p.size * len(pictures) // SAMPLE | 1] for p in pictures])
    return np.unique(pixels[np.isfinite(pixels)].astype(float), return_counts=True)


def for_lattice(pictures: Sequence[np.ndarray]) -> tuple[Stabiliser | None, bool]:
    """Make the stabiliser of noise that shows in which values occur, and tell if that is by disparities.

    Flat windows cannot measure such noise, as most neighbours are equal.
    """
    values, counts = _distinct(pictures)
    if not 1 < len(values) < counts.sum() / 5:
        return None, False
    if counts[0] > EMPTY_SHARE * counts.sum() and (photons := _for_photons(pictures, *values[:2])):
        return photons, False
    disparities = _for_disparities(pictures, values[values > 0])
    return disparities, disparities is not None


def _for_photons(pictures: Sequence[np.ndarray], none: float, one: float) -> Stabiliser | None:
    """Return Anscombe's transform 2 sqrt(n + 3/8), with Makitalo and Foi's exact unbiased inverse."""
    counts = (np.array(pictures, float) - none) / (one - none)
    known = counts[np.isfinite(counts)]
    if min(counts.shape[1:]) < 2 or not (known.min() >= 0 and 1.5 < known.max() < 1 / np.finfo("f4").eps):
        return None
    here, below = counts[:, :-1], counts[:, 1:]
    for step in (
        np.diff(counts),
        below - here,
        below[..., 1:] - here[..., :-1],
        below[..., :-1] - here[..., 1:],
    ):
        step = step[np.isfinite(step)]
        if not (len(step) and abs(np.mean(step**2) / 2 / known.mean() - 1) < POISSON_TOLERANCE):
            return None
    photons = np.r_[: 3 * MOST_PHOTONS, np.geomspace(3 * MOST_PHOTONS, 3 * MOST_PHOTONS + known.max(), KNOTS)]
    stabiliser = Stabiliser(none + (one - none) * photons, 2 * np.sqrt(photons + 3 / 8))
    rates, n = MOST_PHOTONS * np.linspace(0, 1, KNOTS)[:, None] ** 2, np.arange(3 * MOST_PHOTONS)
    means = np.exp(special.xlogy(n, rates) - rates - special.gammaln(n + 1)) @ stabiliser.stabilised[n]
    return stabiliser._replace(bias_at=means, bias=none + (one - none) * rates[:, 0] - stabiliser.back(means))


def _for_disparities(pictures: Sequence[np.ndarray], ranges: np.ndarray) -> Stabiliser | None:
    """Return the map to disparity, -1 / range, in which a depth camera's steps and noise are even."""
    if len(ranges) < FEWEST_RANGES:
        return None
    gaps = np.diff(-1 / ranges)
    regular = abs(gaps / np.median(gaps) - 1) < GAP_TOLERANCE
    if regular.mean() < REGULAR_SHARE:
        return None
    # Over a short span, evenly spaced ranges pass for evenly spaced disparities; but their steps do not grow.
    middles = np.log(ranges[1:] * ranges[:-1])[regular] / 2
    if np.polyfit(middles - middles.mean(), np.log(np.diff(ranges)[regular]), 1)[0] < 1:
        return None
    values = np.geomspace(ranges[0] / 2, ranges[-1] * 2, 4 * KNOTS)
    steps = Stabiliser(values, (1 / np.median(ranges) - 1 / values) / gaps[regular].mean())
    bends = np.concatenate(
        [
            np.diff(
                steps.forward(np.where(p > 0, p, np.nan))[::DISPARITY_LAG, ::DISPARITY_LAG], 2, axis
            ).ravel()
            for p in pictures
            for axis in (0, 1)
        ]
    )
    bends = np.r_[0, bends[np.isfinite(bends)]]
    on_surfaces = bends[abs(bends) < 4.5 * max(robust_spread(bends), 1)]
    deviation = max(np.sqrt(np.mean(on_surfaces**2) / 6), LEAST_DISPARITY_NOISE)
    return Stabiliser(
        values, steps.stabilised / deviation, steps.forward(ranges[[0, -1]]) / deviation, np.zeros(2)
    )
