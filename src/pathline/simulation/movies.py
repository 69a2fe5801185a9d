"""Pictures of particles whose positions are known."""

import numpy as np
import pandas as pd
from scipy import special

from pathline.tables import axes_of

REACH = 5.0  # standard deviations to which a spot is drawn


def rendered(
    truth: pd.DataFrame,
    shape: tuple[int, ...],
    size: float | np.ndarray = 1.4,
    brightness: float | np.ndarray = 1.0,
    depth: float = 1.0,
) -> np.ndarray:
    """Frames of this shape, without noise, with a Gaussian integrated over the pixels for each row.

    `size` is its standard deviation in pixels and `brightness` its sum; each is one number, or one a row.
    In 3-D a spot is `depth` times as long in z.
    """
    frames = np.zeros((truth["frame"].max() + 1, *shape))
    sizes, brightnesses = (np.broadcast_to(value, len(truth)) for value in (size, brightness))
    positions = truth[axes_of(truth)[::-1]].to_numpy(float)
    stretch = (depth, 1.0, 1.0)[-len(shape) :]
    for frame, rows in truth.groupby("frame").indices.items():
        stamp, flat = brightnesses[rows], np.zeros(len(rows), np.int64)
        for axis, length in enumerate(shape):
            pixels, shares = _profiles(positions[rows, axis], stretch[axis] * sizes[rows], length)
            spread = (slice(None), *[None] * axis)
            stamp, flat = stamp[..., None] * shares[spread], flat[..., None] * length + pixels[spread]
        frames[frame] = np.bincount(flat.ravel(), stamp.ravel(), frames[frame].size).reshape(shape)
    return frames


def _profiles(centres: np.ndarray, sizes: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Along one axis, the pixels around each centre and the share of the light in each."""
    reach = int(np.ceil(REACH * sizes.max()))
    pixels = np.round(centres).astype(np.int64)[:, None] + np.arange(-reach, reach + 1)
    low, high = (special.ndtr((pixels + edge - centres[:, None]) / sizes[:, None]) for edge in (-0.5, 0.5))
    return pixels.clip(0, length - 1), (high - low) * ((pixels >= 0) & (pixels < length))


def filmed(
    truth: pd.DataFrame,
    shape: tuple[int, ...],
    rng: np.random.Generator,
    snr: float,
    size: float = 1.4,
    background: float | np.ndarray = 20.0,
) -> np.ndarray:
    """Photon counts. `snr` is a spot's peak over the shot noise at that peak, on the mean background."""
    peak = snr**2 / 2 + snr * np.sqrt(snr**2 / 4 + np.mean(background))
    brightness = peak * (2 * np.pi * (size**2 + 1 / 12)) ** (len(shape) / 2)
    return rng.poisson(background + rendered(truth, shape, size, brightness)).astype(np.uint16)
