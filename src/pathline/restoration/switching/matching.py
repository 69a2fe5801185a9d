"""Squared distances between the windows of one picture and shifted windows of another.

Pictures are cut into cells of 4 x 4 pixels and stored by each pixel's place in its cell, so that the
distances of a whole band of cells at one shift are a single long loop.
"""

import numpy as np

from pathline.compiled import lean_kernel
from pathline.restoration.windows import MARGIN

CELL = 4


def by_phase(picture: np.ndarray) -> np.ndarray:
    """Return the picture as (place in the cell, cell row, cell column).

    Part cells at the far edges are left out.
    """
    rows, columns = picture.shape[0] // CELL, picture.shape[1] // CELL
    cells = picture[: rows * CELL, : columns * CELL].reshape(rows, CELL, columns, CELL)
    return np.ascontiguousarray(cells.transpose(1, 3, 0, 2), np.float32).reshape(CELL * CELL, rows, columns)


def covering_cells(shape: tuple[int, ...]) -> tuple[range, range]:
    """Return the cell rows and columns whose windows, of 2 x 2 cells, cover a mirrored picture's inside."""
    rows, columns = (range(MARGIN // CELL - 1, (length - MARGIN - 1) // CELL + 1) for length in shape)
    return rows, columns


def bands(rows: range, columns: range, windows: int) -> list[range]:
    """Return the rows in runs of about so many windows, each to be one thread's task."""
    tall = max(windows // len(columns), 2)
    return [rows[first : first + tall] for first in range(0, len(rows), tall)]


def shifts_within(reach: int) -> np.ndarray:
    """Return all (down, across) shifts up to `reach` pixels on each axis, the shortest first."""
    shifts = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    return np.ascontiguousarray(shifts[np.argsort((shifts**2).sum(axis=1), kind="stable")])


def cell_distances(here: np.ndarray, there: np.ndarray, rows: range, shifts: np.ndarray) -> np.ndarray:
    """Sum the squares (shift, cell row, cell column) between cells of `here` and shifted ones of `there`.

    Both come from `by_phase`. Cells that a shift takes past the left or right edge get meaningless sums.
    """
    _, height, width = here.shape
    reach = int(np.abs(shifts).max()) // CELL + 1
    if rows.start < reach or rows.stop > height - reach or width < reach:
        raise ValueError("the pictures need a wider margin for these shifts")
    out = np.zeros((len(shifts), len(rows) * width), np.float32)
    _cell_distances(here.ravel(), there.ravel(), width, rows.start * width, shifts, out)
    return out.reshape(len(shifts), len(rows), width)


@lean_kernel
def _cell_distances(
    here: np.ndarray, there: np.ndarray, width: int, first: int, shifts: np.ndarray, out: np.ndarray
) -> None:
    plane = len(here) // (CELL * CELL)
    for s in range(len(shifts)):
        for row in range(CELL):
            down = row + shifts[s, 0]
            for column in range(0, CELL, 2):
                left, right = column + shifts[s, 1], column + 1 + shifts[s, 1]
                base = down % CELL * CELL * plane + first + down // CELL * width
                a = np.uint64((row * CELL + column) * plane + first)
                b = a + np.uint64(plane)
                c = np.uint64(base + left % CELL * plane + left // CELL)
                d = np.uint64(base + right % CELL * plane + right // CELL)
                for cell in range(out.shape[1]):
                    i = np.uint64(cell)
                    one, other = here[a + i] - there[c + i], here[b + i] - there[d + i]
                    out[s, cell] += one * one + other * other


def nearest_shifts(distances: np.ndarray, columns: range, count: int) -> np.ndarray:
    """Return the indices of the `count` best shifts of each window of 2 x 2 cells; the earlier wins a tie."""
    shape = (distances.shape[1] - 1, len(columns), count)
    best, least = np.zeros(shape, np.int64), np.full(shape, np.inf, np.float32)
    _nearest_shifts(distances, columns.start, best, least)
    return best.reshape(-1, count)


@lean_kernel
def _nearest_shifts(distances: np.ndarray, first: int, best: np.ndarray, least: np.ndarray) -> None:
    rows, columns, count = best.shape
    for row in range(rows):
        for s in range(len(distances)):
            for column in range(columns):
                left, right = np.uint64(first + column), np.uint64(first + column + 1)
                distance = distances[s, row, left] + distances[s, row, right]
                distance += distances[s, row + 1, left] + distances[s, row + 1, right]
                place = np.uint64(count - 1)
                if distance < least[row, column, place]:
                    while place > 0 and distance < least[row, column, place - np.uint64(1)]:
                        before = place - np.uint64(1)
                        least[row, column, place] = least[row, column, before]
                        best[row, column, place] = best[row, column, before]
                        place = before
                    least[row, column, place], best[row, column, place] = distance, s
