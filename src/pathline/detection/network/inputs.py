"""What the network sees of a frame at one scale: its detail, its colour, and how it differs from the scenery.

Everything is in units of the movie's own contrast, so no result depends on the scale of the intensities.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from pathline.kalman.robust import robust_spread

CHANNELS = 8
COARSE = 8  # pixels in a cell of the grid on which the surroundings are averaged
SURROUNDINGS = 2.5  # their standard deviation, in those cells
PEAK_QUANTILE = 0.995  # of a picture's detail, which counts as its contrast
LEAST_PEAK = 0.25  # of the highest value, for pictures whose objects cover less than that quantile leaves
LEAST_CHANGE = 8.0  # standard deviations of the noise, below which change is not magnified
FAINTEST = 0.015  # of the contrast, below which detail is not magnified
LUMA = np.array([0.299, 0.587, 0.114], np.float32)
TINY = 1e-12


class Scenery(NamedTuple):
    """What stays the same in a movie, at one scale."""

    median: np.ndarray  # (planes, y, x); the planes are light, and for colour two differences
    activity: np.ndarray  # (y, x): the mean distance from the median
    contrast: float
    change: float  # the peak distance from the median; 0 where there are too few frames to tell
    noise: float


def resized(planes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Resample pictures (planes, y, x) to this shape, averaging where they shrink."""
    if planes.shape[1:] == shape:
        return planes
    pictures = (
        Image.fromarray(plane).resize((shape[1], shape[0]), Image.Resampling.BILINEAR) for plane in planes
    )
    return np.stack([np.asarray(picture) for picture in pictures])


def rescaled(places: np.ndarray, across: float, down: float) -> np.ndarray:
    """Give places x + iy in a picture that has been stretched by these factors."""
    return (places.real + 0.5) * across - 0.5 + 1j * ((places.imag + 0.5) * down - 0.5)


def halved(planes: np.ndarray) -> np.ndarray:
    """Average pictures (planes, y, x) over the cells of the network's maps."""
    if planes.shape[1] % 2 or planes.shape[2] % 2:
        planes = np.pad(planes, [(0, 0), (0, planes.shape[1] % 2), (0, planes.shape[2] % 2)], "edge")
    rows = planes[:, ::2] + planes[:, 1::2]
    return (rows[..., ::2] + rows[..., 1::2]) * np.float32(0.25)


def surroundings(plane: np.ndarray, cell: int = COARSE) -> np.ndarray:
    """Blur a picture widely, on a grid of cells of so many pixels."""
    coarse = ndimage.gaussian_filter(
        np.asarray(Image.fromarray(plane).reduce(cell)), SURROUNDINGS, truncate=2.5
    )
    return resized(coarse[None], plane.shape)[0]


def _detail(planes: np.ndarray) -> np.ndarray:
    return np.stack([plane - surroundings(plane) for plane in planes])


def _length(planes: np.ndarray) -> np.ndarray:
    return np.abs(planes[0]) if len(planes) == 1 else np.sqrt(np.einsum("kij,kij->ij", planes, planes))


def _peak(pictures: Sequence[np.ndarray]) -> float:
    values = np.concatenate([picture[::2, ::2].ravel() for picture in pictures])
    return max(
        float(np.quantile(values[:: len(values) // 50_000 + 1], PEAK_QUANTILE)),
        LEAST_PEAK * float(values.max()),
    )


def noise_of(plane: np.ndarray) -> float:
    """Estimate the standard deviation of a picture's noise, from neighbours along some rows."""
    rows = plane[:: max(len(plane) // 40, 1)]
    return float(robust_spread(np.diff(rows, axis=1).ravel()) / 2**0.5) if rows.shape[1] > 1 else 0.0


def median_of(frames: Sequence[np.ndarray]) -> np.ndarray:
    """Take each pixel's median. An exchange sort of whole frames is far quicker than NumPy's."""
    ranked = list(frames)
    for turn in range(len(ranked)):
        for k in range(turn % 2, len(ranked) - 1, 2):
            ranked[k : k + 2] = np.minimum(*ranked[k : k + 2]), np.maximum(*ranked[k : k + 2])
    return ranked[len(ranked) // 2]


def _change(planes: np.ndarray, median: np.ndarray) -> np.ndarray:
    """Subtract the scenery, at the exposure that most of the frame shows."""
    step = max(int((median[0].size / 1000) ** 0.5), 1)
    now, usual = planes[0, ::step, ::step].ravel(), median[0, ::step, ::step].ravel()
    gain, middle = 1.0, np.median(usual)
    left = now - usual
    left -= np.median(left)
    quiet = np.abs(left) <= 4 * np.median(np.abs(left))
    spread = (usual - middle)[quiet]
    gain += float(spread @ left[quiet] / (spread @ spread + 4 * left[quiet] @ left[quiet] + TINY))
    change = planes - np.float32(gain) * median
    return change - np.median(change[:, ::step, ::step], axis=(1, 2), keepdims=True)


def scenery_of(frames: Sequence[np.ndarray], moving: bool = True) -> Scenery:
    """Learn the scenery from frames (planes, y, x) that are spread over the movie."""
    some = frames[:: max(len(frames) // 3, 1)]
    contrast = max(_peak([_length(_detail(frame)) for frame in some]), TINY)
    noise = noise_of(frames[-1][0])
    median = median_of(frames)
    if not moving:
        return Scenery(median, np.zeros_like(median[0]), contrast, 0.0, noise)
    changes = [_length(_change(frame, median)) for frame in frames]
    change = max(_peak(changes), LEAST_CHANGE * noise, FAINTEST * contrast)
    return Scenery(median, sum(changes[1:], changes[0]) / np.float32(len(changes)), contrast, change, noise)


def inputs_of(planes: np.ndarray, scenery: Scenery) -> np.ndarray:
    """Give the network's input (CHANNELS, y, x) for a frame (planes, y, x) of the scenery's shape."""
    given, detail = np.zeros((CHANNELS, *planes.shape[1:]), np.float32), _detail(planes)
    np.multiply(detail, 3 / scenery.contrast, out=given[: len(planes)])
    floor = (3 * scenery.noise / scenery.contrast) ** 2 + (3 * FAINTEST) ** 2
    np.divide(given[0], np.sqrt(surroundings(given[0] ** 2) + floor), out=given[3])
    if scenery.change:
        change = _change(planes, scenery.median)
        np.multiply(change[0], 3 / scenery.contrast, out=given[4])
        np.multiply(_length(change), 3 / scenery.change, out=given[5])
        np.multiply(scenery.activity, 6 / scenery.change, out=given[6])
        given[7] = min(scenery.change / scenery.contrast, 2)
    # Large values grow as their root, so that one bright thing does not drown the rest.
    for plane in given:
        plane /= np.sqrt(np.abs(plane) + 1)
    return given


def planes_of(frame: np.ndarray) -> np.ndarray:
    """Turn a picture (y, x, 1 or 3) into its light and, for colour, two differences of colour."""
    if frame.shape[2] == 1:
        return np.ascontiguousarray(frame[None, ..., 0], np.float32)
    opponents = np.array([LUMA, [0.5, -0.5, 0], [0.29, 0.29, -0.58]], np.float32)
    return (opponents @ frame.reshape(-1, 3).T.astype(np.float32)).reshape(3, *frame.shape[:2])
