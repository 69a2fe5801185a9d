"""The spectrum of stationary noise, and the filter that makes it white.

Frequencies are in units of the highest that an axis holds, half a cycle a pixel. The ends of a picture
mirror, so each filter is a product in the picture's discrete cosine transform (DCT).
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from pathline.restoration.windows import SIDE

# The values of `Spectrum.crosstalk` that are tried.
CROSSTALKS = np.arange(-20, 43) / 100
# The middles of the rings in which a broad spectrum is measured, from the finest.
RINGS = np.array([1.0, 0.68, 0.34, 0.17, 0.085])
_GRID = (np.arange(128) + 0.5) / 128


class Spectrum(NamedTuple):
    """White noise of standard deviation `deviation`, after a linear filter.

    A `crosstalk` c above 0 is the filter (c, 1, c) along its axis, as from interpolation. Below 0 it is the
    inverse of that filter, which has a long tail, as from a scanner's slow detector. `rolloff` is an
    isotropic filter's gain in each of the `RINGS`, for noise that is correlated over several pixels;
    whitening treats no ring as lower than `floor`.
    """

    deviation: float
    crosstalk: tuple[float, float] = (0.0, 0.0)
    rolloff: tuple[float, ...] = ()
    floor: float = 0.0

    @property
    def is_white(self) -> bool:
        return not (any(self.crosstalk) or self.rolloff)

    @property
    def variance(self) -> float:
        """Return the variance of one pixel."""
        return self.deviation**2 if self.is_white else float(np.mean(self.amplitude(_GRID, _GRID) ** 2))

    def amplitude(self, down: np.ndarray, across: np.ndarray, least: float = 0.0) -> np.ndarray:
        """Return the root of the power spectrum on a grid of frequencies. The rolloff stops at `least`."""
        gain = np.outer(_gain(self.crosstalk[0], down), _gain(self.crosstalk[1], across))
        if self.rolloff:
            radius = np.hypot(down[:, None], across)
            gain *= np.maximum(np.exp(np.interp(radius, RINGS[::-1], np.log(self.rolloff[::-1]))), least)
        return self.deviation * gain

    def whitened(self, plane: np.ndarray) -> np.ndarray:
        """Make this noise in the plane white, with variance 1."""
        if self.is_white:
            return plane / np.float32(self.deviation)
        return fft.idctn(fft.dctn(plane) / _amplitudes(self, plane.shape))

    def coloured(self, plane: np.ndarray) -> np.ndarray:
        """Undo `whitened`."""
        if self.is_white:
            return plane * self.deviation
        return fft.idctn(fft.dctn(plane) * _amplitudes(self, plane.shape))

    def coloured_variance(self, variance: np.ndarray) -> np.ndarray:
        """Return the variance of an estimate's error after `coloured`.

        A filter that leaves the share v of white noise passes about that share of the frequencies, the
        lowest, so the error is the noise's power in those.
        """
        if self.is_white:
            return variance * self.deviation**2
        lowest_first = np.argsort(np.hypot(_GRID[:, None], _GRID), axis=None)
        power = self.amplitude(_GRID, _GRID, self.floor).ravel()[lowest_first] ** 2
        counts = np.arange(1, len(power) + 1)
        return variance * np.interp(variance, counts / len(power), np.cumsum(power) / counts)


@lru_cache(4)
def _amplitudes(spectrum: Spectrum, shape: tuple[int, int]) -> np.ndarray:
    down, across = (np.arange(length) / length for length in shape)
    return spectrum.amplitude(down, across, spectrum.floor).astype(np.float32)


def _gain(crosstalk: float, frequency: np.ndarray) -> np.ndarray:
    return (1 + 2 * crosstalk * np.cos(np.pi * frequency)) ** np.sign(crosstalk)


@cache
def dct_powers() -> np.ndarray:
    """Compute the variance of a row's DCT coefficients, (CROSSTALKS, SIDE), from unit white noise."""
    waves = fft.dct(np.exp(1j * np.pi * np.outer(_GRID, np.arange(SIDE))), norm="ortho")
    return np.array([_gain(c, _GRID) ** 2 for c in CROSSTALKS]) @ abs(waves) ** 2 / len(waves)
