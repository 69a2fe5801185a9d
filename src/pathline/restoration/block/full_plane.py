"""The full-plane block Kalman filter for range images, with measurements weighted by a guide.

After Katayama and Sekine, "Noise reduction approach of nonlinear function for a range image using 2-D
Kalman filtering method"; `epsilon_kalman` is their filter as published. The state is three columns of a strip
five pixels high. Each step predicts a new column from the two before it and measures it; the middle pixel of
the oldest column is then read off, having seen two pixels above, below and ahead, and the whole strip
behind. A measurement counts only as far as its guide lies within a bound of that pixel's, and the filter
starts afresh where the guide jumps, so nothing is ever averaged across a step.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_inner, lean_kernel
from pathline.restoration.block import epsilon
from pathline.restoration.block.epsilon import biweight
from pathline.restoration.windows import Estimate
from pathline.threads import thread_map

HEIGHT = 5
COLUMNS = 3
STATE = HEIGHT * COLUMNS
KEPT = STATE - HEIGHT
# The bound on a neighbour's difference in level, in units of the noise.
BOUND = 3.0
# A change of level by this share of the bound makes the columns already taken in stale.
JUMP = 0.4
# Columns taken in behind the pixel when the filter starts afresh.
RUN_IN = 3
# The variance of a surface's level before any measurement: so large that it says nothing, beside
# both the noise and the greatest semivariance within the state.
UNKNOWN_LEVEL = 1e4
LEVEL_TO_RELIEF = 100
# The variogram is fitted over these lags, with one of these exponents (2 would be a plane).
LAGS = np.arange(1, 7)
EXPONENTS = (1.0, 1.25, 1.5, 1.75)
LEAST_SEMIVARIANCE = 1e-4
STRIPS_PER_TASK = 32


class StripModel(NamedTuple):
    """The new column is A times the ones before it, plus noise of covariance Q. The state starts at P."""

    A: np.ndarray
    Q: np.ndarray
    P: np.ndarray


def restore(picture: np.ndarray, known: np.ndarray) -> Estimate:
    """Estimate a picture whose noise is 1, from strips along both axes. Holes take the nearest estimate."""
    measured = np.where(known, picture, np.nan).astype(float)
    guide = epsilon.levels(measured)
    down, across, exponent = identify(measured, guide)
    rows = filter_strips(measured, guide, strip_model(down, across, exponent))
    columns = filter_strips(measured.T, guide.T, strip_model(across, down, exponent))
    return Estimate(*(part if known.all() else epsilon.nearest(part, known) for part in fused(rows, columns)))


def fused(rows: Estimate, columns: Estimate) -> Estimate:
    """Fuse the estimates of a picture and of its transpose by their precision. They share their data."""
    share = columns.variance.T / (rows.variance + columns.variance.T)
    return Estimate(share * rows.mean + (1 - share) * columns.mean.T, 2 * share * rows.variance)


def identify(measured: np.ndarray, guide: np.ndarray) -> tuple[float, float, float]:
    """Fit the surfaces' variogram c x lag^p. Return c down, c across, and p.

    It is fitted to pairs of pixels with no step between them. The noise adds the same at every lag,
    so a free intercept takes it out.
    """
    observed = np.array([_variogram(measured.T, guide.T), _variogram(measured, guide)]).T
    fits = []
    for exponent in EXPONENTS:
        (_, semivariance), misfit, *_ = np.linalg.lstsq(np.c_[np.ones(len(LAGS)), LAGS**exponent], observed)
        fits.append((misfit.sum(), *np.maximum(semivariance, LEAST_SEMIVARIANCE), exponent))
    _, down, across, exponent = min(fits)
    return down, across, exponent


def _variogram(measured: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """Compute half the mean squared difference at each lag along the rows; zeros if no run is long enough."""
    span = LAGS[-1]
    steps = np.cumsum(~(np.abs(np.diff(guide, prepend=np.nan)) < JUMP * BOUND), axis=1)
    smooth = steps[:, span:] == steps[:, :-span]
    if not smooth.any():
        return np.zeros(len(LAGS))
    first = measured[:, :-span][smooth]
    return np.array(
        [np.mean((measured[:, lag:][:, : smooth.shape[1]][smooth] - first) ** 2) / 2 for lag in LAGS]
    )


def strip_model(
    down: float, across: float, exponent: float, height: int = HEIGHT, columns: int = COLUMNS
) -> StripModel:
    """Return the best linear prediction of the last of some columns from the others, under this variogram."""
    column, row = np.divmod(np.arange(height * columns), height)
    squared = down ** (2 / exponent) * (row[:, None] - row) ** 2
    squared += across ** (2 / exponent) * (column[:, None] - column) ** 2
    variogram = squared ** (exponent / 2)
    P, kept = max(UNKNOWN_LEVEL, LEVEL_TO_RELIEF * variogram.max()) - variogram, height * (columns - 1)
    A = np.ascontiguousarray(np.linalg.solve(P[:kept, :kept], P[:kept, kept:]).T)
    return StripModel(A, P[kept:, kept:] - A @ P[:kept, kept:], P)


def filter_strips(measured: np.ndarray, guide: np.ndarray, model: StripModel) -> Estimate:
    """Run the filter along every row. Missing pixels are NaN in both pictures, and in the result."""
    margins = (HEIGHT // 2, HEIGHT // 2), (RUN_IN, COLUMNS - 1)
    seen, levels = (
        np.ascontiguousarray(np.pad(p, margins, constant_values=np.nan)) for p in (measured, guide)
    )
    mean, variance = np.full((2, *measured.shape), np.nan)

    def some_strips(first: int) -> None:
        x, P, work = np.empty(STATE), np.empty((STATE, STATE)), np.empty(STATE)
        for row in range(first, min(first + STRIPS_PER_TASK, len(mean))):
            strip = slice(row, row + HEIGHT)
            _strip(seen[strip], levels[strip], model, x, P, work, mean[row], variance[row])

    list(thread_map(some_strips, range(0, len(mean), STRIPS_PER_TASK)))
    return Estimate(mean, variance)


@lean_kernel
def _strip(
    seen: np.ndarray,
    levels: np.ndarray,
    model: StripModel,
    x: np.ndarray,
    P: np.ndarray,
    work: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    middle = HEIGHT // 2
    for pixel in range(len(mean)):
        here, newest = pixel + RUN_IN, pixel + RUN_IN + COLUMNS - 1
        level = levels[middle, here]
        if np.isnan(level):
            continue
        first = newest
        if not (
            abs(level - levels[middle, here - 1]) < JUMP * BOUND
            and abs(level - levels[middle, here - 2]) < JUMP * BOUND
        ):
            first = here - RUN_IN
            for i in range(STATE):
                x[i] = level
                for j in range(STATE):
                    P[i, j] = model.P[i, j]
        for column in range(first, newest + 1):
            _advance(model, x, P)
            for row in range(HEIGHT):
                weight = biweight(levels[row, column] - level, BOUND)
                if weight > 0:
                    _measure(x, P, KEPT + row, seen[row, column], 1 / weight, work)
        mean[pixel], variance[pixel] = x[middle], P[middle, middle]


@lean_inner
def _advance(model: StripModel, x: np.ndarray, P: np.ndarray) -> None:
    """Drop the oldest column and predict a new one."""
    for i in range(KEPT):
        x[i] = x[i + HEIGHT]
        for j in range(KEPT):
            P[i, j] = P[i + HEIGHT, j + HEIGHT]
    for i in range(HEIGHT):
        predicted = 0.0
        for j in range(KEPT):
            predicted += model.A[i, j] * x[j]
            covariance = 0.0
            for k in range(KEPT):
                covariance += model.A[i, k] * P[j, k]
            P[KEPT + i, j] = P[j, KEPT + i] = covariance
        x[KEPT + i] = predicted
        for j in range(i + 1):
            covariance = model.Q[i, j]
            for k in range(KEPT):
                covariance += model.A[j, k] * P[KEPT + i, k]
            P[KEPT + i, KEPT + j] = P[KEPT + j, KEPT + i] = covariance


@lean_inner
def _measure(x: np.ndarray, P: np.ndarray, index: int, value: float, noise: float, work: np.ndarray) -> None:
    """Take in a measurement of one pixel of the state."""
    precision = 1 / (P[index, index] + noise)
    innovation = value - x[index]
    for i in range(STATE):
        work[i] = P[index, i]
    for i in range(STATE):
        gain = work[i] * precision
        x[i] += gain * innovation
        for j in range(STATE):
            P[i, j] -= gain * work[j]
