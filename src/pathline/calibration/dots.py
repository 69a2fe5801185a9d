"""The dots of a calibration plate in a picture: round blobs of one size, bright or dark.

A dot's strength is the weaker curvature of the smoothed picture, times sigma^2. Edges and glints on
rods are curved one way only, so they have none. The size and the sign are those of the strongest dots.
A dot's place is the centre of its outline, which a glint on one side does not move.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

SCALES = (1.2, 1.7)  # the smoothings in each octave, in its pixels
LEAST_SIDE = 64  # pixels, of the smallest octave
SPARE = 2  # blobs that are kept for each mark
FEWEST_JUDGED = 10
CENTRINGS = 3
EDGE = (0.3, 0.9)  # of a dot's contrast: where a pixel begins to count, and where it counts in full


class Dots(NamedTuple):
    """The round blobs of one picture, the strongest first."""

    pixels: np.ndarray  # (n, 2)
    strength: np.ndarray
    shape: tuple[int, ...]  # of the picture


def find_dots(picture: np.ndarray, marks: int) -> Dots:
    """Find the blobs that may be the dots of a plate with so many marks."""
    picture = np.nan_to_num(picture.astype(np.float32))
    sign, sigma = _sign_and_scale(picture, max(marks // 3, FEWEST_JUDGED))
    smooth = ndimage.gaussian_filter(sign * picture, sigma)
    mean, spread = _curvatures(smooth)
    rows, columns = _peaks(mean, mean - spread, SPARE * marks + FEWEST_JUDGED)
    if not len(rows):
        return Dots(np.zeros((0, 2)), np.zeros(0), picture.shape)
    pixels = _outline_centres(sign * picture, np.column_stack([columns, rows]) + 1, sigma)
    return Dots(pixels, (mean - spread)[rows, columns].astype(float), picture.shape)


def _outline_centres(picture: np.ndarray, peaks: np.ndarray, sigma: float) -> np.ndarray:
    """Find each blob's centroid, with its brightness clipped below the dimmer part of its core."""
    half, centres = int(np.ceil(3 * sigma + 2)), np.zeros(peaks.shape)
    windows = sliding_window_view(np.pad(picture, half, "edge"), (2 * half + 1,) * 2)[
        peaks[:, 1], peaks[:, 0]
    ]
    y, x = np.mgrid[-half : half + 1, -half : half + 1]
    # The dots' radius: where the strongest blobs' typical picture has half its height.
    typical = np.median(windows[: 1 + len(windows) // (2 * SPARE)], axis=0)
    height = np.median(typical[np.hypot(x, y) < sigma])
    radius = np.sqrt((typical > (height + np.median(typical)) / 2).sum() / np.pi)
    radius = float(np.clip(radius, 1.4, 1.5 * sigma))
    flat, within = np.zeros((3, 3, 3), bool), 1.5 * radius + 1
    flat[1] = ndimage.generate_binary_structure(2, 1)

    def quantile(where: np.ndarray, share: float) -> np.ndarray:
        ordered = np.sort(np.where(where, windows, np.inf).reshape(len(windows), -1), axis=1)
        return ordered[np.arange(len(windows)), (share * where.sum(axis=(1, 2))).astype(int), None, None]

    for _ in range(CENTRINGS):
        distance = np.hypot(x - centres[:, :1, None], y - centres[:, 1:, None])
        ground = quantile((distance > within) & (distance < within + 2), 0.4)
        contrast = np.maximum(quantile(distance < 0.75 * radius, 0.3) - ground, 1e-30)
        parts = ndimage.label((windows - ground > EDGE[0] * contrast) & (distance <= within), flat)[0]
        own = (parts == parts[:, half, half, None, None]) & (parts > 0)
        weight = own * (np.minimum(windows - ground, EDGE[1] * contrast) / contrast - EDGE[0])
        moments = np.column_stack([(weight * axis).sum(axis=(1, 2)) for axis in (x, y)])
        centres = np.clip(
            moments / np.maximum(weight.sum(axis=(1, 2)), 1e-30)[:, None], -radius / 2, radius / 2
        )
    return peaks + centres


def _sign_and_scale(picture: np.ndarray, judged: int) -> tuple[int, float]:
    """Find the sign of the strongest dots, and the nearby scale at which they stand clearest of noise."""
    found, zoom = [(0.0, 1, SCALES[0])], 1
    while min(picture.shape) >= LEAST_SIDE:
        for sigma in SCALES:
            mean, spread = _curvatures(ndimage.gaussian_filter(picture, sigma))
            for sign in (1, -1):
                strength = sign * mean - spread
                strongest = strength[_peaks(sign * mean, strength, judged)]
                if len(strongest) == judged:
                    found.append((sigma**2 * float(np.median(strongest)), sign, sigma * zoom))
        height, width = (side // 2 for side in picture.shape)
        picture = picture[: 2 * height, : 2 * width]
        picture = (picture[::2, ::2] + picture[1::2, ::2] + picture[::2, 1::2] + picture[1::2, 1::2]) / 4
        zoom *= 2
    _, sign, scale = max(found)
    return sign, max((value * at, at) for value, own, at in found if own == sign and at <= 3 * scale)[1]


def _curvatures(smooth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of the two downward curvatures and half their difference, without the border."""
    middle = 2 * smooth[1:-1, 1:-1]
    xx, yy = middle - smooth[1:-1, :-2] - smooth[1:-1, 2:], middle - smooth[:-2, 1:-1] - smooth[2:, 1:-1]
    xy = (smooth[2:, 2:] + smooth[:-2, :-2] - smooth[2:, :-2] - smooth[:-2, 2:]) / 4
    return (xx + yy) / 2, np.sqrt((xx - yy) ** 2 / 4 + xy**2)


def _peaks(values: np.ndarray, strength: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the rows and columns of the strongest local maxima. Of two equal neighbours, one counts."""
    inner = values[1:-1, 1:-1]
    along = (inner > values[1:-1, :-2]) & (inner >= values[1:-1, 2:]) & (strength[1:-1, 1:-1] > 0)
    rows, columns = np.nonzero(along & (inner > values[:-2, 1:-1]) & (inner >= values[2:, 1:-1]))
    here = inner[rows, columns]
    peak = (here > values[rows, columns]) & (here >= values[rows + 2, columns + 2])
    peak &= (here > values[rows, columns + 2]) & (here >= values[rows + 2, columns])
    rows, columns = rows[peak] + 1, columns[peak] + 1
    order = np.argsort(-strength[rows, columns], kind="stable")[:most]
    return rows[order], columns[order]
