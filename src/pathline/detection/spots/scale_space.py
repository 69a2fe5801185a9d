"""A first look at a movie: are its spots bright or dark, and about how wide?

Blobs are the extremes, over position and scale, of a pyramid of differences of Gaussians (Lindeberg,
"Feature Detection with Automatic Scale Selection", 1998). They vote, each by its contrast.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from pathline.detection.spots.peaks import find_peaks
from pathline.imaging.filters import blur
from pathline.imaging.noise import as_skewed, inner_sample, skewness
from pathline.kalman.robust import robust_spread

FINEST = 0.6  # pixels: the first blur
STEP = np.sqrt(2)  # between blurs
HALVE_AT = 2.0  # pixels of blur at which every other pixel can be dropped
LEAST_SIDE = 12  # pixels; a smaller level of the pyramid has too few to tell its noise
SURE = 5.5  # standard deviations that noise passes in about one frame of 512 x 512 in thirty
FAINT = 2.5  # and the lower bar where spots are so crowded that they are themselves taken for noise
CROWDED_SKEW = 0.35  # symmetric noise stays far below this skewness; crowds of spots do not
DEPTH_BLUR = 1.0  # planes
FEW = 8  # so many blobs cannot decide, however strong they are
ECHO_REACH = 3.0  # widths within which a blob makes echoes of the other sign
# The spread of peaks' heights over their median is about 0.45 in a Gaussian random field, such as noise or
# a texture, with a standard error of 0.6 over the root of their number. Packed spots are more alike.
RANDOM_SPREAD = 0.45
SPREAD_ERROR = 0.6
PACKED_SPREAD = 0.33
BARE_SHARE = 0.15
WHITE_RESPONSE = 0.137  # the deviation that unit white noise gives a level, times the level's width


class Blobs(NamedTuple):
    """Blobs' widths in pixels, their signed contrasts, and whether each stands clear of the noise."""

    width: np.ndarray
    contrast: np.ndarray
    sure: np.ndarray


class _Level(NamedTuple):
    width: float  # in the frame's pixels, of the spot that responds most
    stride: int
    response: np.ndarray


def _pyramid(pixels: np.ndarray) -> Iterator[_Level]:
    width, stride = FINEST, 1
    finer = blur(pixels, (DEPTH_BLUR, width, width), "level")
    while min(finer.shape[1:]) >= LEAST_SIDE:
        extra = width * np.sqrt(STEP**2 - 1)
        coarser = blur(finer, (0.1, extra, extra), "level")
        yield _Level(stride * width * np.sqrt(STEP), stride, finer - coarser)
        finer, width = coarser, width * STEP
        if width >= HALVE_AT:
            finer, width, stride = finer[:, ::2, ::2], width / 2, stride * 2


def find_blobs(pixels: np.ndarray) -> Blobs:
    """Return the blobs of one frame whose white noise has about unit variance."""
    levels = list(_pyramid(pixels))
    spreads = [_spread_and_skew(level) for level in levels[:-1]]

    def of_level(k: int) -> list[Blobs]:
        level, (sigma, skew, crowded), found = levels[k], spreads[k], []
        for sign in (1, -1):
            # Photon noise is skewed too, most of all at the finest level.
            sure = sigma * as_skewed(SURE, min(sign * spreads[0][1], 1.0) * levels[0].width / level.width)
            response = level.response if sign > 0 else -level.response
            peaks = find_peaks(response, FAINT * sigma if crowded and sign * skew > 0 else sure, 0)
            if not len(peaks):
                continue
            top, at = response.take(peaks), np.unravel_index(peaks, response.shape)
            finer = sign * _at(levels[k - 1], at, level.stride) if k else 0.9 * top
            coarser = sign * _at(levels[k + 1], at, level.stride)
            best = np.flatnonzero((top > finer) & (top >= coarser))
            if not len(best):
                continue
            lowest = _lowest_near(response, tuple(axis[best] for axis in at), level.width / level.stride)
            best = best[top[best] > -lowest]
            shift = (finer - coarser)[best] / (2 * (finer + coarser - 2 * top)[best])
            found.append(Blobs(level.width * STEP**shift, sign * top[best], top[best] > sure))
        return found

    none = Blobs(np.zeros(0), np.zeros(0), np.zeros(0, bool))
    return join([none, *chain.from_iterable(map(of_level, range(len(spreads))))])


def _spread_and_skew(level: _Level) -> tuple[float, float, bool]:
    """Return the noise of a level's response, its skewness, and whether that shows a crowd of spots."""
    some = level.response.take(inner_sample(level.response.shape)[::3])
    sigma = max(robust_spread(some), WHITE_RESPONSE / level.width / (2 if len(level.response) > 1 else 1))
    skew = skewness(some / sigma)
    return sigma, skew, abs(skew) > CROWDED_SKEW + 4 * np.sqrt(6 / len(some)) * level.width / level.stride


def find_packing(pixels: np.ndarray) -> tuple[int, float] | None:
    """Find the polarity and width of packed spots, if the peaks are too alike for a random field.

    None of them stands out from the rest, so `find_blobs` takes them all for noise.
    """
    best, found = 0.0, None
    for level in _pyramid(pixels):
        some = level.response.take(inner_sample(level.response.shape))
        polarity = 1 if skewness(some / max(some.std(), 1e-30)) >= 0 else -1
        response = polarity * level.response
        heights = response.take(find_peaks(response, 0.0, 0))
        if len(heights):  # a bare part of the frame has only the noise's peaks
            heights = heights[heights > BARE_SHARE * np.quantile(heights, 0.9)]
        if len(heights) < FEW or (usual := float(np.median(heights))) <= best:
            continue
        alike = min(RANDOM_SPREAD - 4 * SPREAD_ERROR / np.sqrt(len(heights)), PACKED_SPREAD)
        if usual > SURE * WHITE_RESPONSE / level.width and robust_spread(heights) < alike * usual:
            best, found = usual, (polarity, level.width)
    return found


def _lowest_near(response: np.ndarray, at: tuple[np.ndarray, ...], width: float) -> np.ndarray:
    """Find the lowest response around each peak. A peak is an echo if that is deeper than it is high."""
    steps = np.round(np.arange(-3, 4) / 3 * ECHO_REACH * max(width, 1.0)).astype(int)
    y, x = (np.clip(at[axis] + steps[:, None], 0, response.shape[axis] - 1) for axis in (1, 2))
    return response.take(((at[0] * response.shape[1] + y) * response.shape[2])[:, None] + x).min(axis=(0, 1))


def _at(level: _Level, at: tuple[np.ndarray, ...], stride: int) -> np.ndarray:
    """Return a level's response at pixels of the level with this stride."""
    return level.response[at[0], at[1] * stride // level.stride, at[2] * stride // level.stride]


def join(parts: list[Blobs]) -> Blobs:
    return Blobs(*map(np.concatenate, zip(*parts, strict=True)))


def vote(blobs: Blobs, dark: bool | None) -> tuple[int, float] | None:
    """Return 1 for bright spots or -1 for dark ones, and their standard deviation; None without blobs."""
    counted = blobs.sure | (blobs.sure.sum() < FEW)
    if dark is not None:
        counted &= (blobs.contrast < 0) == dark
    if not counted.any():
        return None
    width, contrast = blobs.width[counted], blobs.contrast[counted]
    weight = (
        np.minimum(abs(contrast), np.sort(abs(contrast))[-min(FEW, 1 + len(width) // 4)]).astype(float) ** 2
    )
    weight *= width  # or the rim of a large bead would outvote the bead
    polarity = 1 if weight @ np.sign(contrast) >= 0 else -1
    order = np.argsort(width)
    votes = np.cumsum((weight * (polarity * contrast > 0))[order])
    return polarity, float(width[order][np.searchsorted(votes, votes[-1] / 2)])
