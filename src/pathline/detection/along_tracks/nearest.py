"""The nearest of one frame's points, from a grid in x and y. A k-d tree takes twice as long."""

from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_inner, lean_kernel

FEWEST_IN_CELL = 2.0  # points, on average; or half as many as are sought


class Grid(NamedTuple):
    """Points sorted into square cells, row by row."""

    points: np.ndarray  # counted from the grid's corner, in cells
    first: np.ndarray  # each cell's first point, and then the number of points
    columns: int
    rows: int


def nearest(
    points: np.ndarray, places: np.ndarray, count: int = 1, reach: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The distances and numbers of each place's nearest points, as (places, count), the nearest first.

    Where there are too few within `reach`, the distance is infinite and the number is `len(points)`.
    """
    if not (len(points) and len(places)):
        return np.full((len(places), count), np.inf), np.full((len(places), count), len(points))
    low = np.array([axis.min() for axis in points.T])
    extent, cells = np.ptp(points[:, :2].T.copy(), axis=1), len(points) / max(count / 2, FEWEST_IN_CELL)
    side = max(np.sqrt(extent.prod() / cells), extent.max() / cells) or 1.0
    points, places = (points - low) / side, np.ascontiguousarray((places - low) / side)
    column, row = points[:, :2].astype(np.int64).T
    columns, rows = int(column.max()) + 1, int(row.max()) + 1
    order = np.argsort(cell := row * columns + column)
    first = np.append(0, np.bincount(cell, minlength=rows * columns).cumsum())
    squares, found = np.full((len(places), count), (reach / side) ** 2), np.full((len(places), count), -1)
    _search(Grid(points.take(order, axis=0), first, columns, rows), places, squares, found)
    return np.where(found < 0, np.inf, side * np.sqrt(squares)), np.append(order, len(order))[found]


@lean_kernel
def _search(grid: Grid, places: np.ndarray, squares: np.ndarray, found: np.ndarray) -> None:
    """Look in ever wider rings of cells, until nothing beyond them could be nearer."""
    for k in range(len(places)):
        x, y = min(max(places[k, 0], 0), grid.columns - 0.5), min(max(places[k, 1], 0), grid.rows - 0.5)
        column, row = int(x), int(y)
        inset = 0.5 - max(abs(x - column - 0.5), abs(y - row - 0.5))
        for ring in range(max(grid.columns, grid.rows)):
            for j in range(max(row - ring, 0), min(row + ring + 1, grid.rows)):
                for i in range(column - ring, column + ring + 1, 1 if abs(j - row) == ring else 2 * ring):
                    if 0 <= i < grid.columns:
                        _offer(grid, j * grid.columns + i, places[k], squares[k], found[k])
            if (ring + inset) ** 2 >= squares[k, -1]:
                break


@lean_inner
def _offer(grid: Grid, cell: int, place: np.ndarray, squares: np.ndarray, found: np.ndarray) -> None:
    """Insert the cell's points among the nearest so far."""
    for point in range(grid.first[cell], grid.first[cell + 1]):
        square, rank = 0.0, len(found) - 1
        for axis in range(len(place)):
            square += (grid.points[point, axis] - place[axis]) ** 2
        if square < squares[rank]:
            while rank and square < squares[rank - 1]:
                squares[rank], found[rank], rank = squares[rank - 1], found[rank - 1], rank - 1
            squares[rank], found[rank] = square, point
