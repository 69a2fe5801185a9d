"""The cheapest one-to-one matching of a sparse bipartite graph, where anything may stay unmatched.

Successive shortest augmenting paths, as in Jonker and Volgenant (1987). Staying unmatched is always
on offer at cost 0, so each search ends nearby and the time is close to linear in the edges.
"""

import numpy as np

from pathline.compiled import inner, kernel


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
    chosen = match_rows(starts, targets, costs[useful].astype(np.float64), int(targets.max()) + 1)
    return np.sort(useful[chosen[chosen >= 0]])


@kernel
def match_rows(starts: np.ndarray, columns: np.ndarray, costs: np.ndarray, width: int) -> np.ndarray:
    """Find each row's chosen edge, or -1. Row i owns the edges starts[i] to starts[i + 1]."""
    height = len(starts) - 1
    chosen, owner = np.empty(height, np.int64), np.empty(width, np.int64)
    via_edge, via_row = np.empty(width, np.int64), np.empty(width, np.int64)
    seen, done = np.empty(width, np.int64), np.empty(width, np.int64)
    front, behind = np.empty(width, np.int64), np.empty(width, np.int64)
    price, distance = np.empty(width, np.float64), np.empty(width, np.float64)
    for j in range(width):
        owner[j], seen[j], done[j], price[j] = -1, -1, -1, 0.0
    for root in range(height):
        chosen[root] = -1
        # The path ends at a free column, or by leaving a row unmatched.
        best, end_column, end_row = 0.0, -1, root
        row, reach, waiting, passed = root, 0.0, 0, 0
        while True:
            for edge in range(starts[row], starts[row + 1]):
                j = columns[edge]
                d = reach + costs[edge] - price[j]
                if d >= best or done[j] == root or (seen[j] == root and d >= distance[j]):
                    continue
                distance[j], via_edge[j], via_row[j] = d, edge, row
                if owner[j] < 0:
                    best, end_column = d, j
                elif seen[j] != root:
                    seen[j], front[waiting] = root, j
                    waiting += 1
            place = _nearest(front, waiting, distance)
            if place < 0 or distance[front[place]] >= best:
                break
            j = front[place]
            waiting -= 1
            front[place], done[j], behind[passed] = front[waiting], root, j
            passed += 1
            row = owner[j]
            reach = distance[j] - costs[chosen[row]] + price[j]
            if reach < best:
                best, end_column, end_row = reach, -1, row
        for k in range(passed):
            price[behind[k]] += distance[behind[k]] - best
        j = end_column
        if j < 0 and end_row != root:
            j, chosen[end_row] = columns[chosen[end_row]], -1
        while j >= 0:
            row = via_row[j]
            freed = columns[chosen[row]] if row != root else -1
            chosen[row], owner[j] = via_edge[j], row
            j = freed
    return chosen


@inner
def _nearest(front: np.ndarray, waiting: int, distance: np.ndarray) -> int:
    """Return the place of the closest waiting column, or -1. Fronts are too short for a heap to pay."""
    place = -1
    for k in range(waiting):
        if place < 0 or distance[front[k]] < distance[front[place]]:
            place = k
    return place
