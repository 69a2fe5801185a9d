"""The records that the fit shares, and the drawing of fitted spots.

Inside the kernels, axis 0 is x, 1 is y and 2 is z, so that a picture simply leaves the last one out.
"""

from typing import Any, NamedTuple

import numpy as np

from pathline import lanes
from pathline.compiled import inner, lean_kernel
from pathline.imaging.psf import PIXEL_VARIANCE, fill_profile

SPOT = np.dtype(
    [
        ("flux", float),  # 0 for a spot that was dropped
        ("scale", float),  # the logarithm of its width over the usual width
        ("position", float, 3),
        ("error", float, 3),  # the position's standard errors
        ("stretch", float, 3),  # the relative change in the PSF's variance that the residual asks for
        ("peak", float),  # the height of the filter's peak that the spot came from, in standard deviations
        ("significance", float),  # the fitted spot's height over the background's noise
        ("snr", float),  # the same over all noise, the spot's own shot noise too
        ("elongation", float),  # the chi-squared of the residual's departure from the usual proportions
        ("saturated", bool),  # its core is, so nothing there could show that it is two
        ("pending", bool),  # it has to be fitted (again)
        ("tried", bool),  # splitting or merging it has been considered
        ("plain", bool),  # as it now stands, there is nothing to consider
    ],
    align=True,
)

Spot = Any  # one such record; NumPy has no type for it

# Constants are passed between kernels as np.int64, since a literal would have the callee compiled again.
Index = int | np.int64

FIT_REACH = 2.9  # widths; the pixels beyond hold under 1 % of what is known about the position
WIDEST = np.log(5.0)  # the upper limit on a spot's scale
NARROWEST = np.log(0.3)  # the lower limit
FAINTEST = 0.08  # a spot is drawn until it falls to this share of the noise, which is about 1
LEAST_REACH = 2.9  # widths to which even a faint spot is drawn
MOST_REACH = 5.0  # widths beyond which none is


class FitImage(NamedTuple):
    """One frame under fit, as volumes (z, y, x)."""

    signal: np.ndarray  # the frame less its background
    residual: np.ndarray  # the signal less every spot
    variance: np.ndarray  # of the background
    saturated: np.ndarray


class SpotPrior(NamedTuple):
    """The PSF, and the priors on a spot's width and flux. Spreads are those of natural logarithms."""

    width: tuple[float, float, float]  # the usual standard deviation along x, y and z, in pixels
    dimensions: int
    gain: float = 0.0  # variance added by a unit of signal
    width_spread: float = 0.3
    log_flux: float = 0.0
    flux_spread: float = 100.0
    misfit: float = 0.05  # how elongated single spots are: the root of chi-squared per unit of SNR
    offset_spread: float = 0.1  # the error of the background under a spot, over the background's noise


@inner
def seen_width(prior: SpotPrior, scale: float, axis: Index) -> float:
    """Return a spot's standard deviation as the pixels see it."""
    return np.sqrt((prior.width[axis] * np.exp(scale)) ** 2 + PIXEL_VARIANCE)


@lean_kernel
def longest_box(prior: SpotPrior) -> int:
    """Return the pixels along an axis that the fit of the widest spot takes in."""
    width = max(prior.width[0], prior.width[1], prior.width[2] if prior.dimensions == 3 else 0.0, 1.0)
    return int(2 * FIT_REACH * np.exp(WIDEST) * width)


@inner
def fill_profiles(prior: SpotPrior, spot: Spot, box: np.ndarray, profiles: np.ndarray) -> None:
    """Write a spot's share of each pixel along a box's axes, and its slopes by position and scale.

    `box` holds each axis's first pixel and length. `profiles` is indexed by axis, kind and pixel.
    """
    profiles[2, 0, 0], profiles[2, 1, 0], profiles[2, 2, 0] = 1.0, 0.0, 0.0
    growth = np.exp(spot["scale"])
    for axis in range(prior.dimensions):
        fill_profile(
            spot["position"][axis], growth * prior.width[axis], box[axis, 0], box[axis, 1], profiles[axis]
        )


@inner
def set_box(image: FitImage, prior: SpotPrior, spots: np.ndarray, reach: float, box: np.ndarray) -> None:
    """Set the box to the pixels within `reach` widths of any spot, cut to the longest about the first."""
    longest = longest_box(prior)
    box[2, 0], box[2, 1] = 0, 1
    for axis in range(prior.dimensions):
        low, high = np.inf, -np.inf
        for k in range(len(spots)):
            radius = reach * seen_width(prior, spots[k]["scale"], axis)
            low, high = (
                min(low, spots[k]["position"][axis] - radius),
                max(high, spots[k]["position"][axis] + radius),
            )
        centre, last = spots[0]["position"][axis], image.signal.shape[2 - axis] - 1
        first = min(int(max(low + 0.5, centre - longest / 2 + 1, 0.0)), last)
        box[axis, 0] = first
        box[axis, 1] = max(min(int(high + 0.5), first + longest - 1, last) - first + 1, 1)


@inner
def paint(
    image: FitImage, prior: SpotPrior, spots: np.ndarray, sign: float, box: np.ndarray, profiles: np.ndarray
) -> None:
    """Add the spots to the residual, or with a negative sign take them from it."""
    faintest = FAINTEST * 2 * np.pi * prior.width[0] * prior.width[1]
    for k in range(len(spots)):
        reach = np.sqrt(max(2 * np.log(spots[k]["flux"] / faintest), LEAST_REACH**2))
        set_box(image, prior, spots[k : k + 1], min(reach, MOST_REACH), box)
        fill_profiles(prior, spots[k], box, profiles)
        for x in range(0, box[0, 1], lanes.COUNT):
            across = sign * spots[k]["flux"] * lanes.load(profiles, (0, 0, x))
            for z in range(box[2, 1]):
                for y in range(box[1, 1]):
                    at, share = (
                        (box[2, 0] + z, box[1, 0] + y, box[0, 0] + x),
                        profiles[2, 0, z] * profiles[1, 0, y],
                    )
                    lanes.store_within(
                        image.residual, at, lanes.load_within(image.residual, at) + share * across
                    )
