"""The cheapest one-to-one matching of a sparse bipartite graph, where anything may stay unmatched.

Successive shortest augmenting paths, as in Jonker and Volgenant (1987). Staying unmatched is always
on offer at cost 0, so each search ends nearby and the time is close to linear in the edges.
"""

import numpy as np

from pathline.compiled import lean_kernel
from pathline.records import record_type

COLUMN = record_type(
    "price",
    "distance",  # from the row whose turn it is
    owner=int,  # the row that has it, or -1
    via_edge=int,
    via_row=int,
    seen=int,  # the last row whose search reached it
    done=int,  # the last row whose search passed it
    behind=int,  # the column that this search passed before it, or -1
    front=int,  # an entry in the list of columns that wait to be passed
)


def best_matching(rows: np.ndarray, columns: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Find the numbers of the edges, ascending, that make the matching of least total cost.

    Edge k joins rows[k] to columns[k]; both count from 0. Only negative costs are worth taking.
    """
    useful = np.flatnonzero(costs < 0)
    if not len(useful):
        return useful
    useful = useful[np.argsort(rows[useful], kind="stable")]
    starts = np.concatenate([[0], np.cumsum(np.bincount(rows[useful]))])
    targets = columns[useful].astype(np.int64)
    chosen, room = np.empty(len(starts) - 1, np.int64), np.empty(targets.max() + 1, COLUMN)
    match_rows(starts, targets, costs[useful].astype(np.float64), room, chosen)
    return np.sort(useful[chosen[chosen >= 0]])


@lean_kernel
def match_rows(
    starts: np.ndarray, columns: np.ndarray, costs: np.ndarray, room: np.ndarray, chosen: np.ndarray
) -> None:
    """Write each row's chosen edge, or -1. Row i owns the edges starts[i] to starts[i + 1].

    `room` has one COLUMN for each column.
    """
    for j in range(len(room)):
        column = room[j]
        column.owner, column.seen, column.done, column.price = -1, -1, -1, 0.0
    for root in range(len(chosen)):
        chosen[root] = -1
        # The path ends at a free column, or by leaving a row unmatched.
        best, end_column, end_row = 0.0, -1, root
        row, reach, waiting, passed = root, 0.0, 0, -1
        while True:
            for edge in range(starts[row], starts[row + 1]):
                j = columns[edge]
                column = room[j]
                d = reach + costs[edge] - column.price
                if d >= best or column.done == root or (column.seen == root and d >= column.distance):
                    continue
                column.distance, column.via_edge, column.via_row = d, edge, row
                if column.owner < 0:
                    best, end_column = d, j
                elif column.seen != root:
                    column.seen, room[waiting].front = root, j
                    waiting += 1
            place, nearest = -1, best
            for k in range(waiting):  # fronts are too short for a heap to pay
                d = room[room[k].front].distance
                if d < nearest:
                    place, nearest = k, d
            if place < 0:
                break
            j, waiting = room[place].front, waiting - 1
            column, room[place].front = room[j], room[waiting].front
            column.done, column.behind, passed, row = root, passed, j, column.owner
            reach = column.distance - costs[chosen[row]] + column.price
            if reach < best:
                best, end_column, end_row = reach, -1, row
        while passed >= 0:
            column = room[passed]
            column.price, passed = column.price + column.distance - best, column.behind
        j = end_column
        if j < 0 and end_row != root:
            j, chosen[end_row] = columns[chosen[end_row]], -1
        while j >= 0:
            column = room[j]
            row = column.owner = column.via_row
            j = columns[chosen[row]] if row != root else -1
            chosen[row] = column.via_edge
