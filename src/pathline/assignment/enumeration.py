"""Small packing problems, settled by listing every packing that matters.

A depth-first branch and bound. Items carry prices that cover every tuple's gain, so a packing falls
short of the sum of prices by a sum of terms that are never negative: the prices of its free items, and
what its tuples gain less than they pay. A branch ends once that shortfall is hopeless.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import inner, kernel

MOST_ITEMS = 62  # the bits of one integer
MOST_STEPS = 300_000  # about a millisecond
DEPTH = 9.0  # packings this far below the best, in log-probability, are left out
PRICE_SWEEPS = 4  # over which the prices are lowered, so that all items share the cut


class Listed(NamedTuple):
    """The answers for each tuple, which hold where its component was finished."""

    finished: np.ndarray
    chosen: np.ndarray
    probability: np.ndarray


def enumerate_packings(members: np.ndarray, gains: np.ndarray, component: np.ndarray, items: int) -> Listed:
    """Return the best packing of each small component, and each tuple's probability under exp(total gain)."""
    listed = Listed(np.zeros(len(gains), bool), np.zeros(len(gains), bool), np.zeros(len(gains)))
    sizes = np.bincount(component)
    small = np.flatnonzero(sizes[component] <= MOST_ITEMS**2)
    small = small[np.lexsort((-gains[small], component[small]))]
    starts = np.flatnonzero(np.diff(component[small], prepend=-1, append=-1))
    _each(members, gains, small, starts, np.full(items, -1), *listed)
    return listed


@kernel
def _each(
    members: np.ndarray,
    gains: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    bit: np.ndarray,
    finished: np.ndarray,
    chosen: np.ndarray,
    probability: np.ndarray,
) -> None:
    for part in range(len(starts) - 1):
        first, count, items = starts[part], starts[part + 1] - starts[part], 0
        masks, slack = np.zeros(count, np.int64), np.empty(count, np.float64)
        for k in range(members.shape[1]):
            for n in range(count):
                i = members[order[first + n], k]
                slack[n] = -gains[order[first + n]]
                if i >= 0 and bit[i] < 0:
                    bit[i] = items
                    items += 1
                if i >= 0 and items <= MOST_ITEMS:
                    masks[n] |= 1 << bit[i]
        if items <= MOST_ITEMS:
            best, share = np.zeros(count, np.int64), np.zeros(count, np.float64)
            done = _search(masks, slack, _prices(masks, slack, items), best, share)
            for n in range(count):
                c = order[first + n]
                finished[c], chosen[c], probability[c] = done, best[n] > 0, share[n]


@inner
def _prices(masks: np.ndarray, slack: np.ndarray, items: int) -> np.ndarray:
    """Find low prices that cover every gain. `slack` comes as minus the gains, and has the prices added."""
    price, size = np.zeros(items, np.float64), np.zeros(len(masks), np.int64)
    for n in range(len(masks)):
        for i in range(items):
            size[n] += masks[n] >> i & 1
        for i in range(items):
            price[i] = max(price[i], -slack[n] / size[n] * (masks[n] >> i & 1))
    for n in range(len(masks)):
        for i in range(items):
            slack[n] += price[i] * (masks[n] >> i & 1)
    for sweep in range(PRICE_SWEEPS):
        for i in range(items):
            cut = price[i]
            for n in range(len(masks)):
                cut = min(cut, slack[n]) if masks[n] >> i & 1 else cut
            cut /= PRICE_SWEEPS - sweep
            price[i] -= cut
            for n in range(len(masks)):
                slack[n] -= cut * (masks[n] >> i & 1)
    return price


@inner
def _search(
    masks: np.ndarray, slack: np.ndarray, price: np.ndarray, best: np.ndarray, share: np.ndarray
) -> bool:
    """Search by levels. In each, the first open item takes a tuple that begins with it, or stays free."""
    items, count = len(price), len(masks)
    head, after = _by_first_item(masks, items)
    used, item, pick = (
        np.zeros(items + 1, np.int64),
        np.zeros(items + 1, np.int64),
        np.zeros(items + 1, np.int64),
    )
    short, coming = np.zeros(items + 1, np.float64), np.zeros(items + 1, np.int64)
    level, least, total, coming[0] = 0, np.inf, 0.0, head[0]
    for _ in range(MOST_STEPS):
        n = pick[level] = coming[level]
        if n < 0:
            level -= 1
            if level < 0:
                for n in range(count):
                    share[n] /= total
                return True
            continue
        coming[level] = after[n] if n < count else -1
        mask, cost = (masks[n], slack[n]) if n < count else (1 << item[level], price[item[level]])
        cost += short[level]
        if mask & used[level] or cost > least + DEPTH:
            continue
        mask, i = mask | used[level], item[level]
        while mask >> i & 1:
            i += 1
        if i < items:
            level += 1
            used[level], item[level], short[level], coming[level] = mask, i, cost, head[i]
            continue
        improved = cost < least
        if improved:
            scale, least = np.exp(cost - least), cost
            total *= scale
            for n in range(count):
                share[n], best[n] = share[n] * scale, 0
        weight = np.exp(least - cost)
        total += weight
        for above in range(level + 1):
            if pick[above] < count:
                share[pick[above]] += weight
                best[pick[above]] |= improved
    return False


@inner
def _by_first_item(masks: np.ndarray, items: int) -> tuple[np.ndarray, np.ndarray]:
    """Chain the tuples that begin with each item. Each chain ends in len(masks), for staying free."""
    head, after = np.zeros(items, np.int64), np.zeros(len(masks), np.int64)
    for i in range(items):
        head[i] = len(masks)
    for n in range(len(masks) - 1, -1, -1):
        i = 0
        while not masks[n] >> i & 1:
            i += 1
        after[n], head[i] = head[i], n
    return head, after
