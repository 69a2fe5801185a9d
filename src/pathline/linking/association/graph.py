"""The graph of every link worth weighing."""

from typing import NamedTuple

import numpy as np


class Graph(NamedTuple):
    """An arrival is a way of reaching a spot: its birth, which comes first, or a link from a source.

    A triplet joins an arrival at a spot to a link that leaves it; its weight is the density of that move
    given that past. A track's weight is its birth, times its triplets, times its last arrival's end.
    Links and triplets are chained by the spot they leave, and -1 ends a chain.
    """

    first_arrival: np.ndarray  # (spots + 1,)
    first_link: np.ndarray  # (spots,)
    first_triplet: np.ndarray  # (spots,)
    birth: np.ndarray  # (spots,) density of births
    intensity: np.ndarray  # (spots,) density of spots there, as the earlier frames predict it
    covered: np.ndarray  # (spots,) share of the claims on the spot that its arrivals hold
    source: np.ndarray  # (arrivals,) -1 for a birth
    target: np.ndarray  # (arrivals,)
    next_link: np.ndarray  # (arrivals,)
    end: np.ndarray  # (arrivals,) chance that the track stops here
    triplet_from: np.ndarray  # (triplets,) an arrival
    triplet_to: np.ndarray  # (triplets,) an arrival
    next_triplet: np.ndarray  # (triplets,)
    triplet_weight: np.ndarray  # (triplets,)
    used: np.ndarray  # (2,) arrivals and triplets so far


def blank_graph(spots: int) -> Graph:
    """Make a graph with no room yet for arrivals or triplets."""
    numbers, weights = np.empty(0, np.int32), np.empty(0)
    return Graph(
        first_arrival=np.zeros(spots + 1, np.int32),
        first_link=np.full(spots, -1, np.int32),
        first_triplet=np.full(spots, -1, np.int32),
        birth=np.empty(spots),
        intensity=np.empty(spots),
        covered=np.empty(spots),
        source=numbers,
        target=numbers,
        next_link=numbers,
        end=weights,
        triplet_from=numbers,
        triplet_to=numbers,
        next_triplet=numbers,
        triplet_weight=weights,
        used=np.zeros(2, np.int64),
    )


def with_room(graph: Graph, arrivals: int, triplets: int) -> Graph:
    """Copy the graph with room for that many arrivals and triplets in all."""
    grown = {}
    lists = (
        ("source", "target", "next_link", "end"),
        ("triplet_from", "triplet_to", "next_triplet", "triplet_weight"),
    )
    for names, used, size in zip(lists, graph.used, (arrivals, triplets), strict=True):
        for name in names:
            old = getattr(graph, name)
            grown[name] = np.empty(size, old.dtype)
            grown[name][:used] = old[:used]
    return graph._replace(**grown)
