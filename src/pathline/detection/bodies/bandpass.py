"""A frame binned and band-passed for bodies of one scale."""

import math
from typing import Literal, NamedTuple

import numpy as np

from pathline.detection.sample import some_of
from pathline.imaging.filters import blur

# What bodies are seen against: their surroundings; the frame's median level; or the scenery that stays.
Background = Literal["local", "level", "scenery"]

LEAST_BINNED_SCALE = 1.5  # frames are halved for as long as the scale stays above this many pixels
SURROUND = 2.0  # the outer Gaussian of the difference, in scales
LEAST_PLANES = 3  # a stack that bins to fewer planes is projected
NO_BLUR = 0.1
FLAT_SCENE = 3.0  # standard deviations of the noise within which a scene shows no gain
CHANGED = 4.0  # times the median misfit, from which a pixel has changed
MOST_GAIN = 4.0


class Grid(NamedTuple):
    """The binning for one scale, and the scale in binned pixels; both along z, y and x."""

    binning: tuple[int, int, int]
    widths: tuple[float, float, float]

    def white_gain(self, widths: float, surround: bool) -> float:
        """Give the standard deviation that unit white noise keeps under a blur by so many `widths`."""
        inner = np.array([w for w in self.widths if w > NO_BLUR]) * widths

        def overlap(one: np.ndarray, other: np.ndarray) -> float:
            return float(np.prod(np.minimum((2 * np.pi * (one**2 + other**2)) ** -0.5, 1)))

        outer = SURROUND * inner
        variance = overlap(inner, inner) + surround * (overlap(outer, outer) - 2 * overlap(inner, outer))
        return math.sqrt(max(variance, 0) / math.prod(self.binning))


def grid_for(scale: float, shape: tuple[int, ...], aspect: float) -> Grid:
    """Choose the binning and the filter for volumes of this shape.

    A body spans `aspect` planes for each pixel that it is wide.
    """
    across, deep = (2 ** max(int(math.log2(s / LEAST_BINNED_SCALE)), 0) for s in (scale, scale * aspect))
    across = min(across, *shape[1:])
    if shape[0] < LEAST_PLANES * max(deep, scale * aspect):
        return Grid((shape[0], across, across), (NO_BLUR, scale / across, scale / across))
    return Grid((deep, across, across), (max(scale * aspect / deep, NO_BLUR), scale / across, scale / across))


def binned(volume: np.ndarray, binning: tuple[int, ...]) -> np.ndarray:
    """Average over whole bins, and drop what is left over at the far ends."""
    for axis, step in enumerate(binning):
        if step > 1:
            stop = volume.shape[axis] // step * step
            parts = [volume[(slice(None),) * axis + (slice(k, stop, step),)] for k in range(step)]
            volume = parts[0] + parts[1]
            for part in parts[2:]:
                volume += part
            volume *= np.float32(1 / step)
    return volume


class Layers(NamedTuple):
    """One binned frame, filtered."""

    sharp: np.ndarray  # blurred by half the scale: outlines stay, and most of the noise and grain go
    smooth: np.ndarray  # blurred by the scale
    band: np.ndarray  # that, less a blur by SURROUND scales

    def response(self, background: Background) -> np.ndarray:
        """Subtract the background from the smooth frame."""
        return self.smooth - np.median(some_of(self.smooth)) if background == "level" else self.band


def sharp_of(volume: np.ndarray, grid: Grid) -> np.ndarray:
    """Compute only the sharp layer of a binned volume."""
    return blur(volume, np.divide(grid.widths, 2), "level")


def layers_of(volume: np.ndarray, grid: Grid) -> Layers:
    """Filter a volume that is binned already."""
    widths = np.array(grid.widths)
    smooth = blur(volume, widths, "level")
    band = blur(smooth, widths * math.sqrt(SURROUND**2 - 1), "level")
    return Layers(sharp_of(volume, grid), smooth, np.subtract(smooth, band, out=band))


def exposure_of(now: np.ndarray, then: np.ndarray, noise: float) -> float:
    """Estimate the gain between two pictures of one scene, as lamps flicker and cameras adapt.

    It is the slope of a line through their pixels, without those that changed, and stays near 1 where the
    scene is too flat to show one.
    """
    y, x = some_of(now), some_of(then)
    gain, kept = 1.0, np.ones(len(x), bool)
    for _ in range(3):
        dx, dy, prior = x - x[kept].mean(), y - y[kept].mean(), (FLAT_SCENE * noise) ** 2
        gain = float(((dx * dy)[kept].mean() + prior) / ((dx * dx)[kept].mean() + prior))
        misfit = abs(dy - gain * dx)
        kept = misfit <= CHANGED * np.median(misfit)
    return float(np.clip(gain, 1 / MOST_GAIN, MOST_GAIN))
