"""Sends a given number of units through an acyclic graph at the least cost, by successive shortest paths."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

TINY = 1e-9  # keeps an arc of no cost from being taken for an absent one


def cheapest_flow(
    tail: np.ndarray,
    head: np.ndarray,
    marginal: Callable[[np.ndarray], np.ndarray],
    rank: np.ndarray,
    units: int,
) -> np.ndarray:
    """Return the units on each arc, from the node of lowest `rank` to the node of highest.

    Every arc leads to a higher rank, no two join the same nodes, and some way leads through. Given the units
    on each arc, `marginal` returns the cost of one more. That may be negative, but must not fall.
    """
    nodes, source, sink, flow = len(rank), int(rank.argmin()), int(rank.argmax()), np.zeros(len(tail), int)
    potential = rank * min((marginal(flow) / (rank[head] - rank[tail])).min(), 0.0)
    keys = tail.astype(np.int64) * nodes + head
    order = np.argsort(keys)
    for _ in range(units):
        used, rise = flow > 0, potential[tail] - potential[head]
        reduced = np.append(marginal(flow) + rise, -(marginal(np.maximum(flow - 1, 0)) + rise)[used])
        ends = np.append(tail, head[used]), np.append(head, tail[used])
        residual = sparse.csr_matrix((np.maximum(reduced, TINY), ends), shape=(nodes, nodes))
        distance, before = dijkstra(residual, indices=source, return_predecessors=True)
        potential = potential + np.minimum(distance, distance[sink])
        path = [sink]
        while path[-1] != source:
            path.append(int(before[path[-1]]))
        later, earlier = np.array(path[:-1]), np.array(path[1:])
        forward = rank[earlier] < rank[later]
        steps = np.where(forward, earlier * nodes + later, later * nodes + earlier)
        flow[order[np.searchsorted(keys, steps, sorter=order)]] += np.where(forward, 1, -1)
    return flow


def paths_of(tail: np.ndarray, head: np.ndarray, flow: np.ndarray, source: int) -> list[np.ndarray]:
    """Take a flow apart into the nodes that each unit passes."""
    onward, paths = defaultdict[int, list[int]](list), []
    for one, other in zip(tail.repeat(flow).tolist(), head.repeat(flow).tolist(), strict=True):
        onward[one].append(other)
    while onward[source]:
        path = [source]
        while onward[path[-1]]:
            path.append(onward[path[-1]].pop())
        paths.append(np.array(path))
    return paths
