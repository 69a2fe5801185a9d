"""Tracks as chains: `before[k]` is the spot that precedes spot k, or -1. Earlier spots have lower numbers."""

import numpy as np

from pathline.assignment.chains import roots
from pathline.assignment.matching import best_matching

# A link is made if it is at least this probable. One half would give the fewest errors; a little less
# keeps tracks whole through a toss-up, and the link's confidence says what it is.
WORTH_LINKING = 0.3


def likeliest_links(source: np.ndarray, target: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Choose the links, one at most into and out of each spot, with the most expected to be right."""
    return best_matching(source, target, WORTH_LINKING - chance)


def chained(count: int, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return `before` for these links."""
    before = np.full(count, -1)
    before[target] = source
    return before


def first_spots(before: np.ndarray) -> np.ndarray:
    """Find the first spot of each spot's track."""
    return roots(np.where(before < 0, np.arange(len(before)), before))
