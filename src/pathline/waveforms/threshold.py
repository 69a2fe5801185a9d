"""How high the correlation of unrelated waveforms gets by chance."""

from typing import NamedTuple

import numpy as np
from scipy import fft, optimize, special

# Power is followed over this many stretches, to see whether both receivers are loud at the same times.
POWER_STRETCHES = 64
# This many of the strongest bins are reckoned one by one; the sum of the rest is Gaussian.
LARGEST_BINS = 128


class NullStatistics(NamedTuple):
    """The statistics of a surface of unrelated waveforms, in samples and cycles a sample."""

    time_bandwidth: float
    rms_bandwidth: float
    rms_duration: float
    largest: np.ndarray  # the strongest bins' magnitudes, over the root of the sum of all their squares


def null_statistics(
    x: np.ndarray, y: np.ndarray, x_spectrum: np.ndarray, y_spectrum: np.ndarray
) -> NullStatistics:
    """Return the effective time-bandwidth product: one over the variance of a cell of the surface.

    Coloured spectra lower it, and so does power that rises and falls at both receivers together.
    """
    x_power, y_power = np.abs(x_spectrum) ** 2, np.abs(y_spectrum) ** 2
    shared = x_power * y_power
    edges = np.linspace(0, len(x), min(POWER_STRETCHES, len(x)) + 1).astype(int)
    x_level, y_level = (np.add.reduceat(np.abs(w) ** 2, edges[:-1]) / np.diff(edges) for w in (x, y))
    together = x_level * y_level
    if not (shared.any() and together.any()):
        return NullStatistics(1.0, 0.0, 0.0, np.zeros(1))
    unsteady = max(1.0, together.mean() / (x_level.mean() * y_level.mean()))
    return NullStatistics(
        x_power.sum() * y_power.sum() / shared.sum() / unsteady,
        _spread(fft.fftfreq(len(shared)), shared),
        _spread(edges[:-1], together),
        np.sqrt(np.partition(shared, -LARGEST_BINS)[-LARGEST_BINS:] / shared.sum()),
    )


def cell_counts(null: NullStatistics, delay_span: float, doppler_span: float) -> tuple[float, float]:
    """Return the independent cells along the delays and along the Doppler shifts of a search."""
    root = 2 * np.sqrt(np.pi)
    return root * null.rms_bandwidth * delay_span, root * null.rms_duration * doppler_span


def exponent_for(false_alarm: float, delay_cells: float, doppler_cells: float) -> float:
    """Find u such that, if each cell passes with chance exp(-u), some peak does with chance `false_alarm`.

    Peaks are found between the cells too, so the count is that of a continuous Rayleigh field: the
    expected Euler characteristic of the part above the threshold (Rice 1945; Worsley 1994).
    """

    def excess(u: float) -> float:
        peaks = 1 + (delay_cells + doppler_cells) * np.sqrt(u) + delay_cells * doppler_cells * (u - 0.5)
        return np.log(peaks) - u - np.log(-np.log1p(-false_alarm))

    return optimize.brentq(excess, 0.5, 1e4) if excess(0.5) > 0 else 0.5


def height_for(exponent: float, null: NullStatistics) -> float:
    """Return the height that one cell passes with chance exp(-exponent).

    A cell is a sum of the cross-spectrum's bins with random phases. Many like bins make it Rayleigh,
    and the height sqrt(exponent / TB); a few strong ones cut its tail, as the saddle point reckons.
    """
    sizes = null.largest
    rest = max(1 - sizes @ sizes, 1e-6)

    def height(tilt: float) -> float:
        return rest * tilt / 2 + sizes @ (special.i1e(tilt * sizes) / special.i0e(tilt * sizes))

    def excess(tilt: float) -> float:
        cumulant = rest * tilt**2 / 4 + (np.log(special.i0e(tilt * sizes)) + tilt * sizes).sum()
        return tilt * height(tilt) - cumulant - exponent

    tilt = optimize.brentq(excess, 0, 3 * np.sqrt(exponent / rest), rtol=1e-9)
    return height(tilt) / np.sqrt(null.time_bandwidth)


def _spread(values: np.ndarray, weights: np.ndarray) -> float:
    mean = np.average(values, weights=weights)
    return float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))
