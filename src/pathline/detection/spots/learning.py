"""Learns a detector from a sample of frames.

A survey gives the spots' polarity and rough width. Then, in rounds, the spots are fitted, and the noise is
measured in what they leave and their usual shape in themselves.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pathline.detection.spots import survey
from pathline.detection.spots.detector import (
    NO_WEIGHT,
    Detector,
    fit_scene,
    set_scene,
    significance_of,
    standardised,
)
from pathline.detection.spots.fitting import LEAST_WIDTH
from pathline.detection.spots.model import Look
from pathline.detection.spots.population import LEARNING_ALARMS, LEAST_FOR_PRIORS, learn_look, population_of
from pathline.detection.spots.roughness import Voids, in_voids, rough_tiles, usual_roughness
from pathline.detection.spots.sensor import ANY_SPIKE, Sensor, expose, find_spikes, learn_sensor, mend
from pathline.imaging.filters import cell_means, smooth
from pathline.imaging.noise import Noise, fit_noise, inner_sample, sample_differences, skewness
from pathline.threads import thread_map, together

GOLDEN = 0.618034  # steps of this share of a range fill it evenly, however many are taken
ENOUGH_BLOBS = 150  # with so many, the survey reads no further frame
LEAST_FRAMES, ROUND_PIXELS = 3, 2**19  # the rounds use so many frames, if they hold no more pixels
USUAL_WIDTH = 1.5  # pixels, where the sample shows no spot
BINNED_WIDTH = 3.0  # wide spots are binned down to between this many pixels and twice as many
LEAST_BINNED_SIDE = 8
MOST_ROUNDS = 6
SETTLED = 0.08  # the relative change in width and noise after which no further round is needed
FITTED_HEIGHT = 4.0  # the significance from which peaks are taken out before the noise is measured
# The residual may be rougher than the voids, by texture that they do not show. In a crowd it is rough with
# spots that were missed, and believing it would miss more. So the excess allowed falls with the crowding.
SPARSE_EXCESS, CROWD = 6.0, 0.01


def learn_detector(
    frames: Sequence[np.ndarray], *, dark: bool | None = None, size: float | None = None
) -> Detector:
    """Learn from frames in the order of time. `dark` and `size` replace what the survey would say."""
    sensor, noise = learn_sensor(frames)
    frames = [frames[k] for k in np.argsort(GOLDEN * (np.arange(len(frames)) - len(frames) // 2) % 1)]
    blobs, useful = _survey(frames, sensor, noise)
    polarity, width = survey.vote(blobs, dark) or (-1 if dark else 1, USUAL_WIDTH)
    wanted = max(min(LEAST_FRAMES, ROUND_PIXELS // frames[0].size), len(useful), 1)
    chosen = [frames[k] for k in dict.fromkeys([*useful, *range(len(frames))])][:wanted]
    detector = _refine(
        chosen, _first_detector(chosen[0].shape, sensor, noise, polarity, size or width), bool(size)
    )
    if detector.population is None and not size and width < USUAL_WIDTH:  # the survey saw only photons
        first = _first_detector(chosen[0].shape, sensor, noise, -1 if dark else 1, USUAL_WIDTH)
        return _refine(chosen, first, keep_width=False)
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
        if spikes < min(LEAST_FOR_PRIORS, len(found)) or 2 * sum(len(blobs.width) for blobs in found) > len(
            found
        ):
            break
    return survey.join(found), [k for k, blobs in enumerate(found) if len(blobs.width)]


def _first_detector(
    shape: tuple[int, ...], sensor: Sensor, noise: Noise, polarity: int, width: float
) -> Detector:
    depth, height, length = (1,) * (3 - len(shape)) + shape
    step = max(min(int(width / BINNED_WIDTH), min(height, length) // LEAST_BINNED_SIDE), 1)
    width = max(width / step, LEAST_WIDTH)
    return Detector(
        (depth, height // step, length // step),
        sensor._replace(unit=polarity * sensor.unit, binning=(1, step, step)),
        Noise(noise.at_zero / step**2, polarity * noise.gain / step**2, noise.floor / step**2),
        Look((width, width, min(width, USUAL_WIDTH)), len(shape)),
    )


def _refine(frames: list[np.ndarray], detector: Detector, keep_width: bool) -> Detector:
    detector = replace(detector, roughness=_voids(frames[0], detector).variance)
    for number in range(MOST_ROUNDS):
        before, detector = detector, _improve(frames, detector, keep_width)
        change = np.log(
            [*(detector.filter_widths / before.filter_widths), detector.spot_noise / before.spot_noise]
        )
        if number and abs(change).max() < SETTLED:
            break
    return detector


def _voids(frame: np.ndarray, detector: Detector) -> Voids:
    """With the background set low, as for white noise, so that no earlier estimate feeds back."""
    scene = set_scene(frame, replace(detector, roughness=1.0, rough_tiles=None)).scene
    return in_voids(standardised(scene.signal, scene.variance, detector), detector.widths)


class _Leftovers(NamedTuple):
    """One frame after the fit. Its level is the background plus the spots."""

    signal: np.ndarray
    residual: np.ndarray
    level: np.ndarray
    differences: tuple[np.ndarray, np.ndarray]
    spots: np.ndarray
    unsplit: np.ndarray


def _leftovers(frame: np.ndarray, detector: Detector) -> _Leftovers:
    scene, level, *_ = setting = set_scene(frame, detector)
    fitted = fit_scene(setting, detector, FITTED_HEIGHT)
    level += scene.signal
    level -= scene.residual
    known = (scene.variance < NO_WEIGHT) & ~scene.saturated
    residual = scene.residual * known
    return _Leftovers(scene.signal, residual, level, sample_differences(residual, level, known), *fitted)


def _improve(frames: list[np.ndarray], detector: Detector, keep_width: bool) -> Detector:
    """One round: fit the frames, and learn everything anew from the result."""
    fits = list(thread_map(partial(_leftovers, detector=detector), frames))
    sure = detector.threshold(LEARNING_ALARMS)
    unsplit, spots = (
        np.concatenate([fit.unsplit for fit in fits]),
        np.concatenate([fit.spots for fit in fits]),
    )
    unsplit = unsplit[significance_of(unsplit, detector) > sure]
    crowding = detector.crowding(len(unsplit) / len(frames))

    significance = significance_of(spots, detector)
    packed = detector.packing(significance[significance > sure]) / len(frames)
    seen = population_of(significance[significance > sure], len(frames), sure)
    look = learn_look(unsplit, detector.look, crowding, keep_width) if seen else detector.look
    improved = replace(detector, noise=_learn_noise(fits, detector, packed), look=look)
    improved = _with_roughness(frames[0], fits, improved, packed)
    significance *= detector.spot_noise / improved.spot_noise
    return replace(
        improved,
        look=look._replace(gain=improved.noise.gain * improved.roughness),
        population=population_of(significance[significance > sure], len(frames), sure),
    )


def _learn_noise(fits: list[_Leftovers], detector: Detector, crowding: float) -> Noise:
    noise = fit_noise(
        [fit.differences for fit in fits], detector.sensor.least_variance / np.prod(detector.sensor.binning)
    )
    at, clear = inner_sample(detector.shape), []
    for fit in fits:
        signal, residual, level = (volume.ravel()[at] for volume in fit[:3])
        sigma = np.sqrt(noise.variance(level))
        clear.append((residual / sigma)[signal - residual < sigma / 2])
    # In a crowd, missed spots skew the residual too; there, only what shot noise implies is believed.
    skew, of_shots = (
        skewness(np.concatenate(clear)),
        noise.gain / float(np.sqrt(noise.variance(np.zeros(1))[0])),
    )
    return noise._replace(skew=max(min(skew, max(2 * of_shots, skew * np.exp(-crowding / CROWD))), 0.0))


def _response(fit: _Leftovers, detector: Detector) -> tuple[np.ndarray, np.ndarray]:
    """The filter's response to the residual, and in each cell about that to the fitted spots nearby."""
    model, level = (cell_means(volume, detector.cell) for volume in (fit.signal - fit.residual, fit.level))
    heights = model * np.sqrt(float(np.prod(detector.cell)) / detector.noise.variance(level - model))
    return standardised(fit.residual, detector.noise.variance(fit.level), detector), smooth(heights, 1.0)


def _with_roughness(
    frame: np.ndarray, fits: list[_Leftovers], detector: Detector, crowding: float
) -> Detector:
    voids, *responses = together(
        partial(_voids, frame, detector), *(partial(_response, fit, detector) for fit in fits)
    )
    residuals, heights = map(list, zip(*responses, strict=True))
    measured = usual_roughness(residuals)
    usual = min(measured, min(voids) + voids.variance * SPARSE_EXCESS * np.exp(-crowding / CROWD))
    return replace(
        detector,
        roughness=float(usual),
        rough_tiles=rough_tiles(residuals, heights, detector.cell, usual, measured),
        error_scale=float(np.sqrt(min(voids.slope_variance / usual, 1.0))),
    )
