"""A spatial index of each frame: slabs of equal count, cut into strips, each sorted along its length.

The cuts follow the spots, so clusters, outliers and unlike axes cost nothing extra. Sorting also puts
the spots into an order that does not depend on the input's, and gives their local density.

It is searched from inside the forward pass, where SciPy's k-d tree cannot be called; a test compares the
two. Everything else uses that tree, through `neighbourhood`.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_inner, lean_kernel

# Slabs and strips are about this many spacings wide.
WIDTH = 2.5
# The density is counted over this many spots to either side along a strip.
WINDOW = 10
# Spots in a row would give a cell no width: no side is taken below this share of the usual one.
THINNEST = 0.1
# Whole frames are sorted together up to about this many spots, which fit in the cache.
BATCH = 4096
# Equal coordinates are put in order by the others, with these weights.
TIE_BREAK = 1e-10 * np.sqrt([2.0, 3.0, 5.0])


class Index(NamedTuple):
    """A three-level tree. Node k has the children child[k] to child[k + 1] - 1, in rising order."""

    first: np.ndarray  # (frames + 1,) each frame's first spot
    child: np.ndarray  # frames, then slabs, then strips, whose children are spots
    top: np.ndarray  # for slabs and strips, the largest coordinate within; for spots, their own
    spot_base: int  # the node number of spot 0
    field: np.ndarray  # (2, axes)


def build_index(
    position: np.ndarray, first: np.ndarray, field: np.ndarray, unit: np.ndarray
) -> tuple[Index, np.ndarray, np.ndarray]:
    """Index the frames that begin at the rows `first`. `unit` is a length that is alike along each axis.

    Returns the index, the order in which it numbers the spots, and in that order their density.
    """
    count, axes = position.shape
    low, high = field
    tie_break = sum((position[:, k] - low[k]) * (TIE_BREAK[k] / (high[k] - low[k])) for k in range(axes))
    bounds, order = first, np.arange(count)
    batches = np.unique(first[np.searchsorted(first, [*range(0, count, BATCH), count])])
    children, tops, volume = [], [np.zeros(len(first))], np.ones(len(first) - 1)
    for axis in range(axes - 3, axes):
        sizes = np.diff(bounds)
        if axis < 0:  # a level that flat data does not need
            children.append(np.arange(len(bounds)))
            tops.append(np.full(len(bounds), np.inf))
            continue
        key = position[:, axis] + tie_break * (high[axis] - low[axis])
        group = np.empty(count, np.int64)
        group[order] = np.repeat(np.arange(len(sizes)), sizes)
        ranked, along = (
            _nearly_ranked((key - low[axis]) / (high[axis] - low[axis]) + 1, batches),
            np.empty(count),
        )
        _deal(ranked, key, group, bounds, bounds[:-1].copy(), order, along)
        if axis == axes - 1:
            children.append(bounds)
            tops.append(along)
            break
        span = ((high - low) / unit)[axis:]
        wanted = span[0] * (sizes / span.prod()) ** (1 / len(span)) / WIDTH
        pieces = np.clip(np.rint(wanted), 1, np.maximum(sizes // WINDOW, 1)).astype(np.int64)
        children.append(np.concatenate([[0], np.cumsum(pieces)]))
        parent = np.repeat(np.arange(len(sizes)), pieces)
        start = (
            bounds[parent] + (np.arange(len(parent)) - children[-1][parent]) * sizes[parent] // pieces[parent]
        )
        stop = np.append(start[1:], count)
        width = _width(along, start, stop, bounds[parent], bounds[parent + 1], field[:, axis])
        volume, bounds = volume[parent] * width, np.append(start, count)
        tops.append(np.append(along[stop - 1], np.inf))
    strip, place = np.repeat(np.arange(len(sizes)), sizes), np.arange(count)
    begin, end = bounds[strip], bounds[strip + 1]
    start, stop = np.maximum(place - WINDOW, begin), np.minimum(place + WINDOW + 1, end)
    density = (stop - start) / (volume[strip] * _width(along, start, stop, begin, end, field[:, -1]))
    bases = np.cumsum([len(level) for level in children])
    child = np.concatenate([level + base for level, base in zip(children, bases, strict=True)])
    index = Index(first, child, np.concatenate(tops), int(bases[-1]), field)
    return index, order, density


def _width(
    along: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    begin: np.ndarray,
    end: np.ndarray,
    ends: np.ndarray,
) -> np.ndarray:
    """Return the room taken by the spots start to stop, out of a sorted run from begin to end."""
    between = np.concatenate([[0], (along[1:] + along[:-1]) / 2, [0]]).clip(*ends)
    width = np.where(stop == end, ends[1], between[stop]) - np.where(start == begin, ends[0], between[start])
    return np.maximum(width, THINNEST * (ends[1] - ends[0]) * (stop - start) / (end - begin))


def _nearly_ranked(values: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """Order each batch's rows by rising value, but for the last digits. The values are overwritten.

    Those digits make room for the row's number, since NumPy sorts values far faster than it ranks them.
    """
    bits = values.view(np.int64)
    for start, stop in pairwise(batches.tolist()):
        part, room = bits[start:stop], (1 << (stop - start).bit_length()) - 1
        part &= ~room
        part |= np.arange(stop - start)
        values[start:stop].sort()
        part &= room
        part += start
    return bits


@lean_kernel
def _deal(
    ranked: np.ndarray, key: np.ndarray, group: np.ndarray, bounds: np.ndarray,
    place: np.ndarray, order: np.ndarray, along: np.ndarray,
) -> None:  # fmt: skip
    """Fill each group's part of `order`, and of their keys `along`, moving the few that are out of turn."""
    for spot in ranked:
        at = place[group[spot]]
        place[group[spot]] += 1
        while at > bounds[group[spot]] and along[at - 1] > key[spot]:
            order[at], along[at] = order[at - 1], along[at - 1]
            at -= 1
        order[at], along[at] = spot, key[spot]


@lean_inner
def _first_reaching(index: Index, node: int, value: float) -> int:
    low, size = index.child[node], index.child[node + 1] - index.child[node]
    while size > 1:
        half = size >> 1
        low += half * (index.top[low + half - 1] < value)
        size -= half
    return low + (index.top[low] < value)


@lean_inner
def spots_within(index: Index, frame: int, box: np.ndarray, found: np.ndarray) -> int:
    """List a frame's spots in and beside a box (2, 3), as many as fit. Flat data uses the last axes."""
    count = 0
    for slab in range(_first_reaching(index, frame, box[0, 0]), index.child[frame + 1]):
        for strip in range(_first_reaching(index, slab, box[0, 1]), index.child[slab + 1]):
            for spot in range(_first_reaching(index, strip, box[0, 2]), index.child[strip + 1]):
                if index.top[spot] > box[1, 2]:
                    break
                if count == len(found):
                    return count
                found[count] = spot - index.spot_base
                count += 1
            if index.top[strip] > box[1, 1]:
                break
        if index.top[slab] > box[1, 0]:
            break
    return count
