"""Candidates for new particles, from the light that is left in the residual pictures.

Each peak's ray is followed through the volume, and a candidate stands where the faintest of the other
cameras is brightest. So a particle need be a peak in one camera only, and may be merged in all the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from pathline.compiled import kernel, lean_inner
from pathline.reconstruction.projection import Projection, project

STEP = 0.5  # spot widths between the places tried along a ray
PIECES = 4  # in which a ray's image is taken to be straight


class Sharpened(NamedTuple):
    """The brightness of a spot at each place, at `zoom` samples to a pixel; NaN beyond a camera's view."""

    maps: np.ndarray  # (cameras, height, width)
    zoom: int
    border: int  # pixels before the picture's first


class Deconvolution(NamedTuple):
    """Wiener's filter for a spot at each of zoom x zoom places in a pixel, scaled to give its brightness."""

    filters: np.ndarray  # (cameras, zoom, zoom, *spectrum)
    unseen: np.ndarray  # NaN beyond each camera's view, and 0 within
    border: int
    noise_gain: float

    def sharpen(self, residual: np.ndarray) -> Sharpened:
        (cameras, height, width), zoom = residual.shape, self.filters.shape[1]
        maps = np.empty((cameras, height, zoom, width, zoom), np.float32)
        for c, spectrum in enumerate(fft.rfft2(residual)):
            for y, x in np.ndindex(zoom, zoom):
                maps[c, :, y, :, x] = (
                    fft.irfft2(spectrum * self.filters[c, y, x], (height, width)) + self.unseen[c]
                )
        return Sharpened(maps.reshape(cameras, zoom * height, zoom * width), zoom, self.border)


def deconvolution(
    stamps: np.ndarray, in_view: np.ndarray, zoom: int, noise_to_signal: float
) -> Deconvolution:
    """Build the filters for these spots, in pictures of the mask's shape."""
    phases, side, shape = stamps.shape[1], stamps.shape[3], in_view.shape[1:]
    tabled = stamps[:, :: phases // zoom, :: phases // zoom]
    spots = tabled[..., 0, :] - (tabled[..., 1, :] + tabled[..., 2, :]) * np.float32(0.5 / phases)
    filters = np.empty((*spots.shape[:3], shape[0], shape[1] // 2 + 1), np.complex64)
    for index in np.ndindex(spots.shape[:3]):
        padded = np.pad(spots[index], [(0, length - side) for length in shape])
        transfer = fft.rfft2(np.roll(padded, 1 - side // 2, axis=(0, 1)))
        wiener = transfer.conj() / (np.square(np.abs(transfer)) + noise_to_signal)
        filters[index] = wiener / fft.irfft2(wiener * transfer, shape)[0, 0]
    noise_gain = float(np.sqrt(np.mean(np.square(np.abs(filters[:, 0, 0])))))
    return Deconvolution(filters, np.where(in_view, np.float32(0), np.nan), side, noise_gain)


class Thresholds(NamedTuple):
    """The thresholds that a candidate must pass, and the step at which its ray is searched."""

    least: float  # brightness in every camera that sees it
    views: int
    step: float  # pixels


def candidates(
    sharp: Sharpened,
    chords: Callable[[int, np.ndarray], np.ndarray],
    projection: Projection,
    thresholds: Thresholds,
) -> tuple[np.ndarray, np.ndarray]:
    """Find positions and brightnesses, the brightest first. Most particles come once from each camera.

    `chords` gives the two ends in the volume of the rays through a camera's pixels, or NaN.
    """
    found = []
    for number, picture in enumerate(sharp.maps):
        peaks = _peaks(picture, thresholds.least)
        ends = chords(number, peaks[:, :2] / sharp.zoom - sharp.border)
        hit = np.isfinite(ends).all(axis=(1, 2))
        found.append(_follow_rays(sharp, projection, number, ends[hit], peaks[hit, 2], thresholds))
    best = np.concatenate(found)
    best = best[np.argsort(-best[:, 3], kind="stable")[: np.count_nonzero(best[:, 3])]]
    return best[:, :3], best[:, 3]


@kernel
def _peaks(picture: np.ndarray, least: float) -> np.ndarray:
    """Find rows of x, y and height, from a parabola through each local maximum."""
    found, count = np.empty((picture.size // 4, 3)), 0
    for y in range(1, picture.shape[0] - 1):
        above, row, below = picture[y - 1], picture[y], picture[y + 1]
        for x in range(1, picture.shape[1] - 1):
            top = row[x]
            if not (
                top > least and top > row[x - 1] and top >= row[x + 1] and top > above[x] and top >= below[x]
            ):
                continue
            if top > max(above[x - 1], above[x + 1]) and top >= max(below[x - 1], below[x + 1]):
                found[count, 0] = x + (row[x + 1] - row[x - 1]) / (2 * (2 * top - row[x + 1] - row[x - 1]))
                found[count, 1] = y + (below[x] - above[x]) / (2 * (2 * top - below[x] - above[x]))
                found[count, 2] = top
                count += 1
    return found[:count]


@lean_inner
def _brightness_at(sharp: Sharpened, camera: int, u: float, v: float) -> float:
    maps, x, y = sharp.maps, (u + sharp.border) * sharp.zoom, (v + sharp.border) * sharp.zoom
    if not (0 <= x < maps.shape[2] - 1 and 0 <= y < maps.shape[1] - 1):
        return np.nan
    i, j = int(y), int(x)
    upper = maps[camera, i, j] + (x - j) * (maps[camera, i, j + 1] - maps[camera, i, j])
    lower = maps[camera, i + 1, j] + (x - j) * (maps[camera, i + 1, j + 1] - maps[camera, i + 1, j])
    return upper + (y - i) * (lower - upper)


@lean_inner
def _between(ends: np.ndarray, share: float) -> tuple[float, float, float]:
    x, y, z = ends[1, 0] - ends[0, 0], ends[1, 1] - ends[0, 1], ends[1, 2] - ends[0, 2]
    return ends[0, 0] + share * x, ends[0, 1] + share * y, ends[0, 2] + share * z


@lean_inner
def _best_on_piece(
    sharp: Sharpened, own: int, pixels: np.ndarray, least: float, thresholds: Thresholds
) -> tuple[float, float]:
    """Find the greatest brightness above `least` between pixels[0] and pixels[1], and how far along it is."""
    longest, best, where = 0.0, 0.0, 0.0
    for c in range(pixels.shape[1]):
        length = np.hypot(pixels[1, c, 0] - pixels[0, c, 0], pixels[1, c, 1] - pixels[0, c, 1])
        longest = length if longest < length < sharp.maps.shape[1] + sharp.maps.shape[2] else longest
    steps = 1 + int(longest / thresholds.step)
    for step in range(steps):
        share, faintest, views = (step + 0.5) / steps, np.inf, 1
        for c in range(pixels.shape[1]):
            if c != own and faintest > least:
                u = pixels[0, c, 0] + share * (pixels[1, c, 0] - pixels[0, c, 0])
                v = pixels[0, c, 1] + share * (pixels[1, c, 1] - pixels[0, c, 1])
                value = _brightness_at(sharp, c, u, v)
                if not np.isnan(value):
                    faintest, views = min(faintest, value), views + 1
        if faintest > least and views >= thresholds.views:
            least, best, where = faintest, faintest, share
    return best, where


@kernel
def _follow_rays(
    sharp: Sharpened,
    projection: Projection,
    own: int,
    ends: np.ndarray,
    heights: np.ndarray,
    thresholds: Thresholds,
) -> np.ndarray:
    """Find each ray's best place and the brightness there, or 0."""
    found, pixels, spare = np.zeros((len(ends), 4)), np.zeros((2, len(sharp.maps), 2)), np.empty((2, 3))
    pieces = max(PIECES, projection.nodes.shape[1] // 2)
    for n in range(len(ends)):
        least = thresholds.least
        for piece in range(pieces + 1):
            for c in range(len(sharp.maps)):
                pixels[0, c, 0], pixels[0, c, 1] = pixels[1, c, 0], pixels[1, c, 1]
                pixels[1, c, 0], pixels[1, c, 1] = project(
                    projection, c, _between(ends[n], piece / pieces), spare
                )
            if piece:
                best, where = _best_on_piece(sharp, own, pixels, least, thresholds)
                if best:
                    least, found[n, 3] = best, min(best, heights[n])
                    found[n, 0], found[n, 1], found[n, 2] = _between(ends[n], (piece - 1 + where) / pieces)
    return found
