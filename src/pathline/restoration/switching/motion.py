"""Where each window was in another frame, to a fraction of a pixel."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from pathline import lanes
from pathline.compiled import lean_kernel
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
_PRIOR = PENALTY * np.hypot(*matching.shifts_within(REACH).T)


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
    """Find the shifts (context, window, 2) into `there` of windows of 2 x 2 cells."""
    down, across = (range(cells.start - 1, cells.stop + 2) for cells in (rows, columns))
    distances = matching.cell_distances(here, there, down, across, REACH)
    prior, found = matching.padded_costs(_PRIOR, distances), []
    for context in CONTEXTS:
        weights = np.array([context, 1, 1, context], np.float32)
        tall = sliding_window_view(distances.reshape(len(distances), -1), len(weights), axis=0) @ weights
        costs = sliding_window_view(tall.reshape(len(rows), -1, len(prior)), len(weights), axis=1) @ weights
        costs = costs.reshape(-1, len(prior))
        best = (costs + prior).argmin(axis=1)
        found.append(np.column_stack([_vertex(costs, best, stride) for stride in (SPAN, 1)]))
    return np.array(found)


def _vertex(costs: np.ndarray, best: np.ndarray, stride: int) -> np.ndarray:
    """Return the best shifts along one axis, each refined by a parabola through its neighbours' costs."""
    whole = best // stride % SPAN - REACH
    step = stride * (abs(whole) < REACH)
    before, middle, after = costs[np.arange(len(best)), [best - step, best, best + step]]
    fraction = (before - after) / (2 * np.maximum(before + after - 2 * middle, 0) + FLATTEST)
    return whole + fraction.clip(-0.5, 0.5)


def moved(picture: np.ndarray, at: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return the windows whose corners lie at `at` plus `shifts`, interpolated."""
    whole, phases = np.divmod(np.rint(shifts * STEPS).astype(np.int64), STEPS)
    first = at + (whole + 1 - LOBES) @ [picture.shape[1], 1]
    out, work = lanes.empty(len(at) * AREA + SIDE), np.zeros((SIDE + 1) * lanes.COUNT, np.float32)
    _moved(picture.ravel(), picture.shape[1], first, _LANCZOS[phases], work, out)
    return out[:-SIDE].reshape(-1, AREA)


@lean_kernel
def _moved(
    picture: np.ndarray, width: int, first: np.ndarray, taps: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """Interpolate down and then across. The lanes hold a window's row with all that its taps reach."""
    for n in range(len(first)):
        for row in range(SIDE):
            values = lanes.full(0)
            for tap in range(TAPS):
                values += taps[n, 0, tap] * lanes.load(picture, first[n] + (row + tap) * width)
            lanes.store(work, row * lanes.COUNT, values)
        for row in range(SIDE):
            values = lanes.full(0)
            for tap in range(TAPS):
                values += taps[n, 1, tap] * lanes.load(work, row * lanes.COUNT + tap)
            lanes.store(out, n * AREA + row * SIDE, values)  # the next row overwrites the second half
