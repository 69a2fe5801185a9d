"""Multi-dimensional assignment by Lagrangian relaxation to 2-D assignments.

After Pattipati, Deb, Bar-Shalom and Washburn (1992), as Klein describes it in 10.3.3. Items beyond the
first two dimensions get a price instead of a constraint. What remains is a 2-D assignment, whose value
bounds the optimum. The other dimensions are then enforced one at a time, which gives a feasible
packing, and the prices move along the subgradient.
"""

from typing import NamedTuple

import numpy as np

from pathline.assignment.matching import COLUMN, match_rows
from pathline.compiled import lean_kernel
from pathline.records import record_type

TURNS = 3  # while a gap remains, other pairs of dimensions take their turn at being kept
MOST_ROUNDS = 100  # in one turn, which bounds the work
CLOSE_ENOUGH = 1e-3  # the relative duality gap at which to stop
PATIENCE = 6  # rounds with no better bound, after which the step is halved
SMALLEST_STEP = 1e-2  # as a share of Polyak's; below it a turn ends

# A tuple's gain less its prices, its group, its edge in the matching, and whether it is still in the running.
TUPLE = record_type("net", group=int, edge=int, alive=int)


class _Matching(NamedTuple):
    """The arguments of `match_rows`."""

    starts: np.ndarray
    columns: np.ndarray
    costs: np.ndarray
    room: np.ndarray
    matched: np.ndarray


def relax(members: np.ndarray, gains: np.ndarray, items: int) -> tuple[np.ndarray, float]:
    """Find a mask of disjoint tuples with a large total gain, and a total that no packing can exceed.

    members[c, k] is the item that tuple c takes in dimension k, or -1. Items are numbered below
    `items`, with no number in two dimensions. Gains are positive.
    """
    best, bound = np.zeros(len(gains), bool), np.inf
    for turn in range(min(members.shape[1], TURNS)):
        best, value = _descend(np.roll(members, turn, axis=1), gains, items, best)
        achieved, bound = gains[best].sum(), min(bound, value)
        if bound - achieved <= CLOSE_ENOUGH * achieved:
            break
    return best, max(bound, achieved)


def _descend(
    members: np.ndarray, gains: np.ndarray, items: int, best: np.ndarray
) -> tuple[np.ndarray, float]:
    """Take subgradient steps of Polyak's length. Return the best packing met, and the lowest bound."""
    price, tuples = np.zeros(items + 1), np.empty(len(gains), TUPLE)  # the last price is that of no item
    edges = np.empty(len(gains), np.int64), np.empty(len(gains))
    matching = _Matching(
        np.empty(items + 2, np.int64), *edges, np.empty(items, COLUMN), np.empty(items, np.int64)
    )
    achieved, bound, step, stalled = gains[best].sum(), np.inf, 1.0, 0
    for _ in range(MOST_ROUNDS):
        value, excess, trial = _round(members, gains, price, tuples, matching)
        if (total := gains[trial].sum()) > achieved:
            best, achieved = trial, total
        stalled = 0 if value < bound else stalled + 1
        bound, norm = min(bound, value), np.square(excess).sum()
        if stalled == PATIENCE:
            step, stalled = step / 2, 0
        if bound - achieved <= CLOSE_ENOUGH * achieved or not norm or step < SMALLEST_STEP:
            break
        price = np.maximum(price + step * (value - achieved) / norm * excess, 0)
    return best, bound


def _round(
    members: np.ndarray, gains: np.ndarray, price: np.ndarray, tuples: np.ndarray, matching: _Matching
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the relaxed value, the subgradient and a feasible packing."""
    prices, chosen = price.take(members.T), np.zeros(len(gains), bool)
    net = gains - prices[2:].sum(axis=0)
    tuples["net"], tuples["group"], tuples["alive"] = net, members[:, 0], 1
    for k in range(1, members.shape[1]):
        if k > 1:
            tuples["net"] += prices[k]
        _list_edges(members, k, tuples, *matching[:3])
        match_rows(*matching)
        _follow(tuples, matching.columns, matching.matched, chosen)
        if k == 1:
            value, priced = price.sum() + net[chosen].sum(), members[chosen, 2:]
            uses = np.bincount(priced[priced >= 0], minlength=len(price))
    taken = np.zeros(len(price), bool)
    taken[members[chosen]] = True
    _fill(members, chosen, taken)
    return value, np.maximum(uses - 1.0, -1.0 * (price > 0)), chosen


@lean_kernel
def _list_edges(
    members: np.ndarray,
    k: int,
    tuples: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    costs: np.ndarray,
) -> None:
    """List the edges from the groups formed so far to dimension k, in order of group.

    A group is named after its first item; a tuple with no item yet has none, and waits. An item of
    dimension k may start a group, and a group may do without one: each then matches its own number.
    """
    for i in range(len(starts)):
        starts[i] = 0
    for c in range(len(tuples)):
        one = tuples[c]
        one.group = one.group if one.group >= 0 else members[c, k]
        if one.alive and one.group >= 0:
            starts[one.group + 2] += 1
    for i in range(2, len(starts)):
        starts[i] += starts[i - 1]
    for c in range(len(tuples)):
        one = tuples[c]
        if one.alive and one.group >= 0:
            one.edge = starts[one.group + 1]
            starts[one.group + 1] += 1
            columns[one.edge], costs[one.edge] = members[c, k] if members[c, k] >= 0 else one.group, -one.net


@lean_kernel
def _follow(tuples: np.ndarray, columns: np.ndarray, matched: np.ndarray, chosen: np.ndarray) -> None:
    """Choose the matched tuples, and keep alive those that agree with them."""
    for c in range(len(tuples)):
        one = tuples[c]
        if one.group < 0:
            chosen[c] = one.net > 0
        elif one.alive:
            edge = matched[one.group]
            chosen[c], one.alive = edge == one.edge, edge >= 0 and columns[edge] == columns[one.edge]


@lean_kernel
def _fill(members: np.ndarray, chosen: np.ndarray, taken: np.ndarray) -> None:
    """Add any tuple whose items are all still free. The last of `taken` stands for no item."""
    for c in range(len(chosen)):
        free, taken[-1] = not chosen[c], False
        for k in range(members.shape[1]):
            free &= not taken[members[c, k]]
        if free:
            chosen[c] = True
            for k in range(members.shape[1]):
                taken[members[c, k]] = True
