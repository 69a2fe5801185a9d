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


@cache
def _placed(side: int, order: int) -> np.ndarray:
    """For each place of `region(order)` in a window, the flat indices of its part of the covariance."""
    presents = (side * np.arange(order, side)[:, None] + np.arange(order, side - order)).ravel()
    pixels = presents[:, None] - region(order) @ [side, 1]
    pixels = np.r_[pixels, side * side - 1 - pixels]
    return pixels[:, :, None] * side * side + pixels[:, None, :]


def predictor(covariance: np.ndarray, order: int) -> tuple[np.ndarray, float]:
    """Coefficients over `support(order)` and the driving variance, from the covariance of square windows.

    The covariance is averaged over the places of the support in the window, both ways round. The
    coefficients sum to 1, so the picture's mean level plays no part and need not be known.
    """
    entries = _placed(round(len(covariance) ** 0.5), order)
    C = covariance.take(entries).sum(axis=0) / len(entries)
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
            row = np.uint64(size - 1 - back)
            gain, outside = column[row] * precision, 1 - inside[row]
            for j in range(size - 1):
                touched = 1 - outside * (1 - inside[j + 1])
                P[row, j + 1] = P[row - np.uint64(1), j] - touched * gain * column[j + 1]
            P[row, 0] = gain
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


def scan(measured: np.ndarray, models: np.ndarray, bank: Bank, order: int, reach: int) -> np.ndarray:
    """Filter a picture from its top left, each pixel by its own model. The first rows start the state."""
    width = measured.shape[1]
    lags, updated = support(order) @ [width, 1], region(reach) @ [width, 1]
    measured = np.ascontiguousarray(measured, np.float32).ravel()
    state = measured.copy()
    if order == reach == 1:
        _scan_first_order(measured, models.ravel(), bank.coefficients, bank.gains, width, state)
    else:
        _scan(measured, models.ravel(), bank.coefficients, bank.gains, lags, updated, state)
    return state.reshape(-1, width)


@lean_kernel
def _scan(
    measured: np.ndarray,
    models: np.ndarray,
    coefficients: np.ndarray,
    gains: np.ndarray,
    lags: np.ndarray,
    updated: np.ndarray,
    state: np.ndarray,
) -> None:
    for pixel in range(max(lags[-1], updated[-1]), len(state)):
        here = np.uint64(pixel)
        model, predicted = models[here], np.float32(0)
        for k in range(len(lags)):
            predicted += coefficients[model, k] * state[np.uint64(pixel - lags[k])]
        state[here] = predicted
        innovation = measured[here] - predicted
        for k in range(len(updated)):
            state[np.uint64(pixel - updated[k])] += gains[model, k] * innovation


@lean_kernel
def _scan_first_order(
    measured: np.ndarray, models: np.ndarray, c: np.ndarray, gains: np.ndarray, width: int, state: np.ndarray
) -> None:
    """`_scan` with its few states held in registers, which is quicker."""
    west, north, north_west = state[width], state[1], state[0]
    for pixel in range(width + 1, len(state)):
        m, north_east = models[np.uint64(pixel)], state[np.uint64(pixel - width + 1)]
        predicted = c[m, 0] * west + c[m, 1] * north_east + c[m, 2] * north + c[m, 3] * north_west
        innovation = measured[np.uint64(pixel)] - predicted
        state[np.uint64(pixel - 1)] = west + gains[m, 1] * innovation
        state[np.uint64(pixel - width - 1)] = north_west + gains[m, 4] * innovation
        west = predicted + gains[m, 0] * innovation
        north, north_west = north_east + gains[m, 2] * innovation, north + gains[m, 3] * innovation
    last = len(state) - 1
    state[last], state[last - width + 1], state[last - width] = west, north, north_west
