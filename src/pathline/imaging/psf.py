"""The image of a point: a Gaussian point-spread function (PSF), integrated over each pixel.

Along one axis, pixel i holds the share  Phi((i + 1/2 - x) / s) - Phi((i - 1/2 - x) / s)  of the light of a
point at x, where Phi is the normal distribution and s the PSF's standard deviation. The axes multiply.
`render` is exact. `fill_profile` is its copy for compiled loops, with a table in place of Phi.
"""

import numpy as np
from scipy import special

from pathline.compiled import lean_inner

PIXEL_VARIANCE = 1 / 12  # what a pixel's own width adds to the PSF's variance
REACH = 5.0  # standard deviations to which `render` draws a point
SHARE, BY_POSITION, BY_LOG_WIDTH = range(3)  # the rows of a profile

# The normal distribution is looked up, which is several times as fast as erf and within 1e-6 of it.
_TABLE_REACH, _TABLE_STEPS = 6.0, 256
_GRID = np.arange(-_TABLE_REACH * _TABLE_STEPS, _TABLE_REACH * _TABLE_STEPS + 2) / _TABLE_STEPS
_BELOW = special.ndtr(_GRID)
_DENSITY = np.exp(-0.5 * _GRID**2) / np.sqrt(2 * np.pi)


def render(
    shape: tuple[int, ...], positions: np.ndarray, widths: float | np.ndarray, flux: float | np.ndarray
) -> np.ndarray:
    """A picture or a volume of points, without noise.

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
    """Along an axis of this length, the pixels around each centre and the share of the light in each."""
    reach = int(np.ceil(REACH * widths.max()))
    pixels = np.round(centres).astype(np.int64)[:, None] + np.arange(-reach, reach + 1)
    low, high = (special.ndtr((pixels + edge - centres[:, None]) / widths[:, None]) for edge in (-0.5, 0.5))
    return pixels.clip(0, length - 1), (high - low) * ((pixels >= 0) & (pixels < length))


@lean_inner
def _normal(u: float) -> tuple[float, float]:
    """The standard normal distribution's integral and density."""
    at = (min(_TABLE_REACH, max(-_TABLE_REACH, u)) + _TABLE_REACH) * _TABLE_STEPS
    k = min(np.uint64(at), np.uint64(len(_BELOW) - 2))
    after, share = k + np.uint64(1), at - k
    return _BELOW[k] + share * (_BELOW[after] - _BELOW[k]), _DENSITY[k] + share * (
        _DENSITY[after] - _DENSITY[k]
    )


@lean_inner
def fill_profile(centre: float, width: float, first: int, count: int, profile: np.ndarray) -> None:
    """For `count` pixels from `first` along one axis: the share of the light, and its two derivatives.

    `profile` has the rows SHARE, BY_POSITION and BY_LOG_WIDTH, each at least `count` long.
    """
    step = 1 / width
    u = (first - 0.5 - centre) * step
    below, density = _normal(u)
    for i in range(count):
        next_below, next_density = _normal(u + step)
        profile[SHARE, i] = next_below - below
        profile[BY_POSITION, i] = (density - next_density) * step
        profile[BY_LOG_WIDTH, i] = density * u - next_density * (u + step)
        u, below, density = u + step, next_below, next_density
