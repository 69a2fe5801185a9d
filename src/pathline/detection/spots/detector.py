"""A learned detector, and the pure function that finds one frame's spots with it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pathline import lanes
from pathline.compiled import lean_kernel
from pathline.detection.spots.excess_noise import TILE_CELLS
from pathline.detection.spots.model import SPOT, FitImage, SpotPrior
from pathline.detection.spots.multi_emitter import Fitted, fit_emitters
from pathline.detection.spots.peaks import find_peaks, refine_peaks
from pathline.detection.spots.population import Population
from pathline.detection.spots.position_errors import ROUGH, roughness_factors
from pathline.detection.spots.readout import Readout, SpikeRule, find_spikes, mend, normalise, spike_rule
from pathline.detection.spots.smears import Smears, joined
from pathline.imaging.background import background_of, cell_size
from pathline.imaging.filters import blur, cell_means, smooth, spread_cells
from pathline.imaging.noise import Noise, as_gaussian, as_skewed, filtered_skew, peak_rate, threshold
from pathline.imaging.psf import PIXEL_VARIANCE

EVEN = 1.15  # a variance whose extremes differ by no more than this factor is taken as constant
NO_WEIGHT = 1e12  # the variance of a pixel that has no value
FIT_ALLOWANCE = 1.1  # the local offset and the priors take about so much from a faint spot's fitted height
TEXTURED = 10.0  # times the variance of white noise in the slopes between the spots
STRONG_IN_TEXTURE = 12.0  # standard deviations
CROWDED = 0.012  # strong spots in a square width from which the residual is searched again,
HIDDEN_SHARE = 0.3  # for peaks with this share of the usual height,
FEW_HIDDEN = 0.01  # until they are fewer than this share of the spots
MOST_RESEEDINGS = 2
BACKGROUND_ROUNDS = 3  # in which packed spots and the background under them are fitted by turns
NARROW_SPREADS = 2.5
SPIKE_SCALE = np.log(0.45)  # a spot this much narrower than the narrower ones is a clump of hot pixels,
SPIKE_WIDTH = 0.6  # if it is also narrower than this many pixels


@dataclass(frozen=True, eq=False)
class ImageModel:
    """All that was learned from a movie. It pickles, and nothing changes it."""

    shape: tuple[int, ...]  # of a binned frame, as (z, y, x)
    readout: Readout
    noise: Noise
    prior: SpotPrior
    # By how much the variance at the scale of a spot exceeds that of white noise.
    excess_variance: float = 1.0
    excess_tiles: np.ndarray | None = None  # the same tile by tile, where some places are rougher
    error_scale: float = 1.0  # positions feel only the slope of the noise, which correlation raises less
    population: Population | None = None  # None if the sample showed no spots
    packed: bool = False  # the spots leave no background bare, so it is fitted along with them
    smears: Smears | None = None  # None if no object of the sample was smeared into pieces

    @cached_property
    def widths(self) -> np.ndarray:
        """The usual spot's standard deviations along z, y and x, as the binned pixels see it."""
        return np.sqrt(np.square(self.prior.width[::-1]) + PIXEL_VARIANCE)

    @cached_property
    def filter_widths(self) -> np.ndarray:
        """The `widths` along the axes that the frames have."""
        return self.widths[-self.prior.dimensions :]

    @cached_property
    def filter_area(self) -> float:
        """The pixels over which the matched filter averages: one over the sum of a spot's squared shares."""
        return np.prod(2 * np.sqrt(np.pi) * self.filter_widths)

    @cached_property
    def cell(self) -> tuple[int, ...]:
        return cell_size(self.widths, self.shape)

    @cached_property
    def cell_excess(self) -> np.ndarray:
        """The excess variance in each cell of the background."""
        shape = tuple(-(-length // side) for length, side in zip(self.shape, self.cell, strict=True))
        if self.excess_tiles is None:
            return np.full(shape, self.excess_variance, np.float32)
        return spread_cells(self.excess_tiles, (TILE_CELLS,) * 3, shape)

    @cached_property
    def spike_rule(self) -> SpikeRule:
        """What is far sharper than the narrowest spots that are to be expected."""
        width = min(self.prior.width[:2]) * np.exp(-NARROW_SPREADS * self.prior.width_spread)
        return spike_rule(float(np.sqrt(width**2 + PIXEL_VARIANCE)))

    @cached_property
    def skew(self) -> float:
        return filtered_skew(self.noise.skew, self.filter_widths)

    @cached_property
    def spot_noise(self) -> float:
        """The white noise that would hide a spot as well as the real noise does, on the median background."""
        return float(np.sqrt(self.noise.variance(np.zeros(1))[0] * self.excess_variance))

    @property
    def pixel_noise(self) -> float:
        """The `spot_noise` in the frame's own intensities, for one of its own pixels."""
        return abs(self.readout.unit) * math.sqrt(math.prod(self.readout.binning)) * self.spot_noise

    def crowding(self, spots: float) -> float:
        """Return the number of spots in a square (or cubic) width, given those in a frame."""
        return float(spots * math.prod(self.filter_widths.tolist()) / math.prod(self.shape))

    def packing(self, significance: np.ndarray) -> float:
        """Return the crowding of those spots that are too strong to be a texture taken for a crowd."""
        textured = self.error_scale**2 * self.excess_variance > TEXTURED
        return self.crowding(float(np.count_nonzero(significance > (STRONG_IN_TEXTURE if textured else 0))))

    def threshold(self, false_alarms: float) -> float:
        """Return the significance that noise alone reaches so many times in a frame."""
        return threshold(false_alarms, int(np.prod(self.shape)), self.filter_widths)

    def false_alarms(self, threshold: float) -> float:
        """Return how many times in a frame noise alone reaches this significance."""
        return float(math.prod(self.shape) * peak_rate(np.array(threshold), self.filter_widths))


class Localisations(NamedTuple):
    """A frame's spots, in the frame's own pixels and intensities. Columns run x, y, [z]."""

    position: np.ndarray
    error: np.ndarray
    brightness: np.ndarray  # summed over the spot, from the background; positive for dark spots too
    size: np.ndarray  # the Gaussian's standard deviation in the plane
    significance: np.ndarray  # in standard deviations of Gaussian noise


class Prepared(NamedTuple):
    """A frame made ready for the fit, and the background that was taken from it."""

    image: FitImage
    background: np.ndarray
    trust: np.ndarray | None  # in each cell, the share of a peak's height that no edge explains
    even: float | None  # the variance, if it is the same all over


def find_spots(frame: np.ndarray, model: ImageModel, least: float) -> Localisations:
    """Return the spots of one frame whose significance is `least` or more, from top to bottom."""
    prepared = prepare(frame, model)
    rows = fit_frame(prepared, model, least).spots
    if model.excess_variance > ROUGH and min(model.shape[1:]) > 2:
        residual = np.where(prepared.image.saturated, np.float32(0), prepared.image.residual)
        errors = rows["error"] * model.error_scale
        rows["error"] *= roughness_factors(residual, rows, errors, model.prior, model.widths)[:, None]
    if model.smears:
        rows = joined(rows, model.prior, model.smears)
    axes, readout, table = model.prior.dimensions, model.readout, np.empty((9, len(rows)))
    last = np.array(frame.shape[::-1], float) - 1
    scales = _Scales(readout.binning[::-1], abs(readout.unit), model.error_scale)
    table = table[:, : _tabulate(rows, significance_of(rows, model), least, model.prior, scales, last, table)]
    order = table[axes - 1].argsort()  # far quicker than `lexsort`, which only ties need
    ordered = table[axes - 1].take(order)
    if np.count_nonzero(ordered[1:] == ordered[:-1]):
        order = np.lexsort(table[:axes])
    table = table.take(order, axis=1)
    return Localisations(table[:axes].T, table[3 : 3 + axes].T, *table[6:])


class _Scales(NamedTuple):
    """From the fit's pixels, intensities and errors to the frame's."""

    binning: tuple[int, ...]  # along x, y and z
    unit: float
    error: float


@lean_kernel
def _tabulate(
    rows: np.ndarray, significance: np.ndarray, least: float, prior: SpotPrior, scales: _Scales,
    last: np.ndarray, table: np.ndarray,
) -> int:  # fmt: skip
    """Give each kept spot a column: three positions, three errors, and the rest of `Localisations`."""
    count, (x_step, y_step, z_step) = 0, scales.binning
    for k in range(len(rows)):
        spot, kept = rows[k], significance[k] >= least
        for axis in range(len(last)):
            position = (spot["position"][axis] + 0.5) * scales.binning[axis] - 0.5
            error = spot["error"][axis] * scales.binning[axis] * scales.error
            # A centre a little outside may belong to a spot that is inside, by the error of the fit.
            kept &= abs(position - last[axis] / 2) <= last[axis] / 2 + 0.5 + error
            table[axis, count], table[3 + axis, count] = min(max(position, -0.5), last[axis] + 0.5), error
        size = np.exp(spot["scale"]) * np.sqrt(prior.width[0] * x_step * prior.width[1] * y_step)
        table[6, count] = spot["flux"] * scales.unit * (x_step * y_step * z_step)
        table[7, count], table[8, count] = size, significance[k]
        spike = spot["scale"] < SPIKE_SCALE - prior.width_spread and size < SPIKE_WIDTH
        count += kept and not spike
    return count


def significance_of(rows: np.ndarray, model: ImageModel) -> np.ndarray:
    """Take the lesser of the filter's and the fit's. Only the filter's false alarms are known."""
    return as_gaussian(np.minimum(rows["peak"], rows["significance"] * FIT_ALLOWANCE), model.skew)


def prepare(frame: np.ndarray, model: ImageModel) -> Prepared:
    """Mend a frame, and take away its background."""
    pixels, saturated, missing = normalise(frame, model.readout)
    noise, cell = Noise._make(map(float, model.noise)), model.cell
    mend(pixels, find_spikes(pixels, noise, model.spike_rule))
    cells = cell_means(_lower_envelope(pixels, model) if model.packed else pixels, cell)
    base, excess = np.empty_like(cells), model.cell_excess.copy()  # an unpickled one may be read-only
    _fill_variances(cells, noise, excess, 1 / math.prod(cell), base)
    level, edge_error = background_of(cells, np.sqrt(base))
    usual, is_even = _fill_variances(level, noise, excess, 1.0, base)
    background = spread_cells(level, cell, pixels.shape, extrapolate=True)
    if even := usual if is_even and missing is None else None:
        (variance := lanes.empty(*pixels.shape)).fill(even)
    else:
        variance = spread_cells(base, cell, pixels.shape)
    signal, residual = pixels, lanes.empty(*pixels.shape)
    _subtract(signal, background, residual)
    if missing is not None:
        signal[missing], residual[missing], variance[missing] = 0, 0, NO_WEIGHT
    trust = None if edge_error is None else 1 / np.sqrt(1 + math.prod(cell) * edge_error**2 / base)
    return Prepared(FitImage(signal, residual, variance, saturated), background, trust, even)


@lean_kernel
def _fill_variances(
    level: np.ndarray, noise: Noise, excess: np.ndarray, share: float, variance: np.ndarray
) -> tuple[float, bool]:
    """Write this share of the variance at each level. Return its mean, and whether it is about even."""
    total, low, high = 0.0, np.float32(np.inf), np.float32(0)
    for k in range(level.size):
        white = noise.at_zero + noise.gain * level.flat[k]
        value = np.float32((noise.floor if white < noise.floor else white) * excess.flat[k] * share)
        variance.flat[k], total = value, total + np.float64(value)
        low, high = value if value < low else low, value if value > high else high
    return total / level.size, bool(high < EVEN * low)


@lean_kernel
def _subtract(values: np.ndarray, background: np.ndarray, copy: np.ndarray) -> None:
    """Take the background from the values, and write the result into the copy too."""
    for k in range(values.size):
        values.flat[k] = copy.flat[k] = values.flat[k] - background.flat[k]


@lean_kernel
def _over_root(values: np.ndarray, variance: np.ndarray, out: np.ndarray) -> None:
    for x in range(0, len(out), lanes.COUNT):
        lanes.store_within(out, x, lanes.load_within(values, x) / lanes.sqrt(lanes.load_within(variance, x)))


def _lower_envelope(pixels: np.ndarray, model: ImageModel) -> np.ndarray:
    """Return the level in the gaps between packed spots."""
    return ndimage.minimum_filter(blur(pixels, model.widths / 2, "level"), [side | 1 for side in model.cell])


def standardised(values: np.ndarray, variance: np.ndarray | float, model: ImageModel) -> np.ndarray:
    """Return the matched filter's response, in standard deviations of its noise."""
    if isinstance(variance, float):
        return blur(values, model.widths, "noise", variance**-0.5)
    scaled = lanes.empty(*values.shape)
    flat = (
        np.ascontiguousarray(part, np.float32).reshape(scaled.size) for part in (values, variance, scaled)
    )
    _over_root(*flat)
    return blur(scaled, model.widths, "noise")


def fit_frame(prepared: Prepared, model: ImageModel, least: float) -> Fitted:
    """Fit a spot at every peak of the matched filter that reaches the significance `least`.

    In a crowd, many spots have no peak of their own until their neighbours have been taken away.
    """
    image, height = prepared.image, as_skewed(least, model.skew)
    fitted = fit_emitters(image, model.prior, _seeds(prepared, model, height), height)
    for _ in range(BACKGROUND_ROUNDS if model.packed else 0):
        fitted = _with_new_background(prepared, model, fitted, height)
    crowded = (
        model.crowding(len(fitted.spots)) > CROWDED and model.packing(fitted.spots["significance"]) > CROWDED
    )
    for _ in range(MOST_RESEEDINGS if crowded else 0):
        hidden = _seeds(prepared, model, max(height, HIDDEN_SHARE * np.median(fitted.spots["significance"])))
        if len(hidden) < FEW_HIDDEN * len(fitted.spots):
            break
        image.residual[:] = image.signal
        fitted = fit_emitters(image, model.prior, np.concatenate([fitted.spots, hidden]), height)
    return fitted


def _with_new_background(prepared: Prepared, model: ImageModel, fitted: Fitted, height: float) -> Fitted:
    """Move what is smooth in the residual into the background, and fit again."""
    image = prepared.image
    change = spread_cells(smooth(cell_means(image.residual, model.cell), 1.0), model.cell, image.signal.shape)
    prepared.background[:] += change
    image.signal[:] -= change
    image.residual[:] = image.signal
    return fit_emitters(image, model.prior, fitted.spots, height)


def _seeds(prepared: Prepared, model: ImageModel, height: float) -> np.ndarray:
    """Guess at the spots that the residual still holds, the strongest first."""
    image = prepared.image
    response = standardised(image.residual, prepared.even or image.variance, model)
    peaks = find_peaks(response, height, max(model.widths[2], 1.0))
    peaks = peaks[np.argsort(-response.take(peaks), kind="stable")]
    seeds = np.zeros(len(peaks), SPOT)
    refine_peaks(response, peaks, seeds["position"])
    _fill_heights(response, image.variance, peaks, float(model.excess_variance), model.filter_area, seeds)
    if prepared.trust is not None:
        at = np.unravel_index(peaks, response.shape)
        seeds["peak"] *= prepared.trust[tuple(map(np.floor_divide, at, model.cell))]
    return seeds


@lean_kernel
def _fill_heights(
    response: np.ndarray,
    variance: np.ndarray,
    peaks: np.ndarray,
    usual: float,
    area: float,
    seeds: np.ndarray,
) -> None:
    """Write each seed's peak and flux. A pixel with no value has the `usual` variance."""
    for k in range(len(peaks)):
        height, noise = response.flat[peaks[k]], variance.flat[peaks[k]]
        seeds[k]["peak"] = height
        seeds[k]["flux"] = height * np.sqrt((usual if noise >= np.float32(NO_WEIGHT) else noise) * area)
