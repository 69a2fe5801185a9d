"""Finds the edges worth weighing, and the pairs of them that could be a division or a merge."""

from typing import NamedTuple

import numpy as np

from pathline.linking.lineage.context import Side
from pathline.linking.lineage.flicker import are_lapses
from pathline.linking.lineage.graph import Branching, Graph, Objects, distinct_pairs, keys
from pathline.linking.neighbourhood import Neighbourhood

NEAREST = 5  # candidates for each object, in each direction of time
MOST_PAIRED = 8  # of an object's edges, the shortest first, that may be part of a division or a merge


class Candidates(NamedTuple):
    """Edges in order of source and target; divisions and merges as pairs of edge numbers, (k, 2)."""

    source: np.ndarray
    target: np.ndarray
    divisions: np.ndarray
    merges: np.ndarray

    def pruned(self, edges: np.ndarray, divisions: np.ndarray, merges: np.ndarray) -> "Candidates":
        """Return what these masks keep, and the edges that the kept pairs need."""
        kept = edges.copy()
        kept[self.divisions[divisions]] = kept[self.merges[merges]] = True
        number = np.cumsum(kept) - 1
        pairs = number[self.divisions[divisions]], number[self.merges[merges]]
        return Candidates(self.source[kept], self.target[kept], *pairs)


def nearby_edges(
    objects: Objects, frames: Neighbourhood, sides: tuple[Side, Side], linked: Graph, sources: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find edges from the masked `sources` to the next frame, each end's nearest to its prediction.

    Frames are skipped only from where `linked` skips them. Its own edges, and masks that overlap, are in.
    """
    at, time = objects.position, objects.time
    ahead, behind = (side.expected() for side in sides)
    linked = linked.take(sources[linked.source])

    def nearest(rows: np.ndarray, velocity: np.ndarray, then: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predicted = at[rows] + velocity[rows] * np.abs(then - time[rows])[:, None]
        near = frames.nearest(then, predicted, NEAREST)[1].ravel()
        return np.repeat(rows, NEAREST)[near >= 0], near[near >= 0]

    earlier, later = np.flatnonzero(sources), np.flatnonzero(np.isin(time - 1, time[sources]))
    skips = linked.take(time[linked.target] > time[linked.source] + 1)
    found = [
        keys(linked.source, linked.target),
        keys(*nearest(earlier, ahead, time[earlier] + 1)),
        keys(*nearest(later, behind, time[later] - 1)[::-1]),
        keys(*nearest(skips.source, ahead, time[skips.target])),
    ]
    if objects.overlap is not None:
        first, second = objects.overlap.nonzero()
        found.append(keys(first, second)[sources[first]])
    return distinct_pairs(found)


def with_pairs(objects: Objects, source: np.ndarray, target: np.ndarray, branching: Branching) -> Candidates:
    """Pair the edges that share one end, and have their other ends in one frame.

    Where objects only divide or only merge, masks that seem to do both in turn are a segmenter's lapse.
    """
    length = np.linalg.norm(objects.position[target] - objects.position[source], axis=1)
    pairs = [
        _pairs(keys(shared, objects.time[other] - objects.time[0]), length)
        if wanted
        else np.zeros((0, 2), int)
        for wanted, shared, other in zip(branching, (source, target), (target, source), strict=True)
    ]
    if objects.overlap is not None and objects.mass is not None and not all(branching):
        way = int(branching.merges)
        shared, other = ((source, target), (target, source))[way]
        overlap = objects.overlap.T if way else objects.overlap
        pairs[way] = pairs[way][
            ~are_lapses(overlap, objects.mass, shared[pairs[way][:, 0]], other[pairs[way]])
        ]
    return Candidates(source, target, *pairs)


def _pairs(group: np.ndarray, length: np.ndarray) -> np.ndarray:
    order, place = np.lexsort((length, group)), np.arange(len(group))
    rank = place - np.maximum.accumulate(np.where(np.diff(group[order], prepend=-1) != 0, place, 0))
    parts = []
    for apart in range(1, MOST_PAIRED):
        second = np.flatnonzero((rank >= apart) & (rank < MOST_PAIRED))
        one, other = order[second - apart], order[second]
        parts.append(np.column_stack([np.minimum(one, other), np.maximum(one, other)]))
    return np.concatenate(parts)
