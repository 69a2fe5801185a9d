"""Multi-dimensional assignment by Lagrangian relaxation to 2-D assignments.

After Pattipati, Deb, Bar-Shalom and Washburn (1992), as Klein describes it in 10.3.3. Items beyond the
first two dimensions get a price instead of a constraint. What remains is a 2-D assignment, whose value
bounds the optimum. The other dimensions are then enforced one at a time, which gives a feasible
packing, and the prices move along the subgradient.
"""

import numpy as np

from pathline.assignment.matching import COLUMN, match_rows
from pathline.compiled import inner, kernel

TURNS = 3  # while a gap remains, other pairs of dimensions take their turn at being kept
MOST_ROUNDS = 100  # in one turn, which bounds the work
CLOSE_ENOUGH = 1e-3  # the relative duality gap at which to stop
PATIENCE = 6  # rounds with no better bound, after which the step is halved
SMALLEST_STEP = 1e-2  # as a share of Polyak's; below it a turn ends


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
    """Take subgradient steps of Polyak's length. Returns the best packing met, and the lowest bound."""
    price, excess, trial = np.zeros(items), np.zeros(items), np.zeros(len(gains), bool)
    achieved, bound, step, stalled = gains[best].sum(), np.inf, 1.0, 0
    for _ in range(MOST_ROUNDS):
        value, total = _round(members, gains, price, excess, trial)
        if total > achieved:
            best, trial, achieved = trial, best, total
        stalled = 0 if value < bound else stalled + 1
        bound, norm = min(bound, value), np.square(excess).sum()
        if stalled == PATIENCE:
            step, stalled = step / 2, 0
        if bound - achieved <= CLOSE_ENOUGH * achieved or not norm or step < SMALLEST_STEP:
            break
        price = np.maximum(price + step * (value - achieved) / norm * excess, 0)
    return best, bound


@kernel
def _round(
    members: np.ndarray, gains: np.ndarray, price: np.ndarray, excess: np.ndarray, chosen: np.ndarray
) -> tuple[float, float]:
    """Return the relaxed value and a feasible total. Fills in the subgradient and the feasible packing."""
    count, dimensions = members.shape
    alive, group, net = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.float64)
    value = 0.0
    for i in range(len(price)):
        value += price[i]
        excess[i] = -1.0 if price[i] > 0 else 0.0
    for c in range(count):
        alive[c], group[c], net[c] = c, members[c, 0], gains[c]
        for k in range(2, dimensions):
            if members[c, k] >= 0:
                net[c] -= price[members[c, k]]
    for k in range(1, dimensions):
        for n in range(count if k > 1 else 0):
            if members[alive[n], k] >= 0:
                net[alive[n]] += price[members[alive[n], k]]
        count = _enforce(members, k, net, alive, count, group, chosen, len(price))
        if k == 1:
            value += _use(members, net, chosen, excess)
    return value, _fill(members, gains, chosen, len(price))


@inner
def _enforce(
    members: np.ndarray,
    k: int,
    net: np.ndarray,
    alive: np.ndarray,
    count: int,
    group: np.ndarray,
    chosen: np.ndarray,
    items: int,
) -> int:
    """Match the groups formed so far to dimension k, and keep alive the tuples that agree.

    A group is named after its first item; a tuple with no item yet has none, and waits. An item of
    dimension k may start a group, and a group may do without one: each then matches its own number.
    """
    starts, edge_of = np.zeros(items + 2, np.int64), np.empty(count, np.int64)
    columns, costs = np.empty(count, np.int64), np.empty(count, np.float64)
    for n in range(count):
        c = alive[n]
        group[c] = group[c] if group[c] >= 0 else members[c, k]
        chosen[c] = group[c] < 0 and net[c] > 0
        if group[c] >= 0:
            starts[group[c] + 2] += 1
    for i in range(items):
        starts[i + 2] += starts[i + 1]
    for n in range(count):
        c = alive[n]
        if group[c] >= 0:
            edge = edge_of[n] = starts[group[c] + 1]
            starts[group[c] + 1] += 1
            columns[edge], costs[edge] = members[c, k] if members[c, k] >= 0 else group[c], -net[c]
    matched, kept = np.empty(items + 1, np.int64), 0
    match_rows(starts, columns, costs, np.empty(items, COLUMN), matched)
    for n in range(count):
        c = alive[n]
        edge = matched[group[c]] if group[c] >= 0 else -1
        if group[c] < 0 or (edge >= 0 and columns[edge] == columns[edge_of[n]]):
            chosen[c] = chosen[c] or (edge >= 0 and edge == edge_of[n])
            alive[kept] = c
            kept += 1
    return kept


@inner
def _use(members: np.ndarray, net: np.ndarray, chosen: np.ndarray, excess: np.ndarray) -> float:
    """Return the relaxed choice's net gain.

    `excess` becomes each priced item's uses less one, kept feasible.
    """
    uses, value = np.zeros(len(excess), np.int64), 0.0
    for c in range(len(net)):
        if chosen[c]:
            value += net[c]
            for k in range(2, members.shape[1]):
                i = members[c, k]
                if i >= 0:
                    uses[i] += 1
                    excess[i] = uses[i] - 1.0
    return value


@inner
def _fill(members: np.ndarray, gains: np.ndarray, chosen: np.ndarray, items: int) -> float:
    """Add any tuple whose items are all still free, and give the packing's total."""
    taken, total = np.zeros(items, np.int64), 0.0
    for adding in range(2):
        for c in range(len(gains)):
            if chosen[c] == adding:
                continue
            free = True
            for k in range(members.shape[1]):
                free = free and (members[c, k] < 0 or not taken[members[c, k]])
            if free:
                chosen[c] = True
                total += gains[c]
                for k in range(members.shape[1]):
                    if members[c, k] >= 0:
                        taken[members[c, k]] = 1
    return total
