"""A learned detector, and the pure function that finds one frame's spots with it."""

from typing import NamedTuple

import numpy as np

from pathline.detection.background import background_of, cell_size
from pathline.detection.crowd import Fitted, fit_crowd
from pathline.detection.filters import blur, cell_means, spread_cells
from pathline.detection.model import (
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
from pathline.detection.noise import Noise, as_gaussian, as_skewed, filtered_skew, threshold
from pathline.detection.peaks import find_peaks, refine_peaks
from pathline.detection.sensor import Sensor, expose, find_spikes, mend, spike_rule

TILE_CELLS = 8  # the side, in cells of the background, of a tile of the map of roughness
NO_WEIGHT = 1e12  # the variance of a pixel that has no value
SPIKE_SCALE = np.log(0.4)  # a spot this much narrower than usual is a clump of hot pixels,
SPIKE_WIDTH = 0.6  # if it is also narrower than this many pixels


class Population(NamedTuple):
    """The real spots: how many a frame holds, and the centre and spread of their log significance."""

    per_frame: float
    centre: float
    spread: float


class Detector(NamedTuple):
    """All that was learned from a movie. It pickles, and nothing changes it."""

    shape: tuple[int, ...]  # of a binned frame, as (z, y, x)
    sensor: Sensor
    noise: Noise
    look: Look
    # By how much the variance at the scale of a spot exceeds that of white noise: one number, or a map.
    roughness: np.ndarray
    population: Population | None = None  # None if the sample showed no spots

    @property
    def widths(self) -> np.ndarray:
        """The usual spot's standard deviations along z, y and x, as the binned pixels see it."""
        return np.sqrt(np.square(self.look.width[::-1]) + PIXEL_VARIANCE)

    @property
    def filter_widths(self) -> np.ndarray:
        """The same for the axes that the frames have."""
        return self.widths[-self.look.dimensions :]

    @property
    def cell(self) -> tuple[int, ...]:
        return cell_size(self.widths, self.shape)

    @property
    def tile(self) -> tuple[int, ...]:
        return tuple(TILE_CELLS * side for side in self.cell)

    @property
    def skew(self) -> float:
        return filtered_skew(self.noise.skew, self.filter_widths)

    @property
    def spot_noise(self) -> float:
        """The white noise that would hide a spot as well as the real noise does, on the median background."""
        return float(np.sqrt(self.noise.variance(np.zeros(1))[0] * np.median(self.roughness)))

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


def find_spots(frame: np.ndarray, detector: Detector, least: float) -> Spots:
    """The spots of one frame whose significance is `least` or more, from top to bottom."""
    scene, _ = set_scene(frame, detector)
    rows = fit_scene(scene, detector, least).spots
    look, binning = detector.look, np.array(detector.sensor.binning[::-1])
    significance = significance_of(rows, detector)
    position = (rows[:, POSITION : POSITION + 3] + 0.5) * binning - 0.5
    size = np.exp(rows[:, SCALE]) * np.sqrt(np.prod(look.width[:2] * binning[:2]))
    # A centre a little outside may belong to a spot that is inside, by the error of the fit.
    error = rows[:, ERROR : ERROR + 3] * binning
    last = np.array(frame.shape[::-1] + (1,) * (3 - frame.ndim)) - 1
    inside = (abs(position - last / 2) <= last / 2 + 0.5 + error).all(axis=1)
    spike = (rows[:, SCALE] < SPIKE_SCALE) & (size < SPIKE_WIDTH)
    kept = np.flatnonzero(inside & ~spike & (significance >= least))
    kept = kept[np.lexsort(position[kept].T)]
    return Spots(
        np.clip(position, -0.5, last + 0.5)[kept, : look.dimensions],
        error[kept, : look.dimensions],
        rows[kept, FLUX] * abs(detector.sensor.unit) * binning.prod(),
        size[kept],
        significance[kept],
    )


def significance_of(rows: np.ndarray, detector: Detector) -> np.ndarray:
    """The lesser of what the filter and the fit say; only the filter's false alarms are known exactly."""
    return as_gaussian(np.minimum(rows[:, PEAK], rows[:, SIGNIFICANCE] * 1.1), detector.skew)


def set_scene(frame: np.ndarray, detector: Detector) -> tuple[Scene, np.ndarray]:
    """A frame made ready for the fit, and the background that was taken from it."""
    pixels, saturated, missing = expose(frame, detector.sensor)
    noise, cell = detector.noise, detector.cell
    mend(pixels, find_spikes(pixels, noise, spike_rule(detector.widths[1:].min())))
    cells = cell_means(pixels, cell)
    roughness = detector.roughness
    if roughness.size > 1:
        roughness = spread_cells(roughness, (TILE_CELLS,) * 3, cells.shape)
    level = background_of(cells, np.sqrt(noise.variance(cells) * roughness / float(np.prod(cell))))
    background = spread_cells(level, cell, pixels.shape, extrapolate=True)
    variance = spread_cells(noise.variance(level) * roughness, cell, pixels.shape)
    signal = np.subtract(pixels, background, out=pixels)
    if missing is not None:
        signal[missing], variance[missing] = 0, NO_WEIGHT
    return Scene(signal, signal.copy(), variance, saturated), background


def standardised(values: np.ndarray, variance: np.ndarray, detector: Detector) -> np.ndarray:
    """The matched filter's response, in standard deviations of its noise."""
    return blur(values / np.sqrt(variance), detector.widths, "noise")


def fit_scene(scene: Scene, detector: Detector, least: float) -> Fitted:
    """Fit a spot at every peak of the matched filter that reaches the significance `least`."""
    height = as_skewed(least, detector.skew)
    response = standardised(scene.signal, scene.variance, detector)
    peaks = find_peaks(response, response > height, detector.widths[2])
    peaks = peaks[np.argsort(-response.ravel()[peaks], kind="stable")]
    seeds = np.zeros((len(peaks), COLUMNS))
    seeds[:, POSITION : POSITION + 3] = refine_peaks(response, peaks)[:, ::-1]
    seeds[:, PEAK] = response.ravel()[peaks]
    variance = scene.variance.ravel()[peaks]
    variance[variance >= NO_WEIGHT] = detector.spot_noise**2
    seeds[:, FLUX] = seeds[:, PEAK] * np.sqrt(variance * np.prod(2 * np.sqrt(np.pi) * detector.filter_widths))
    return fit_crowd(scene, detector.look, seeds, height)
