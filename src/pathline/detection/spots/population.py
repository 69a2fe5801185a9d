"""What the fitted spots of a few frames say about spots in general."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pathline.detection.spots.fitting import LEAST_WIDTH
from pathline.detection.spots.model import SpotPrior
from pathline.imaging.psf import PIXEL_VARIANCE
from pathline.kalman.robust import robust_spread

LEARNING_ALARMS = 0.3  # noise peaks a frame among the spots that are learned from
UNLIKELY = 0.001  # the chance below which so many peaks are not put down to noise
BEYOND_DOUBT = 1.5  # standard deviations over a threshold, which noise reaches 10,000 times more seldom
LEAST_FOR_PRIORS = 20  # spots; fewer cannot show how alike they are
# However alike the sample's spots are, later ones are allowed to differ by this much.
LEAST_WIDTH_SPREAD = 0.03
LEAST_FLUX_SPREAD = 0.06
LEAST_STRENGTH_SPREAD = 0.25
LEAST_MISFIT = 0.01
MOST_WIDTH = 8.0  # binned pixels
OVERLAP_ALLOWANCE = 1.4  # unsplit pairs and faintness raise the median elongation of perfect spots so much
OVERLAP_AREA = 25.0  # square widths around a spot in which another merges with it


class Population(NamedTuple):
    """The real spots: how many a frame holds, and the centre and spread of their log significance."""

    per_frame: float
    centre: float
    spread: float


def population_of(significance: np.ndarray, frames: int, sure: float) -> Population | None:
    """Describe the peaks above `sure`. Return None if noise could have given as many, and as high."""
    if not len(significance):
        return None
    by_chance = special.pdtrc(len(significance) - 1, LEARNING_ALARMS * frames)
    if by_chance > UNLIKELY and significance.max() < sure + BEYOND_DOUBT:
        return None
    logs = np.log(significance)
    return Population(
        len(logs) / frames, float(np.median(logs)), max(robust_spread(logs), LEAST_STRENGTH_SPREAD)
    )


def learn_prior(spots: np.ndarray, prior: SpotPrior, crowding: float, keep_width: bool) -> SpotPrior:
    """Return the usual width and flux of these unsplit spots, and how much they vary beyond their noise.

    `crowding` is the number of spots in a square width.
    """
    if not len(spots):
        return prior
    snr, axes = spots["snr"].clip(1), prior.dimensions
    seen = (np.exp(spots["scale"][:, None]) * prior.width[:axes]) ** 2 + PIXEL_VARIANCE
    seen *= np.clip(1 + spots["stretch"][:, :axes], 0.3, 3)
    log_width = np.log(np.maximum(seen - PIXEL_VARIANCE, LEAST_WIDTH**2)) / 2
    width = np.exp(np.median(log_width, axis=0))
    if abs(np.log(width[0] / width[1])) < LEAST_WIDTH_SPREAD + 4 / np.linalg.norm(snr):
        width[:2] = np.sqrt(width[0] * width[1])
    if keep_width:
        width[:2] = prior.width[:2]
    x, y, z = (*np.minimum(width, MOST_WIDTH).tolist(), 1.0)[:3]
    prior = prior._replace(width=(x, y, z))
    if len(spots) < LEAST_FOR_PRIORS:
        return prior
    noise, log_flux = float(np.median(1 / snr**2)), np.log(spots["flux"])
    # Bright spots beyond the share that chance overlaps explain are a kind of their own, and widen the prior.
    top = max(0.95 - OVERLAP_AREA * crowding, 0.75)
    tail = (np.quantile(log_flux, top) - np.median(log_flux)) / special.ndtri(top)
    return prior._replace(
        width_spread=_beyond(robust_spread(log_width.mean(axis=1)), noise, LEAST_WIDTH_SPREAD),
        log_flux=float(np.median(log_flux)),
        flux_spread=_beyond(max(robust_spread(log_flux), tail), noise, LEAST_FLUX_SPREAD),
        misfit=_misfit(spots["elongation"], snr, axes, np.exp(-2 * OVERLAP_AREA * crowding)),
    )


def _beyond(spread: float, noise_variance: float, least: float) -> float:
    return float(np.sqrt(max(spread**2 - noise_variance, least**2)))


def _misfit(elongation: np.ndarray, snr: np.ndarray, axes: int, single: float) -> float:
    """Find the least misfit at which single spots, this share of all, are as round as noise leaves them."""
    expected = special.chdtri(axes * (axes + 1) / 2 - 1, 0.5)
    needed = np.maximum(elongation / expected - OVERLAP_ALLOWANCE, 0) / snr**2
    return float(max(np.sqrt(np.quantile(needed, single / 2)), LEAST_MISFIT))
