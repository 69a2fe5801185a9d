"""Learns a detector from a sample of frames.

A survey gives the spots' polarity and rough width. Then, in rounds, the spots are fitted, and the noise is
measured in what they leave and their usual shape in themselves.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pathline.detection.spots import scale_space
from pathline.detection.spots.detector import (
    NO_WEIGHT,
    STRONG_IN_TEXTURE,
    TEXTURED,
    ImageModel,
    fit_frame,
    prepare,
    significance_of,
    standardised,
)
from pathline.detection.spots.excess_noise import Voids, excess_tiles, in_voids, usual_excess
from pathline.detection.spots.fitting import LEAST_WIDTH
from pathline.detection.spots.model import SpotPrior
from pathline.detection.spots.population import (
    LEARNING_ALARMS,
    LEAST_FOR_PRIORS,
    LEAST_MISFIT,
    learn_prior,
    population_of,
)
from pathline.detection.spots.position_errors import NARROW, shot_gain
from pathline.detection.spots.readout import ANY_SPIKE, Readout, find_spikes, learn_readout, mend, normalise
from pathline.detection.spots.smears import Smears, learn_smears
from pathline.imaging.filters import cell_means, smooth
from pathline.imaging.noise import Noise, fit_noise, inner_sample, sample_differences, skewness
from pathline.threads import thread_map, together

GOLDEN = 0.618034  # steps of this share of a range fill it evenly, however many are taken
ENOUGH_BLOBS = 150  # with so many, the survey reads no further frame
LEAST_FRAMES = 3  # are fitted in each round
ROUND_PIXELS = 2**19  # fewer frames are fitted if they would hold more pixels than this
USUAL_WIDTH = 1.5  # pixels, where the sample shows no spot
BINNED_WIDTH = 3.0  # wide spots are binned down to between this many pixels and twice as many
LEAST_BINNED_SIDE = 8
MOST_ROUNDS = 6
TOLERANCE = 0.08  # the relative change in width and noise after which no further round is needed
FITTED_HEIGHT = 4.0  # the significance from which peaks are taken out before the noise is measured
# The residual may be rougher than the voids, by texture that they do not show. In a crowd it is rough with
# spots that were missed, and believing it would miss more. So the excess allowed falls with the crowding.
SPARSE_EXCESS = 6.0
CROWD = 0.01  # spots in a square width, over which that allowance falls by a factor of e
PACKED_NOISE = 0.3  # packed spots must bring the noise down to this share of what it is without them
WIDEST_PACKED = 4.0  # pixels; wider ones take seconds a frame to fit, and are read as bodies
FREE_OFFSET = 10.0  # a spread that leaves the background under a spot to the fit
SMEARED_SPREAD = 0.06  # smears make the spots' widths differ by more than this
SMEAR_SPOTS = 400  # are enough to show smears


def learn_detector(
    frames: Sequence[np.ndarray], *, dark: bool | None = None, size: float | None = None
) -> ImageModel:
    """Learn from frames in the order of time. `dark` and `size` replace what the survey would say."""
    readout, noise = learn_readout(frames)
    frames = [frames[k] for k in np.argsort(GOLDEN * (np.arange(len(frames)) - len(frames) // 2) % 1)]
    blobs, useful = _survey(frames, readout, noise)
    polarity, width = scale_space.vote(blobs, dark) or (-1 if dark else 1, USUAL_WIDTH)
    wanted = max(min(LEAST_FRAMES, ROUND_PIXELS // frames[0].size), len(useful), 1)
    chosen = [frames[k] for k in dict.fromkeys([*useful, *range(len(frames))])][:wanted]
    model = _refine(
        chosen, _first_detector(chosen[0].shape, readout, noise, polarity, size or width), bool(size)
    )
    if model.population is None and not size and width < USUAL_WIDTH:  # the survey saw only photons
        first = _first_detector(chosen[0].shape, readout, noise, -1 if dark else 1, USUAL_WIDTH)
        model = _refine(chosen, first, keep_width=False)
    if _sees_only_texture(model):
        return _as_packed(chosen, readout, noise, model, dark, size) or model
    return replace(model, smears=_smears(frames, model))


def _smears(frames: list[np.ndarray], model: ImageModel) -> Smears | None:
    """Look for smears where spots are so sparse that a close pair is a surprise, and not all alike."""
    if model.population is None or model.crowding(model.population.per_frame) > CROWD:
        return None
    if model.prior.width_spread < SMEARED_SPREAD and model.prior.misfit <= LEAST_MISFIT:
        return None
    least, fits = model.threshold(LEARNING_ALARMS), []
    for frame in frames[: math.ceil(SMEAR_SPOTS / model.population.per_frame)]:
        spots = fit_frame(prepare(frame, model), model, least).spots
        fits.append(spots[significance_of(spots, model) > least])
    return learn_smears(fits, model.prior, model.crowding(sum(map(len, fits)) / len(fits)))


def _sees_only_texture(model: ImageModel) -> bool:
    """Say whether the noise at a spot's scale is far above the finest, and nothing stands out from it."""
    strong = model.population is not None and model.population.centre > np.log(STRONG_IN_TEXTURE)
    return model.excess_variance > TEXTURED and not strong


def _as_packed(
    frames: list[np.ndarray],
    readout: Readout,
    noise: Noise,
    textured: ImageModel,
    dark: bool | None,
    size: float | None,
) -> ImageModel | None:
    """Return the model in which that texture is packed spots, if they are alike and explain most of it."""
    packing = scale_space.find_packing(normalise(frames[0], readout).pixels)
    if packing is None or dark not in (None, packing[0] < 0) or (not size and packing[1] > WIDEST_PACKED):
        return None
    first = _first_detector(frames[0].shape, readout, noise, packing[0], size or packing[1])
    first = replace(first, packed=True, prior=first.prior._replace(offset_spread=FREE_OFFSET))
    model = _refine(frames[:1], first, bool(size))  # one frame holds plenty, and is slow to fit
    explained = model.pixel_noise < PACKED_NOISE * textured.pixel_noise
    return model if explained and model.population is not None else None


def _survey(frames: list[np.ndarray], readout: Readout, noise: Noise) -> tuple[scale_space.Blobs, list[int]]:
    """Gather blobs from as many frames as it takes, and list the frames that had any.

    Single bright pixels count only where there is nothing else: then they are the tracers.
    """
    found: list[scale_space.Blobs] = []
    for despike in (True, False):
        found, spikes = [], 0
        for frame in frames:
            pixels = normalise(frame, readout).pixels
            if despike:
                mend(pixels, marked := find_spikes(pixels, noise, ANY_SPIKE))
                spikes += len(marked)
            found.append(scale_space.find_blobs(pixels))
            if sum(len(blobs.width) for blobs in found) >= ENOUGH_BLOBS:
                break
        if spikes < min(LEAST_FOR_PRIORS, len(found)) or 2 * sum(len(blobs.width) for blobs in found) > len(
            found
        ):
            break
    return scale_space.join(found), [k for k, blobs in enumerate(found) if len(blobs.width)]


def _first_detector(
    shape: tuple[int, ...], readout: Readout, noise: Noise, polarity: int, width: float
) -> ImageModel:
    depth, height, length = (1,) * (3 - len(shape)) + shape
    step = max(min(int(width / BINNED_WIDTH), min(height, length) // LEAST_BINNED_SIDE), 1)
    width = max(width / step, LEAST_WIDTH)
    return ImageModel(
        (depth, height // step, length // step),
        readout._replace(unit=polarity * readout.unit, binning=(1, step, step)),
        Noise(noise.at_zero / step**2, polarity * noise.gain / step**2, noise.floor / step**2),
        SpotPrior((width, width, min(width, USUAL_WIDTH)), len(shape)),
    )


def _refine(frames: list[np.ndarray], model: ImageModel, keep_width: bool) -> ImageModel:
    share = PACKED_NOISE**2 if model.packed else 1.0  # packed spots leave no voids to measure the noise in
    model = replace(model, excess_variance=max(share * _voids(frames[0], model).variance, 1.0))
    for number in range(MOST_ROUNDS):
        before, model = model, _improve(frames, model, keep_width)
        change = np.log([*(model.filter_widths / before.filter_widths), model.spot_noise / before.spot_noise])
        if number and abs(change).max() < TOLERANCE:
            break
    return model


def _voids(frame: np.ndarray, model: ImageModel) -> Voids:
    """Measure the voids with the background set low, so that no earlier estimate feeds back."""
    image = prepare(frame, replace(model, excess_variance=1.0, excess_tiles=None)).image
    return in_voids(standardised(image.signal, image.variance, model), model.widths)


class _Residuals(NamedTuple):
    """One frame after the fit. Its level is the background plus the spots."""

    signal: np.ndarray
    residual: np.ndarray
    level: np.ndarray
    sampled: list[np.ndarray]  # those three, at some pixels
    differences: tuple[np.ndarray, np.ndarray]
    spots: np.ndarray
    unsplit: np.ndarray


def _residuals(frame: np.ndarray, model: ImageModel) -> _Residuals:
    image, level, *_ = prepared = prepare(frame, model)
    fitted = fit_frame(prepared, model, FITTED_HEIGHT)
    level += image.signal
    level -= image.residual
    residual, known = image.residual, None
    if image.variance.max() >= NO_WEIGHT or image.saturated.any():
        residual *= (known := (image.variance < NO_WEIGHT) & ~image.saturated)
    volumes = image.signal, residual, level
    sampled = [volume.take(inner_sample(model.shape)) for volume in volumes]
    return _Residuals(*volumes, sampled, sample_differences(residual, level, known), *fitted)


def _improve(frames: list[np.ndarray], model: ImageModel, keep_width: bool) -> ImageModel:
    """Fit the frames once, and learn everything anew from the result."""
    fits = list(thread_map(partial(_residuals, model=model), frames))
    sure = model.threshold(LEARNING_ALARMS)
    unsplit, spots = (
        np.concatenate([fit.unsplit for fit in fits]),
        np.concatenate([fit.spots for fit in fits]),
    )
    unsplit = unsplit[significance_of(unsplit, model) > sure]
    crowding = model.crowding(len(unsplit) / len(frames))

    significance = significance_of(spots, model)
    packed = model.packing(significance[significance > sure]) / len(frames)
    seen = population_of(significance[significance > sure], len(frames), sure)
    prior = learn_prior(unsplit, model.prior, crowding, keep_width) if seen else model.prior
    improved = replace(model, noise=_learn_noise(fits, model, packed), prior=prior)
    improved = _with_excess_variance(frames[0], fits, improved, packed)
    significance *= model.spot_noise / improved.spot_noise
    prior = prior._replace(gain=improved.noise.gain * improved.excess_variance)
    if prior.dimensions == 2 and max(prior.width[:2]) < NARROW and model.readout.unit > 0:
        bases = (improved.noise.variance(fit.level - fit.signal + fit.residual) for fit in fits)
        patches = [(fit.residual, base, fit.spots) for fit, base in zip(fits, bases, strict=True)]
        prior = prior._replace(gain=max(prior.gain, shot_gain(patches, prior)))
    return replace(
        improved,
        prior=prior,
        population=population_of(significance[significance > sure], len(frames), sure),
    )


def _learn_noise(fits: list[_Residuals], model: ImageModel, crowding: float) -> Noise:
    noise = fit_noise(
        [fit.differences for fit in fits], model.readout.least_variance / np.prod(model.readout.binning)
    )
    noise = noise._replace(gain=min(noise.gain, model.readout.most_gain))
    clear = []
    for signal, residual, level in (fit.sampled for fit in fits):
        sigma = np.sqrt(noise.variance(level))
        clear.append((residual / sigma)[signal - residual < sigma / 2])
    # In a crowd, missed spots skew the residual too; there, only what shot noise implies is believed.
    usual = float(np.sqrt(noise.variance(np.zeros(1))[0]))
    skew = min(skewness(np.concatenate(clear)), 2 * model.readout.most_gain / usual)
    of_shots = noise.gain / usual
    return noise._replace(skew=max(min(skew, max(2 * of_shots, skew * np.exp(-crowding / CROWD))), 0.0))


def _response(fit: _Residuals, model: ImageModel) -> tuple[np.ndarray, np.ndarray]:
    """Return the filter's response to the residual, and each cell's to the fitted spots nearby."""
    spots, level = (cell_means(volume, model.cell) for volume in (fit.signal - fit.residual, fit.level))
    heights = spots * np.sqrt(float(np.prod(model.cell)) / model.noise.variance(level - spots))
    return standardised(fit.residual, model.noise.variance(fit.level), model), smooth(heights, 1.0)


def _with_excess_variance(
    frame: np.ndarray, fits: list[_Residuals], model: ImageModel, crowding: float
) -> ImageModel:
    voids, *responses = together(
        partial(_voids, frame, model), *(partial(_response, fit, model) for fit in fits)
    )
    residuals, heights = map(list, zip(*responses, strict=True))
    measured = usual_excess(residuals)
    usual = min(measured, min(voids) + voids.variance * SPARSE_EXCESS * np.exp(-crowding / CROWD))
    return replace(
        model,
        excess_variance=float(usual),
        excess_tiles=excess_tiles(residuals, heights, model.cell, usual, measured),
        error_scale=float(np.sqrt(min(voids.slope_variance / usual, 1.0))),
    )
