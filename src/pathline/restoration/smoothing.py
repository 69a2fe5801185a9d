"""Separable filters of a picture, as products with blocks of a banded matrix.

They are five to seven times as quick as SciPy's. Those of `imaging.filters` are quicker still, but take
as long to compile as all the other kernels of `denoise` together.
"""

import numpy as np

BLOCK = 24  # outputs in one product; more would multiply mostly zeros


def correlated(picture: np.ndarray, taps: np.ndarray, centre: int, averaged: bool = True) -> np.ndarray:
    """Correlate a picture with the taps along both axes. The tap at `centre` weighs the pixel itself.

    Taps that fall outside the picture are left out. If `averaged`, the others are scaled to sum to 1.
    """
    band = np.zeros((BLOCK, BLOCK + len(taps) - 1), np.float32)
    rows = np.arange(BLOCK)[:, None]
    band[rows, rows + np.arange(len(taps))] = taps / taps.sum() if averaged else taps
    middle, result = np.empty(picture.shape, np.float32), np.empty(picture.shape, np.float32)
    for source, target in ((picture.astype(np.float32, copy=False), middle), (middle.T, result.T)):
        for first in range(0, len(source), BLOCK):
            start = first - centre
            block = band[: len(source) - first, max(-start, 0) : len(source) - start]
            if averaged and block.shape != band.shape:
                block = block / block.sum(axis=1, keepdims=True)
            np.matmul(block, source[max(start, 0) :][: block.shape[1]], out=target[first : first + BLOCK])
    return result


def blurred(picture: np.ndarray, width: float) -> np.ndarray:
    """Apply a Gaussian blur out to three widths. Near the border it averages the pixels that there are."""
    reach = int(np.ceil(3 * width))
    return correlated(picture, np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2), reach)
