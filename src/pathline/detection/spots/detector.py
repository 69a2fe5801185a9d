"""A learned detector, and the pure function that finds one frame's spots with it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pathline.detection.spots.crowd import Fitted, fit_crowd
from pathline.detection.spots.model import (
    COLUMNS,
    ERROR,
    FLUX,
    PEAK,
    PIXEL_VARIANCE,
    POSITION,
    SCALE,
    SIGNIFICANCE,
    Look,
    Scene,
)
from pathline.detection.spots.peaks import find_peaks, refine_peaks
from pathline.detection.spots.population import Population
from pathline.detection.spots.roughness import TILE_CELLS
from pathline.detection.spots.sensor import Sensor, expose, find_spikes, mend, spike_rule
from pathline.imaging.background import background_of, cell_size
from pathline.imaging.filters import blur, cell_means, spread_cells
from pathline.imaging.noise import Noise, as_gaussian, as_skewed, filtered_skew, threshold

EVEN = 1.15  # a variance whose extremes differ by no more than this factor is taken as constant
NO_WEIGHT = 1e12  # the variance of a pixel that has no value
FIT_ALLOWANCE = 1.1  # the local offset and the priors take about so much from a faint spot's fitted height
TEXTURED = 10.0  # times the variance of white noise in the slopes between the spots
STRONG_IN_TEXTURE = 12.0  # standard deviations
CROWDED = 0.012  # strong spots in a square width from which the residual is searched again,
HIDDEN_SHARE = 0.3  # for peaks with this share of the usual height,
FEW_HIDDEN = 0.01  # until they are fewer than this share of the spots
MOST_RESEEDINGS = 2
NARROW_SPREADS = 2.5
SPIKE_SCALE = np.log(0.45)  # a spot this much narrower than the narrower ones is a clump of hot pixels,
SPIKE_WIDTH = 0.6  # if it is also narrower than this many pixels


@dataclass(frozen=True, eq=False)
class Detector:
    """All that was learned from a movie. It pickles, and nothing changes it."""

    shape: tuple[int, ...]  # of a binned frame, as (z, y, x)
    sensor: Sensor
    noise: Noise
    look: Look
    # By how much the variance at the scale of a spot exceeds that of white noise.
    roughness: float = 1.0
    rough_tiles: np.ndarray | None = None  # the same tile by tile, where some places are rougher
    error_scale: float = 1.0  # positions feel only the slope of the noise, which correlation raises less
    population: Population | None = None  # None if the sample showed no spots

    @cached_property
    def widths(self) -> np.ndarray:
        """The usual spot's standard deviations along z, y and x, as the binned pixels see it."""
        return np.sqrt(np.square(self.look.width[::-1]) + PIXEL_VARIANCE)

    @cached_property
    def filter_widths(self) -> np.ndarray:
        """The same for the axes that the frames have."""
        return self.widths[-self.look.dimensions :]

    @cached_property
    def cell(self) -> tuple[int, ...]:
        return cell_size(self.widths, self.shape)

    @cached_property
    def skew(self) -> float:
        return filtered_skew(self.noise.skew, self.filter_widths)

    @cached_property
    def spot_noise(self) -> float:
        """The white noise that would hide a spot as well as the real noise does, on the median background."""
        return float(np.sqrt(self.noise.variance(np.zeros(1))[0] * self.roughness))

    @cached_property
    def narrowest(self) -> float:
        """The width in the plane, as the pixels see it, of the narrowest spots that are to be expected."""
        width = min(self.look.width[:2]) * np.exp(-NARROW_SPREADS * self.look.width_spread)
        return float(np.sqrt(width**2 + PIXEL_VARIANCE))

    def crowding(self, spots: float) -> float:
        """Of so many spots in a frame, the number in a square (or cubic) width."""
        return float(spots * math.prod(self.filter_widths) / math.prod(self.shape))

    def packing(self, significance: np.ndarray) -> float:
        """The crowding of those spots that are too strong to be a texture taken for a crowd."""
        textured = self.error_scale**2 * self.roughness > TEXTURED
        return self.crowding(float(np.count_nonzero(significance > (STRONG_IN_TEXTURE if textured else 0))))

    def threshold(self, false_alarms: float) -> float:
        """The significance that noise alone reaches so many times in a frame."""
        return threshold(false_alarms, int(np.prod(self.shape)), self.filter_widths)


class Spots(NamedTuple):
    """A frame's spots, in the frame's own pixels and intensities. Columns run x, y, [z]."""

    position: np.ndarray
    error: np.ndarray
    brightness: np.ndarray  # summed over the spot, from the background; positive for dark spots too
    size: np.ndarray  # the Gaussian's standard deviation in the plane
    significance: np.ndarray  # in standard deviations of Gaussian noise


class Setting(NamedTuple):
    """A frame made ready for the fit, and the background that was taken from it."""

    scene: Scene
    background: np.ndarray
    trust: np.ndarray | None  # in each cell, the share of a peak's height that no edge explains
    even: float | None  # the variance, if it is the same all over


def find_spots(frame: np.ndarray, detector: Detector, least: float) -> Spots:
    """The spots of one frame whose significance is `least` or more, from top to bottom."""
    rows = fit_scene(set_scene(frame, detector), detector, least).spots
    look, binning = detector.look, np.array(detector.sensor.binning[::-1])
    significance = significance_of(rows, detector)
    position = (rows[:, POSITION : POSITION + 3] + 0.5) * binning - 0.5
    size = np.exp(rows[:, SCALE]) * np.sqrt(np.prod(look.width[:2] * binning[:2]))
    # A centre a little outside may belong to a spot that is inside, by the error of the fit.
    error = rows[:, ERROR : ERROR + 3] * binning * detector.error_scale
    last = np.array(frame.shape[::-1] + (1,) * (3 - frame.ndim)) - 1
    inside = (abs(position - last / 2) <= last / 2 + 0.5 + error).all(axis=1)
    spike = (rows[:, SCALE] < SPIKE_SCALE - look.width_spread) & (size < SPIKE_WIDTH)
    kept = np.flatnonzero(inside & ~spike & (significance >= least))
    kept = kept[np.lexsort(position[kept, : look.dimensions].T)]
    return Spots(
        np.clip(position, -0.5, last + 0.5)[kept, : look.dimensions],
        error[kept, : look.dimensions],
        rows[kept, FLUX] * abs(detector.sensor.unit) * binning.prod(),
        size[kept],
        significance[kept],
    )


def significance_of(rows: np.ndarray, detector: Detector) -> np.ndarray:
    """The lesser of what the filter and the fit say; only the filter's false alarms are known exactly."""
    return as_gaussian(np.minimum(rows[:, PEAK], rows[:, SIGNIFICANCE] * FIT_ALLOWANCE), detector.skew)


def set_scene(frame: np.ndarray, detector: Detector) -> Setting:
    """Mend a frame, and take away its background."""
    pixels, saturated, missing = expose(frame, detector.sensor)
    noise, cell = detector.noise, detector.cell
    mend(pixels, find_spikes(pixels, noise, spike_rule(detector.narrowest)))
    cells = cell_means(pixels, cell)
    roughness: float | np.ndarray = detector.roughness
    if detector.rough_tiles is not None:
        roughness = spread_cells(detector.rough_tiles, (TILE_CELLS,) * 3, cells.shape)
    sigma = np.sqrt(noise.variance(cells) * (roughness / math.prod(cell)))
    level, edge_error = background_of(cells, sigma)
    base = noise.variance(level) * roughness
    background = spread_cells(level, cell, pixels.shape, extrapolate=True)
    even = float(base.mean()) if missing is None and base.max() < EVEN * base.min() else None
    variance = np.full_like(pixels, even) if even else spread_cells(base, cell, pixels.shape)
    signal = np.subtract(pixels, background, out=pixels)
    if missing is not None:
        signal[missing], variance[missing] = 0, NO_WEIGHT
    trust = None if edge_error is None else 1 / np.sqrt(1 + math.prod(cell) * edge_error**2 / base)
    return Setting(Scene(signal, signal.copy(), variance, saturated), background, trust, even)


def standardised(values: np.ndarray, variance: np.ndarray | float, detector: Detector) -> np.ndarray:
    """The matched filter's response, in standard deviations of its noise."""
    if isinstance(variance, float):
        return blur(values, detector.widths, "noise", variance**-0.5)
    scaled = np.sqrt(variance)
    return blur(np.divide(values, scaled, out=scaled), detector.widths, "noise")


def fit_scene(setting: Setting, detector: Detector, least: float) -> Fitted:
    """Fit a spot at every peak of the matched filter that reaches the significance `least`.

    In a crowd, many spots have no peak of their own until their neighbours have been taken away.
    """
    scene, height = setting.scene, as_skewed(least, detector.skew)
    fitted = fit_crowd(scene, detector.look, _seeds(setting, detector, height), height)
    crowded = detector.packing(fitted.spots[:, SIGNIFICANCE]) > CROWDED
    for _ in range(MOST_RESEEDINGS if crowded else 0):
        hidden = _seeds(
            setting, detector, max(height, HIDDEN_SHARE * np.median(fitted.spots[:, SIGNIFICANCE]))
        )
        if len(hidden) < FEW_HIDDEN * len(fitted.spots):
            break
        scene.residual[:] = scene.signal
        fitted = fit_crowd(scene, detector.look, np.concatenate([fitted.spots, hidden]), height)
    return fitted


def _seeds(setting: Setting, detector: Detector, height: float) -> np.ndarray:
    """First guesses at the spots that the residual still holds, the strongest first."""
    scene = setting.scene
    response = standardised(scene.residual, setting.even or scene.variance, detector)
    peaks = find_peaks(response, height, max(detector.widths[2], 1.0))
    peaks = peaks[np.argsort(-response.take(peaks), kind="stable")]
    heights, variance = response.take(peaks), scene.variance.take(peaks)
    variance[variance >= NO_WEIGHT] = detector.roughness
    seeds = np.zeros((len(peaks), COLUMNS))
    refine_peaks(response, peaks, seeds[:, POSITION : POSITION + 3])
    seeds[:, PEAK] = heights
    if setting.trust is not None:
        at = np.unravel_index(peaks, response.shape)
        seeds[:, PEAK] *= setting.trust[tuple(map(np.floor_divide, at, detector.cell))]
    seeds[:, FLUX] = heights * np.sqrt(variance * np.prod(2 * np.sqrt(np.pi) * detector.filter_widths))
    return seeds
