"""Pictures of particles whose positions are known."""

import numpy as np
import pandas as pd

from pathline.imaging.psf import PIXEL_VARIANCE, render
from pathline.tables import axes_of


def rendered(
    truth: pd.DataFrame,
    shape: tuple[int, ...],
    size: float | np.ndarray = 1.4,
    brightness: float | np.ndarray = 1.0,
    depth: float = 1.0,
) -> np.ndarray:
    """Draw noiseless frames of this shape, with a Gaussian integrated over the pixels for each row.

    `size` is its standard deviation in pixels and `brightness` its sum; each is one number, or one a row.
    In 3-D a spot is `depth` times as long in z.
    """
    frames = np.zeros((truth["frame"].max() + 1, *shape))
    sizes, brightnesses = (np.broadcast_to(value, len(truth)) for value in (size, brightness))
    positions = truth[axes_of(truth)].to_numpy(float)
    stretch = (1.0, 1.0, depth)[: len(shape)]
    for frame, rows in truth.groupby("frame").indices.items():
        frames[frame] = render(shape, positions[rows], np.outer(sizes[rows], stretch), brightnesses[rows])
    return frames


def filmed(
    truth: pd.DataFrame,
    shape: tuple[int, ...],
    rng: np.random.Generator,
    snr: float,
    size: float = 1.4,
    background: float | np.ndarray = 20.0,
) -> np.ndarray:
    """Simulate photon counts. `snr` is a spot's peak over the shot noise there, on the mean background."""
    peak = snr**2 / 2 + snr * np.sqrt(snr**2 / 4 + np.mean(background))
    brightness = peak * (2 * np.pi * (size**2 + PIXEL_VARIANCE)) ** (len(shape) / 2)
    return rng.poisson(background + rendered(truth, shape, size, brightness)).astype(np.uint16)
