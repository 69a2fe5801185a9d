"""A peak's delay and Doppler shift, far below a cell, with their standard errors.

Newton's method climbs the weighted correlation itself, as a sum over the bins of the cross-spectrum,
so no interpolation biases the result. It is written out, and not left to SciPy, because it runs for
every peak at every pair and each step costs up to three FFTs; the tests hold it to SciPy's optimum.
Time is in samples and frequency in cycles a sample.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from pathline.waveforms.peaks import Peak
from pathline.waveforms.spectra import gain, tapered
from pathline.waveforms.surface import overlap, phasor, shifted
from pathline.waveforms.weights import least_curvature, maximum_likelihood

MOST_STEPS = 8
# Newton's method has converged when a step is this share of the peak's width: the next is its square.
CONVERGED = 3e-3
RIVAL_LOBE = 0.7  # the height from which a lobe of the source's own spectrum rivals the one found
HOP_WIDTHS = 32  # half-widths within which such lobes are sought
# Echoes and bursts make neighbouring bins err together; the error is also taken over this many bands.
ERROR_BANDS = 24
# The carrier's phase is used if the envelope places the peak to within this many radians of it.
CYCLE_MARGIN = np.pi / 5


class DelayEstimate(NamedTuple):
    """One source at a pair of receivers. `frequency` is the centre of the band that they share."""

    delay: float
    delay_error: float
    doppler: float
    doppler_error: float
    coherence: float
    frequency: float
    power: float


def refine(x: np.ndarray, y: np.ndarray, peak: Peak, weighting: str, real: bool) -> DelayEstimate:
    """Find the best delay and shift near a peak of the surface of two complex waveforms.

    `real` says that they are analytic signals of real recordings. Then, without Doppler, the phase
    between them is known to be zero, which fixes the delay far better than the envelope does.
    """
    lag = round(peak.delay)
    fit = _CrossSpectrum(*overlap(x, y, lag), peak._replace(delay=peak.delay - lag), real)
    doppler_error, coupling = 0.0, 1.0
    # PHAT's weights belong to single bins, which a change of shift would move; SCOT finds the shift.
    fit.weigh("scot" if weighting == "phat" and fit.moving else weighting)
    if weighting == "ml" and fit.hop():
        fit.weigh(weighting)
    fit.climb()
    if fit.moving:
        curvature = fit.derivatives()[1]
        coupling = np.sqrt(np.clip(1 - curvature[0, 1] ** 2 / (curvature[0, 0] * curvature[1, 1]), 1e-6, 1))
        doppler_error = min(
            _phase_error(fit.terms()) / np.sqrt(abs(curvature[1, 1])) / coupling, peak.doppler_width
        )
        if weighting == "phat":
            fit.moving = False
            fit.weigh(weighting)
            fit.climb()
    terms = fit.terms()
    centre = np.average(fit.omega, weights=terms.real)
    delay_error = _envelope_error(terms, fit.omega - centre, fit.widths[0]) / coupling
    # A phase far from zero at the envelope's top means a reversed lead, or unlike receivers.
    agrees = abs(np.angle(fit.total())) < max(np.pi / 2, 4 * centre * delay_error)
    if real and not doppler_error and agrees and centre * delay_error < CYCLE_MARGIN:
        fit.zero_phase()
        delay_error = min(_standard_error(fit.terms(), fit.omega), delay_error)
    power = abs(fit.cross().sum()) / (len(fit.omega) * len(fit.y))
    return DelayEstimate(
        lag + fit.delay, delay_error, fit.doppler, doppler_error, fit.coherence(), centre / (2 * np.pi), power
    )


class _CrossSpectrum:
    """The cross-spectrum of two waveforms, lined up at a trial delay and shift."""

    def __init__(self, x: np.ndarray, y: np.ndarray, peak: Peak, real: bool) -> None:
        self.x, self.y, self.real = tapered(x), tapered(y), real
        self.widths = np.array([peak.delay_width, peak.doppler_width])
        self.moving = bool(np.isfinite(peak.doppler_width))
        size = fft.next_fast_len(len(x))
        self.omega = 2 * np.pi * fft.fftshift(fft.fftfreq(size))
        self.x_spectrum = self._transform(self.x)
        self.weight = np.ones(size)
        self.delay = peak.delay
        self._tune(peak.doppler)

    def _transform(self, x: np.ndarray) -> np.ndarray:
        return fft.fftshift(fft.fft(x, len(self.omega)))

    def _tune(self, doppler: float) -> None:
        self.doppler = doppler
        self.tuned = shifted(self.y, -doppler)
        self.y_spectrum = self._transform(self.tuned)

    def weigh(self, weighting: str) -> None:
        prefilter = "scot" if weighting == "ml" else weighting
        self.gains = x_gain, y_gain = [
            fft.fftshift(gain(wave, fft.ifftshift(spectrum), prefilter, self.real))
            for wave, spectrum in ((self.x, self.x_spectrum), (self.tuned, self.y_spectrum))
        ]
        self.weight = weight = x_gain * y_gain
        if weighting == "ml":
            powers = np.abs(x_gain * self.x_spectrum) ** 2, np.abs(y_gain * self.y_spectrum) ** 2
            plain = np.divide(1, weight, out=np.zeros(len(weight)), where=weight > 0)
            self.weight = weight * maximum_likelihood(self.terms(), *powers, self.omega, plain)
            # A narrow band may have been found at a ripple on its peak, which these weights smooth away.
            terms = self.terms()
            offsets = self.omega - np.average(self.omega, weights=terms.real)
            if least_curvature(terms, offsets) > 0:
                self.widths[0] = max(self.widths[0], np.average(offsets**2, weights=terms.real) ** -0.5)

    def _lined_up(self) -> np.ndarray:
        size = len(self.omega)
        return self.x_spectrum.conj() * phasor(self.delay / size, size, -(size // 2))

    def cross(self) -> np.ndarray:
        return self._lined_up() * self.y_spectrum

    def total(self) -> complex:
        return (self.weight * self.cross()).sum()

    def terms(self) -> np.ndarray:
        """Return the bins' shares of the weighted correlation, turned so that their sum is real."""
        terms = self.weight * self.cross()
        return terms * np.exp(-1j * np.angle(terms.sum()))

    def coherence(self) -> float:
        x_gain, y_gain = self.gains
        balance = np.divide(x_gain, y_gain, out=np.ones(len(x_gain)), where=y_gain > 0)
        x_energy = (self.weight * balance * np.abs(self.x_spectrum) ** 2).sum()
        y_energy = (self.weight / balance * np.abs(self.y_spectrum) ** 2).sum()
        return float(abs(self.total()) / np.sqrt(x_energy * y_energy))

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Compute the gradient of log |correlation| over delay [and shift], and minus its Hessian."""
        lined_up = self.weight * self._lined_up()
        terms = lined_up * self.y_spectrum
        first = [1j * (terms * self.omega).sum()]
        second = [[-(terms * self.omega**2).sum()]]
        if self.moving:
            ramp = -2j * np.pi * (np.arange(len(self.y)) - (len(self.y) - 1) / 2)
            once = lined_up * self._transform(self.tuned * ramp)
            mixed = 1j * (once * self.omega).sum()
            first.append(once.sum())
            second = [
                [second[0][0], mixed],
                [mixed, (lined_up * self._transform(self.tuned * ramp**2)).sum()],
            ]
        slope = np.array(first) / terms.sum()
        return slope.real, (np.outer(slope, slope) - np.array(second) / terms.sum()).real

    def hop(self) -> bool:
        """Move off a ripple of a wide peak, or to the highest of the lobes that separate bands give."""
        cross = self.cross()
        terms = np.where(self.weight > 0, self.gains[0] * self.gains[1] * cross, 0)
        # Narrow sums of bins hold all that matters this near the peak.
        run = max(1, int(len(terms) / (16 * HOP_WIDTHS * self.widths[0])))
        firsts = np.arange(0, len(terms), run)
        offsets = fft.fftfreq(16 * len(firsts)) * len(terms) / run
        heights, lobes, raw_lobes = (
            np.abs(fft.ifft(np.add.reduceat(values, firsts), len(offsets)))
            for values in (terms, np.abs(terms), np.abs(cross))
        )
        rivals = (lobes > RIVAL_LOBE * lobes[0]) & (np.abs(offsets) < HOP_WIDTHS * self.widths[0])
        main_lobe = np.abs(offsets) < offsets[np.argmin(rivals)]
        # Neighbouring sources also cut the coherent band into a comb, but they leave the power whole.
        rivals &= main_lobe | (raw_lobes > RIVAL_LOBE * raw_lobes[0])
        best = offsets[np.argmax(heights * rivals)]
        if abs(best) < self.widths[0]:
            return False
        self.delay += best
        return True

    def climb(self) -> None:
        for _ in range(MOST_STEPS):
            slope, curvature = self.derivatives()
            widths = self.widths[: len(slope)]
            curvature = curvature * np.outer(widths, widths)
            if np.linalg.eigvalsh(curvature)[0] <= 0:
                return
            step = np.linalg.solve(curvature, slope * widths)
            step /= max(1, 2 * np.abs(step).max())
            self.delay += step[0] * widths[0]
            if self.moving:
                self._tune(self.doppler + step[1] * widths[1])
            if np.abs(step).max() < CONVERGED:
                return

    def zero_phase(self) -> None:
        """Move to the nearest maximum of the correlation's real part."""
        for _ in range(MOST_STEPS):
            terms = self.weight * self.cross()
            curvature = abs((terms * self.omega**2).sum())
            step = -(terms.imag * self.omega).sum() / curvature
            self.delay += step
            if abs(step) < CONVERGED**2 * self.widths[0]:
                return


def _envelope_error(terms: np.ndarray, offsets: np.ndarray, width: float) -> float:
    error = min(_standard_error(terms, offsets), width)
    if least_curvature(terms, offsets) > 0:
        return error
    # The top is a ripple of noise: it could lie wherever the peak is within the noise of its height.
    return max(error, width * np.sqrt(_phase_error(terms)) / 2)


def _phase_error(terms: np.ndarray) -> float:
    return _standard_error(terms, np.ones(len(terms)))


def _standard_error(terms: np.ndarray, offsets: np.ndarray) -> float:
    """Compute the sandwich error of a slope of phase against `offsets`, from the bins' scatter."""
    scores = offsets * terms.imag
    variance = np.cumsum(scores**2)
    curvature = (offsets**2 * terms.real).sum()
    if curvature <= 0 or variance[-1] == 0:
        return np.inf if curvature <= 0 else 0.0
    bands = np.minimum(variance / variance[-1] * ERROR_BANDS, ERROR_BANDS - 1).astype(int)
    return float(np.sqrt(max(variance[-1], (np.bincount(bands, scores) ** 2).sum())) / curvature)
