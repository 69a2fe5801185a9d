"""Impulse noise: hot and dead pixels, and salt and pepper.

An impulse is a pixel far from the median of the 5 x 5 around it, in which its neighbours have no share. A
lens spreads the light of a real point over its neighbours, which is how stars and particles are spared.
In a sequence, hot pixels are those that stay in place; what moves is kept, unless it is salt or pepper.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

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
# The least or greatest value is pepper or salt if this share of the scattered pixels that have it stand so
# many deviations from their surroundings, which clipped noise does not. From this height, it is removed.
SALT_SHARE = 0.2
SALT_PROOF = 4.0
SALT_HEIGHT = 2.0
# Drawn lines and letters are no salt: more than this share of what touches them is alike, chance apart.
MOST_JOINED = 0.1
# Of those pixels, so many are looked at.
SALT_SAMPLE = 400
# A clump is a saturated spot if the pixels that touch it have this share of its height, or if salt would
# clump so less often than this.
HALO = 0.3
RAREST_CLUMP = 1e-3
# A photomultiplier's single photons stand out in the dark, but not beside its noise in the light. So hot
# pixels must be this multiple of the noise in the noisiest cells, which have this side.
ABOVE_LOUDEST = 4.0
CELL = 16
# Pixels sampled for the size of the noise, and the shortest side that leaves enough surroundings.
SAMPLE = 4096
SHORTEST = 10

_DOWN, _ACROSS = np.mgrid[-2:3, -2:3].reshape(2, -1)
_AROUND = np.hypot(_DOWN, _ACROSS) > 0
_NEXT, _TOUCHING = np.hypot(_DOWN, _ACROSS) == 1, np.maximum(abs(_DOWN), abs(_ACROSS)) == 1


class Impulses(NamedTuple):
    """The least standard deviation of the other noise, the kinds of impulse, and the share of pixels hit.

    `salt` has the values of salt and pepper, and `fixed` the flat indices of a sequence's hot pixels. With
    `lone`, each picture is searched for hot pixels.
    """

    deviation: float
    salt: tuple[float, ...] = ()
    fixed: np.ndarray = np.zeros(0, np.int64)
    lone: bool = False
    share: float = 0.0

    def found(self, picture: np.ndarray) -> np.ndarray:
        """Tell where the impulses are."""
        found = _salted(picture, self) if self.salt else np.zeros(picture.shape, bool)
        found.flat[self.fixed] = ~np.isnan(picture.flat[self.fixed])
        if self.lone:
            peaks = _peaks(picture, self.deviation)
            alone = peaks.spill < MOST_SPILL + 1.5 / peaks.height  # the mean of four has half a deviation
            found[tuple(peaks.at[:, (peaks.height > HEIGHT) & alone])] = True
        return found

    def removed(self, picture: np.ndarray) -> np.ndarray:
        """Replace each impulse by the median of the sound pixels that touch it, or lie near."""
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
    """Lone extremes, with their heights in values and deviations, and their neighbours' share of that."""

    at: np.ndarray
    excess: np.ndarray
    height: np.ndarray
    spill: np.ndarray
    on_noise: np.ndarray  # whether the pixels around vary at all


def learn(pictures: Sequence[np.ndarray]) -> Impulses | None:
    """Learn the impulse noise of some pictures, in which holes are NaN; None if they show none."""
    first = pictures[0]
    deviation = _least_deviation(first) if min(first.shape) >= SHORTEST else 0.0
    if not deviation:
        return None
    impulses = _salt(first) or Impulses(deviation)
    at, excess = _proven(pictures, deviation)
    if len(pictures) == 1:
        excess = excess[~np.isin(first[tuple(at)], impulses.salt)]
        lone = len(excess) >= FEWEST and np.median(excess) > ABOVE_LOUDEST * _loudest(first)
        impulses = impulses._replace(lone=bool(lone))
    elif len(excess):
        staying = np.mean([Impulses(deviation, lone=True).found(p) for p in pictures], axis=0) > 0.5
        if staying[tuple(at)].mean() > 0.5:
            impulses = Impulses(deviation, fixed=np.flatnonzero(staying))
    share = float(impulses.found(first).mean())
    return impulses._replace(share=share) if share else None


def _proven(pictures: Sequence[np.ndarray], deviation: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the places and heights of the tallest lone pixels; none if they are few, clumped or blurred."""
    peaks = _Peaks._make(
        map(np.hstack, zip(*(_peaks(p, deviation, PROOF / 2) for p in pictures), strict=True))
    )
    sure = (peaks.height > PROOF) & peaks.on_noise
    sure &= sure.sum() >= FEWEST * len(pictures) and _like_defects(
        peaks.at[:, sure], peaks.spill[sure], pictures[0]
    )
    return peaks.at[:, sure], peaks.excess[sure]


def _like_defects(at: np.ndarray, spill: np.ndarray, picture: np.ndarray) -> bool:
    down, across = np.unique(at, axis=1) * TILES // np.array(picture.shape)[:, None]
    counts = np.bincount(down * TILES + across, minlength=TILES**2)
    clumped = counts.var() > 2 * counts.mean() + (MOST_CLUMPING * counts.mean()) ** 2
    return bool(np.median(spill) < MOST_SPILL and not clumped)


def _salt(picture: np.ndarray) -> Impulses | None:
    ends = [
        end for end in (np.nanmin(picture), np.nanmax(picture)) if np.count_nonzero(picture == end) >= FEWEST
    ]
    others = np.where(np.isin(picture, ends), np.nan, picture) if ends else picture
    if not (ends and (deviation := _least_deviation(others))):
        return None
    salt, proven = [], False
    for value in ends:
        at = np.array(np.divmod(np.flatnonzero(picture == value), picture.shape[1]))
        at = at[:, :: at.shape[1] // SALT_SAMPLE + 1]
        at = at[:, _scattered(picture, at)]
        peaks = _described(_surroundings(others, at), at, picture[tuple(at)], deviation)
        sure = (peaks.height > SALT_PROOF) & peaks.on_noise
        if sure.sum() >= FEWEST and np.median(peaks.spill[sure]) < MOST_SPILL:
            salt.append(value)
            joined = np.mean(_surroundings(picture, at[:, sure])[:, _TOUCHING] == value)
            proven |= sure.mean() >= SALT_SHARE and joined < np.mean(picture == value) + MOST_JOINED
    # One proven end is enough: the other may be hidden among clipped values.
    return Impulses(deviation, tuple(salt)) if proven else None


def _scattered(picture: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Tell which of these pixels share their value with less than half of their surroundings."""
    return np.mean(_surroundings(picture, at) == picture[tuple(at)][:, None], axis=1) < 0.5


def _salted(picture: np.ndarray, impulses: Impulses) -> np.ndarray:
    """Mark the pixels with the values of salt, but for wide patches and saturated spots."""
    found = np.isin(picture, impulses.salt)
    at = np.array(np.nonzero(found))
    around = _surroundings(np.where(found, np.nan, picture), at)
    beyond = _median(around[:, ~_TOUCHING])
    excess = picture[found].astype(float) - beyond
    bare = (_median(around[:, _TOUCHING]) - beyond) * excess < HALO * excess**2
    joined = np.sum(_surroundings(picture, at)[:, _TOUCHING] == picture[found][:, None], axis=1)
    _, kind, counts = np.unique(picture[found], return_inverse=True, return_counts=True)
    by_chance = special.bdtrc(joined - 1, _TOUCHING.sum(), counts[kind] / picture.size) > RAREST_CLUMP
    tall = abs(excess) > SALT_HEIGHT * impulses.deviation
    found[found] = tall & bare & by_chance & _scattered(picture, at)
    return found


def _loudest(picture: np.ndarray) -> float:
    """Estimate the deviation of the noise, or of fine texture, in the noisiest fiftieth of the cells."""
    bends = abs(np.diff(picture, 2)) / np.sqrt(6)
    side = min(CELL, *bends.shape)
    cells = np.lib.stride_tricks.sliding_window_view(bends, (side, side))[::side, ::side]
    return MAD_TO_SIGMA * float(np.quantile(np.nan_to_num(_median(cells.reshape(-1, side * side))), 0.98))


def _least_deviation(picture: np.ndarray) -> float:
    """Bound the noise from below, by the neighbours' differences and by the step between values."""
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
    return _described(_surroundings(picture, at), at, picture[tuple(at)], deviation)


def _described(around: np.ndarray, at: np.ndarray, values: np.ndarray, deviation: float) -> _Peaks:
    level = _median(around[:, _AROUND]).astype(float)
    around, excess = around - level[:, None], values - level
    spread = MAD_TO_SIGMA * _median(abs(around[:, _AROUND]))
    spill = np.nan_to_num(around[:, _NEXT]).mean(axis=1) / np.where(excess == 0, np.inf, excess)
    height = np.maximum(abs(excess) / np.maximum(spread, deviation), 1)
    return _Peaks(at, abs(excess), height, spill, spread > 0)


def _surroundings(picture: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return the 5 x 5 pixels around each place, with NaN beyond the edge."""
    rows, columns = at[0][:, None] + _DOWN, at[1][:, None] + _ACROSS
    within = rows.clip(0, len(picture) - 1), columns.clip(0, picture.shape[1] - 1)
    return np.where((within[0] == rows) & (within[1] == columns), picture[within], np.nan)


def _median(rows: np.ndarray) -> np.ndarray:
    """Take each row's median as `np.nanmedian` does, in an eighth of its time, and without warnings."""
    ordered, count, each = np.sort(rows, axis=1), np.isfinite(rows).sum(axis=1), np.arange(len(rows))
    return ordered[each, (count - 1) // 2] / 2 + ordered[each, count // 2] / 2
