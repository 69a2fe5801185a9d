"""Finds the level at which a sensor saturates, where that is not one value for all its pixels.

Pixels differ in their full wells, and subtracting a background or dividing by a flat field spreads the limit
further. What remains is a pile at the top of the histogram, made of flat-topped patches. Spots that are not
saturated cover fewer pixels at each higher level, so they make no pile.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

PILE = 0.85  # the pile spans from this share of the top's height over the background to the top
FLANK = 0.55  # the flanks span from this share to the pile; a Gaussian has 2.7 times the pile's pixels there
PILE_OVER_FLANK = 1.5
LEAST_PILED = 30  # pixels
MOST_PILED = 0.1  # of all pixels; more are a bright background, which may hold spots
LEAST_FLAT = 0.02  # the share of the pile's pixels whose four neighbours are in it too
TOP_QUANTILE = 0.98  # of the upper half of the range; the rest may be hot pixels
FOOT_QUANTILE = 0.02  # of the pile
SEARCHED_PIXELS = 2**19
LEAST_FULL_WELL = 100  # photons; noise in larger lumps than that allows is spots that were not fitted


def soft_ceiling(frames: Sequence[np.ndarray], background: float, highest: float) -> float:
    """Return the value from which pixels are saturated, or NaN if they do not pile up below `highest`."""
    planes = [
        frame.reshape(-1, frame.shape[-1]) for frame in frames[: SEARCHED_PIXELS // frames[0].size or 1]
    ]
    upper = np.concatenate([plane[plane > (background + highest) / 2] for plane in planes]).astype(float)
    upper = upper[np.isfinite(upper)]
    if len(upper) < LEAST_PILED:
        return np.nan
    top = np.quantile(upper, TOP_QUANTILE)
    flank, foot = (background + share * (top - background) for share in (FLANK, PILE))
    pile = upper[upper >= foot]
    least = max(LEAST_PILED, PILE_OVER_FLANK * np.count_nonzero((upper >= flank) & (upper < foot)))
    if not least <= len(pile) <= MOST_PILED * len(planes) * frames[0].size:
        return np.nan
    flat = sum(np.count_nonzero(ndimage.binary_erosion(plane >= foot)) for plane in planes)
    return float(np.quantile(pile, FOOT_QUANTILE)) if flat >= LEAST_FLAT * len(pile) else np.nan
