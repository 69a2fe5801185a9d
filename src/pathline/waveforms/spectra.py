"""Waveforms made ready to correlate: put on one time grid, tapered and whitened."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

# Receivers share the edges of a window, and an abrupt edge would correlate at zero delay.
TAPER_SHARE = 0.02
# Whitening lifts nothing from more than 60 dB under the mean level: stop bands hold only artefacts.
WHITENING_FLOOR = 1e-6
# A power spectrum averages at least this many segments, so that whitening adds little noise itself.
FEWEST_SEGMENTS = 32
SEGMENT_LIMITS = (16, 4096)


def resample(samples: np.ndarray, first: float, step: float, count: int) -> np.ndarray:
    """Resample the band-limited waveform at positions first, first + step, ..., as complex numbers.

    Real samples give their analytic signal. Any ratio of rates is exact, by the chirp transform,
    and what the new rate cannot hold is removed. The ends fade, or they would ring far inwards.
    """
    real = not np.iscomplexobj(samples)
    on_grid = step == 1 and first == int(first)
    if on_grid and not real:
        return samples[int(first) :][:count].astype(complex)
    size = fft.next_fast_len(len(samples))
    highest = int((size - 1) / 2 / max(step, 1))
    bins = np.arange(1 if real else -highest, highest + 1)
    spectrum = fft.fft(tapered(samples), size)[bins] * (2 if real else 1)
    if on_grid:
        return fft.ifft(np.concatenate([[0], spectrum]), size)[int(first) :][:count]
    from scipy.signal import zoom_fft  # Slow to import, and needed only for unlike clocks.

    values = zoom_fft(spectrum, [-first, -first - count * step], count, fs=size)
    return values * np.exp(2j * np.pi * bins[0] * (first + step * np.arange(count)) / size) / size


def tapered(x: np.ndarray) -> np.ndarray:
    """Take out the waveform's mean, and fade it in and out."""
    edge = max(2, int(TAPER_SHARE * len(x)))
    fade = np.ones(len(x))
    fade[:edge] = np.sin(np.pi / 2 * (np.arange(edge) + 0.5) / edge) ** 2
    fade[-edge:] = fade[edge - 1 :: -1]
    return (x - np.average(x, weights=fade)) * fade


def gain(x: np.ndarray, spectrum: np.ndarray, weighting: str, real: bool) -> np.ndarray:
    """Return one receiver's factor of a weighting of Knapp and Carter (1976), at each bin of its spectrum.

    SCOT divides by the root of the smoothed power spectrum, and PHAT by the magnitude of each bin.
    Neither looks at the other receiver, so unrelated waveforms stay unrelated.
    """
    frequencies = fft.fftfreq(len(spectrum))
    wanted = frequencies > 0 if real else np.ones(len(spectrum))
    if weighting == "plain":
        return wanted.astype(float)
    power = np.abs(spectrum) ** 2 if weighting == "phat" else _smooth_power(x, frequencies)
    return wanted / np.sqrt(power + WHITENING_FLOOR * power.mean() + np.finfo(float).tiny)


def doubled(spectrum: np.ndarray) -> np.ndarray:
    """Return the spectrum of the same waveform at twice the sample rate."""
    half = (len(spectrum) + 1) // 2
    return np.concatenate([spectrum[:half], np.zeros(len(spectrum)), spectrum[half:]])


def _smooth_power(x: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Estimate Welch's estimate of the power spectrum."""
    length = int(np.clip(2 ** int(np.log2(2 * len(x) / FEWEST_SEGMENTS)), *SEGMENT_LIMITS))
    segments = sliding_window_view(x, length)[:: length // 2] * np.hanning(length + 1)[:-1]
    power = (np.abs(fft.fft(segments)) ** 2).mean(axis=0)
    return np.interp(frequencies % 1 * length, np.arange(length + 1), np.append(power, power[0]))


def band_passed(x: np.ndarray, low: float, high: float) -> np.ndarray:
    """Keep only the frequencies from `low` to `high`, in cycles a sample, of a complex waveform."""
    size = fft.next_fast_len(len(x))
    frequencies = fft.fftfreq(size)
    return fft.ifft(fft.fft(tapered(x), size) * ((low <= frequencies) & (frequencies <= high)))[: len(x)]
