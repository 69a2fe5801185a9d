"""Small packing problems, settled by listing every packing that matters.

A depth-first branch and bound. Items carry prices that cover every tuple's gain, so a packing falls
short of the sum of prices by a sum of terms that are never negative: the prices of its free items, and
what its tuples gain less than they pay. A branch ends once that shortfall is hopeless.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_inner, lean_kernel
from pathline.records import record_type

MOST_ITEMS = 62  # the bits of one integer
MOST_STEPS = 300_000  # about a millisecond
DEPTH = 9.0  # packings this far below the best, in log-probability, are left out
PRICE_SWEEPS = 4  # over which the prices are lowered, so that all items share the cut

# A tuple's items as bits; its slack under the prices; the next tuple that begins with its first item; and
# its probability, and whether it is in the best packing.
TUPLE = record_type("slack", "share", mask=int, size=int, after=int, best=int, finished=int)
# An item's price, and the first tuple that begins with it. Each list ends in a mark for staying free.
ITEM = record_type("price", head=int)
# A level of the search: the shortfall and the items used above it, its item, its pick and the next one.
LEVEL = record_type("short", used=int, item=int, pick=int, coming=int)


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
    tuples = np.zeros(len(small), TUPLE)
    tuples["slack"], tuples["size"] = -gains[small], (members[small] >= 0).sum(axis=1)
    room = np.empty(MOST_ITEMS, ITEM), np.empty(MOST_ITEMS + 1, LEVEL)
    _each(members[small], starts, np.full(items, -1), tuples, *room)
    for whole, name in zip(listed, ("finished", "best", "share"), strict=True):
        whole[small] = tuples[name]
    return listed


@lean_kernel
def _each(
    members: np.ndarray,
    starts: np.ndarray,
    bit: np.ndarray,
    tuples: np.ndarray,
    items: np.ndarray,
    levels: np.ndarray,
) -> None:
    for part in range(len(starts) - 1):
        first, stop, count = starts[part], starts[part + 1], 0
        for k in range(members.shape[1]):
            for n in range(first, stop):
                i = members[n, k]
                if i >= 0 and bit[i] < 0:
                    bit[i] = count
                    count += 1
                if i >= 0 and count <= MOST_ITEMS:
                    tuples[n].mask |= 1 << bit[i]
        if count <= MOST_ITEMS:
            _price(tuples[first:stop], items[:count])
            _search(tuples[first:stop], items[:count], levels)


@lean_inner
def _price(tuples: np.ndarray, items: np.ndarray) -> None:
    """Set low prices that cover every gain, and add them to the slacks, which come as minus the gains."""
    for i in range(len(items)):
        items[i].price, items[i].head = 0.0, len(tuples)
        for one in tuples:
            if one.mask >> i & 1:
                items[i].price = max(items[i].price, -one.slack / one.size)
    for sweep in range(-1, PRICE_SWEEPS):
        for i in range(len(items)):
            cut = items[i].price
            if sweep < 0:  # the first pass charges the prices, and the others cut them
                cut = -cut
            else:
                for one in tuples:
                    cut = min(cut, one.slack) if one.mask >> i & 1 else cut
                cut /= PRICE_SWEEPS - sweep
                items[i].price -= cut
            for one in tuples:
                one.slack -= cut * (one.mask >> i & 1)


@lean_inner
def _search(tuples: np.ndarray, items: np.ndarray, levels: np.ndarray) -> None:
    """Let the first open item take a tuple that begins with it or, last, stay free, level by level."""
    count = len(tuples)
    for n in range(count - 1, -1, -1):
        i = 0
        while not tuples[n].mask >> i & 1:
            i += 1
        tuples[n].after, items[i].head = items[i].head, n
    depth, least, total, level = 0, np.inf, 0.0, levels[0]
    level.used, level.item, level.short, level.coming = 0, 0, 0.0, items[0].head
    for _ in range(MOST_STEPS):
        level = levels[depth]
        n = level.pick = level.coming
        if n < 0:
            depth -= 1
            if depth < 0:
                for one in tuples:
                    one.share, one.finished = one.share / total, 1
                return
            continue
        if n < count:
            mask, cost, level.coming = tuples[n].mask, tuples[n].slack, tuples[n].after
        else:
            mask, cost, level.coming = 1 << level.item, items[level.item].price, -1
        cost += level.short
        if mask & level.used or cost > least + DEPTH:
            continue
        mask, i = mask | level.used, level.item
        while mask >> i & 1:
            i += 1
        if i < len(items):
            depth += 1
            level = levels[depth]
            level.used, level.item, level.short, level.coming = mask, i, cost, items[i].head
            continue
        improved = cost < least
        if improved:
            scale, least = np.exp(cost - least), cost
            total *= scale
            for one in tuples:
                one.share, one.best = one.share * scale, 0
        weight = np.exp(least - cost)
        total += weight
        for above in range(depth + 1):
            if levels[above].pick < count:
                one = tuples[levels[above].pick]
                one.share, one.best = one.share + weight, one.best | improved
