"""Multi-frame starts: the smoothest run of spots from a given one, with no model of the motion.

The search is Crowe's (1977, chapter IV): extend each run by a frame, add the cost of its last three
spots, and keep only the cheap runs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pathline.linking.neighbourhood import Neighbourhood

# The paper starts each path on this many frames.
FRAMES = 5


class RunRules(NamedTuple):
    """How runs are grown and judged."""

    first_choices: int  # nearest spots tried for the second frame
    later_choices: int  # spots tried, round the straight continuation, for each later frame
    cost: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of two successive steps; inf forbids them
    keep: Callable[[np.ndarray, np.ndarray, int], np.ndarray]  # from costs, the start's least, and length


def find_starts(
    near: Neighbourhood,
    frame: np.ndarray,
    position: np.ndarray,
    origins: np.ndarray,
    search: RunRules,
    length: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Find the cheapest run from each origin that has one. Returns spots (runs, length), and costs."""
    runs = _extended(
        origins[:, None], near.nearest(frame[origins] + 1, position[origins], search.first_choices)[1]
    )[0]
    cost = np.zeros(len(runs))
    while runs.shape[1] < length:
        last = runs[:, -1]
        ahead = 2 * position[last] - position[runs[:, -2]]
        runs, parent = _extended(runs, near.nearest(frame[last] + 1, ahead, search.later_choices)[1])
        steps = np.diff(position[runs[:, -3:]], axis=1)
        cost = cost[parent] + search.cost(steps[:, 0], steps[:, 1])
        least = np.full(len(frame), np.inf)
        np.minimum.at(least, runs[:, 0], cost)
        kept = np.isfinite(cost) & search.keep(cost, least[runs[:, 0]], runs.shape[1])
        runs, cost = runs[kept], cost[kept]
    order = np.lexsort((cost, runs[:, 0]))
    best = order[np.unique(runs[order, 0], return_index=True)[1]]
    return runs[best], cost[best]


def _extended(runs: np.ndarray, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    parent, which = np.nonzero(choices >= 0)
    return np.column_stack([runs[parent], choices[parent, which]]), parent
