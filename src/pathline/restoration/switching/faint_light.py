"""The light of spots that the filter has shrunk, put back.

Spots too faint to be told from noise one by one still show together: they skew the picture at their own
scale, which noise does not. Any estimate that takes out the noise at that scale takes their light with it.
So where an empty background is skewed, the residual is blurred and added back. Every sum over more than a
few pixels is then the measured one, and about a fifth of the noise's standard deviation stays.
"""

import numpy as np
from scipy import ndimage

from pathline.kalman.robust import robust_spread
from pathline.restoration.smoothing import blurred
from pathline.restoration.windows import Estimate

SPOT_WIDTH = 1.5  # pixels, of the Gaussian blur that finds the spots and gives their light back
BACKGROUND_WIDTH = 6.0  # pixels, of the blur that stands for the background
SURROUNDINGS = 25  # pixels a side, in which a background is judged empty
MOST_POWER = 2.5  # times that of noise, at the spots' scale, in empty surroundings
MOST_SPREAD = 1.15  # times that of noise, over the whole picture; beyond it there is texture
# The test of the skew needs white noise. A camera's processing leaves far less than this share of the noise
# at the spots' scale in single pixels, and whitening does not raise it.
LEAST_WHITENESS = 0.5
LEAST_EMPTY = 0.5  # of the picture
SIGNIFICANT = 3.8  # standard errors of the skew
# The share of the skew that the fitted spots must leave, where it is not itself significant.
LEAST_LOST = 0.12


def restored_light(estimate: Estimate, spots: np.ndarray, measured: Estimate, known: np.ndarray) -> Estimate:
    """Add the light that an estimate lacks. `spots` is its fitted part; `measured` is the frame alone."""
    mean, variance = estimate
    if spots.any() and (energy := float(np.sum(known * spots**2 / measured.variance))):
        # A moving spot is dimmed by the frames around it, all spots by about one share.
        lost = float(np.sum(known * spots * (measured.mean - mean) / measured.variance)) / energy
        if lost * np.sqrt(energy) > SIGNIFICANT:
            mean, spots = mean + lost * spots, (1 + lost) * spots
    residual = known * (measured.mean - mean)
    if (empty := _skewed_background(measured, spots, residual, known)) is None:
        return Estimate(mean, variance)
    share = blurred(empty, BACKGROUND_WIDTH / 2)
    kept_noise = share**2 * measured.variance / (4 * np.pi * SPOT_WIDTH**2)
    return Estimate(mean + share * blurred(residual, SPOT_WIDTH), variance + kept_noise)


def _at_spot_scale(picture: np.ndarray) -> np.ndarray:
    return blurred(picture, SPOT_WIDTH) - blurred(picture, BACKGROUND_WIDTH)


def _skewed_background(
    measured: Estimate, spots: np.ndarray, residual: np.ndarray, known: np.ndarray
) -> np.ndarray | None:
    """Mark the empty background if spots that were not fitted skew it. Otherwise return None."""
    if min(known.shape) < 2 * SURROUNDINGS:
        return None
    kernel = _at_spot_scale(np.pad([[1.0]], SURROUNDINGS))
    size = np.linalg.norm(kernel)
    deviation = np.sqrt(measured.variance)
    rest = _at_spot_scale(measured.mean - spots) / (size * deviation)
    if (spread := robust_spread(rest[::2, ::2].ravel())) > MOST_SPREAD:
        return None
    busy = ndimage.uniform_filter(rest**2, SURROUNDINGS) > MOST_POWER
    empty = known & ~ndimage.maximum_filter(busy, SURROUNDINGS // 2)
    if (count := int(empty.sum())) < LEAST_EMPTY * empty.size:
        return None
    pixels = (residual / deviation)[empty]
    if pixels.std() < LEAST_WHITENESS * spread:
        return None
    # Few photons skew each pixel by themselves. The variance of Σ z³ - 3z is 6 Σ (its autocorrelation)³.
    own = np.sum(pixels**3) * np.sum((kernel / size) ** 3)
    error = np.sqrt(6 * count * np.sum(_at_spot_scale(kernel / size**2) ** 3))
    whole = rest + _at_spot_scale(spots) / (size * deviation) if spots.any() else rest
    left, total = ((np.sum(z**3 - 3 * z) - own) / error for z in (rest[empty], whole[empty]))
    if abs(left) > SIGNIFICANT or (abs(total) > SIGNIFICANT and left / total > LEAST_LOST):
        return empty | ~known
    return None
