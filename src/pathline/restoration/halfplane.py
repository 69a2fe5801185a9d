"""Non-symmetric half-plane models, their reduced-update gains, and the scan that applies them.

After Woods and Kaufman, "Adaptive image estimation using reduced update filters". A scan treats the
picture as one long line, so the pixel i rows up and j columns back lies i x width + j steps in the past.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_kernel

# The gains are found on a picture this narrow; on a wider one they are the same to about two figures.
NARROW = 8
# The covariance recursion stops when a row changes the innovation's variance by less than this share.
SETTLED = 3e-4
MOST_ROWS = 200


class Bank(NamedTuple):
    """For each model: prediction coefficients, update gains, and the variance of a finished pixel's error."""

    coefficients: np.ndarray
    gains: np.ndarray
    variances: np.ndarray


@cache
def support(order: int) -> np.ndarray:
    """The (rows up, columns back) of the past pixels within `order` of the present one."""
    offsets = np.mgrid[: order + 1, -order : order + 1].reshape(2, -1).T
    return offsets[order + 1 :]


@cache
def region(reach: int) -> np.ndarray:
    """The pixels that a measurement updates: the present one, and the past ones within `reach`."""
    return np.r_[[[0, 0]], support(reach)]


def predictor(covariance: np.ndarray, order: int) -> tuple[np.ndarray, float]:
    """Coefficients over `support(order)` and the driving variance, from the covariance of square windows.

    The covariance is averaged over the places of the support in the window, both ways round. The
    coefficients sum to 1, so the picture's mean level plays no part and need not be known.
    """
    side = round(len(covariance) ** 0.5)
    presents = (side * np.arange(order, side)[:, None] + np.arange(order, side - order)).ravel()
    pixels = presents[:, None] - region(order) @ [side, 1]
    C = (covariance + covariance[::-1, ::-1])[pixels[:, :, None], pixels[:, None, :]].mean(axis=0) / 2
    past = C[1:, 1:] - C[1:, :1] - C[:1, 1:] + C[0, 0]  # of the past pixels' differences from the present
    weights = np.linalg.solve(past, np.ones(len(past)))
    return weights / weights.sum(), float(1 / weights.sum())


def steady_gains(
    coefficients: np.ndarray, driving: float, lags: np.ndarray, updated: np.ndarray, settled: float = SETTLED
) -> tuple[np.ndarray, np.ndarray]:
    """The gains for the states `updated` steps back, and their error variances, when the noise is 1.

    They are the fixed point of the covariance recursion in which all other states get no gain.
    """
    size = max(lags.max(), updated.max()) + 1
    inside, P, column = np.zeros(size), np.eye(size), np.empty(size)
    inside[updated] = 1
    _settle(coefficients, driving, lags, inside, settled, P, column)
    return column[updated] / (column[0] + 1), P.diagonal()[updated]


@lean_kernel
def _settle(
    coefficients: np.ndarray,
    driving: float,
    lags: np.ndarray,
    inside: np.ndarray,
    settled: float,
    P: np.ndarray,
    column: np.ndarray,
) -> None:
    """Leave in P the covariance after an update, and in `column` its first column before that update."""
    size, before = len(P), 0.0
    for step in range(MOST_ROWS * size):
        for i in range(size):
            column[i] = 0
        for k in range(len(lags)):
            for i in range(size - 1):
                column[i + 1] += coefficients[k] * P[np.uint64(lags[k] - 1), i]
        column[0] = driving
        for k in range(len(lags)):
            column[0] += coefficients[k] * column[lags[k]]
        precision = 1 / (column[0] + 1)
        for back in range(size - 1):  # every state ages by one step as it is updated
            i = np.uint64(size - 1 - back)
            gain, outside = column[i] * precision, 1 - inside[i]
            for j in range(size - 1):
                touched = 1 - outside * (1 - inside[j + 1])
                P[i, j + 1] = P[i - np.uint64(1), j] - touched * gain * column[j + 1]
            P[i, 0] = gain
        for j in range(size):
            P[0, j] = column[j] * precision
        if step % size == 0:
            if abs(column[0] - before) < settled * column[0]:
                return
            before = column[0]


def design(covariances: list[np.ndarray], order: int) -> Bank:
    """The steady-state filter of each model, from the covariance of its windows without noise."""
    lags, updated = support(order) @ [NARROW, 1], region(order) @ [NARROW, 1]
    rows = []
    for covariance in covariances:
        coefficients, driving = predictor(covariance, order)
        gains, variances = steady_gains(coefficients, driving, lags, updated)
        rows.append((coefficients, gains, variances[-1]))
    return Bank(*(np.array(part, np.float32) for part in zip(*rows, strict=True)))


def scan(
    measured: np.ndarray, models: np.ndarray, bank: Bank, lags: np.ndarray, updated: np.ndarray
) -> np.ndarray:
    """Filter a picture from its top left, each pixel by its own model. The first rows start the state."""
    measured = np.ascontiguousarray(measured, np.float32).ravel()
    state = measured.copy()
    first = int(max(lags.max(), updated.max()))
    _scan(measured, models.ravel(), bank.coefficients, bank.gains, tuple(lags), tuple(updated), first, state)
    return state.reshape(models.shape)


@lean_kernel
def _scan(
    measured: np.ndarray,
    models: np.ndarray,
    coefficients: np.ndarray,
    gains: np.ndarray,
    lags: tuple[int, ...],
    updated: tuple[int, ...],
    first: int,
    state: np.ndarray,
) -> None:
    """The length of a tuple is known when this is compiled, so the inner loops are unrolled."""
    for pixel in range(first, len(state)):
        here = np.uint64(pixel)
        model, predicted = models[here], np.float32(0)
        for k in range(len(lags)):
            predicted += coefficients[model, k] * state[np.uint64(pixel - lags[k])]
        innovation = measured[here] - predicted
        for k in range(1, len(updated)):
            state[np.uint64(pixel - updated[k])] += gains[model, k] * innovation
        state[here] = predicted + gains[model, 0] * innovation
