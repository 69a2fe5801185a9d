"""Stripes: an offset for each column or row, independent of its neighbours', as from a sensor's amplifiers.

The picture's profile across the stripes is their white offsets plus the scene's own profile, whose spectrum
falls as a f^-2 + b f^-4. Whittle's likelihood gives the three sizes, and a Wiener filter the offsets.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from pathline.kalman.robust import robust_spread

# Stripes are sought in pictures with sides of at least this length, in this many lines from either end.
SHORTEST = 32
LINES = 32
# The two ends must agree, as measured by the logarithm of the spread of their sum over that of their
# difference.
LEAST_AGREEMENT = 0.2
CHANCE_AGREEMENT = 8.0  # over the root of the number of stripes, this is four standard errors of it
# Third differences of white offsets are 1.83 times as large as second ones; a smooth profile's are smaller.
LEAST_WHITENESS = 1.55
# Offsets below this share of the picture's range are the rounding of floating point.
FINEST = 1e-5
# A jump of this many standard deviations of the jumps is an edge in the scene.
EDGE = 5.0
# The frequencies, as shares of the highest, at which each of the scene's terms may equal the stripes.
CROSSOVERS = np.geomspace(1e-3, 1, 19)


def learn(pictures: Sequence[np.ndarray]) -> tuple[int, ...]:
    """Learn the axes along which the pictures have stripes: 0 for columns, 1 for rows. Holes are NaN."""
    if min(pictures[0].shape) < SHORTEST:
        return ()
    return tuple(
        axis for axis in (0, 1) if 2 * sum(_striped(p.swapaxes(0, axis)) for p in pictures) > len(pictures)
    )


def _striped(picture: np.ndarray) -> bool:
    third = len(picture) // 3
    ends = picture[: third : -(-third // LINES)], picture[-third :: -(-third // LINES)]
    top, bottom = (np.diff(_jumps(end)) for end in ends)
    known = np.isfinite(top + bottom)
    if known.sum() < SHORTEST - 2:
        return False
    shared, own = (top + bottom)[known], (top - bottom)[known]
    spread, least = robust_spread(shared), np.exp(LEAST_AGREEMENT + CHANCE_AGREEMENT / np.sqrt(len(shared)))
    within, own = np.clip([shared, own], -EDGE * spread, EDGE * spread)
    return bool(
        within.std() > least * own.std()
        and np.diff(within).std() > LEAST_WHITENESS * within.std()
        and spread > FINEST * np.ptp(np.nanquantile(ends[0], [0.02, 0.98]))
    )


def _jumps(picture: np.ndarray) -> np.ndarray:
    """Average the middle quarter of each column's differences from the one before; NaN if it has none.

    A median would stick to whole numbers.
    """
    ordered = np.sort(np.diff(picture, axis=1).T, axis=1)
    count, rank = np.isfinite(ordered).sum(axis=1, keepdims=True), np.arange(len(picture))
    middle = (rank >= count * 3 // 8) & (rank < count - count * 3 // 8)
    return ordered.sum(axis=1, where=middle) / np.where(count[:, 0], middle.sum(axis=1), np.nan)


def offsets(picture: np.ndarray) -> np.ndarray:
    """Return the posterior mean of each column's offset."""
    jumps = np.nan_to_num(_jumps(picture)).astype(float)
    spread = robust_spread(jumps)
    if not spread:
        return np.zeros(picture.shape[1])
    jumps[abs(jumps - np.median(jumps)) > EDGE * spread] = np.median(jumps)
    profile = fft.dct(np.r_[0, np.cumsum(jumps / spread)], norm="ortho")[1:]
    ratios = CROSSOVERS[:, None] / np.sin(np.pi / 2 * np.arange(1, len(profile) + 1) / (len(profile) + 1))
    shapes = (1 + ratios[:, None] ** 2 + ratios**4).reshape(-1, len(profile))
    costs = np.log((profile**2 / shapes).mean(axis=1)) + np.log(shapes).mean(axis=1)
    return spread * fft.idct(np.r_[0, profile / shapes[costs.argmin()]], norm="ortho")


def removed(picture: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Take the stripes along these axes out of the picture."""
    for axis in axes:
        picture = picture - np.expand_dims(offsets(picture.swapaxes(0, axis)), axis).astype(picture.dtype)
    return picture
