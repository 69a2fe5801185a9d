"""The onsets of a waveform: where each frequency grows louder than it has just been.

A sound's first moments come by the direct path; what follows is mixed with its echoes (the precedence
effect). Keeping only the onsets also frees a short sound from the noise of the rest of its window.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from pathline.waveforms.spectra import TAPER_SHARE

# Frames overlap this many times, so that the mask hardly depends on where they fall.
OVERLAP = 4
SMOOTHED_BINS = 5  # over which the power is averaged
RISE = 2.0  # times its recent peak, which the power of noise seldom passes
# The recent peak falls by a factor of e in this many frames: more slowly than echoes die away.
MEMORY_FRAMES = 32
# A window's first frames have no past, and their power stands in for it, this many times over. Otherwise
# all receivers would have onsets as the window fades in, and those would coincide.
EARLIER_PEAK = 3.0
# Nothing this far under the waveform's highest power is an onset: it may be that sound's leakage.
DYNAMIC_RANGE = 1e-6
LOUD = 20.0  # times the recent peak, for a lone onset; noise never rises so far
LONE_FRAMES = 4  # in which a lone onset is over
LONE_SHARE = 0.5  # of the energy of all onsets, which those frames must hold


class Onsets(NamedTuple):
    """The waveform of the onsets; `lone` if they are one loud event, such as a clap."""

    wave: np.ndarray
    lone: bool


def onsets(wave: np.ndarray, frame: int) -> Onsets:
    """Replace the waveform's short-time spectrum X by max(1 - RISE M / P, 0) X / sqrt(P).

    P is the power in each frame of `frame` samples, and M the decaying peak of the frames before it.
    """
    hop = frame // OVERLAP
    taper = np.hanning(frame + 1)[:-1].astype(np.float32)
    scaled = (wave / np.abs(wave).max()).astype(np.complex64)
    padded = np.pad(scaled, (frame, frame + -len(wave) % hop))
    spectra = fft.fft(sliding_window_view(padded, frame)[::hop] * taper)
    power = ndimage.uniform_filter1d(np.abs(spectra) ** 2, SMOOTHED_BINS, axis=1, mode="wrap")
    power = np.maximum(power, np.maximum(np.median(power[::OVERLAP], axis=0), DYNAMIC_RANGE * power.max()))
    decay = np.arange(len(power))[:, None] / (OVERLAP * MEMORY_FRAMES)
    first = int(TAPER_SHARE * len(wave) / hop) + 2 * OVERLAP
    history = np.vstack([power[:OVERLAP], power[:-OVERLAP]])
    history[: first + OVERLAP] *= EARLIER_PEAK
    before = np.exp(np.maximum.accumulate(np.log(history) + decay) - decay)
    mask = np.maximum(1 - RISE * before / power, 0) / np.sqrt(power)
    mask[:first] = mask[-first:] = 0
    parts = (fft.ifft(spectra * mask.astype(np.float32)) * taper).reshape(-1, OVERLAP, hop)
    total = np.zeros((len(parts) + OVERLAP - 1, hop), complex)
    for part in range(OVERLAP):
        total[part : part + len(parts)] += parts[:, part]
    kept = total.ravel()[frame : frame + len(wave)]
    energy = np.abs(kept) ** 2
    densest = (
        ndimage.uniform_filter1d(energy, LONE_FRAMES * frame, mode="constant").max() * LONE_FRAMES * frame
    )
    loud = (power > LOUD * before)[first:-first].any()
    return Onsets(kept, bool(loud and densest > LONE_SHARE * energy.sum()))
