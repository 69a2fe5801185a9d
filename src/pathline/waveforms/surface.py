"""The normalised cross-correlation of two waveforms over delay and Doppler shift.

Klein, "Sensor and Data Fusion", eq. 10-1. Time is in samples and frequency in cycles a sample.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

# Rows of the surface for each 1 / duration: enough that a parabola finds a peak's height to 1 %.
DOPPLER_OVERSAMPLING = 2
# The Doppler series is cut where its terms fall below this share of a perfect correlation.
SERIES_TOLERANCE = 1e-7
# Samples transformed at a time: they stay in the cache, and memory does not grow with the recording.
BATCH_SAMPLES = 1 << 16
# Without Doppler a block is this many times the span of lags, so that little of each FFT is overlap.
BLOCK_SPANS = 4
SHORTEST_BLOCK = 1024


class Surface(NamedTuple):
    """Correlation coefficients from 0 to 1, a row for each Doppler shift and a column for each delay."""

    height: np.ndarray
    delays: np.ndarray
    dopplers: np.ndarray


def correlation_surface(x: np.ndarray, y: np.ndarray, max_lag: int, max_doppler: float = 0.0) -> Surface:
    """Compute |sum of conj(x[t]) y[t + lag] exp(-2 pi i doppler t)|, over the root of the two energies.

    A peak at a positive lag means that y is later than x; at a positive shift, that y is higher.

    The sum is cut into blocks within which the fastest Doppler phasor turns by half a cycle. There
    the phasor is a short Chebyshev series (the Jacobi-Anger expansion), so each term needs one FFT
    correlation a block and one FFT across the blocks. Unlike the usual batches method, which keeps
    the first term alone, this loses nothing at large shifts. Cost: O((samples + cells) log).
    """
    lags = np.arange(-max_lag, max_lag + 1)
    if max_doppler:
        sums, dopplers = _doppler_sums(x, y, max_lag, max_doppler)
    else:
        block = min(len(x), max(SHORTEST_BLOCK, BLOCK_SPANS * len(lags)))
        blocks = _Blocks(x, y, block, max_lag)
        spectrum = sum(blocks.cross_spectra(batch, 1.0).sum(axis=0) for batch in blocks.batches)
        sums, dopplers = fft.ifft(spectrum)[None, : len(lags)], np.zeros(1)
    energy = _overlap_energy(x, -lags) * _overlap_energy(y, lags)
    scale = np.divide(1, np.sqrt(energy), out=np.zeros(len(lags)), where=energy > 0)
    return Surface(np.abs(sums) * scale, lags, dopplers)


def coefficient(x: np.ndarray, y: np.ndarray, lag: int, doppler: float) -> float:
    """Compute one cell of the surface, by the direct sum."""
    x, y = overlap(x, y, lag)
    energy = np.vdot(x, x).real * np.vdot(y, y).real
    return float(abs(np.vdot(x, shifted(y, -doppler))) / np.sqrt(energy)) if energy else 0.0


def overlap(x: np.ndarray, y: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the stretches x[t] and y[t + lag] that both exist."""
    count = max(len(x) - abs(lag), 0)
    return x[max(-lag, 0) :][:count], y[max(lag, 0) :][:count]


def shifted(x: np.ndarray, frequency: float) -> np.ndarray:
    """Move the waveform up in frequency, with its phase kept at the middle sample."""
    return x * phasor(frequency, len(x), -(len(x) - 1) / 2) if frequency else x


def phasor(frequency: float, count: int, first: float = 0.0) -> np.ndarray:
    """Compute exp(2 pi i frequency t) for t = first, first + 1, ...; an outer product spares the sines."""
    steps = np.arange(int(np.sqrt(count)) + 1)
    turn = 2j * np.pi * frequency
    return np.outer(np.exp(turn * (first + steps * len(steps))), np.exp(turn * steps)).ravel()[:count]


class _Blocks:
    """The first waveform in blocks, each with the spectrum of the second as far as its lags reach."""

    def __init__(self, x: np.ndarray, y: np.ndarray, length: int, max_lag: int) -> None:
        self.count = -(-len(x) // length)
        spare = self.count * length - len(x)
        self.size = fft.next_fast_len(length + 2 * max_lag)
        self.x = np.pad(x, (0, spare)).reshape(self.count, length)
        reach = sliding_window_view(np.pad(y, (max_lag, max_lag + spare)), length + 2 * max_lag)
        self.y_spectra = fft.fft(reach[::length], self.size)
        step = max(1, BATCH_SAMPLES // self.size)
        self.batches = [slice(first, first + step) for first in range(0, self.count, step)]

    def cross_spectra(self, batch: slice, weight: np.ndarray | float) -> np.ndarray:
        spectra = fft.fft(self.x[batch] * weight, self.size)
        np.conjugate(spectra, out=spectra)
        spectra *= self.y_spectra[batch]
        return spectra


def _doppler_sums(
    x: np.ndarray, y: np.ndarray, max_lag: int, max_doppler: float
) -> tuple[np.ndarray, np.ndarray]:
    length = int(np.clip(0.5 / max_doppler, 1, len(x)))
    blocks = _Blocks(x, y, length, max_lag)
    size = fft.next_fast_len(DOPPLER_OVERSAMPLING * blocks.count)
    last = int(np.ceil(max_doppler * size * length))
    rows = np.arange(-last, last + 1)
    dopplers = rows / (size * length)
    half = (length - 1) / 2
    angles = np.arccos(np.linspace(-1, 1, length))
    sums = np.zeros((len(rows), 2 * max_lag + 1), complex)
    by_block = np.empty((blocks.count, sums.shape[1]), complex)
    order, factor = 0, special.j0(2 * np.pi * half * dopplers)
    while np.abs(factor).max() > SERIES_TOLERANCE:
        chebyshev = np.cos(order * angles)
        for batch in blocks.batches:
            spectra = blocks.cross_spectra(batch, chebyshev)
            by_block[batch] = fft.ifft(spectra, overwrite_x=True)[:, : sums.shape[1]]
        term = fft.fft(by_block, size, axis=0)[rows % size]
        term *= factor[:, None]
        sums += term
        order += 1
        factor = 2 * (-1j) ** order * special.jv(order, 2 * np.pi * half * dopplers)
    return sums, dopplers


def _overlap_energy(y: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return the energy of the samples y[t + lag] for t within the recording."""
    total = np.concatenate([[0], np.cumsum(np.abs(y) ** 2)])
    return total[np.clip(len(y) + lags, 0, len(y))] - total[np.clip(lags, 0, len(y))]
