"""Impulse noise: hot and dead pixels, and salt and pepper.

An impulse is a pixel far from the median of the 5 x 5 around it, in which its neighbours have no share. A
lens spreads the light of a real point over its neighbours, which is how stars and particles are spared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pathline.kalman.robust import MAD_TO_SIGMA

# In standard deviations: how far an impulse stands from the local median; how far it must stand to prove
# that the picture has any; and how far beyond its eight neighbours a pixel must be to be looked at.
HEIGHT = 5.0
PROOF = 10.0
MARGIN = 2.5
FEWEST = 3
# The share of an impulse's height that its four neighbours may have on average, noise apart. A Gaussian
# spot with a standard deviation of half a pixel gives them 0.14.
MOST_SPILL = 0.07
# Defects are scattered evenly; single photons gather where the subject is. Counted in this many tiles along
# each axis, impulses vary by no more than this share of their mean, chance apart.
TILES = 4
MOST_CLUMPING = 0.7
# A value that this share of the impulses have is salt or pepper, which may lie several to a clump.
SALT_SHARE = 0.25
# Pixels sampled for the size of the noise.
SAMPLE = 4096

_DOWN, _ACROSS = np.mgrid[-2:3, -2:3].reshape(2, -1)
_AROUND = np.hypot(_DOWN, _ACROSS) > 0
_NEXT, _TOUCHING = np.hypot(_DOWN, _ACROSS) == 1, np.maximum(abs(_DOWN), abs(_ACROSS)) == 1


class Impulses(NamedTuple):
    """The least standard deviation of the other noise, the values of salt and pepper, and the share hit."""

    deviation: float
    salt: tuple[float, ...] = ()
    share: float = 0.0

    def found(self, picture: np.ndarray) -> np.ndarray:
        """Where the impulses are."""
        found = np.zeros(picture.shape, bool)
        peaks = _peaks(picture, self.deviation)
        alone = peaks.spill < MOST_SPILL + 1.5 / peaks.height  # the mean of four has half a deviation
        found[tuple(peaks.at[:, (peaks.height > HEIGHT) & alone])] = True
        for value in self.salt:  # where it fills most of the surroundings, it is the picture's own
            marked = picture == value
            found |= marked & (ndimage.uniform_filter(marked.astype(np.float32), 5) < 0.5)
        return found

    def removed(self, picture: np.ndarray) -> np.ndarray:
        """The picture with each impulse at the median of the sound pixels that touch it, or lie near."""
        found = self.found(picture)
        at = np.array(np.nonzero(found))
        around = _surroundings(np.where(found, np.nan, picture), at)
        values = picture[found]
        for ring in (_AROUND, _TOUCHING):
            median = _median(around[:, ring])
            values = np.where(np.isnan(median), values, median)
        result = picture.copy()
        result[found] = values
        return result


class _Peaks(NamedTuple):
    """Lone extremes: (row, column), height in deviations, the neighbours' share, and if those vary at all."""

    at: np.ndarray
    height: np.ndarray
    spill: np.ndarray
    on_noise: np.ndarray


def learn(pictures: Sequence[np.ndarray]) -> Impulses | None:
    """The impulse noise of some pictures, in which holes are NaN; None if they show none."""
    deviation = _least_deviation(pictures[0]) if min(pictures[0].shape) >= len(_DOWN) ** 0.5 * 2 else 0.0
    if not deviation:
        return None
    peaks = [_peaks(picture, deviation, PROOF / 2) for picture in pictures]
    sure = [(each.height > PROOF) & each.on_noise for each in peaks]
    at = np.hstack([each.at[:, own] for each, own in zip(peaks, sure, strict=True)])
    spill = np.concatenate([each.spill[own] for each, own in zip(peaks, sure, strict=True)])
    if len(spill) < FEWEST * len(pictures) or np.median(spill) > MOST_SPILL:
        return None
    if _clumped(np.unique(at, axis=1), pictures[0]):
        return None
    values = np.concatenate([p[tuple(e.at[:, own])] for p, e, own in zip(pictures, peaks, sure, strict=True)])
    distinct, counts = np.unique(values, return_counts=True)
    ends = np.isin(distinct, [np.nanmin(pictures[0]), np.nanmax(pictures[0])])
    impulses = Impulses(deviation, tuple(distinct[ends & (counts >= SALT_SHARE * len(values))]))
    return impulses._replace(share=float(impulses.found(pictures[0]).mean()))


def _least_deviation(picture: np.ndarray) -> float:
    """From the differences of neighbours, and no less than the step between values: a photon is no defect."""
    rows = picture[:: picture.size // SAMPLE + 1]
    steps = abs(np.diff(rows[np.isfinite(rows)]))
    if not steps.any():
        return 0.0
    return float(max(MAD_TO_SIGMA * np.median(steps) / np.sqrt(2), steps[steps > 0].min()))


def _peaks(picture: np.ndarray, deviation: float, margin: float = MARGIN) -> _Peaks:
    padded = np.pad(picture, 1, constant_values=np.nan)
    lone = np.zeros(picture.shape, bool)
    for extreme, beyond, sign in ((np.fmax, np.greater, 1), (np.fmin, np.less, -1)):
        sides = extreme(padded[:, :-2], padded[:, 2:])
        threes = extreme(sides, padded[:, 1:-1])
        rival = extreme(extreme(threes[:-2], threes[2:]), sides[1:-1])
        lone |= beyond(picture, rival + sign * margin * deviation)
    at = np.array(np.divmod(np.flatnonzero(lone), picture.shape[1]))
    around = _surroundings(picture, at).astype(float)
    around -= _median(around[:, _AROUND])[:, None]
    excess, spread = around[:, ~_AROUND][:, 0], MAD_TO_SIGMA * _median(abs(around[:, _AROUND]))
    spill = np.nan_to_num(around[:, _NEXT]).mean(axis=1) / np.where(excess == 0, np.inf, excess)
    return _Peaks(at, np.maximum(abs(excess) / np.maximum(spread, deviation), 1), spill, spread > 0)


def _surroundings(picture: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The 5 x 5 pixels around each place, with NaN beyond the edge."""
    rows, columns = at[0][:, None] + _DOWN, at[1][:, None] + _ACROSS
    within = rows.clip(0, len(picture) - 1), columns.clip(0, picture.shape[1] - 1)
    return np.where((within[0] == rows) & (within[1] == columns), picture[within], np.nan)


def _median(rows: np.ndarray) -> np.ndarray:
    """`np.nanmedian` of each row, which is NaN for an empty row, without its warning and its slowness."""
    ordered, count, each = np.sort(rows, axis=1), np.isfinite(rows).sum(axis=1), np.arange(len(rows))
    return ordered[each, (count - 1) // 2] / 2 + ordered[each, count // 2] / 2


def _clumped(at: np.ndarray, picture: np.ndarray) -> bool:
    counts = np.histogram2d(*at, TILES, [(0, length) for length in picture.shape])[0]
    return bool(counts.var() > 2 * counts.mean() + (MOST_CLUMPING * counts.mean()) ** 2)
