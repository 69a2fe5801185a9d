"""The picture of a spot: a Gaussian integrated over each pixel. Also the records that the fit shares.

Inside the kernels, axis 0 is x, 1 is y and 2 is z, so that a picture simply leaves the last one out.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pathline.compiled import inner, lean_inner

# The columns of the table of spots. The first five are what is fitted; SCALE is the logarithm of the spot's
# width over the usual width. POSITION, ERROR and STRETCH each start three columns, one for each axis.
FLUX, SCALE, POSITION, ERROR, STRETCH = 0, 1, 2, 5, 8
PEAK = 11  # the height of the filter's peak that the spot came from, in standard deviations
SIGNIFICANCE = 12  # the fitted spot's height over the background's noise
SNR = 13  # the same over all noise, the spot's own shot noise too
ELONGATION = 14  # the chi-squared of the residual's departure from the usual proportions
PENDING = 15  # 1 while the spot has to be fitted (again)
TRIED = 16  # 1 once splitting or merging it has been considered
COLUMNS = 17

# Constants are passed between kernels as np.int64, since a literal would have the callee compiled again.
Index = int | np.int64

PIXEL_VARIANCE = 1 / 12  # what a pixel's own width adds to a spot's
# A spot is drawn until it falls to this share of the noise, which is about 1, within these many widths.
FAINTEST, LEAST_REACH, MOST_REACH = 0.08, 2.9, 5.0

# The normal distribution is looked up, which is several times as fast as erf and within 1e-6 of it.
_TABLE_REACH, _TABLE_STEPS = 6.0, 256
_GRID = np.arange(-_TABLE_REACH * _TABLE_STEPS, _TABLE_REACH * _TABLE_STEPS + 2) / _TABLE_STEPS
_BELOW = special.ndtr(_GRID)
_DENSITY = np.exp(-0.5 * _GRID**2) / np.sqrt(2 * np.pi)


class Scene(NamedTuple):
    """One frame under fit, as volumes (z, y, x)."""

    signal: np.ndarray  # the frame less its background
    residual: np.ndarray  # the signal less every spot
    variance: np.ndarray  # of the background
    saturated: np.ndarray


class Look(NamedTuple):
    """What is expected of a spot. Spreads are those of natural logarithms."""

    width: tuple[float, float, float]  # the usual standard deviation along x, y and z, in pixels
    dimensions: int
    gain: float = 0.0  # variance added by a unit of signal
    width_spread: float = 0.3
    log_flux: float = 0.0
    flux_spread: float = 100.0
    misfit: float = 0.05  # how elongated single spots are: the root of chi-squared per unit of SNR


@inner
def seen_width(look: Look, scale: float, axis: Index) -> float:
    """A spot's standard deviation as the pixels see it."""
    return np.sqrt((look.width[axis] * np.exp(scale)) ** 2 + PIXEL_VARIANCE)


@lean_inner
def _normal(u: float) -> tuple[float, float]:
    """The standard normal distribution's integral and density."""
    at = (min(_TABLE_REACH, max(-_TABLE_REACH, u)) + _TABLE_REACH) * _TABLE_STEPS
    k = min(np.uint64(at), np.uint64(len(_BELOW) - 2))
    after, share = k + np.uint64(1), at - k
    return _BELOW[k] + share * (_BELOW[after] - _BELOW[k]), _DENSITY[k] + share * (
        _DENSITY[after] - _DENSITY[k]
    )


@inner
def fill_profiles(look: Look, spot: np.ndarray, box: np.ndarray, profiles: np.ndarray) -> None:
    """Along each axis of a box: the share of the spot in each pixel, and its slopes by position and scale.

    `box` holds each axis's first pixel and length. `profiles` is indexed by axis, kind and pixel.
    """
    profiles[2, 0, 0], profiles[2, 1, 0], profiles[2, 2, 0] = 1.0, 0.0, 0.0
    shrink = np.exp(-spot[SCALE])
    for axis in range(look.dimensions):
        step = shrink / look.width[axis]
        u = (box[axis, 0] - 0.5 - spot[POSITION + axis]) * step
        below, density = _normal(u)
        for i in range(box[axis, 1]):
            next_below, next_density = _normal(u + step)
            profiles[axis, 0, i] = next_below - below
            profiles[axis, 1, i] = (density - next_density) * step
            profiles[axis, 2, i] = density * u - next_density * (u + step)
            u, below, density = u + step, next_below, next_density


@inner
def set_box(scene: Scene, look: Look, spots: np.ndarray, reach: float, longest: int, box: np.ndarray) -> None:
    """The pixels within `reach` widths of any of the spots, cut to `longest` about the first spot."""
    box[2, 0], box[2, 1] = 0, 1
    for axis in range(look.dimensions):
        low, high = np.inf, -np.inf
        for k in range(len(spots)):
            radius = reach * seen_width(look, spots[k, SCALE], axis)
            low, high = (
                min(low, spots[k, POSITION + axis] - radius),
                max(high, spots[k, POSITION + axis] + radius),
            )
        centre, last = spots[0, POSITION + axis], scene.signal.shape[2 - axis] - 1
        first = min(int(max(low + 0.5, centre - longest / 2 + 1, 0.0)), last)
        box[axis, 0] = first
        box[axis, 1] = max(min(int(high + 0.5), first + longest - 1, last) - first + 1, 1)


@inner
def paint(
    scene: Scene, look: Look, spots: np.ndarray, sign: float, box: np.ndarray, profiles: np.ndarray
) -> None:
    """Add the spots to the residual, or with a negative sign take them from it."""
    faintest = FAINTEST * 2 * np.pi * look.width[0] * look.width[1]
    for k in range(len(spots)):
        reach = np.sqrt(max(2 * np.log(spots[k, FLUX] / faintest), LEAST_REACH**2))
        set_box(scene, look, spots[k : k + 1], min(reach, MOST_REACH), profiles.shape[2], box)
        fill_profiles(look, spots[k], box, profiles)
        across = profiles[0, 0]
        for z in range(box[2, 1]):
            for y in range(box[1, 1]):
                height = np.float32(sign * spots[k, FLUX] * profiles[2, 0, z] * profiles[1, 0, y])
                row = scene.residual[box[2, 0] + z, box[1, 0] + y, box[0, 0] :]
                for x in range(box[0, 1]):
                    row[x] += height * across[x]
