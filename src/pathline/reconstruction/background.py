"""The light under the spots, in pictures so dense that few pixels show it."""

import numpy as np
from scipy import ndimage

from pathline.kalman.robust import MAD_TO_SIGMA

LEAST_NOISE = 0.002  # of a usual spot's peak, for pictures that have none
CELL = 32  # spot widths; within it the background is taken to be level
DARKEST = 0.1  # the share of the pixels that are free of spots, even in the densest pictures
STATIC_OVER_NOISE = 3.0  # what stays so far above the usual in many frames is no tracer
STATIC_FRAMES = 8  # that show this surely
FEWEST_FRAMES = 3  # that show it at all; slow tracers then look static too


def least_noise(width: float) -> float:
    """Return the least noise that is assumed, in units of a usual spot's whole light."""
    return LEAST_NOISE / (2 * np.pi * width**2)


def background_of(
    light: np.ndarray, width: float, static_frames: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Estimate the smooth level under the spots, what stands above it in all frames, and the noise.

    Spots only add light, so the level is the commonest value and the noise is the spread below it.
    Reflections and hot pixels are what never falls to the usual value, if there are `static_frames`.
    """
    counts = np.maximum(np.array(light.shape[1:]) // int(CELL * width), 1)
    cells = [np.array_split(band, counts[1], axis=2) for band in np.array_split(light, counts[0], axis=1)]
    coarse = np.array([[_mode_and_median(cell) for cell in band] for band in cells], np.float32)
    empty = np.isnan(coarse[..., 0])  # cells that a mask hides
    coarse = coarse[tuple(ndimage.distance_transform_edt(empty, return_distances=False, return_indices=True))]
    zoom = np.divide(light.shape[1:], counts)
    level, usual = (
        ndimage.zoom(coarse[..., k], zoom, order=1, mode="nearest", grid_mode=True) for k in range(2)
    )
    below = (level - light[0])[light[0] < level]
    noise = max(MAD_TO_SIGMA * float(np.median(below)) if len(below) else 0, least_noise(width))
    lowest = np.partition(light, min(1, len(light) - 1), axis=0)[:2]
    static = (lowest[0] > usual + STATIC_OVER_NOISE * noise) & (len(light) >= static_frames)
    level[np.isnan(lowest[0])] = np.nan
    return level, np.where(static, lowest[-1] - level, 0), noise


def _mode_and_median(values: np.ndarray) -> tuple[float, float]:
    """Estimate both. The mode is the middle of the shortest interval that holds the share DARKEST."""
    ordered = np.sort(values[np.isfinite(values)])
    if len(ordered) < 2:
        return np.nan, np.nan
    held = 1 + int(DARKEST * len(ordered))
    spans = ordered[held:] - ordered[:-held]
    shortest = np.flatnonzero(spans == spans.min())
    return ordered[shortest[len(shortest) // 2] + held // 2], ordered[len(ordered) // 2]
