"""The density, width and brightness of spots that overlap too much to be counted, by Campbell's theorem.

Gaussian spots of width s and brightness a, scattered at random with the density n, give a picture whose
covariance at the distance d is  V exp(-d^2 / 4 s^2),  with  V = n a^2 / (4 pi s^2),  and whose third central
moment is  V a / (3 pi s^2).  Noise adds to the covariance at d = 0 only, which is not used.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pathline.imaging.psf import PIXEL_VARIANCE

SMOOTH = 21  # pixels over which the background is level
MOVING = 0.2  # the change between frames has twice the spots' variance once all have moved; scenery has none
WIDTHS = 0.5, 2.5  # pixels; the covariance of other things says nothing of spots
MOST_OVERLAP = 4.0  # 4 pi n s^2, beyond which a picture is as good as Gaussian noise


class SpotGuess(NamedTuple):
    """A camera's usual spot."""

    size: float  # pixels
    brightness: float  # its sum; negative for a shadow
    density: float  # spots a pixel


def seeding_of(pictures: Sequence[np.ndarray]) -> SpotGuess | None:
    """Guess the spots in a camera's frames, which are NaN where masked; None if no spots seem to move."""
    light = _levelled(pictures[len(pictures) // 2])
    near, far = _covariance(light, 1), _covariance(light, 2)
    if len(pictures) > 1 and _covariance(_levelled(pictures[-1]) - _levelled(pictures[0]), 1) < MOVING * near:
        return None
    if not near > far > 0:
        return None
    square = 3 / (4 * np.log(near / far))
    variance = near * np.exp(1 / (4 * square))
    brightness = 3 * np.pi * square * np.nanmean(light**3) / variance
    overlap = variance * (4 * np.pi * square / brightness) ** 2 if brightness else np.inf
    if not (WIDTHS[0] ** 2 < square < WIDTHS[1] ** 2 and overlap < MOST_OVERLAP):
        return None
    return SpotGuess(np.sqrt(square - PIXEL_VARIANCE), brightness, overlap / (4 * np.pi * square))


def _levelled(picture: np.ndarray) -> np.ndarray:
    known = np.isfinite(picture)
    level = ndimage.uniform_filter(np.where(known, picture, 0).astype(float), SMOOTH)
    return picture - level / np.maximum(ndimage.uniform_filter(known * 1.0, SMOOTH), 1e-9)


def _covariance(light: np.ndarray, distance: int) -> float:
    products = light[distance:] * light[:-distance], light[:, distance:] * light[:, :-distance]
    return sum(np.nansum(each) for each in products) / (sum(np.isfinite(each).sum() for each in products) + 1)
