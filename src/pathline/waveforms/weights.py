"""Knapp and Carter's (1976) maximum-likelihood weight, from the spectra of the source itself.

`terms` are the bins of the SCOT-weighted cross-spectrum, lined up so that the source makes them real.
A bin is left out of its own weight, so that noise cannot vote for itself.
"""

import numpy as np
from scipy import ndimage

# Spectra are smoothed over this many bins, and over 4, 16, ... times as many.
NARROWEST_BAND = 33
LIKELY = 2.0  # standard errors above which the coherence of a run of bins must stay
CERTAIN = 5.0  # standard errors that it must reach somewhere in the run
# No band counts as more coherent than this (30 dB), lest one line take all the weight.
MOST_COHERENT = 0.999
# A peak that was picked for its height has up to this many standard errors of curvature from noise.
CHANCE_CURVATURE = 4.0
# A fixed weight replaces a learned one only if it cuts the error of phase to this share.
CLEARLY_LESS = 0.8


def maximum_likelihood(
    terms: np.ndarray, x_power: np.ndarray, y_power: np.ndarray, omega: np.ndarray, plain: np.ndarray
) -> np.ndarray:
    """Weigh the terms by |G| / (Gxx Gyy - |G|^2), smoothed over the width that promises least error.

    For a source too faint to show its whole spectrum, SCOT or the `plain` factors serve instead.
    """
    best, errors = plain, (np.inf, np.inf)
    band = NARROWEST_BAND
    while band < len(terms) / 4:
        factors = _likelihood_factors(terms.real, x_power, y_power, band)
        if (new := _predicted_errors(factors * terms, omega)) < errors:
            best, errors = factors, new
        band = 4 * band - 3
    for factors in (np.ones(len(terms)), plain):
        if (new := _predicted_errors(factors * terms, omega))[1] < CLEARLY_LESS * errors[1]:
            best, errors = factors, new
    return best


def least_curvature(terms: np.ndarray, offsets: np.ndarray) -> float:
    """Return the curvature of the correlation's peak, less what noise may have lent it."""
    squares = offsets**2
    return (squares * terms.real).sum() - CHANCE_CURVATURE * np.sqrt(((squares * terms.imag) ** 2).sum())


def _predicted_errors(terms: np.ndarray, omega: np.ndarray) -> tuple[float, float]:
    """Return the errors of delay and phase that these terms would give, multiplied; and that of phase alone.

    The right weight makes both least. By the delay alone, a ripple of noise could pass for a sharp peak.
    """
    if terms.real.sum() <= 0:
        return np.inf, np.inf
    offsets = omega - np.average(omega, weights=terms.real)
    curvature = least_curvature(terms, offsets)
    scatter = np.sqrt(((offsets * terms.imag) ** 2).sum())
    phase = np.sqrt((terms.imag**2).sum()) / terms.real.sum()
    return phase * scatter / curvature if curvature > 0 else np.inf, phase


def _likelihood_factors(
    shared: np.ndarray, x_power: np.ndarray, y_power: np.ndarray, band: int
) -> np.ndarray:
    product = _mean_of_others(x_power, band) * _mean_of_others(y_power, band)
    level = np.sqrt(np.maximum(product, 1e-12 * product.mean()))
    coherence = np.minimum(_mean_of_others(shared, band) / level, MOST_COHERENT)
    score = coherence * np.sqrt(2 * band)
    runs, count = ndimage.label(score > LIKELY)
    sure = np.bincount(runs[score > CERTAIN], minlength=count + 1) > 0
    return sure[runs] * coherence / (1 - np.maximum(coherence, 0) ** 2) / level


def _mean_of_others(values: np.ndarray, band: int) -> np.ndarray:
    return (ndimage.uniform_filter1d(values, band, mode="reflect") * band - values) / (band - 1)
