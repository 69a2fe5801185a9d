"""Turns frames into candidate bodies, for one polarity, scale and background."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pathline.detection.bodies.bandpass import (
    Background,
    Grid,
    Layers,
    binned,
    exposure_of,
    grid_for,
    layers_of,
    sharp_of,
)
from pathline.detection.bodies.circles import circles_in
from pathline.detection.bodies.segmentation import Candidates, Cuts, Filtered, segment, together
from pathline.detection.sample import Sample, some_of
from pathline.kalman.robust import robust_spread

USUAL_SPLIT = 0.65
MOST_CORRELATION = 3.0  # the noise at a body's scale is at most so many times what the finest scale implies
MOST_TREMOR = 4.0  # and likewise in the sharp picture
TILE = 12  # binned pixels
QUIET = 0.2  # the share of the tiles in which nothing is taken to move
FAINTEST = 0.015  # of a frame's highest response; lower peaks are not measured
HALO_REACH = 1.8  # radii of a body within which lesser things are its halo, its rings or its tail
NEAREST = 4  # bodies that are tried as the owner of a halo
RIPPLE = 0.125  # of a body's contrast, below which a thing beyond its halo is the next diffraction ring
SATELLITE = 0.3  # of a body's peak, below which a neighbour of the same polarity is a part of it


class Segmentation(NamedTuple):
    """The settings of a segmentation. Polarity is 1 for bright bodies, -1 for dark ones and 0 for both."""

    polarity: int
    scale: float  # the standard deviation of the filter, in pixels: about a quarter of a body's width
    background: Background
    split: float = USUAL_SPLIT
    circles: bool = False  # whether bodies are found by their round rims, and not by a watershed

    @property
    def signs(self) -> tuple[int, ...]:
        return (self.polarity,) if self.polarity else (1, -1)


class Optics(NamedTuple):
    """What all segmentations at one scale share."""

    grid: Grid
    pixel_noise: float
    usual: np.ndarray  # the median frame's sharp layer
    sharp_noise: float
    tremor: float  # by so much that layer changes where nothing moves

    def layers(self, volume: np.ndarray) -> Layers:
        return layers_of(binned(volume, self.grid.binning), self.grid)

    def noise(self, frames: Sequence[Layers], background: Background) -> float:
        """Estimate the noise of the response.

        In a packed picture the spread comes from the bodies themselves, so the finest scale bounds it too.
        """
        white = self.pixel_noise * self.grid.white_gain(1, surround=background != "level")
        first, last = (some_of(frames[k].response(background)) for k in (0, -1))
        changes = robust_spread(first - last) / 2**0.5 if len(frames) > 1 else np.inf
        return float(np.clip(min(robust_spread(first), changes), white, MOST_CORRELATION * white))


def optics_for(sample: Sample, scale: float) -> Optics:
    grid = grid_for(scale, sample.median.shape, sample.aspect)
    usual, last = (
        sharp_of(binned(volume, grid.binning), grid) for volume in (sample.median, sample.volume(-1))
    )
    white = sample.noise * grid.white_gain(0.5, surround=False)
    tremor = np.clip(_tremor(last - exposure_of(last, usual, white) * usual), white, MOST_TREMOR * white)
    return Optics(grid, sample.noise, usual, white, float(tremor))


def _tremor(change: np.ndarray) -> float:
    """Estimate the standard deviation of a change from its quieter tiles, where nothing moves.

    Compression takes the finest noise away and leaves the coarser, which would pass for motion.
    """
    tile, plane = (1, *np.minimum(change.shape[1:], TILE)), change[None, len(change) // 2]
    return float(np.quantile(abs(binned(plane**2, tile) - binned(plane, tile) ** 2), QUIET) ** 0.5)


class Segmenter(NamedTuple):
    """A segmentation with all that it needs of the sample."""

    segmentation: Segmentation
    optics: Optics
    noise: float
    scenery: Layers | None = None
    least_peak: float | None = None  # None for a share of each frame's highest
    usual_area: float = np.inf

    def filtered(self, layers: Layers, gain: float, sign: int) -> Filtered:
        """Filter the frame for bodies of one sign. `gain` is its exposure over the median frame's."""
        response, scenery = sign * layers.response(self.segmentation.background), None
        if self.scenery is not None:
            response -= sign * gain * self.scenery.band
            scenery = sign * gain * self.scenery.sharp
        usual = sign * self.optics.usual
        return Filtered(
            sign * layers.sharp,
            usual,
            scenery,
            response,
            self.noise,
            self.optics.sharp_noise,
            self.optics.tremor,
        )

    def gain(self, layers: Layers) -> float:
        """Estimate the frame's exposure over the scenery's."""
        if self.scenery is None:
            return 1.0
        return exposure_of(layers.sharp, self.optics.usual, self.optics.sharp_noise)

    def candidates(self, layers: Layers) -> Candidates:
        gain = self.gain(layers)
        return together(
            [self._of_sign(self.filtered(layers, gain, sign), sign) for sign in self.segmentation.signs]
        )

    def _of_sign(self, frame: Filtered, sign: int) -> Candidates:
        grid, split = self.optics.grid, self.segmentation.split
        least = FAINTEST * float(frame.response.max()) if self.least_peak is None else self.least_peak
        if self.segmentation.circles:
            return circles_in(frame, grid.binning, sign, grid.widths[2], least)
        return segment(frame, grid.binning, sign, Cuts(split, least, self.usual_area))


def radii_between(
    bodies: Candidates, owner: np.ndarray, x: np.ndarray | float, y: np.ndarray | float
) -> np.ndarray:
    """Measure each point's distance from the centre of its owner, in radii of that body's ellipse."""
    m = bodies.moments.take(owner)
    dx, dy = x - m.x, y - m.y
    return np.sqrt((m.yy * dx**2 - 2 * m.xy * dx * dy + m.xx * dy**2) / (m.xx * m.yy - m.xy**2)) / 2


def satellites(bodies: Candidates, owners: np.ndarray, aspect: float) -> np.ndarray:
    """Tell which candidates are the halo, the rings or the tail of one of the `owners` (a mask)."""
    part, rows = np.zeros(len(owners), bool), np.flatnonzero(owners)
    if not len(rows):
        return part
    m = bodies.moments
    places, width = np.column_stack([m.x, m.y, m.z / aspect]), m.axes()[1]
    near = KDTree(places[rows]).query(places, list(range(1, min(len(rows), NEAREST) + 1)))[1]
    for owner in rows[near].T:
        alike = bodies.polarity == bodies.polarity[owner]
        lesser = bodies.peak < np.where(alike, SATELLITE, 1) * bodies.peak[owner]
        radii = np.hypot(
            radii_between(bodies, owner, m.x, m.y), 2 * (m.z - m.z[owner]) / aspect / width[owner]
        )
        # A halo need only touch; a faint body of the same polarity must have its centre there.
        part |= lesser & (radii < HALO_REACH + np.where(alike, 0, width / width[owner]))
        part |= (bodies.contrast < RIPPLE * bodies.contrast[owner]) & (radii < 2 * HALO_REACH)
    return part
