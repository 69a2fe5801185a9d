"""Non-symmetric half-plane models, their reduced-update gains, and the scan that applies them.

After Woods and Kaufman, "Adaptive image estimation using reduced update filters". A scan treats the
picture as one long line, so the pixel i rows up and j columns back lies i x width + j steps in the past.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_inner, lean_kernel

# The gains are found on a picture this narrow; on a wider one they are the same to about two figures.
NARROW = 8
# The covariance recursion stops when a row changes the innovation's variance by less than this share.
GAIN_TOLERANCE = 3e-4
MOST_ROWS = 200

Held = tuple[float, float, float]  # the states west, north and north-west of the next pixel


class Bank(NamedTuple):
    """Each model's prediction coefficients and update gains, and the error variance of a finished pixel."""

    coefficients: np.ndarray
    gains: np.ndarray
    variances: np.ndarray


@cache
def support(order: int) -> np.ndarray:
    """Return the (rows up, columns back) of the past pixels within `order` of the present one."""
    offsets = np.mgrid[: order + 1, -order : order + 1].reshape(2, -1).T
    return offsets[order + 1 :]


@cache
def region(reach: int) -> np.ndarray:
    """Return the pixels that a measurement updates: the present one, and the past ones within `reach`."""
    return np.r_[[[0, 0]], support(reach)]


@cache
def _placed(side: int, order: int) -> np.ndarray:
    """Index the part of the covariance that belongs to each place of `region(order)` in a window."""
    presents = (side * np.arange(order, side)[:, None] + np.arange(order, side - order)).ravel()
    pixels = presents[:, None] - region(order) @ [side, 1]
    pixels = np.r_[pixels, side * side - 1 - pixels]
    return pixels[:, :, None] * side * side + pixels[:, None, :]


def predictor(covariance: np.ndarray, order: int) -> tuple[np.ndarray, float]:
    """Return coefficients over `support(order)` and the process noise, from the covariance of square windows.

    The covariance is averaged over the places of the support in the window, both ways round. The
    coefficients sum to 1, so the picture's mean level plays no part and need not be known.
    """
    entries = _placed(round(len(covariance) ** 0.5), order)
    C = covariance.take(entries).sum(axis=0) / len(entries)
    past = C[1:, 1:] - C[1:, :1] - C[:1, 1:] + C[0, 0]  # of the past pixels' differences from the present
    weights = np.linalg.solve(past, np.ones(len(past)))
    return weights / weights.sum(), float(1 / weights.sum())


def steady_gains(
    coefficients: np.ndarray,
    process_noise: float,
    lags: np.ndarray,
    updated: np.ndarray,
    tolerance: float = GAIN_TOLERANCE,
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the gains for the states `updated` steps back, and their error variances, when the noise is 1.

    They are the fixed point of the covariance recursion in which all other states get no gain.
    """
    size = max(lags.max(), updated.max()) + 1
    inside, P, column = np.zeros(size), np.eye(size), np.empty(size)
    inside[updated] = 1
    _riccati(coefficients, process_noise, lags, inside, tolerance, P, column)
    return column[updated] / (column[0] + 1), P.diagonal()[updated]


@lean_kernel
def _riccati(
    coefficients: np.ndarray,
    process_noise: float,
    lags: np.ndarray,
    inside: np.ndarray,
    tolerance: float,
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
        column[0] = process_noise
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
            if abs(column[0] - before) < tolerance * column[0]:
                return
            before = column[0]


def design(covariances: list[np.ndarray], order: int) -> Bank:
    """Build the steady-state filter of each model, from the covariance of its windows without noise."""
    lags, updated = support(order) @ [NARROW, 1], region(order) @ [NARROW, 1]
    rows = []
    for covariance in covariances:
        coefficients, process_noise = predictor(covariance, order)
        gains, variances = steady_gains(coefficients, process_noise, lags, updated)
        rows.append((coefficients, gains, variances[-1]))
    return Bank(*(np.array(part, np.float32) for part in zip(*rows, strict=True)))


def scan(
    measured: np.ndarray, models: np.ndarray, bank: Bank, order: int, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """Filter a picture, each pixel by its own model: from its top left, and from its bottom right.

    A half turn leaves a covariance as it is, so one bank serves both. The first rows start the state.
    """
    width = measured.shape[1]
    measured, models = np.ascontiguousarray(measured, np.float32).ravel(), models.ravel()
    forward, backward = measured.copy(), measured.copy()
    if order == reach == 1:
        _scan_first_order(measured, models, bank, width, forward, backward)
    else:
        lags, updated = support(order) @ [width, 1], region(reach) @ [width, 1]
        _scan(measured, models, bank, lags, updated, forward, backward)
    return forward.reshape(-1, width), backward.reshape(-1, width)


@lean_kernel
def _scan(
    measured: np.ndarray, models: np.ndarray, bank: Bank, lags: np.ndarray, updated: np.ndarray,
    forward: np.ndarray, backward: np.ndarray,
) -> None:  # fmt: skip
    """Run two scans side by side. Each pixel waits for the one before, so that costs little more than one."""
    for pixel in range(max(lags[-1], updated[-1]), len(measured)):
        _step(measured, models, bank, lags, updated, forward, pixel, 1)
        _step(measured, models, bank, lags, updated, backward, len(measured) - 1 - pixel, -1)


@lean_inner
def _step(
    measured: np.ndarray, models: np.ndarray, bank: Bank, lags: np.ndarray, updated: np.ndarray,
    state: np.ndarray, pixel: int, way: int,
) -> None:  # fmt: skip
    here = np.uint64(pixel)
    model, predicted = models[here], np.float32(0)
    for k in range(len(lags)):
        predicted += bank.coefficients[model, k] * state[np.uint64(pixel - way * lags[k])]
    state[here] = predicted
    innovation = measured[here] - predicted
    for k in range(len(updated)):
        state[np.uint64(pixel - way * updated[k])] += bank.gains[model, k] * innovation


@lean_kernel
def _scan_first_order(
    measured: np.ndarray,
    models: np.ndarray,
    bank: Bank,
    width: int,
    forward: np.ndarray,
    backward: np.ndarray,
) -> None:
    """Scan as `_scan` does, with the few states held in registers, which is quicker."""
    last = len(measured) - 1
    one = measured[width], measured[1], measured[0]
    other = measured[last - width], measured[last - 1], measured[last]
    for pixel in range(width + 1, last + 1):
        one = _first_order_step(measured, models, bank, width, one, forward, pixel, 1)
        other = _first_order_step(measured, models, bank, width, other, backward, last - pixel, -1)
    forward[last], forward[last - width + 1], forward[last - width] = one
    backward[0], backward[width - 1], backward[width] = other


@lean_inner
def _first_order_step(
    measured: np.ndarray, models: np.ndarray, bank: Bank, width: int, held: Held,
    state: np.ndarray, pixel: int, way: int,
) -> Held:  # fmt: skip
    (west, north, north_west), c, gains = held, bank.coefficients, bank.gains
    m, north_east = models[np.uint64(pixel)], state[np.uint64(pixel - way * (width - 1))]
    predicted = c[m, 0] * west + c[m, 1] * north_east + c[m, 2] * north + c[m, 3] * north_west
    innovation = measured[np.uint64(pixel)] - predicted
    state[np.uint64(pixel - way)] = west + gains[m, 1] * innovation
    state[np.uint64(pixel - way * (width + 1))] = north_west + gains[m, 4] * innovation
    return (
        predicted + gains[m, 0] * innovation,
        north_east + gains[m, 2] * innovation,
        north + gains[m, 3] * innovation,
    )
