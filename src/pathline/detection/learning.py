"""Learns a detector from a sample of frames.

A survey gives the spots' polarity and rough width. Then, in rounds, the spots are fitted, and the noise is
measured in what they leave and their usual shape in themselves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pathline.detection import survey
from pathline.detection.detector import (
    NO_WEIGHT,
    TILE_CELLS,
    Detector,
    Population,
    fit_scene,
    set_scene,
    significance_of,
    standardised,
)
from pathline.detection.evidence import BEYOND_DOUBT
from pathline.detection.filters import cell_means
from pathline.detection.fitting import LEAST_WIDTH
from pathline.detection.model import ELONGATION, FLUX, PIXEL_VARIANCE, SCALE, SNR, STRETCH, Look
from pathline.detection.noise import (
    SAMPLED_PIXELS,
    Noise,
    fit_noise,
    robust_spread,
    sample_roughness,
    trimmed_variance,
)
from pathline.detection.sensor import ANY_SPIKE, Sensor, expose, find_spikes, learn_sensor, mend

MOST_FRAMES, MOST_PIXELS = 12, 2**25  # the sample's bounds
ENOUGH_BLOBS = 150  # with so many, the survey reads no further frame
LEAST_FRAMES, ROUND_PIXELS = 3, 2**19  # the rounds use so many frames, if they hold no more pixels
USUAL_WIDTH = 1.5  # pixels, where the sample shows no spot
BINNED_WIDTH = 2.0  # wide spots are binned down to between this many pixels and twice as many
MOST_ROUNDS = 6
SETTLED = 0.08  # the relative change in width and noise after which no further round is needed
LEARNING_ALARMS = 0.3  # noise peaks a frame among the spots that are learned from
FITTED_HEIGHT = 4.0  # the significance from which peaks are taken out before the noise is measured
LEAST_FOR_PRIORS = 20  # spots; fewer cannot show how alike they are
LEAST_WIDTH_SPREAD, LEAST_FLUX_SPREAD, LEAST_STRENGTH_SPREAD, LEAST_MISFIT = 0.03, 0.06, 0.25, 0.01
OVERLAP_ALLOWANCE = 1.4  # unsplit pairs and faintness raise the median elongation of perfect spots so much
UNLIKELY = 0.001
ROUGH_TILE = 1.6  # a tile with this many times the usual variance gets a variance of its own
QUIET = 0.2  # is added to a variance before its logarithm is taken
LOG_MEAN_BIAS = 1.4  # the mean of the cells' variances over their geometric mean
FLAT = 0.01  # standard deviations; a response below this comes from pixels without noise
LEAST_LIVE = 0.3  # the share of pixels with noise below which the picture is taken to have none


def sample_indices(frames: int, pixels: int) -> list[int]:
    """Which frames of a movie to learn from, evenly spread, given the pixels in each."""
    count = min(frames, MOST_FRAMES, max(MOST_PIXELS // pixels, 1))
    return [(2 * k + 1) * frames // (2 * count) for k in range(count)]


def learn_detector(
    frames: Sequence[np.ndarray], *, dark: bool | None = None, size: float | None = None
) -> Detector:
    """Learn from frames in the order of time. `dark` and `size` replace what the survey would say."""
    sensor, noise = learn_sensor(frames)
    # The middle first, then ever finer between, so that any first few are spread over the movie.
    order = sorted(range(len(frames)), key=lambda k: (0.618034 * (k - len(frames) // 2)) % 1)
    frames = [frames[k] for k in order]
    blobs, useful = _survey(frames, sensor, noise)
    polarity, width = survey.vote(blobs, dark) if len(blobs.width) else (-1 if dark else 1, USUAL_WIDTH)
    detector = _first_detector(frames[0].shape, sensor, noise, polarity, size or width)
    wanted = max(min(LEAST_FRAMES, ROUND_PIXELS // int(np.prod(detector.shape))), 1)
    chosen = [frames[k] for k in dict.fromkeys([*useful, *range(len(frames))])][: max(wanted, len(useful))]
    detector = _with_first_roughness(chosen[0], detector, crowded=blobs.crowded)
    for number in range(MOST_ROUNDS):
        before, detector = detector, _improve(chosen, detector, keep_width=size is not None)
        change = np.log([*(detector.widths / before.widths), detector.spot_noise / before.spot_noise])
        if number and abs(change).max() < SETTLED:
            break
    return detector


def _survey(frames: list[np.ndarray], sensor: Sensor, noise: Noise) -> tuple[survey.Blobs, list[int]]:
    """Blobs from as many frames as it takes, and which frames had any.

    Single bright pixels count only where there is nothing else: then they are the tracers.
    """
    found: list[survey.Blobs] = []
    for despike in (True, False):
        found, spikes = [], 0
        for frame in frames:
            pixels = expose(frame, sensor).pixels
            if despike:
                mend(pixels, marked := find_spikes(pixels, noise, ANY_SPIKE))
                spikes += len(marked)
            found.append(survey.find_blobs(pixels))
            if sum(len(blobs.width) for blobs in found) >= ENOUGH_BLOBS:
                break
        if spikes < LEAST_FOR_PRIORS or sum(len(blobs.width) for blobs in found) > len(found):
            break
    return survey.join(found), [k for k, blobs in enumerate(found) if len(blobs.width)]


def _first_detector(
    shape: tuple[int, ...], sensor: Sensor, noise: Noise, polarity: int, width: float
) -> Detector:
    volume = (1,) * (3 - len(shape)) + shape
    step = max(min(int(width / BINNED_WIDTH), min(shape[-2:]) // 8), 1)
    width = max(width / step, LEAST_WIDTH)
    return Detector(
        (volume[0], volume[1] // step, volume[2] // step),
        sensor._replace(unit=polarity * sensor.unit, binning=(1, step, step)),
        Noise(noise.at_zero / step**2, polarity * noise.gain / step**2, noise.floor / step**2),
        Look((width, width, min(width, USUAL_WIDTH)), len(shape)),
        np.ones((1, 1, 1), np.float32),
    )


def _with_first_roughness(frame: np.ndarray, detector: Detector, crowded: bool) -> Detector:
    """Noise is seldom white. Before any spot is fitted, the filter's lower half shows by how much."""
    for _ in range(0 if crowded else 4):
        scene, _ = set_scene(frame, detector)
        response = _some(standardised(scene.signal, scene.variance, detector))
        low, middle = np.quantile(response, [special.ndtr(-1), 0.5])
        detector = detector._replace(roughness=detector.roughness * np.float32(max(middle - low, 1) ** 2))
        if middle - low < 1 + SETTLED:
            break
    return detector


def _some(values: np.ndarray) -> np.ndarray:
    return values.ravel()[:: values.size // SAMPLED_PIXELS | 1]


class _Leftovers(NamedTuple):
    """One frame after the fit."""

    residual: np.ndarray
    level: np.ndarray
    known: np.ndarray
    spots: np.ndarray
    unsplit: np.ndarray


def _improve(frames: list[np.ndarray], detector: Detector, keep_width: bool) -> Detector:
    """One round: fit the frames, and learn everything anew from the result."""
    fits = []
    for frame in frames:
        scene, level = set_scene(frame, detector)
        fitted = fit_scene(scene, detector, FITTED_HEIGHT)
        level += scene.signal
        level -= scene.residual
        fits.append(
            _Leftovers(scene.residual, level, (scene.variance < NO_WEIGHT) & ~scene.saturated, *fitted)
        )
    noise = _learn_noise(fits, detector)
    roughness = _learn_roughness(fits, detector._replace(noise=noise))
    sure = detector.threshold(LEARNING_ALARMS)
    unsplit, spots = (np.concatenate([getattr(fit, name) for fit in fits]) for name in ("unsplit", "spots"))
    unsplit = unsplit[significance_of(unsplit, detector) > sure]
    crowding = (
        len(unsplit)
        / len(frames)
        * np.prod(detector.filter_widths / detector.shape[-detector.look.dimensions :])
    )
    look = _learn_look(unsplit, detector.look, crowding, keep_width)._replace(
        gain=noise.gain * float(np.median(roughness))
    )
    improved = detector._replace(noise=noise, roughness=roughness, look=look)
    significance = significance_of(spots, detector) * detector.spot_noise / improved.spot_noise
    return improved._replace(population=_population(significance[significance > sure], len(frames), sure))


def _population(significance: np.ndarray, frames: int, sure: float) -> Population | None:
    """None if noise could have given as many peaks, and as high."""
    by_chance = special.pdtrc(len(significance) - 1, LEARNING_ALARMS * frames)
    if not len(significance) or (by_chance > UNLIKELY and significance.max() < sure + BEYOND_DOUBT):
        return None
    logs = np.log(significance)
    return Population(
        len(logs) / frames, float(np.median(logs)), max(robust_spread(logs), LEAST_STRENGTH_SPREAD)
    )


def _learn_noise(fits: list[_Leftovers], detector: Detector) -> Noise:
    samples = [sample_roughness(fit.residual, fit.level, fit.known) for fit in fits]
    noise = fit_noise(samples, detector.sensor.least_variance / np.prod(detector.sensor.binning))
    scaled = np.concatenate([_some(fit.residual) / np.sqrt(noise.variance(_some(fit.level))) for fit in fits])
    scaled = np.clip(scaled - scaled.mean(), -8, 8)
    skew = np.mean(scaled * scaled * scaled) / max(np.mean(scaled * scaled), 1.0) ** 1.5
    return noise._replace(skew=max(float(skew), 0.0))


def _learn_roughness(fits: list[_Leftovers], detector: Detector) -> np.ndarray:
    """The variance of the filtered residual over what white noise would give, tile by tile."""
    logs, values = [], []
    for fit in fits:
        response = standardised(fit.residual * fit.known, detector.noise.variance(fit.level), detector)
        cells = cell_means(response * response, detector.cell)
        # A mean of logarithms, so that one ill-fitted spot does not make its whole tile rough.
        logs.append(cell_means(np.log(cells + QUIET), (TILE_CELLS,) * 3))
        values.append(_some(response)[_some(fit.known) & (abs(_some(response)) > FLAT)])
    live = np.concatenate(values)
    # Margins and masks are flat, and are left out. So is all the background of a picture without noise.
    usual = 1.0
    if len(live) > LEAST_LIVE * len(fits) * len(_some(response)):
        usual = max(min(trimmed_variance(live, 0.0), (1.05 * robust_spread(live)) ** 2), 1.0)
    tiles = np.exp(np.min(logs, axis=0))  # what is rough in every frame belongs to the place
    rough = tiles > ROUGH_TILE * usual
    if not rough.any():
        return np.full((1, 1, 1), usual, np.float32)
    return np.where(rough, tiles * LOG_MEAN_BIAS, np.float32(usual))


def _learn_look(spots: np.ndarray, look: Look, crowding: float, keep_width: bool) -> Look:
    """The usual width and flux of these spots, and how much they vary beyond their noise."""
    if not len(spots):
        return look
    snr, axes = spots[:, SNR].clip(1), look.dimensions
    seen = (np.exp(spots[:, [SCALE]]) * look.width[:axes]) ** 2 + PIXEL_VARIANCE
    seen *= np.clip(1 + spots[:, STRETCH : STRETCH + axes], 0.3, 3)
    log_width = np.log(np.maximum(seen - PIXEL_VARIANCE, LEAST_WIDTH**2)) / 2
    width = np.exp(np.median(log_width, axis=0))
    if abs(np.log(width[0] / width[1])) < 0.03 + 4 / np.sqrt(np.sum(snr**2)):
        width[:2] = np.sqrt(width[0] * width[1])
    if keep_width:
        width[:2] = look.width[:2]
    x, y, z = (*np.minimum(width, 4 * BINNED_WIDTH).tolist(), 1.0)[:3]
    look = look._replace(width=(x, y, z))
    if len(spots) < LEAST_FOR_PRIORS:
        return look
    noise = float(np.median(1 / snr**2))
    log_flux = np.log(spots[:, FLUX])
    # A share of unusually bright spots beyond what chance overlaps explain is a population of its own.
    top = float(np.clip(0.95 - 25 * crowding, 0.75, 1))
    tail = (np.quantile(log_flux, top) - np.median(log_flux)) / special.ndtri(top)
    return look._replace(
        width_spread=float(
            np.sqrt(max(robust_spread(log_width.mean(axis=1)) ** 2 - noise, LEAST_WIDTH_SPREAD**2))
        ),
        log_flux=float(np.median(log_flux)),
        flux_spread=float(
            np.sqrt(max(max(robust_spread(log_flux), tail) ** 2 - noise, LEAST_FLUX_SPREAD**2))
        ),
        misfit=_misfit(spots[:, ELONGATION], snr, axes),
    )


def _misfit(elongation: np.ndarray, snr: np.ndarray, axes: int) -> float:
    """The least misfit under which the median elongation is that of chi-squared."""
    expected = special.chdtri(axes * (axes + 1) / 2 - 1, 0.5)
    needed = np.maximum(elongation / expected - OVERLAP_ALLOWANCE, 0) / snr**2
    return float(max(np.sqrt(np.median(needed)), LEAST_MISFIT))
