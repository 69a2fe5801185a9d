"""Where each window was in another frame, to a fraction of a pixel."""

import numpy as np
from scipy import fft

from pathline.compiled import lean_inner, lean_kernel
from pathline.restoration.switching import matching
from pathline.restoration.windows import AREA, SIDE

# Windows are sought this many pixels around the motion of the whole picture.
REACH = 10
SPAN = 2 * REACH + 1
# Each window is matched twice: alone, which suits small things, and with its surroundings at this weight.
CONTEXTS = (0.0, 0.5)
# In squared units of the noise: the cost of each pixel of motion, and the least curvature of the costs.
# Both keep a window with nothing in it from following the noise.
PENALTY = 1.5
FLATTEST = 5.0
# A pan is believed if its correlation stands this many standard deviations above the rest.
CLEAR_PEAK = 8
# Lanczos interpolation with this many lobes, tabulated at this many steps to the pixel.
LOBES = 4
TAPS = 2 * LOBES
STEPS = 16
_SHIFTS = np.ascontiguousarray(np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1].reshape(2, -1).T)
_PRIOR = PENALTY * np.hypot(*_SHIFTS.T)


def _lanczos() -> np.ndarray:
    distance = np.arange(1 - LOBES, LOBES + 1) - np.arange(STEPS)[:, None] / STEPS
    taps = np.sinc(distance) * np.sinc(distance / LOBES)
    return (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)


_LANCZOS = _lanczos()


def global_shift(here: np.ndarray, there: np.ndarray) -> tuple[int, int]:
    """Find a pan of the picture in whole pixels (down, across), if the search would miss it."""
    taper = np.outer(*(np.hanning(length + 2)[1:-1].astype(np.float32) for length in here.shape))
    cross = np.conj(fft.rfft2((here - here.mean()) * taper)) * fft.rfft2((there - there.mean()) * taper)
    agreement = fft.irfft2(cross / (np.sqrt(np.abs(cross)) + np.float32(1e-12)), here.shape)
    peak = np.unravel_index(agreement.argmax(), here.shape)
    down, across = ((int(at) + n // 2) % n - n // 2 for at, n in zip(peak, here.shape, strict=True))
    clear = agreement.max() > CLEAR_PEAK * agreement.std()
    return (down, across) if clear and max(abs(down), abs(across)) > REACH // 2 else (0, 0)


def find(here: np.ndarray, there: np.ndarray, rows: range, columns: range) -> np.ndarray:
    """Find shifts (context, window, 2) into `there` of windows of 2 x 2 cells. Both come from `by_phase`."""
    distances = matching.cell_distances(here, there, range(rows.start - 1, rows.stop + 2), _SHIFTS)
    found = np.empty((len(CONTEXTS), len(rows), len(columns), 2))
    for context, shifts in zip(CONTEXTS, found, strict=True):
        weights = np.array([context, 1, 1, context], np.float32)
        costs = np.empty((len(_SHIFTS), len(columns)), np.float32)
        _find(distances, columns.start - 1, np.outer(weights, weights), _PRIOR, costs, shifts)
    return found.reshape(len(CONTEXTS), -1, 2)


@lean_kernel
def _find(
    distances: np.ndarray,
    first: int,
    weights: np.ndarray,
    prior: np.ndarray,
    costs: np.ndarray,
    out: np.ndarray,
) -> None:
    for row in range(out.shape[0]):
        for shift in range(len(prior)):
            for column in range(out.shape[1]):
                costs[shift, column] = 0
            for i in range(4):
                for column in range(out.shape[1]):
                    total = np.float32(0)
                    for j in range(4):
                        total += weights[i, j] * distances[shift, row + i, np.uint64(first + column + j)]
                    costs[shift, column] += total
        for column in range(out.shape[1]):
            best, least = len(prior) // 2, np.inf
            for shift in range(len(prior)):
                if costs[shift, column] + prior[shift] < least:
                    best, least = shift, costs[shift, column] + prior[shift]
            out[row, column, 0] = _vertex(costs, column, best, np.int64(SPAN))
            out[row, column, 1] = _vertex(costs, column, best, np.int64(1))


@lean_inner
def _vertex(costs: np.ndarray, column: int, best: int, stride: np.int64) -> float:
    """Return the best shift along one axis, refined by a parabola through its neighbours' costs."""
    whole = int(best // stride % SPAN - REACH)
    if abs(whole) == REACH:
        return float(whole)
    before, middle, after = costs[best - stride, column], costs[best, column], costs[best + stride, column]
    fraction = (before - after) / (2 * max(before + after - 2 * middle, 0.0) + FLATTEST)
    return whole + min(max(fraction, -0.5), 0.5)


def moved(picture: np.ndarray, at: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return the windows whose corners lie at `at` plus `shifts`, interpolated."""
    whole, phases = np.divmod(np.rint(shifts * STEPS).astype(np.int64), STEPS)
    first = at + (whole + 1 - LOBES) @ [picture.shape[1], 1]
    out, work = np.empty((len(at), AREA), np.float32), np.empty((SIDE + TAPS) * SIDE, np.float32)
    _moved(picture.ravel(), picture.shape[1], first, phases, _LANCZOS, work, out)
    return out


@lean_kernel
def _moved(
    picture: np.ndarray,
    width: int,
    first: np.ndarray,
    phases: np.ndarray,
    lanczos: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    for n in range(len(first)):
        down, across = np.uint64(phases[n, 0]), np.uint64(phases[n, 1])
        for row in range(SIDE + TAPS - 1):
            for column in range(SIDE):
                total = np.float32(0)
                for tap in range(TAPS):
                    total += lanczos[across, tap] * picture[np.uint64(first[n] + row * width + column + tap)]
                work[row * SIDE + column] = total
        for pixel in range(AREA):
            total = np.float32(0)
            for tap in range(TAPS):
                total += lanczos[down, tap] * work[pixel + tap * SIDE]
            out[n, pixel] = total
