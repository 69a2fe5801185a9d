"""One correlator: two waveforms in, the sources that they share out."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from pathline.waveforms.peaks import Peak, find_peaks
from pathline.waveforms.refinement import DelayEstimate, refine
from pathline.waveforms.spectra import doubled, gain, tapered
from pathline.waveforms.surface import DOPPLER_OVERSAMPLING, Surface, coefficient, correlation_surface
from pathline.waveforms.threshold import cell_counts, exponent_for, height_for, null_statistics

WEIGHTINGS = ("ml", "scot", "phat", "plain")
# The plain surface is worth a second search if colour has cost it this share of its independent samples.
COLOURED = 0.7
# A peak this many half-widths from a higher one is clear of its skirts.
CLEAR_WIDTHS = 4


class DelaySearch(NamedTuple):
    """The range and the terms of a search. Delays are in samples, and shifts in cycles a sample."""

    max_delay: float
    max_doppler: float = 0.0
    weighting: str = "ml"
    false_alarm: float = 1e-4
    most: int = 8
    real: bool = False


class Detection(NamedTuple):
    """A source: its peak on the surface, the threshold there, and what refining it gave."""

    peak: Peak
    threshold: float
    estimate: DelayEstimate


class PairResult(NamedTuple):
    """The sources at a pair of receivers, with the surface that showed them and its least threshold."""

    detections: list[Detection]
    surface: Surface
    threshold: float
    time_bandwidth: float


def surface_cells(samples: int, search: DelaySearch) -> float:
    """Estimate how many cells the search's surface has."""
    delays = 2 * search.max_delay * (1 if search.real else 2)
    return delays * max(1, 2 * search.max_doppler * samples * DOPPLER_OVERSAMPLING)


def correlate_pair(x: np.ndarray, y: np.ndarray, search: DelaySearch) -> PairResult:
    """Find the sources that two complex waveforms, on one time grid, have in common.

    The maximum-likelihood weight needs a source's coherence, known only once the source is found.
    So "ml" searches with SCOT, which suits wide bands in coloured noise, and, if that shows nothing
    and the spectra are coloured, without weights, which suits a narrow band in white noise. The two
    searches share the false-alarm probability.
    """
    waves = [tapered(x), tapered(y)]
    spectra = [fft.fft(wave, fft.next_fast_len(len(x))) for wave in waves]
    weightings = [search.weighting]
    if search.weighting == "ml":
        flat = len(x) / (2 if search.real else 1)
        coloured = null_statistics(*waves, *spectra).time_bandwidth < COLOURED * flat
        weightings = ["scot", "plain"] if coloured else ["scot"]
    shared = search._replace(false_alarm=search.false_alarm / len(weightings))
    results = []
    for weighting in weightings:
        weighted = [s * gain(w, s, weighting, search.real) for w, s in zip(waves, spectra, strict=True)]
        results.append(_search(x, y, weighted, shared))
        if results[-1].detections:
            return results[-1]
    return results[0]


def _search(x: np.ndarray, y: np.ndarray, spectra: list[np.ndarray], search: DelaySearch) -> PairResult:
    # An analytic signal fills half its band. I/Q may fill it all, and its peaks would fall between cells.
    over = 1 if search.real else 2
    spectra = [spectrum if search.real else doubled(spectrum) for spectrum in spectra]
    u, v = (fft.ifft(spectrum)[: over * len(x)] for spectrum in spectra)
    # One more cell each way makes a peak at the limit a local maximum.
    max_lag = int(np.ceil(over * search.max_delay)) + 1
    max_doppler = search.max_doppler + 1 / (DOPPLER_OVERSAMPLING * len(x)) if search.max_doppler else 0.0
    height, lags, dopplers = correlation_surface(u, v, max_lag, max_doppler / over)
    surface = Surface(height, lags / over, dopplers * over)

    null = null_statistics(u, v, *spectra)
    doppler_span = dopplers[-1] + dopplers[-2] if search.max_doppler else 0.0
    exponent = exponent_for(search.false_alarm, *cell_counts(null, 2 * max_lag - 1, doppler_span))
    threshold = height_for(exponent, null) / np.sqrt(1 - np.abs(lags) / len(u))
    refined: dict[Peak, DelayEstimate] = {}

    def settle(peak: Peak) -> Peak:
        estimate = refine(x, y, peak, search.weighting, search.real)
        peak = peak._replace(delay=estimate.delay, doppler=estimate.doppler)
        refined[peak] = estimate
        return peak

    detections = [
        Detection(peak, float(np.interp(peak.delay, surface.delays, threshold)), refined[peak])
        for peak in find_peaks(surface, threshold, search.most, partial(_repeats, x, y), settle)
    ]
    return PairResult(detections, surface, float(threshold.min()), null.time_bandwidth)


def _repeats(x: np.ndarray, y: np.ndarray, higher: Peak, peak: Peak) -> bool:
    """Tell whether the waveforms repeat, at the peaks' distance, enough to explain the lower peak."""
    lag, shift = peak.delay - higher.delay, peak.doppler - higher.doppler
    if np.hypot(lag / higher.delay_width, shift / higher.doppler_width) < CLEAR_WIDTHS:
        return True
    own = np.sqrt(coefficient(x, x, round(lag), shift) * coefficient(y, y, round(lag), shift))
    return coefficient(x, y, round(peak.delay), peak.doppler) < 2 * own + 2 / np.sqrt(len(x))
