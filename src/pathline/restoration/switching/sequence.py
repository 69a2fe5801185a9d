"""The sliding-window switching filter with its modes learned from the sequence.

The state is what the frames so far say about this one: a picture and the variance of its noise. A mode
of a window is a displacement, found by matching, with a process noise read from the window's own
innovation. Where nothing matches, as after a cut, that noise is large and the window starts anew.
Every mode of every window is updated, and all are fused by their precision. The state holds no spatial
prior, so smoothing never builds up; `still.restore` applies that prior to each frame on its way out.
"""

import numpy as np
from scipy import ndimage

from pathline.restoration import windows
from pathline.restoration.smoothing import blurred
from pathline.restoration.switching import matching, motion
from pathline.restoration.switching.matching import CELL
from pathline.restoration.windows import MARGIN, Band, Estimate
from pathline.threads import thread_map

# Frames are blurred this much, in pixels, for matching alone.
MATCHING_BLUR = 0.5
# The variance given to what lies outside the other frame: so large that it is not used.
UNSEEN = 100.0
# Change is judged where there is signal to spoil.
LEAST_SIGNAL = 2.0  # times its noise; a cosine coefficient with more power holds signal
HALF_SIGNAL = 4.0  # times its noise; with so much power beyond that, it counts half
EMPTY_WEIGHT = 0.05  # what a coefficient without signal counts
# The share of a window's unexplained innovation that is taken as process noise in all its coefficients.
SHARED_PROCESS_NOISE = 0.6
# A coefficient whose squared innovation is this many variances too large has changed by itself.
INNOVATION_GATE = 4.0
# Some change is always allowed for, so that the distant past is forgotten.
LEAST_PROCESS_NOISE = 0.01
BAND_WINDOWS = 2048


def merge(other: Estimate, own: Estimate) -> Estimate:
    """Improve a belief about a frame by an independent one about its neighbour: one predict and update."""
    here, there = (blurred(belief.mean, MATCHING_BLUR) for belief in (own, other))
    back = [-shift for shift in motion.global_shift(here, there)]
    if any(back):
        there, mean = (
            ndimage.shift(picture, back, order=0, mode="nearest") for picture in (there, other.mean)
        )
        other = Estimate(mean, ndimage.shift(other.variance, back, order=0, cval=UNSEEN))
    here, there = windows.mirrored(here), windows.mirrored(there)
    measured, predicted = windows.mirrored(own.mean), windows.mirrored(other.mean)
    measured_noise = windows.window_means(windows.mirrored(own.variance)).ravel()
    predicted_noise = windows.window_means(_fading_outside(other.variance)).ravel()
    width, basis = measured.shape[1], windows.dct_basis()
    rows, columns = matching.covering_cells(measured.shape)

    def band(some: range) -> Band:
        shifts = motion.find(here, there, some, columns)
        at = CELL * windows.corners(some, columns, width)
        seen = windows.cut(measured, at) @ basis
        at, seen, shifts = np.tile(at, len(shifts)), np.tile(seen, (len(shifts), 1)), shifts.reshape(-1, 2)
        P = predicted_noise[at + np.rint(shifts).astype(np.int64) @ [width, 1]]
        mean, variance = _update(motion.moved(predicted, at, shifts) @ basis, P, seen, measured_noise[at])
        # Squared, the precision also stands for the likelihood of the mode, which falls with it.
        return windows.paste(mean @ basis.T, variance, variance**-2, at, width)

    return windows.fuse(thread_map(band, matching.bands(rows, columns, BAND_WINDOWS)), measured.shape, MARGIN)


def _fading_outside(variance: np.ndarray) -> np.ndarray:
    """Return the variance with a margin: mirrored as far as a window at rest reaches, and unseen beyond."""
    near = windows.SIDE - 1
    return np.pad(windows.mirrored(variance, near), MARGIN - near, constant_values=UNSEEN)


def _update(
    predicted: np.ndarray, P: np.ndarray, seen: np.ndarray, R: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Update each cosine coefficient (window, frequency). Return them, and each window's remaining noise."""
    P, R = P[:, None], R[:, None]
    S = P + R
    innovation = seen - predicted
    excess = innovation * innovation / S - 1
    signal = np.maximum((predicted + P / S * innovation) ** 2 * (S / (P * R)) - LEAST_SIGNAL, 0)
    weight = signal / (signal + HALF_SIGNAL) + EMPTY_WEIGHT
    weight[:, 0] = 0  # a change of brightness is no reason to drop the detail
    shared = np.maximum(np.einsum("ni,ni->n", weight, excess) / weight.sum(axis=1), 0)[:, None]
    Q = S * (SHARED_PROCESS_NOISE * shared + np.maximum(excess - INNOVATION_GATE, 0)) + LEAST_PROCESS_NOISE
    keep = R / (S + Q)
    return seen - keep * innovation, ((1 - keep) ** 2 * R + keep**2 * P).mean(axis=1)
