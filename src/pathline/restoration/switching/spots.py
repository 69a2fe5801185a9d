"""Faint spots, which are fitted and set aside before a picture is filtered, so that they keep their light.

A prior that is learned from the picture expects what is common, and shrinks a rare, faint spot into its
background. So each peak that noise does not explain is fitted by least squares, which does not shrink, as

    height x exp(-r^2 / (2 width^2)) + a plane.

It is a spot if that leaves only noise, and if the same holds for most peaks around it. In texture some peaks
pass by chance, and taking those out would do harm.
"""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from pathline.imaging.noise import peak_rate
from pathline.restoration.smoothing import blurred
from pathline.restoration.windows import Estimate
from pathline.threads import thread_map

# Peaks are sought in the difference of Gaussian blurs with these pairs of widths, in pixels.
SEARCH_WIDTHS = np.array([[1.1, 3.3], [1.9, 5.7]], np.float32)
# Noise may make this share of the peaks that are taken, by Benjamini and Hochberg's rule; and none is
# lower than this, in standard deviations.
FALSE_DISCOVERIES = 0.01
LOWEST = 3.8
# Peaks of the two filters are the same within this many pixels.
SAME = 3
# Each filter rings a peak with pits, within this many pixels and below this share of its height.
RING_REACH = 14
RING_DEPTH = 0.3
# A peak is part of an edge or a ridge if its two curvatures differ by more than this factor.
MOST_ELONGATION = 4.0
# A spot is fitted to the pixels within this reach, and may have these widths. Wider ones need no help.
REACH = 7
WIDTHS = (0.7, 2.8)
# Each step of Gauss-Newton may leave, besides noise, this share of the spot's own sum of squares. No step is
# longer than this, in pixels down and across and in the logarithm of the width.
SLACKS = (0.5, 0.3, 0.2, 0.15, 0.1)
LONGEST_STEP = np.array([0.7, 0.7, 0.25])
# A fit's chi-squared may be this many standard deviations above its expectation. An oval spot on a curved
# background, with five more parameters, may lower it by this much.
MOST_MISFIT = 4.0
MOST_GAIN = 18.0
# More than this share of the peaks within so many pixels of a spot, itself included, must be spots. The share
# over the whole picture is the prior, and counts as this many peaks.
LEAST_SHARE = 0.6
COMPANY = 24
PRIOR_PEAKS = 6
# Where peaks are many, so many clusters of so many peaks are tried first.
TRIAL_CLUSTERS = 8
TRIAL_PEAKS = 12
# A spot's own parameters: its height, row, column and width.
PARAMETERS = 4

_GRID = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1].reshape(2, -1)
_OFFSETS = _GRID[:, np.hypot(*_GRID) < REACH + 0.5]
_DOWN, _ACROSS = _OFFSETS.astype(np.float32)
_PLANE = np.array([np.ones_like(_DOWN), _DOWN / REACH, _ACROSS / REACH])
_CURVES = _PLANE[[1, 1, 2]] * _PLANE[[1, 2, 2]]


class _Peaks(NamedTuple):
    """Each peak's (row, column), its height and width as a spot, and whether it is round."""

    places: np.ndarray
    heights: np.ndarray
    widths: np.ndarray
    round: np.ndarray


class _Spots(NamedTuple):
    """Each spot's peak, flat pixel indices, their precisions, its height, and (down, across, log width)."""

    peaks: np.ndarray
    pixels: np.ndarray
    precisions: np.ndarray
    heights: np.ndarray
    shapes: np.ndarray

    def only(self, kept: np.ndarray) -> "_Spots":
        return _Spots._make(part[kept] for part in self)

    def profiles(self) -> np.ndarray:
        """Return (spot, 4, pixel): the spot at height 1, and its derivatives by its shape's three numbers."""
        row, column, log_width = self.shapes.T[..., None].astype(np.float32)
        width = np.exp(log_width)
        u, v = (_DOWN - row) / width, (_ACROSS - column) / width
        squared = u * u + v * v
        bell = np.exp(-0.5 * np.minimum(squared, 40))
        return np.stack([bell, bell * u / width, bell * v / width, bell * squared], axis=1)

    def summed(self, stamps: np.ndarray, size: int) -> np.ndarray:
        return np.bincount(self.pixels.ravel(), (stamps * (self.precisions > 0)).ravel(), size)


def fit(picture: np.ndarray, noise: np.ndarray, known: np.ndarray) -> Estimate:
    """Fit the picture's spots alone, bright or dark, given the variance of each pixel's white noise."""
    peaks = _peaks(picture, noise, known)
    spots = _among(peaks, picture, noise, known) if _promising(peaks, picture, noise, known) else None
    if spots is None or not len(spots.peaks):
        return Estimate(*np.zeros((2, *picture.shape), np.float32))
    bells = spots.profiles()[:, 0]
    mean = spots.summed(spots.heights[:, None] * bells, picture.size)
    # Least squares takes in one pixel's worth of noise for each parameter.
    leverage = spots.summed(PARAMETERS * bells / bells.sum(axis=1, keepdims=True), picture.size)
    mean, leverage = np.array([mean, leverage], np.float32).reshape(2, *picture.shape)
    return Estimate(mean, leverage * noise)


def _promising(peaks: _Peaks, picture: np.ndarray, noise: np.ndarray, known: np.ndarray) -> bool:
    """Tell whether some clusters of the peaks hold any spots.

    A photograph has thousands of peaks, and none.
    """
    count = len(peaks.places)
    if count <= 2 * TRIAL_CLUSTERS * TRIAL_PEAKS:
        return count > 0
    centres = peaks.places[np.arange(TRIAL_CLUSTERS) * count // TRIAL_CLUSTERS]
    some = np.unique(spatial.KDTree(peaks.places).query(centres, TRIAL_PEAKS)[1])
    return len(_among(_Peaks._make(part[some] for part in peaks), picture, noise, known).peaks) > 0


def _among(peaks: _Peaks, picture: np.ndarray, noise: np.ndarray, known: np.ndarray) -> _Spots:
    pairs = spatial.KDTree(peaks.places).query_pairs(COMPANY, output_type="ndarray")
    spots = _begun(peaks, noise, known)
    for slack in SLACKS:
        if len(spots.peaks):
            spots = _improved(spots, picture.ravel(), slack)
            spots = spots.only(_in_company(spots.peaks, pairs, len(peaks.places)))
    return spots


def _peaks(picture: np.ndarray, noise: np.ndarray, known: np.ndarray) -> _Peaks:
    """Find the peaks and pits that noise does not explain."""
    inner, outer = SEARCH_WIDTHS.T
    overlap = 1 / (inner**2 + outer**2)
    spreads = np.sqrt((1 / inner**2 + 1 / outer**2 - 4 * overlap) / (4 * np.pi))  # of filtered white noise
    bands = thread_map(lambda pair: blurred(picture, pair[0]) - blurred(picture, pair[1]), SEARCH_WIDTHS)
    scores = np.array([band / spread for band, spread in zip(bands, spreads, strict=True)])
    scores = np.pad(scores, [(0, 0), (1, 1), (1, 1)], mode="edge")
    width = picture.shape[1] + 2
    around = np.add.outer(width * np.arange(-1, 2), np.arange(-1, 2))
    deviations = np.pad(np.where(known, np.sqrt(noise), np.inf), 1, constant_values=np.inf)
    narrow, wide = (_maxima(abs(s) / deviations, around, w) for s, w in zip(scores, inner, strict=True))
    # Two spots that the narrow filter tells apart may be one peak to the wide one.
    beside = np.add.outer(width * np.arange(-SAME, SAME + 1), np.arange(-SAME, SAME + 1))
    at = np.r_[narrow, wide[~np.isin(wide, np.add.outer(narrow, beside), kind="table")]]
    places, scores = np.array(np.divmod(at, width)).T - 1, scores.reshape(len(scores), -1)
    found_by = np.repeat([0, 1], [len(narrow), len(at) - len(narrow)])
    nearby = scores[found_by[:, None, None], at[:, None, None] + around]
    scale = abs(scores[:, at]).argmax(axis=0)
    heights = scores[scale, at] * (spreads / (0.5 - inner**2 * overlap))[scale]
    own = ~_in_ring(places, scores[scale, at])
    return _Peaks(places[own], heights[own], inner[scale[own]], _is_round(nearby[own]))


def _maxima(scores: np.ndarray, around: np.ndarray, width: float) -> np.ndarray:
    """Find the flat indices of the local maxima that pass Benjamini and Hochberg's rule."""
    at = np.flatnonzero(scores > LOWEST)
    for offset in around.flat:
        at = at[scores.take(at) >= scores.take(at + offset)]
    at = at[np.argsort(-scores.take(at), kind="stable")]
    by_chance = 2 * scores.size * peak_rate(scores.take(at), np.array([width, width]))
    passed = np.flatnonzero(by_chance <= FALSE_DISCOVERIES * np.arange(1, len(at) + 1))
    return at[: passed.max(initial=-1) + 1]


def _in_ring(places: np.ndarray, scores: np.ndarray) -> np.ndarray:
    pairs = spatial.KDTree(places).query_pairs(RING_REACH, output_type="ndarray")
    one, other = np.r_[pairs, pairs[:, ::-1]].T
    ratios = -scores[one] / scores[other]
    return np.isin(np.arange(len(places)), one[(ratios > 0) & (ratios < RING_DEPTH)])


def _is_round(nearby: np.ndarray) -> np.ndarray:
    """Apply Lowe's test of the Hessian's trace and determinant to (peak, 3, 3) values."""
    down, across = np.diff(nearby[:, :, 1], 2)[:, 0], np.diff(nearby[:, 1], 2)[:, 0]
    mixed = np.diff(np.diff(nearby[:, ::2, ::2]), axis=1)[:, 0, 0] / 4
    return MOST_ELONGATION * (down + across) ** 2 < (MOST_ELONGATION + 1) ** 2 * (down * across - mixed**2)


def _begun(peaks: _Peaks, noise: np.ndarray, known: np.ndarray) -> _Spots:
    chosen = np.flatnonzero(peaks.round)
    places = peaks.places[chosen].T[..., None] + _OFFSETS[:, None]
    pixels = np.ravel_multi_index(tuple(places), known.shape, mode="clip")
    inside = ((places >= 0) & (places < np.array(known.shape)[:, None, None])).all(axis=0)
    precisions = (inside & known.take(pixels)) / noise.take(pixels).astype(np.float32)
    shapes = np.c_[np.zeros((len(chosen), 2)), np.log(peaks.widths[chosen])]
    return _Spots(chosen, pixels, precisions, peaks.heights[chosen], shapes)


def _improved(spots: _Spots, values: np.ndarray, slack: float) -> _Spots:
    """Take a Gauss-Newton step for each spot, with all the others taken away, and drop those that fit ill."""
    profiles = spots.profiles()
    stamps = spots.heights[:, None] * profiles[:, 0]
    residuals = values[spots.pixels] - spots.summed(stamps, len(values))[spots.pixels]
    residuals = (residuals - residuals.mean(axis=1, keepdims=True)).astype(np.float32)
    J = np.concatenate([profiles, np.broadcast_to(_PLANE, (len(profiles), *_PLANE.shape))], axis=1)
    step, chi_squared = _least_squares(J, spots.precisions, residuals)
    heights = spots.heights + step[:, 0]
    shapes = spots.shapes + (step[:, 1:PARAMETERS] / spots.heights[:, None]).clip(-LONGEST_STEP, LONGEST_STEP)
    shapes[:, 2] = np.maximum(shapes[:, 2], np.log(WIDTHS[0]))
    freedom = np.maximum(np.count_nonzero(spots.precisions, axis=1) - J.shape[1], 0)
    energy = (spots.precisions * stamps**2).sum(axis=1)
    kept = chi_squared < freedom + MOST_MISFIT * np.sqrt(2 * freedom) + slack * energy
    kept &= (freedom > len(_DOWN) / 4) & (heights * spots.heights > 0) & (shapes[:, 2] < np.log(WIDTHS[1]))
    if slack == SLACKS[-1]:
        ovals = np.stack([J[:, 1] * _DOWN - J[:, 2] * _ACROSS, J[:, 1] * _ACROSS + J[:, 2] * _DOWN], axis=1)
        J = np.concatenate([J, ovals, np.broadcast_to(_CURVES, (len(J), *_CURVES.shape))], axis=1)
        kept &= chi_squared - _least_squares(J, spots.precisions, residuals)[1] < MOST_GAIN + slack * energy
        kept &= energy > LOWEST**2
    return spots._replace(heights=heights, shapes=shapes).only(kept)


def _least_squares(J: np.ndarray, precisions: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of the rows of J (spot, parameter, pixel), and the chi-squared that is left."""
    weighted = J * precisions[:, None]
    gradient = (weighted @ y[..., None]).astype(float)
    step = np.linalg.solve(weighted @ J.swapaxes(1, 2) + 1e-4 * np.eye(J.shape[1]), gradient)
    return step[..., 0], (precisions * y**2).sum(axis=1) - (step * gradient).sum(axis=(1, 2))


def _in_company(spots: np.ndarray, pairs: np.ndarray, count: int) -> np.ndarray:
    """Tell which of these, out of `count` peaks with `pairs` of neighbours, have enough spots around them."""
    is_spot = np.isin(np.arange(count), spots)
    alike, near = (np.bincount(pairs.ravel(), w, count) for w in (is_spot[pairs[:, ::-1].ravel()], None))
    shares = (alike + 1 + PRIOR_PEAKS * len(spots) / max(count, 1)) / (near + 1 + PRIOR_PEAKS)
    return shares[spots] > LEAST_SHARE
