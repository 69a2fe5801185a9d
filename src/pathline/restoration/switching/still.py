"""The sliding-window estimator on one picture whose noise is white, of known variance.

Each window takes the Kalman update from the likeliest of some two dozen modes learned from the picture,
and overlapping windows are fused by their precision. That pilot then gives each group of look-alike
windows a mode of its own. The same picture at half the size supplies the slowest variations.
"""

import numpy as np

from pathline.restoration import mixture, windows
from pathline.restoration.smoothing import blurred
from pathline.restoration.switching import groups, spots
from pathline.restoration.switching.faint_light import restored_light
from pathline.restoration.windows import AREA, MARGIN, SIDE, Band, Estimate, halved
from pathline.threads import thread_map, together

# Modes are learned from this many windows. Each starts as one orientation at one grade of contrast.
SAMPLE = 20_000
ORIENTATIONS = 8
CONTRASTS = 3
# Noise alone seldom gives a window more than this multiple of its variance.
FLAT = 1.25
# The most directions in a mode, and the fewest windows that it may be learned from.
RANK = 36
FEWEST = 100
# A window's mode is chosen by at most so many directions, of those that are stronger than the noise. The
# others are measured so poorly that the choice is better without them.
TELLING_RANK = 12
# Pixels between windows, and windows in a band, which is one thread's task.
STEP = 2
BAND_WINDOWS = 4096
# A window whose residual exceeds this multiple of the noise fits no mode, and keeps the excess.
MISFIT = 1.5
# The pilot assumes a little less noise than there is, because detail that it loses is lost for good.
PILOT_NOISE = 0.8
# Variations broader than this many pixels are taken from the half-size picture.
COARSE_BLUR = 2.1
# A posterior variance leaves out the error of the mode itself. This factor makes up for it on photographs.
MODE_ERROR = 2.5


def restore(
    picture: np.ndarray, noise: np.ndarray, known: np.ndarray, frame: Estimate | None = None
) -> Estimate:
    """Estimate a picture, given each pixel's noise variance. Pixels not `known` hold a first guess.

    Where the picture is a belief from several frames, `frame` is its own measurement.
    """
    fitted = spots.fit(picture, noise, known)
    mean, variance = _restore_without_spots(picture - fitted.mean, noise, known)
    estimate = Estimate(mean + fitted.mean, np.minimum(variance + fitted.variance, noise))
    return restored_light(estimate, fitted.mean, frame or Estimate(picture, noise), known)


def _restore_without_spots(picture: np.ndarray, noise: np.ndarray, known: np.ndarray) -> Estimate:
    modes, coarse = together(
        lambda: learn_modes(picture, noise, known, 1), lambda: _coarse(picture, noise, known)
    )
    measured, window_noise = windows.mirrored(picture), _by_window(noise)
    pilot = _with_coarse(update_windows(measured, PILOT_NOISE * window_noise, modes).mean, coarse)
    if not known.all():
        measured = windows.mirrored(np.where(known, picture, pilot))
    mean, variance = groups.refine(measured, window_noise, windows.mirrored(pilot))
    return Estimate(_with_coarse(mean, coarse), MODE_ERROR * variance)


def _coarse(picture: np.ndarray, noise: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Estimate the picture at half its size."""
    picture, noise = halved(picture), halved(noise) / 4
    modes = learn_modes(picture, noise, halved(known) == 1, 0)
    return update_windows(windows.mirrored(picture), _by_window(noise), modes).mean


def _by_window(noise: np.ndarray) -> np.ndarray:
    return windows.window_means(windows.mirrored(noise))


def _with_coarse(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    difference = (coarse - halved(fine)).repeat(2, axis=0).repeat(2, axis=1)
    return fine + blurred(difference, COARSE_BLUR)[: len(fine), : fine.shape[1]]


def learn_modes(picture: np.ndarray, noise: np.ndarray, known: np.ndarray, rounds: int) -> mixture.Modes:
    """Learn modes of the picture's windows, improved by some rounds of hard expectation-maximisation."""
    if min(picture.shape) < SIDE:
        picture, noise, known = (windows.mirrored(part, SIDE // 2) for part in (picture, noise, known))
    at = windows.mostly_whole(windows.scattered(picture.shape, SAMPLE), known)
    sample, sample_noise = windows.cut(picture, at), windows.window_means(noise).ravel()[at]
    mixture.centre(sample)
    modes = mixture.fit(sample, sample_noise, _first_labels(sample, sample_noise), RANK, FEWEST)
    for _ in range(rounds):
        labels = mixture.most_probable(_telling(modes, sample_noise), sample, sample_noise)
        modes = mixture.fit(sample, sample_noise, labels, RANK, FEWEST)
    return modes


def _telling(modes: mixture.Modes, noise: np.ndarray) -> mixture.Modes:
    return modes.strongest(float(noise.min()), TELLING_RANK)


def _first_labels(sample: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Label 0 for windows that noise explains; the others by their contrast and orientation."""
    contrast = np.einsum("ni,ni->n", sample, sample) / (AREA * noise)
    busy = contrast > FLAT
    labels = np.zeros(len(sample), np.int64)
    if busy.any():
        contrast, squares = contrast[busy], sample[busy].reshape(-1, SIDE, SIDE)
        falling = (squares[:, 2:, 2:] - squares[:, :-2, :-2]).reshape(len(squares), -1)
        rising = (squares[:, 2:, :-2] - squares[:, :-2, 2:]).reshape(len(squares), -1)
        doubled_angle = np.arctan2(
            2 * np.einsum("ni,ni->n", falling, rising),
            np.einsum("ni,ni->n", falling + rising, falling - rising),
        )
        orientation = np.rint(doubled_angle / (2 * np.pi) * ORIENTATIONS).astype(np.int64) % ORIENTATIONS
        grade = np.searchsorted(np.quantile(contrast, np.arange(1, CONTRASTS) / CONTRASTS), contrast)
        labels[busy] = 1 + grade * ORIENTATIONS + orientation
    return labels


def update_windows(measured: np.ndarray, noise: np.ndarray, modes: mixture.Modes) -> Estimate:
    """Update each window of a mirrored picture from its likeliest mode, and fuse them."""
    width, telling = measured.shape[1], _telling(modes, noise)
    # Windows stay inside the picture: across its edge, mirrored noise would pass for structure.
    lasts = (max(length - MARGIN - SIDE, MARGIN) for length in measured.shape)
    rows, columns = (np.r_[MARGIN:last:STEP, last] for last in lasts)

    def band(some: np.ndarray) -> Band:
        staggered = np.minimum(columns + some[:, None] // STEP % STEP, columns[-1])
        staggered[:, 0] = columns[0]
        at = (some[:, None] * width + staggered).ravel()
        seen, seen_noise = windows.cut(measured, at), noise.ravel()[at]
        means = mixture.centre(seen)
        estimates, gains = mixture.wiener(
            modes, mixture.most_probable(telling, seen, seen_noise), seen, seen_noise
        )
        seen -= estimates
        misfit = np.einsum("ni,ni->n", seen, seen) * PILOT_NOISE / (AREA * seen_noise)
        kept = 1 - MISFIT / np.maximum(misfit, MISFIT)
        estimates += means[:, None]
        estimates[kept > 0] += kept[kept > 0, None] * seen[kept > 0]
        variance = seen_noise * ((1 + gains) / AREA * (1 - kept) + kept)
        # Neighbours share most of their noise, so full precision would overweight the flattest of them.
        return windows.paste(estimates, variance, variance**-0.5, at, width)

    count = min(-(-len(rows) * len(columns) // BAND_WINDOWS), len(rows))
    return windows.fuse(thread_map(band, np.array_split(rows, count)), measured.shape, MARGIN)
