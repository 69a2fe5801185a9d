"""Noise that neighbours share, along one axis: white noise that was blurred, or that lingers.

A coupling c above 0 is the filter (c, 1, c), as from crosstalk or interpolation. Below 0 it is the inverse
of that filter, which has a long tail, as from the slow detector of a scanner.
"""

from functools import cache

import numpy as np
from scipy import fft, linalg, ndimage

from pathline.restoration.windows import SIDE

COUPLINGS = np.arange(-20, 43) / 100
_FREQUENCIES = np.pi * (np.arange(128) + 0.5) / 128


def gain(coupling: float, frequency: np.ndarray | float = 0.0) -> np.ndarray:
    """The filter's gain, at radians a pixel."""
    return (1 + 2 * coupling * np.cos(frequency)) ** np.sign(coupling)


def power(coupling: float) -> float:
    """The variance that the filter gives unit white noise."""
    return float(np.mean(gain(coupling, _FREQUENCIES) ** 2))


@cache
def cosine_powers() -> np.ndarray:
    """The same for each cosine coefficient of a window's row, (COUPLINGS, SIDE)."""
    waves = fft.dct(np.exp(1j * np.outer(_FREQUENCIES, np.arange(SIDE))), norm="ortho")
    return np.array([gain(c, _FREQUENCIES) ** 2 for c in COUPLINGS]) @ abs(waves) ** 2 / len(waves)


def coupled(plane: np.ndarray, couplings: tuple[float, float], undo: bool = False) -> np.ndarray:
    """The plane through each axis's filter, or through its inverse. The ends mirror."""
    for axis, c in enumerate(couplings):
        if c and (c > 0) != undo:
            plane = ndimage.correlate1d(plane, [c, 1, c], axis)
        elif c:
            diagonals = np.repeat([[c], [1], [c]], plane.shape[axis], axis=1)
            np.add.at(diagonals[1], [0, -1], c)
            plane = linalg.solve_banded((1, 1), diagonals, plane.swapaxes(0, axis)).swapaxes(0, axis)
    return plane
