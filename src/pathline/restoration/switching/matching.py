"""Squared distances between the windows of one picture and shifted windows of another.

Pictures are cut into cells of 4 x 4 pixels. A window is 2 x 2 cells, so each cell's sums serve four windows.
"""

from functools import cache

import numpy as np

from pathline import lanes
from pathline.compiled import lean_kernel
from pathline.restoration import windows
from pathline.restoration.windows import MARGIN

CELL = 4
SHIFTS_ACROSS = 2 * lanes.COUNT  # that are tried at once
TIE_BREAK = 1e-9  # the cost of a shift's squared length, so that of equal distances the nearer wins
_ONE = np.uint64(1)


def covering_cells(shape: tuple[int, ...]) -> tuple[range, range]:
    """Return the cell rows and columns whose windows, of 2 x 2 cells, cover a mirrored picture's inside."""
    rows, columns = (range(MARGIN // CELL - 1, (length - MARGIN - 1) // CELL + 1) for length in shape)
    return rows, columns


def bands(rows: range, columns: range, count: int) -> list[range]:
    """Return the rows in runs of about so many windows, each to be one thread's task."""
    tall = max(count // len(columns), 2)
    return [rows[first : first + tall] for first in range(0, len(rows), tall)]


@cache
def shifts_within(reach: int) -> np.ndarray:
    """Return all (down, across) shifts up to `reach` pixels on each axis, row by row."""
    return np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T


def cell_distances(
    here: np.ndarray, there: np.ndarray, rows: range, columns: range, reach: int
) -> np.ndarray:
    """Sum the squares (cell row, cell column, shift) between cells of `here` and shifted ones of `there`.

    The shifts are those of `shifts_within`, followed by meaningless sums that fill up the lanes.
    """
    span, (height, width) = 2 * reach + 1, here.shape
    # The lanes may read on into the row after the last.
    room = min(
        CELL * rows.start, CELL * columns.start, height - 1 - CELL * rows.stop, width - CELL * columns.stop
    )
    if room < reach or not span <= SHIFTS_ACROSS <= width or there.shape != here.shape:
        raise ValueError("the pictures need one shape, and a wider margin for these shifts")
    at = CELL * windows.corners(rows, columns, width)
    out = lanes.empty(len(at), lanes.padded((span - 1) * span + SHIFTS_ACROSS))
    out[:, span**2 :] = 0
    _cell_distances(here.ravel(), there.ravel(), width, at, reach, out)
    return out.reshape(len(rows), len(columns), -1)


def padded_costs(costs: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Lay out a cost for each shift as the `distances` are, with infinity for the meaningless sums."""
    padded = np.full(distances.shape[2], np.inf, np.float32)
    padded[: len(costs)] = costs
    return padded


@lean_kernel
def _cell_distances(
    here: np.ndarray, there: np.ndarray, width: int, at: np.ndarray, reach: int, out: np.ndarray
) -> None:
    """Give each shift across a lane. What the lanes beyond the reach store is overwritten by the next."""
    span = 2 * reach + 1
    for cell in range(len(at)):
        for down in range(span):
            shift = (down - reach) * width - reach
            left = right = lanes.full(0)
            for pixel in range(CELL * CELL):
                place = at[cell] + pixel // CELL * width + pixel % CELL
                value = here[np.uint64(place)]
                one = lanes.load(there, place + shift) - value
                other = lanes.load(there, place + shift + lanes.COUNT) - value
                left, right = left + one * one, right + other * other
            lanes.store(out, (cell, down * span), left)
            lanes.store(out, (cell, down * span + lanes.COUNT), right)


def nearest_shifts(distances: np.ndarray, reach: int) -> np.ndarray:
    """Find the 16 best shifts (window, rank) of each window of 2 x 2 cells, by place in `shifts_within`."""
    rows, columns, length = distances.shape
    corners = windows.corners(range(rows - 1), range(columns - 1), columns)
    costs = padded_costs(TIE_BREAK * (shifts_within(reach) ** 2).sum(axis=1), distances)
    # One more place takes what drops out.
    best, least = np.zeros((len(corners), lanes.COUNT + 1), np.int64), lanes.empty(lanes.COUNT + 1)
    _nearest_shifts(distances.reshape(-1, length), corners, columns, costs, lanes.empty(length), best, least)
    return best[:, :-1]


@lean_kernel
def _nearest_shifts(
    cells: np.ndarray,
    corners: np.ndarray,
    columns: int,
    costs: np.ndarray,
    sums: np.ndarray,
    best: np.ndarray,
    least: np.ndarray,
) -> None:
    """Sort only the sums that are no greater than the greatest of the lanes' minima, about a tenth of them.

    That takes an eighth of the time of `np.argpartition`.
    """
    for n in range(len(corners)):
        top, bottom, minima = corners[n], corners[n] + columns, lanes.full(np.inf)
        for first in range(0, len(sums), lanes.COUNT):
            values = lanes.load(cells, (top, first)) + lanes.load(cells, (top + 1, first))
            values += lanes.load(cells, (bottom, first)) + lanes.load(cells, (bottom + 1, first))
            values += lanes.load(costs, first)
            lanes.store(sums, first, values)
            minima = lanes.minimum(values, minima)
        lanes.store(least, 0, minima)
        bound = least[0]
        for rank in range(lanes.COUNT):
            bound = least[rank] if least[rank] > bound else bound
        lanes.store(least, 0, lanes.full(np.inf))
        for first in range(0, len(sums), lanes.COUNT):
            marks = lanes.bits(1 - (lanes.load(sums, first) > bound))
            while marks:
                shift, place = np.uint64(first + lanes.first_bit(marks)), np.uint64(lanes.COUNT)
                value = sums[shift]
                while place and value < least[place - _ONE]:
                    least[place], best[n, place] = least[place - _ONE], best[n, place - _ONE]
                    place -= _ONE
                least[place], best[n, place] = value, shift
                marks &= marks - 1
                bound = least[lanes.COUNT - 1] if least[lanes.COUNT - 1] < bound else bound
