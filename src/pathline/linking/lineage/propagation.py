"""Finds the probability of each link, division and merge, by belief propagation.

Each object has at most one future: a link, a division, or a share in a merge; and likewise one past. A
graph's probability is in proportion to the product of its events' weights. The variables are the edges, each
off, a link, half of a division or half of a merge; each object is two factors, one for each side. Without
pairs this is the algorithm of Williams and Lau (2014). It is exact where the candidates form no loop.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_kernel
from pathline.linking.lineage.candidates import Candidates
from pathline.linking.lineage.graph import DIVISION, LINK, MERGE, Graph

LARGEST_GAIN = 200.0  # products of three weights must fit a float
SWEEPS = 30  # of belief propagation
PRECISION = 1e-13  # of a sum that one of its terms is taken from


class Events(NamedTuple):
    """A number for each candidate link, division and merge."""

    links: np.ndarray
    divisions: np.ndarray
    merges: np.ndarray


def probabilities(candidates: Candidates, gains: Events) -> Events:
    """Weigh the events, from each one's log-likelihood ratio against leaving its objects unconnected."""
    links, divisions, merges = (np.exp(np.minimum(gain, LARGEST_GAIN)) for gain in gains)
    source, target = (end - end.min(initial=np.iinfo(end.dtype).max) for end in candidates[:2])
    forth, back = (
        _Messages(np.ones(len(end)), np.zeros(len(end)), np.empty(end.max(initial=0) + 1))
        for end in (source, target)
    )
    for sweep in range(SWEEPS):
        _send(source, links, candidates.divisions, divisions, back, forth)
        if sweep == SWEEPS - 1:
            first, second = candidates.divisions.T
            divided = divisions * back.alone[first] * back.alone[second] / forth.total[source[first]]
            linked = links * back.alone / forth.total[source]
        _send(target, links, candidates.merges, merges, forth, back)
    first, second = candidates.merges.T
    return Events(
        linked, divided, merges * forth.alone[first] * forth.alone[second] / back.total[target[first]]
    )


class _Messages(NamedTuple):
    """The messages from one end of each edge, as ratios to the edge being off."""

    alone: np.ndarray  # (edges,) it is the only edge at this end
    paired: np.ndarray  # (edges,) it is one of two
    total: np.ndarray  # (objects,) the sum over all that this end can do


@lean_kernel
def _send(
    end: np.ndarray,
    links: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray,
    other: _Messages,
    own: _Messages,
) -> None:
    """Work out the messages from one end of the edges, given those from the other."""
    for edge in range(len(end)):
        own.paired[edge], own.total[end[edge]] = 0.0, 1.0
    for pair in range(len(pairs)):
        first, second = pairs[pair, 0], pairs[pair, 1]
        own.paired[first] += weights[pair] * other.alone[second]
        own.paired[second] += weights[pair] * other.alone[first]
    for edge in range(len(end)):
        single = links[edge] * other.alone[edge] + other.paired[edge]
        double = own.paired[edge] * other.alone[edge]
        own.total[end[edge]] += single + double / 2
        own.alone[edge] = single + double
    for edge in range(len(end)):
        total = own.total[end[edge]]
        own.alone[edge] = 1 / max(total - own.alone[edge], max(PRECISION * total, 1.0))
        own.paired[edge] *= own.alone[edge]


def decided(candidates: Candidates, chances: Events, least: float) -> Graph:
    """Take greedily the most probable events that fit together, of those with edges above `least`.

    An edge's probability is summed over all the pairs that it is in. So where two cells side by side both
    divide, and no one way to share out the daughters stands out, the divisions are still made.
    """
    edges = np.arange(len(candidates.source))
    events = np.concatenate([np.column_stack([edges, edges]), candidates.divisions, candidates.merges])
    kind, chance = (
        np.repeat([LINK, DIVISION, MERGE], [len(part) for part in chances]),
        np.concatenate(chances),
    )
    slots = events * len(chances) + kind[:, None]
    weights = np.where(kind == LINK, chance / 2, chance)  # a link is listed with its one edge twice
    of_edges = np.bincount(slots.ravel(), np.repeat(weights, 2))[slots]
    waiting = np.flatnonzero(of_edges.min(axis=1) > least)
    waiting, chosen = waiting[np.argsort(-chance[waiting], kind="stable")], [np.zeros(0, int)]
    while len(waiting):
        ends = np.hstack([2 * candidates.source[events[waiting]], 2 * candidates.target[events[waiting]] + 1])
        _, first, slot = np.unique(ends.ravel(), return_index=True, return_inverse=True)
        wins = ((first // 4)[slot].reshape(-1, 4) == np.arange(len(waiting))[:, None]).all(axis=1)
        chosen.append(waiting[wins])
        waiting = waiting[~np.isin(ends, ends[wins]).any(axis=1)]
    taken = np.concatenate(chosen)
    event = np.concatenate([taken, taken[kind[taken] != LINK]])
    half = (np.arange(len(event)) >= len(taken)).astype(int)
    edge = events[event, half]
    return Graph(candidates.source[edge], candidates.target[edge], kind[event], of_edges[event, half])
