"""Finds two sources of position error that the movie's usual noise does not show.

A narrow spot's fit takes up most of its own shot noise, so the residual understates it. And on a textured
background, the few spots that lie beside something unresolved are pulled much further than the rest.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from pathline.detection.spots.model import SpotPrior
from pathline.imaging.filters import blur
from pathline.imaging.psf import PIXEL_VARIANCE

NARROW = 0.7  # pixels; the residuals of wider spots show their shot noise to within a tenth
PATCH = np.arange(-2, 3)  # the pixels about a narrow spot's centre that hold its light
ALONE = 4.0  # pixels from the nearest other spot
LEAST_SPOTS = 20
MOST_SPOTS = 400  # they give the gain to about a tenth
GAIN_ROUNDS = 12
LEAST_PHOTONS = 20  # in a usual spot; a larger gain than that allows is a wrong shape, not noise
MISFIT = 4.0  # a patch with this many times the median chi-squared holds something else
ROUGH = 2.0  # the excess variance from which a background counts as textured
LEAST_SHARE = 0.9  # of the usual error; the ring holds too few values to vouch for less
RING = 1.4 * np.exp(2j * np.pi * np.arange(8) / 8)  # where the slopes around a spot are read, in widths
LEFT_BY_FIT = 0.45  # the share of the slopes' variance on that ring that the fit leaves in the residual


def shot_gain(fits: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]], prior: SpotPrior) -> float:
    """Estimate the variance that a unit of a narrow spot's light adds, or return 0 if nothing shows it.

    Each fit is a frame's residual, its background's variance and its spots. The estimate is the restricted
    maximum likelihood one: with P the weights less what the spot's own unknowns explain, and L its light,
    it makes r' P L P r equal to its expectation, the trace of P L.
    """
    residual, base, spots = map(np.concatenate, zip(*(_patches(*fit) for fit in fits), strict=True))
    if len(spots) < LEAST_SPOTS:
        return 0.0
    residual, base, spots = (part[:: len(spots) // MOST_SPOTS + 1] for part in (residual, base, spots))
    light = _light(spots, prior, 0, 0, 0)
    slopes = [(_light(spots, prior, *step) - light) / 1e-4 for step in 1e-4 * np.eye(3)]
    J = np.stack([light, *slopes], axis=2)
    gain = max(prior.gain, float(np.median(base.mean(axis=1) / spots["flux"])))
    for _ in range(GAIN_ROUNDS):
        weight = 1 / (base + gain * light)
        WJ = weight[..., None] * J
        gains = WJ @ np.linalg.pinv(J.transpose(0, 2, 1) @ WJ, hermitian=True)
        whitened = weight * residual - np.einsum("npk,nk->np", gains, np.einsum("npk,np->nk", WJ, residual))
        misfit = (whitened * residual).sum(axis=1)
        kept = misfit < MISFIT * np.median(misfit)
        expected = (light * (weight - (gains * WJ).sum(axis=2)))[kept].sum()
        gain *= (light * whitened**2)[kept].sum() / expected if expected > 0 else 0.0
    return float(min(gain, np.median(spots["flux"]) / LEAST_PHOTONS))


def _patches(residual: np.ndarray, variance: np.ndarray, spots: np.ndarray) -> tuple[np.ndarray, ...]:
    """Cut out the residual and the variance around the lone spots that are whole and not saturated."""
    centres = np.rint(spots["position"][:, :2]).astype(int)
    inside = ((centres >= PATCH[-1]) & (centres < np.array(residual.shape[:0:-1]) - PATCH[-1])).all(axis=1)
    kept = inside & (KDTree(centres).query(centres, [2])[0][:, 0] > ALONE)
    x, y = centres[kept].T[:, :, None, None]
    values, base = (
        part[0, y + PATCH[:, None], x + PATCH].reshape(-1, PATCH.size**2) for part in (residual, variance)
    )
    known = (values != 0).all(axis=1)
    return values[known].astype(float), base[known].astype(float), spots[kept][known]


def _light(spots: np.ndarray, prior: SpotPrior, right: float, down: float, wider: float) -> np.ndarray:
    """Draw each spot on its patch, moved and widened by so much."""
    centres = spots["position"][:, :2]
    edges = np.append(PATCH - 0.5, PATCH[-1] + 0.5) + (np.rint(centres) - centres - (right, down))[..., None]
    widths = np.exp(spots["scale"] + wider)[:, None] * prior.width[:2]
    across, along = np.diff(special.ndtr(edges / widths[..., None])).transpose(1, 0, 2)
    return spots["flux"][:, None] * (along[:, :, None] * across[:, None, :]).reshape(len(spots), -1)


def roughness_factors(
    residual: np.ndarray, spots: np.ndarray, errors: np.ndarray, prior: SpotPrior, widths: np.ndarray
) -> np.ndarray:
    """Return the factors that bring each spot's `errors` in the plane to what its surroundings imply.

    A background b moves a peak by the slope of b over the peak's curvature, both after the matched filter
    with these `widths` (z, y, x). The slope's variance is measured on a ring around the spot.
    """
    response = blur(residual, widths, "level")
    last, width = np.array(response.shape) - 1, float(np.sqrt(widths[1] * widths[2]))
    centres = spots["position"].T[:, :, None]
    z = np.rint(centres[2]).astype(int).clip(0, last[0])
    y, x = (
        np.rint(centres[2 - k] + widths[k] * part).astype(int).clip(1, last[k] - 1)
        for k, part in ((1, RING.imag), (2, RING.real))
    )
    slopes = (response[z, y, x + 1] - response[z, y, x - 1]) ** 2
    slopes += (response[z, y + 1, x] - response[z, y - 1, x]) ** 2
    own = (np.exp(spots["scale"])[:, None] * prior.width[: prior.dimensions]) ** 2 + PIXEL_VARIANCE
    filtered = own + widths[::-1][: prior.dimensions] ** 2
    curvature = (
        spots["flux"] / np.sqrt(2 * np.pi * filtered).prod(axis=1) / (own[:, :2].mean(axis=1) + width**2)
    )
    implied = np.sqrt(slopes.mean(axis=1) / 8 / LEFT_BY_FIT) / curvature
    return np.maximum(implied / errors[:, :2].mean(axis=1), LEAST_SHARE)
