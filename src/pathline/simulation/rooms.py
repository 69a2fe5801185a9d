"""Sounds in a rectangular room, by the image method (Allen and Berkley, 1979)."""

import numpy as np
from scipy import fft

# Echoes fall on a grid this much finer than the samples.
OVERSAMPLING = 8


def reverberated(
    sound: np.ndarray, source: np.ndarray, microphones: np.ndarray, room: np.ndarray, reflection: float
) -> np.ndarray:
    """Return the sound at each microphone, as columns. Lengths are in samples of travel, from a corner.

    Each wall keeps the share `reflection` of the amplitude, and echoes are followed until 1 % is left.
    """
    most = int(np.ceil(np.log(0.01) / np.log(reflection))) if reflection else 0
    cells = np.indices([2 * most + 1] * 3).reshape(3, -1).T - most
    cells = cells[np.abs(cells).sum(axis=1) <= most]
    images = (cells + 0.5) * room + (-1.0) ** cells * (source - room / 2)
    gains, size = reflection ** np.abs(cells).sum(axis=1), 2 * len(sound)
    spectra = []
    for microphone in microphones:
        paths = np.linalg.norm(images - microphone, axis=1)
        heard = paths < len(sound)
        response = np.bincount(np.rint(paths[heard] * OVERSAMPLING).astype(int), (gains / paths)[heard])
        spectra.append(fft.rfft(response, OVERSAMPLING * size)[: size // 2 + 1])
    return fft.irfft(np.array(spectra) * fft.rfft(sound, size), size)[:, : len(sound)].T


def clap(rng: np.random.Generator, count: int, rate: float) -> np.ndarray:
    """Make a burst of noise that starts a tenth of the way through and dies away in 2 ms."""
    since = (np.arange(count) - count // 10) / rate
    return rng.normal(size=count) * (since >= 0) * np.exp(-np.abs(since) / 0.002)


def voice(rng: np.random.Generator, count: int, rate: float) -> np.ndarray:
    """Make noise that falls off above 500 Hz, in syllables of a quarter of a second."""
    spectrum = fft.rfft(rng.normal(size=count)) / np.hypot(1, fft.rfftfreq(count, 1 / rate) / 500)
    return fft.irfft(spectrum, count) * np.sin(np.pi * (4 * np.arange(count) / rate + rng.random())) ** 2
