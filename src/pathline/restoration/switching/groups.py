"""Windows updated together with the windows that look most like them.

A group's mode is read from a first estimate, the pilot: in the Haar basis of the stacked windows, each
coefficient is taken to be independent, with the pilot's square as its variance. This is the Wiener step
of Dabov, Foi, Katkovnik and Egiazarian, "Image denoising by sparse 3-D transform-domain collaborative
filtering".
"""

from functools import cache

import numpy as np

from pathline import lanes
from pathline.compiled import as_int, lean_inner, lean_kernel
from pathline.restoration import windows
from pathline.restoration.switching import matching
from pathline.restoration.switching.matching import CELL
from pathline.restoration.windows import AREA, MARGIN, SIDE, Band, Estimate
from pathline.threads import thread_map

GROUP = lanes.COUNT  # windows in a group, as many as `nearest_shifts` finds; more gain under 0.02 dB
REACH = 12  # pixels within which they are sought; more gain as little
# Similar windows are judged on the pilot with this share of the measurement put back. On the pilot alone,
# flat windows would be matched by the noise that is left in them, which would then be kept.
MEASURED_SHARE = 0.2
BAND_GROUPS = 800  # groups in a band, which is one thread's task
ROWS = GROUP * SIDE  # rows of pixels in a group
_ROOT_HALF = np.float32(np.sqrt(0.5))


def refine(measured: np.ndarray, noise: np.ndarray, pilot: np.ndarray) -> Estimate:
    """Estimate a picture from a pilot. All three have a margin; `noise` is by windows' corners."""
    width = measured.shape[1]
    guide = pilot + MEASURED_SHARE * (measured - pilot)
    both = np.stack([measured, pilot], axis=2)
    offsets = matching.shifts_within(REACH) @ [width, 1]
    rows, columns = matching.covering_cells(measured.shape)

    def band(some: range) -> Band:
        down, across = (range(each.start, each.stop + 1) for each in (some, columns))
        distances = matching.cell_distances(guide, guide, down, across, REACH)
        members = offsets[matching.nearest_shifts(distances, REACH)]
        members += CELL * windows.corners(some, columns, width)[:, None]
        estimates, variance = update_groups(
            both, members, noise.take(members) @ np.full(GROUP, 1 / GROUP, np.float32)
        )
        variance = np.repeat(variance, GROUP)
        return windows.paste(estimates, variance, 1 / variance, members.ravel(), width)

    return windows.fuse(thread_map(band, matching.bands(rows, columns, BAND_GROUPS)), measured.shape, MARGIN)


def update_groups(both: np.ndarray, members: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the estimated windows (group, member, pixel), and the mean variance of each group's error.

    `both` is (row, column, 2), with the measurement and then the pilot.
    """
    estimates, gains = lanes.empty(len(members) * GROUP * AREA + SIDE), np.empty(len(members), np.float32)
    work = lanes.empty((ROWS + 1) * lanes.COUNT)
    work[:] = 0
    _update(
        both.reshape(-1),
        2 * both.shape[1],
        2 * members,
        noise,
        *_across(),
        _butterflies(),
        work,
        estimates,
        gains,
    )
    return estimates[:-SIDE].reshape(len(members), -1), noise * gains / (GROUP * AREA)


def _halvings(line: np.ndarray) -> list[np.ndarray]:
    """Return the pairs of a line whose sums and differences, taken in order, are its Haar transform."""
    return [line[:: 2**level].reshape(-1, 2) for level in range(len(line).bit_length() - 1)]


@cache
def _across() -> tuple[np.ndarray, np.ndarray]:
    """Return two matrices for the Haar transform along a window's row.

    The first takes a row of `both` to its measured coefficients, followed by the pilot's. The second takes
    the measured ones back.
    """
    haar = np.eye(SIDE)
    for pair in np.concatenate(_halvings(np.arange(SIDE))):
        haar[pair] = _ROOT_HALF * np.array([[1, 1], [1, -1]]) @ haar[pair]
    matrices = lanes.empty(3 * SIDE, lanes.COUNT)
    matrices[:] = 0
    matrices[: 2 * SIDE : 2, :SIDE] = matrices[1 : 2 * SIDE : 2, SIDE:] = haar.T
    matrices[2 * SIDE :, :SIDE] = haar
    return matrices[: 2 * SIDE], matrices[2 * SIDE :]


@cache
def _butterflies() -> np.ndarray:
    """Return the pairs of a group's rows that give the Haar transform over members and down each window."""
    rows = np.arange(ROWS).reshape(GROUP, SIDE)
    levels = [zip(*map(_halvings, lines), strict=True) for lines in (rows, rows.T)]
    return np.concatenate([pairs for axis in levels for level in axis for pairs in level]) * lanes.COUNT


@lean_inner
def _butterfly(work: np.ndarray, one: int, other: int) -> None:
    a, b = lanes.load(work, one), lanes.load(work, other)
    lanes.store(work, one, (a + b) * _ROOT_HALF)
    lanes.store(work, other, (a - b) * _ROOT_HALF)


@lean_inner
def _four_rows(
    source: np.ndarray, start: int, stride: int, matrix: np.ndarray, out: np.ndarray, first: int, step: int
) -> None:
    """Multiply four rows by a matrix. Taken together, they share its loads."""
    a = b = c = d = lanes.full(0)
    for k in range(len(matrix)):
        weights, at = lanes.load(matrix, (k, 0)), start + k
        a += weights * source[np.uint64(at)]
        b += weights * source[np.uint64(at + stride)]
        c += weights * source[np.uint64(at + 2 * stride)]
        d += weights * source[np.uint64(at + 3 * stride)]
    lanes.store(out, first, a)
    lanes.store(out, first + step, b)
    lanes.store(out, first + 2 * step, c)
    lanes.store(out, first + 3 * step, d)


@lean_kernel
def _update(
    both: np.ndarray,
    stride: int,
    starts: np.ndarray,
    noise: np.ndarray,
    forward: np.ndarray,
    inverse: np.ndarray,
    pairs: np.ndarray,
    work: np.ndarray,
    estimates: np.ndarray,
    gains: np.ndarray,
) -> None:
    """Hold each row of a group in lanes: the measured coefficients in the first half, the pilot's after."""
    measured, step, side = lanes.numbers() < SIDE, as_int(lanes.COUNT), as_int(SIDE)
    for group in range(len(starts)):
        for row in range(0, ROWS, 4):
            start = starts[group, row // SIDE] + row % SIDE * stride
            _four_rows(both, start, stride, forward, work, row * step, step)
        for pair in range(len(pairs)):
            _butterfly(work, pairs[pair, 0], pairs[pair, 1])
        total, whole = lanes.full(0), lanes.numbers() < 1  # the mean is kept whole, so no offset matters
        for first in range(0, ROWS * lanes.COUNT, lanes.COUNT):
            pilot = lanes.load(work, first + SIDE) * measured
            gain = lanes.maximum(pilot * pilot / (pilot * pilot + noise[group]), whole)
            lanes.store(work, first, gain * lanes.load(work, first))
            total, whole = total + gain, lanes.full(0)
        gains[group] = lanes.total(total)
        for pair in range(len(pairs)):
            back = np.uint64(len(pairs) - 1 - pair)
            _butterfly(work, pairs[back, 0], pairs[back, 1])
        for row in range(0, ROWS, 4):  # each row overwrites the empty lanes of the one before
            _four_rows(work, row * step, step, inverse, estimates, (group * ROWS + row) * SIDE, side)
