"""A first look at a movie: are its spots bright or dark, and about how wide?

Blobs are the extremes, over position and scale, of a pyramid of differences of Gaussians (Lindeberg,
"Feature Detection with Automatic Scale Selection", 1998). They vote, each by its contrast.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pathline.detection.filters import blur
from pathline.detection.noise import SAMPLED_PIXELS, robust_spread
from pathline.detection.peaks import find_peaks

FINEST = 0.6  # pixels: the first blur
STEP = np.sqrt(2)  # between blurs
HALVE_AT = 2.0  # pixels of blur at which every other pixel can be dropped
LEAST_SIDE = 12  # pixels; a smaller level of the pyramid has too few to tell its noise
SURE = 5.5  # standard deviations that noise passes in about one frame of 512 x 512 in thirty
FAINT = 2.5  # and the lower bar where spots are so crowded that they are themselves taken for noise
CROWDED_SKEW = 0.35  # symmetric noise stays far below this skewness; crowds of spots do not
DEPTH_BLUR = 1.0  # planes
VOTE_CAP = 0.98  # no blob counts for more than this quantile of all, so that a few huge ones cannot decide


class Blobs(NamedTuple):
    """Blobs' widths in pixels, their signed contrasts, and whether each stands clear of the noise."""

    width: np.ndarray
    contrast: np.ndarray
    sure: np.ndarray

    @property
    def crowded(self) -> bool:
        """Whether most of them are known only by the skewness that they give the frame."""
        return bool(2 * self.sure.sum() < len(self.sure))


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
    """The blobs of one frame whose white noise has about unit variance."""
    levels = list(_pyramid(pixels))
    found = [Blobs(np.zeros(0), np.zeros(0), np.zeros(0, bool))]
    for k, level in enumerate(levels[:-1]):
        some = level.response.ravel()[:: 4 * level.response.size // SAMPLED_PIXELS | 1]
        # White noise of unit variance gives a difference of Gaussians this standard deviation.
        white = 0.137 / level.width / (2 if len(pixels) > 1 else 1)
        sigma = max(robust_spread(some), white)
        skew = np.mean(np.clip(some / sigma, -SURE, SURE) ** 3)
        for sign in (1, -1):
            response = sign * level.response
            bar = (
                FAINT
                if sign * skew > CROWDED_SKEW + 4 * np.sqrt(6 * level.width**2 / level.stride**2 / len(some))
                else SURE
            )
            peaks = find_peaks(response, response > bar * sigma, level.width / level.stride)
            top = response.ravel()[peaks]
            at = np.unravel_index(peaks, response.shape)
            finer = sign * _at(levels[k - 1], at, level.stride) if k else 0.9 * top
            coarser = sign * _at(levels[k + 1], at, level.stride)
            best = (top > finer) & (top >= coarser)
            shift = (finer - coarser)[best] / (2 * (finer + coarser - 2 * top)[best])
            found.append(Blobs(level.width * STEP**shift, sign * top[best], top[best] > SURE * sigma))
    return join(found)


def _at(level: _Level, at: tuple[np.ndarray, ...], stride: int) -> np.ndarray:
    """A level's response at pixels of the level with this stride."""
    return level.response[at[0], at[1] * stride // level.stride, at[2] * stride // level.stride]


def join(parts: list[Blobs]) -> Blobs:
    return Blobs(*map(np.concatenate, zip(*parts, strict=True)))


def vote(blobs: Blobs, dark: bool | None) -> tuple[int, float]:
    """1 for bright spots or -1 for dark ones, and their standard deviation in pixels."""
    weight = np.minimum(abs(blobs.contrast), np.quantile(abs(blobs.contrast), VOTE_CAP, method="higher"))
    polarity = -1 if (weight**3 @ np.sign(blobs.contrast) < 0 if dark is None else dark) else 1
    order = np.argsort(blobs.width)
    votes = np.cumsum((weight**2 * (polarity * blobs.contrast > 0))[order])
    return polarity, float(blobs.width[order][np.searchsorted(votes, votes[-1] / 2)])
