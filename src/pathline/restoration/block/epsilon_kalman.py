"""Katayama and Sekine's block Kalman filter as published: a bounded innovation, and a blur matrix H.

    S(n) = A S(n - 1) + w,    x(n) = H S(n) + v                        (1, 2)
    innovation = F(x - x7) + F(x7 - H S(n | n - 1))                    (15)

x7 is the measurement of the pixel that is being read off, and F is the epsilon-filter's function. Without
blur the state has the paper's sizes: eight pixels, of which four are new and measured at each step. Their
layout, two columns of a strip four pixels high, is ours. With blur it widens to hold the point-spread
function. Each row has its own strip, and all strips share one sequence of gains.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from pathline.restoration.block import epsilon, full_plane
from pathline.restoration.block.full_plane import LAGS, LEAST_SEMIVARIANCE
from pathline.restoration.windows import Estimate

# The default bound, in deviations of the noise: two measurements of one level seldom differ by more.
BOUND = 4.5
MEASURED_ROWS = 4
# A pixel is read off this many steps after it has left the blur's reach; without blur, after one.
BLURRED_LAG = 3
# Mirrored columns that a strip runs in over.
RUN_IN = 8
# The gain is held once a step changes the variance of the pixel read off by less than this share.
GAIN_TOLERANCE = 1e-6
# Exponents of the variogram that are tried under blur. Photographs, with their edges, take the low ones.
EXPONENTS = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75)


class StateSpace(NamedTuple):
    """The state lists a strip's columns from the oldest, and starts with covariance P. The noise is 1.

    Entry `output` is read off. The measured rows are centred on it, `lead` columns ahead.
    """

    A: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    P: np.ndarray
    output: int
    lead: int


def restore(picture: np.ndarray, known: np.ndarray, psf: np.ndarray | None, bound: float) -> Estimate:
    """Estimate a picture whose noise is 1, and undo the blur of a point-spread function with odd sides."""
    measured = np.where(known, picture, np.nan).astype(float)
    if psf is None:
        model = state_space(*full_plane.identify(measured, epsilon.levels(measured)), np.ones((1, 1)))
        return filter_strips(picture.astype(float), model, bound)
    # A strip undoes blur along itself better than across, so strips run along both axes.
    down, across, exponent = identify_blurred(measured, psf)
    return full_plane.fused(
        filter_strips(picture.astype(float), state_space(down, across, exponent, psf), bound),
        filter_strips(picture.T.astype(float), state_space(across, down, exponent, psf.T), bound),
    )


def identify_blurred(measured: np.ndarray, psf: np.ndarray) -> tuple[float, float, float]:
    """Identify the variogram of a blurred picture, as `full_plane.identify` does for a sharp one.

    With a the autocorrelation of the point-spread function, the variogram that is seen at lag h along an axis
    is taken to be 1 + c sum_u a(u) (|u + h|^p - |u|^p), with that axis's c.
    """
    overlap = ndimage.correlate(np.pad(psf, [(side // 2,) * 2 for side in psf.shape]), psf, mode="constant")
    offsets = np.indices(overlap.shape) - np.array(overlap.shape)[:, None, None] // 2
    exponents = np.array(EXPONENTS)[:, None, None, None]
    semivariances, misfits = np.full((2, len(EXPONENTS)), LEAST_SEMIVARIANCE), np.zeros(len(EXPONENTS))
    for axis in (0, 1):
        lines = measured.swapaxes(0, axis)
        squares = {lag: (lines[lag:] - lines[:-lag]) ** 2 for lag in LAGS}
        seen = {lag: np.nanmean(each) / 2 for lag, each in squares.items() if np.isfinite(each).any()}
        if not seen:
            continue
        distances = np.array([np.hypot(offsets[axis] + lag, offsets[1 - axis]) for lag in seen])
        shapes = np.sum(overlap * (distances**exponents - np.hypot(*offsets) ** exponents), axis=(2, 3))
        scales = np.maximum(list(seen.values()), 1)  # each lag counts by its relative error
        shapes, excess = shapes / scales, 1 - 1 / scales
        semivariances[axis] = np.maximum(shapes @ excess / np.sum(shapes**2, axis=1), LEAST_SEMIVARIANCE)
        misfits += np.sum((semivariances[axis][:, None] * shapes - excess) ** 2, axis=1)
    down, across = semivariances[:, misfits.argmin()]
    return down, across, EXPONENTS[misfits.argmin()]


def state_space(down: float, across: float, exponent: float, psf: np.ndarray) -> StateSpace:
    """Build the model of a strip of surfaces with this variogram, seen through a point-spread function."""
    rows = MEASURED_ROWS + psf.shape[0] - 1
    lag = 1 if psf.shape[1] == 1 else BLURRED_LAG
    height, columns = rows + psf.shape[0] - 1, psf.shape[1] + lag
    size, strip = height * columns, full_plane.strip_model(down, across, exponent, height, columns + 1)
    H = np.zeros((rows, columns, height))
    for row in range(rows):
        H[row, lag:, row : row + psf.shape[0]] = psf[::-1, ::-1].T
    A = np.r_[np.eye(size)[height:], strip.A]
    Q = linalg.block_diag(np.zeros((size - height, size - height)), strip.Q)
    return StateSpace(
        A, Q, H.reshape(rows, size), strip.P[:size, :size], height // 2, psf.shape[1] // 2 + lag
    )


def gains(model: StateSpace) -> Iterator[tuple[np.ndarray, float]]:
    """Yield each step's Kalman gain, and the variance of the pixel read off: equations 3, 6 and 7."""
    A, Q, H, P, output, _ = model
    before = np.inf
    while True:
        K = np.linalg.solve(H @ P @ H.T + np.eye(len(H)), H @ P).T
        P = P - K @ (H @ P)
        variance = float(P[output, output])
        yield K, variance
        while abs(variance - before) < GAIN_TOLERANCE * variance:
            yield K, variance
        P, before = A @ (P + P.T) @ A.T / 2 + Q, variance


def bounded(difference: np.ndarray, bound: float) -> np.ndarray:
    """Apply F of equation 14, which passes a difference up to the bound, and nothing beyond."""
    return np.where(abs(difference) <= bound, difference, 0)


def innovation(
    measured: np.ndarray, predicted: np.ndarray, reference: np.ndarray, bound: float
) -> np.ndarray:
    """Compute equation 15. Where no difference passes the bound, that is the usual equation 16."""
    return bounded(measured - reference, bound) + bounded(reference - predicted, bound)


def filter_strips(picture: np.ndarray, model: StateSpace, bound: float) -> Estimate:
    """Run equations 5 and 8 along every row at once."""
    rows, height = len(model.H), 2 * model.output
    padded = np.pad(picture, [(rows // 2, rows // 2 - 1), (RUN_IN, model.lead)], mode="symmetric")
    columns = np.lib.stride_tricks.sliding_window_view(np.ascontiguousarray(padded.T), rows, axis=1)
    means, variances = np.empty((2, len(columns) - model.lead, len(picture)))
    S = np.repeat(columns[0, :, rows // 2, None], len(model.A), axis=1)
    for n, (K, variance) in zip(range(len(means)), gains(model), strict=False):
        reference = columns[n, :, rows // 2, None]
        if bound < np.inf:
            # Equation 15 takes a prediction beyond the bound to be x7. Equation 5 must start from that same
            # prediction, or no state could ever cross a step.
            S = reference - bounded(reference - S, bound)
        S = S + innovation(columns[n + model.lead], S @ model.H.T, reference, bound) @ K.T
        means[n], variances[n] = S[:, model.output], variance
        S = np.hstack([S[:, height:], S @ model.A[-height:].T])
    return Estimate(means[RUN_IN:].T, variances[RUN_IN:].T)
