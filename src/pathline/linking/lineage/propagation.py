"""Finds the probability of each link, division and merge, by belief propagation.

Each object has at most one future: a link, a division, or a share in a merge; and likewise one past. A
graph's probability is in proportion to the product of its events' weights. The variables are the edges, each
off, a link, half of a division or half of a merge; each object is two factors, one for each side. Without
pairs this is the algorithm of Williams and Lau (2014). It is exact where the candidates form no loop.
"""

from typing import NamedTuple

import numpy as np

from pathline.linking.lineage.candidates import Candidates
from pathline.linking.lineage.graph import DIVISION, LINK, MERGE, Graph

LARGEST_GAIN = 200.0  # products of three weights must fit a float
SWEEPS = 30
PRECISION = 1e-13  # of a sum that one of its terms is taken from


class Events(NamedTuple):
    """A number for each candidate link, division and merge."""

    links: np.ndarray
    divisions: np.ndarray
    merges: np.ndarray


def probabilities(candidates: Candidates, gains: Events) -> Events:
    """Weigh the events, from each one's log-likelihood ratio against leaving its objects unconnected."""
    links, divisions, merges = (np.exp(np.minimum(gain, LARGEST_GAIN)) for gain in gains)
    source, target = (np.unique(end, return_inverse=True)[1] for end in candidates[:2])
    back = _Messages(np.ones(len(links)), np.zeros(len(links)), np.ones(len(links)))
    for _ in range(SWEEPS):
        forth = _factor(source, links, candidates.divisions, divisions, back)
        earlier, back = back, _factor(target, links, candidates.merges, merges, forth)
    first, second = candidates.divisions.T
    divided = divisions * earlier.alone[first] * earlier.alone[second] / forth.total[first]
    first, second = candidates.merges.T
    merged = merges * forth.alone[first] * forth.alone[second] / back.total[first]
    return Events(links * earlier.alone / forth.total, divided, merged)


class _Messages(NamedTuple):
    """From one end of each edge, as ratios to the edge being off."""

    alone: np.ndarray  # it is the only edge at this end
    paired: np.ndarray  # it is one of two
    total: np.ndarray  # the sum over all that this end can do


def _factor(
    end: np.ndarray, links: np.ndarray, pairs: np.ndarray, weights: np.ndarray, other: _Messages
) -> _Messages:
    first, second = pairs.T
    paired = np.bincount(first, weights * other.alone[second], len(end))
    paired = paired + np.bincount(second, weights * other.alone[first], len(end))
    single, double = links * other.alone + other.paired, paired * other.alone
    total = 1 + np.bincount(end, single + double / 2)[end]
    without = np.maximum(total - single - double, np.maximum(PRECISION * total, 1))
    return _Messages(1 / without, paired / without, total)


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
