"""The image of a point: a Gaussian point-spread function (PSF), integrated over each pixel.

Along one axis, pixel i holds the share  Phi((i + 1/2 - x) / s) - Phi((i - 1/2 - x) / s)  of the light of a
point at x, where Phi is the normal distribution and s the PSF's standard deviation. The axes multiply.
`render` is exact. `fill_profile` is its copy for compiled loops, with polynomials in place of Phi.
"""

import numpy as np
from scipy import special

from pathline import lanes
from pathline.compiled import lean_inner

PIXEL_VARIANCE = 1 / 12  # what a pixel's own width adds to the PSF's variance
REACH = 5.0  # standard deviations to which `render` draws a point
SHARE, BY_POSITION, BY_LOG_WIDTH = range(3)  # the rows of a profile

# Abramowitz and Stegun's formula 26.2.17: the normal law's tail over its density, as a polynomial in
# 1 / (1 + p u). It is within 1e-7.
_TAIL_P = 0.2316419
_TAIL_TERMS = (0.319381530, -0.356563782, 1.781477937, -1.821255978, 1.330274429)
_FARTHEST = 6.0  # standard deviations; beyond, the tail is below the rounding of float32


def render(
    shape: tuple[int, ...], positions: np.ndarray, widths: float | np.ndarray, flux: float | np.ndarray
) -> np.ndarray:
    """Draw a picture or a volume of points, without noise.

    `positions` has a row (x, y, [z]) for each point. `widths`, the standard deviations in pixels, is
    broadcast against it. `flux` is a point's light, summed over the pixels.
    """
    if not len(positions):
        return np.zeros(shape)
    centres, widths = positions[:, ::-1], np.broadcast_to(widths, positions.shape)[:, ::-1]
    stamp, flat = np.broadcast_to(flux, len(centres)), np.zeros(len(centres), np.int64)
    for axis, length in enumerate(shape):
        pixels, shares = pixel_shares(centres[:, axis], widths[:, axis], length)
        spread = (slice(None), *[None] * axis)
        stamp, flat = stamp[..., None] * shares[spread], flat[..., None] * length + pixels[spread]
    return np.bincount(flat.ravel(), stamp.ravel(), int(np.prod(shape))).reshape(shape)


def pixel_shares(centres: np.ndarray, widths: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels around each centre on an axis of this length, and each one's share of the light."""
    reach = int(np.ceil(REACH * widths.max()))
    pixels = np.round(centres).astype(np.int64)[:, None] + np.arange(-reach, reach + 1)
    below = special.ndtr(
        (pixels[:, :1] + np.arange(2 * reach + 2) - 0.5 - centres[:, None]) / widths[:, None]
    )
    return pixels.clip(0, length - 1), np.diff(below) * ((pixels >= 0) & (pixels < length))


@lean_inner
def _normal(u: lanes.Lanes) -> tuple[lanes.Lanes, lanes.Lanes]:
    """Return the standard normal distribution's integral and density, to 1e-6."""
    distance, (a, b, c, d, e) = lanes.minimum(lanes.absolute(u), _FARTHEST), _TAIL_TERMS
    x, t = distance * distance * (-0.5 / 16), 1 / (1 + _TAIL_P * distance)
    power = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
    for _ in range(4):  # exp(16 x) from exp(x)
        power *= power
    density = power * (2 * np.pi) ** -0.5
    tail = density * (t * (a + t * (b + t * (c + t * (d + t * e)))))
    return tail + (u > 0) * (1 - 2 * tail), density


@lean_inner
def fill_profile(centre: float, width: float, first: int, count: int, profile: np.ndarray) -> None:
    """Write the share of the light and its two derivatives, for `count` pixels from `first` on one axis.

    `profile` has the float32 rows SHARE, BY_POSITION and BY_LOG_WIDTH, padded to whole lanes. The share is 0
    in the padding.
    """
    step = 1 / width
    for i in range(0, count, lanes.COUNT):
        u = (lanes.numbers() + (first + i - 0.5 - centre)) * step
        (below, density), (next_below, next_density) = _normal(u), _normal(u + step)
        lanes.store(profile, (SHARE, i), (next_below - below) * (lanes.numbers() < count - i))
        lanes.store(profile, (BY_POSITION, i), (density - next_density) * step)
        lanes.store(profile, (BY_LOG_WIDTH, i), density * u - next_density * (u + step))
