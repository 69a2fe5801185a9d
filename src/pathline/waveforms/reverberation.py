"""How far echoes shorten the delays across a small array.

Receivers that are close together cannot part a source from its echoes. The measured slowness is then a mean
over all the paths, and is too short: a flat array reads too high, and a line too near its broadside.

Lined up at the source, a pair's cross-spectrum would be real. Echoes and noise both give it an imaginary
part, but that of echoes gathers at short lags, while that of noise spreads over all. Its excess at short
lags, over what a delay of the pair's whole length would give, is the variance of the paths' slownesses.
"""

import numpy as np
from scipy import fft, ndimage

from pathline.waveforms.grouping import Tdoa
from pathline.waveforms.spectra import gain, tapered
from pathline.waveforms.surface import phasor

SHORT_LAGS = 1 / 16  # of the window: echoes are sought within this, and noise is measured up to twice as far
LONGEST_ECHO = 1 << 12  # samples, for long windows
MOST_PAIRS = 6  # that are measured; they all hear the same room
WIDEST = 40.0  # radians of phase across a pair, beyond which echoes make peaks of their own
LEVEL_BANDS = 32  # over which the coherent part of the cross-spectrum is smoothed
CHANCE = 2.0  # standard deviations of the excess that are put down to noise


def echo_shortening(
    waves: dict[int, np.ndarray], tdoas: list[Tdoa], places: np.ndarray, rate: float
) -> float:
    """Estimate the share by which echoes may have shortened a source's delays, as a standard error.

    `waves` are analytic signals, and `places` the receivers', in samples of travel. Echoes that hold a small
    share of the power give a variance of about that share, and shorten the delays by as much. They lose
    their pull as the phase φ across a pair grows; simulated rooms follow 1 / (1 + φ² / 3).
    """
    tdoas = sorted(tdoas, key=lambda tdoa: -tdoa.height)[:MOST_PAIRS]
    lengths = np.array([np.linalg.norm(places[tdoa.first] - places[tdoa.second]) for tdoa in tdoas])
    phases = 2 * np.pi * lengths * [tdoa.frequency / rate for tdoa in tdoas]
    if not len(tdoas) or not lengths.all() or np.median(phases) > WIDEST:
        return 0.0
    size, spectra = 2 * fft.next_fast_len(len(waves[tdoas[0].first]) // 2 + 1), {}
    for receiver in {k for tdoa in tdoas for k in (tdoa.first, tdoa.second)}:
        wave = tapered(waves[receiver])
        spectrum = fft.fft(wave, size)
        spectra[receiver] = (spectrum * gain(wave, spectrum, "scot", True))[: size // 2 + 1]
    variances = [
        _slowness_variance(spectra[tdoa.first].conj() * spectra[tdoa.second], tdoa.delay * rate, length)
        for tdoa, length in zip(tdoas, lengths, strict=True)
    ]
    return float(np.median(np.clip(variances, 0, 1) / (1 + phases**2 / 3)))


def _slowness_variance(cross: np.ndarray, delay: float, length: float) -> float:
    size = 2 * (len(cross) - 1)
    cross, reach = cross * phasor(delay / size, len(cross)), min(int(SHORT_LAGS * size), LONGEST_ECHO)
    near, far = (fft.irfft(1j * cross.imag)[: 2 * reach] ** 2).reshape(2, -1).sum(axis=1)
    excess = near - far * (1 + CHANCE * np.sqrt(4 / reach))
    sensitivity = np.minimum(2 * np.pi * fft.rfftfreq(size) * length, 1.0)
    level = ndimage.uniform_filter1d(cross.real, len(cross) // LEVEL_BANDS)
    return float(excess * size / np.sum((sensitivity * level) ** 2))
