"""The evidence for a source at every delay of every pair, as a log-likelihood ratio that pairs can add.

There are two kinds. Receivers that record the same waveform are *coherent*: their correlation has a
sharp peak, which noise would give with a known chance. A clap or a song in a wood may reach each
receiver with another waveform, but its *onsets* still coincide. Delays are in samples.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from pathline.waveforms.correlator import COLOURED, DelaySearch
from pathline.waveforms.onsets import onsets
from pathline.waveforms.spectra import gain, tapered
from pathline.waveforms.surface import phasor

# A coherent peak of power e, in variances, has the ratio (1 + e / TAIL) ** TAIL: exp(e) while it is
# low, and far less when it is high, so that one loud pair cannot outvote the others.
TAIL = 8
# The mean of that ratio on noise, where e is exponential.
NULL_MEAN = float(np.exp(TAIL) * special.gammaincc(TAIL + 1, TAIL) * special.gamma(TAIL + 1) / TAIL**TAIL)
# Reverberation raises the correlation around a peak; its level is the median over this many half-widths.
BACKGROUND_WIDTHS = 64
# The samples in a frame of the onsets' spectra: for clicks, for syllables, and for whistles.
ONSET_FRAMES = (32, 128, 512)
# Onsets are timed to about this share of their frame.
ONSET_RESOLUTION = 1 / 2
# The chance that a source's onsets do not coincide at a pair, so that one such pair is no veto.
MISSED = 0.25
# A flat band's correlation falls to half at this, over its rms bandwidth.
HALF_WIDTH = 0.174


class Evidence:
    """The correlation power of each pair over its mean on noise: `power[pair, reach + delay * over]`.

    `frame` is the onsets' frame, or 0 for coherent waveforms. `width` is the half-width of the
    sharpest peak that the waveforms can give. `lone` lists the receivers that have one loud onset, not
    yet explained.
    """

    def __init__(self, waves: dict[int, np.ndarray], pairs: np.ndarray, max_delay: float, frame: int) -> None:
        self.pairs, self.frame = pairs, frame
        self.lone: list[int] = []
        self.length = len(next(iter(waves.values())))
        self.size = fft.next_fast_len(self.length + self.length // 2)
        units = {k: (wave / (np.linalg.norm(wave) or 1)).astype(np.complex64) for k, wave in waves.items()}
        self.spectra = {k: fft.fft(wave, self.size) for k, wave in units.items()}
        if frame:
            self.width, self.over = ONSET_RESOLUTION * frame, 1
        else:
            self.envelopes = {k: fft.rfft(np.abs(wave) ** 2, self.size) for k, wave in units.items()}
            self.width = min(_half_width(list(self.spectra.values())), self.length / BACKGROUND_WIDTHS)
            self.over = int(np.ceil(2 / self.width))
        self.reach = int(np.ceil(self.over * (max_delay + 2 * self.width)))
        lags = np.arange(-self.reach, self.reach + 1)
        self.power = np.empty((len(pairs), len(lags)), np.float32)
        self.reverberation = np.ones_like(self.power)
        self.level = np.ones_like(self.power)
        for row, pair in enumerate(pairs):
            power = self.at_all_delays(*pair)
            self.power[row] = power.take(lags, mode="wrap")
            if not frame:
                self.reverberation[row] = self._reverberation(power, lags)

    def _reverberation(self, power: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Estimate the power's local mean at these lags from medians, which peaks do not raise."""
        span = int(BACKGROUND_WIDTHS * self.width * self.over)
        middles = np.arange(lags[0], lags[-1] + span, max(span // 2, 1))
        around = np.linspace(-span / 2, span / 2, BACKGROUND_WIDTHS + 1).astype(int)
        medians = np.median(power.take(middles[:, None] + around, mode="wrap"), axis=1)
        return np.maximum(np.interp(lags, middles, medians / np.log(2)), 1)

    def at_all_delays(self, first: int, second: int) -> np.ndarray:
        """Return one pair's power at every delay; negative delays index it from its end."""
        cross = self.spectra[first].conj() * self.spectra[second]
        half = (self.size + 1) // 2
        padding = np.zeros((self.over - 1) * self.size, cross.dtype)
        power = np.abs(fft.ifft(np.concatenate([cross[:half], padding, cross[half:]])) * self.over) ** 2
        mean = max(float(power.mean()), 1e-30)
        if self.frame:
            # Unrelated onsets would coincide at any delay of the window alike.
            smooth = ndimage.uniform_filter1d(power, int(2 * self.width) + 1, mode="wrap")
            return np.maximum(smooth, 0) / mean * self.length / self.size
        # Where both receivers are loud at once, chance alone correlates them more.
        loud = fft.irfft(self.envelopes[first].conj() * self.envelopes[second], self.size)
        return power / (mean * np.maximum(self.size * loud, self.size / self.length).repeat(self.over))

    def ratios(self) -> np.ndarray:
        """Return likelihood ratios of a source against none, laid out as `power`.

        On noise their mean is 1.
        """
        if self.frame:
            return MISSED + (1 - MISSED) * self.power.astype(float)
        return (1 + self.power.astype(float) / TAIL) ** TAIL / NULL_MEAN

    def owed_to_reverberation(self, rows: np.ndarray, delays: np.ndarray) -> float:
        """Tell how much of these pairs' log-likelihood ratio is lost if the reverberation counts as noise."""
        at = rows, self.columns(delays)
        power, excess = self.power[at], np.maximum(self.reverberation[at] / self.level[at], 1)
        return TAIL * float(np.log((TAIL + power) / (TAIL + power / excess)).sum())

    def describe(self, first: int, second: int, delay: float) -> tuple[float, float]:
        """Return the pair's correlation coefficient at a delay, and the middle of their shared band."""
        cross = self.spectra[first].conj() * self.spectra[second]
        frequencies = fft.fftfreq(self.size)
        lined_up = fft.fftshift(cross) @ phasor(delay / self.size, self.size, -(self.size // 2))
        return float(abs(lined_up)) / self.size, float(np.average(frequencies, weights=np.abs(cross) + 1e-30))

    def columns(self, delays: np.ndarray) -> np.ndarray:
        """Return the columns of `power` that are nearest to these delays."""
        return np.clip(delays * self.over + (self.reach + 0.5), 0, 2 * self.reach).astype(np.intp)

    def peak(self, row: int, delay: float) -> tuple[float, float, float]:
        """Return the delay of the pair's peak near this one, its standard error, and its half-width."""
        power, at = self.power[row].astype(float), int(self.columns(np.array(delay)))
        if self.frame:
            near = np.arange(max(at - self.frame, 0), min(at + self.frame + 1, len(power)))
            weights = power[near] ** 2 + MISSED
            mean = np.average(near, weights=weights)
            spread = float(np.sqrt(np.average((near - mean) ** 2, weights=weights)))
            return mean - self.reach, spread, spread
        # The correlation is at half its height where the power is at a quarter.
        sides = [np.argmax(np.append(side, 0) <= power[at] / 4) for side in (power[at:], power[at::-1])]
        width = max(self.width, min(sides) / self.over)
        return delay, width * float(np.sqrt(0.5 / (1 + power[at]) + 1 / 48)), width

    def explain(self, peaks: "Peaks", echoes: np.ndarray | float = 1.0) -> None:
        """Count a source's peak at each pair, with its skirts and its echoes, as noise from now on."""
        level = np.maximum(self.level, np.maximum(self.reverberation, echoes))
        self.power *= self.level / level
        self.level, self.lone = level, []
        lags = np.arange(-self.reach, self.reach + 1) / self.over
        for power, delay, width in zip(self.power, peaks.delays, peaks.widths, strict=True):
            apart = np.abs(lags - delay) / max(width, self.frame or self.width)
            power /= 1 + power[apart <= 1].max(initial=0) / np.maximum(apart, 1) ** 2


class Peaks(NamedTuple):
    """A source's delay at each pair, its standard error, and the peak's half-width."""

    delays: np.ndarray
    errors: np.ndarray
    widths: np.ndarray


def gather_evidence(
    waves: dict[int, np.ndarray], pairs: np.ndarray, search: DelaySearch
) -> Iterator[Evidence]:
    """Yield the coherent evidence under the search's weighting, then that of onsets in frames of each length.

    As at a single pair, "ml" whitens, and also looks without weights if the spectra are coloured.
    """
    faded = {k: tapered(wave) for k, wave in waves.items()}
    length = len(next(iter(waves.values())))
    spectra = {k: fft.fft(wave, fft.next_fast_len(length)) for k, wave in faded.items()}
    weightings = [search.weighting]
    if search.weighting == "ml":
        powers = [np.abs(spectra[k] / np.abs(spectra[k]).max()) ** 2 for k in spectra]
        independent = [p.sum() * q.sum() / (p @ q) for p, q in pairwise(powers)]
        coloured = np.median(independent) < COLOURED * length / (2 if search.real else 1)
        weightings = ["scot", "plain"] if coloured else ["scot"]
    for weighting in weightings:
        weighted = {
            k: fft.ifft(spectra[k] * gain(wave, spectra[k], weighting, search.real))[:length]
            for k, wave in faded.items()
        }
        yield Evidence(weighted, pairs, search.max_delay, 0)
    for frame in ONSET_FRAMES:
        # Onsets that last as long as the wave takes to cross the array say nothing of where it is from.
        if 4 * frame <= search.max_delay:
            found = {k: onsets(wave, frame) for k, wave in waves.items()}
            evidence = Evidence({k: each.wave for k, each in found.items()}, pairs, search.max_delay, frame)
            evidence.lone = [k for k, each in found.items() if each.lone]
            yield evidence


def _half_width(spectra: list[np.ndarray]) -> float:
    shared = sum(np.abs(spectrum).astype(float) ** 2 for spectrum in spectra) ** 2
    frequencies = fft.fftfreq(len(spectra[0]))
    centre = np.average(frequencies, weights=shared)
    return HALF_WIDTH / max(float(np.sqrt(np.average((frequencies - centre) ** 2, weights=shared))), 1e-9)
