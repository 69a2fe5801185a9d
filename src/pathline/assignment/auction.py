"""Bertsekas' auction (1988): the matching of a sparse bipartite graph with nearly the greatest benefit."""

import numpy as np

from pathline.compiled import kernel

# A bid raises a price by at least this share of the largest benefit, which bounds both the number of
# bids for a column and what a row can lose against the best matching.
LEAST_RAISE = 1e-4


def auction(rows: np.ndarray, columns: np.ndarray, benefits: np.ndarray) -> np.ndarray:
    """Find the numbers of the chosen edges, ascending. Anything may stay unmatched, at benefit 0."""
    useful = np.flatnonzero(benefits > 0)
    if not len(useful):
        return useful
    useful = useful[np.argsort(rows[useful], kind="stable")]
    starts = np.concatenate([[0], np.cumsum(np.bincount(rows[useful]))])
    width = int(columns[useful].max()) + 1
    chosen, owner = np.full(len(starts) - 1, -1), np.full(width, -1)
    scaled = benefits[useful] / benefits[useful].max()
    _bid(starts, columns[useful].astype(np.int64), scaled, np.zeros(width), owner, chosen)
    return np.sort(useful[chosen[chosen >= 0]])


@kernel
def _bid(
    starts: np.ndarray,
    columns: np.ndarray,
    benefits: np.ndarray,
    price: np.ndarray,
    owner: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Let each row bid for its best column, by its margin over the second best.

    Whoever is outbid goes next.
    """
    for first in range(len(chosen)):
        row = first
        while row >= 0:
            best, second, chosen[row] = 0.0, 0.0, -1
            for edge in range(starts[row], starts[row + 1]):
                gain = benefits[edge] - price[columns[edge]]
                if gain > best:
                    best, second, chosen[row] = gain, best, edge
                elif gain > second:
                    second = gain
            if chosen[row] < 0:
                break
            column = columns[chosen[row]]
            price[column] += best - second + LEAST_RAISE
            owner[column], row = row, owner[column]
