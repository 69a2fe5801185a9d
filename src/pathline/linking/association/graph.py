"""The graph of every link worth weighing."""

from typing import NamedTuple

import numpy as np


class Graph(NamedTuple):
    """An arrival is a way of reaching a spot: its birth, which comes first, or a link from a source.

    A turn joins an arrival at a spot to a link that leaves it; its weight is the density of that move
    given that past. A track's weight is its birth, times its turns, times its last arrival's end.
    Links and turns are chained by the spot they leave, and -1 ends a chain.
    """

    first_arrival: np.ndarray  # (spots + 1,)
    first_link: np.ndarray  # (spots,)
    first_turn: np.ndarray  # (spots,)
    birth: np.ndarray  # (spots,) density of births
    covered: np.ndarray  # (spots,) share of the claims on the spot that its arrivals hold
    source: np.ndarray  # (arrivals,) -1 for a birth
    target: np.ndarray  # (arrivals,)
    next_link: np.ndarray  # (arrivals,)
    end: np.ndarray  # (arrivals,) chance that the track stops here
    turn_from: np.ndarray  # (turns,) an arrival
    turn_to: np.ndarray  # (turns,) an arrival
    next_turn: np.ndarray  # (turns,)
    turn_weight: np.ndarray  # (turns,)
    used: np.ndarray  # (2,) arrivals and turns so far


def blank_graph(spots: int) -> Graph:
    """A graph with no room yet for arrivals or turns."""
    numbers, weights = np.empty(0, np.int32), np.empty(0)
    chains = np.zeros(spots + 1, np.int32), np.full(spots, -1, np.int32), np.full(spots, -1, np.int32)
    lists = [numbers, numbers, numbers, weights] * 2
    return Graph._make([*chains, *np.empty((2, spots)), *lists, np.zeros(2, np.int64)])


def with_room(graph: Graph, arrivals: int, turns: int) -> Graph:
    """The same graph with room for that many more. Room that is never written takes no memory."""
    grown = {}
    lists = ("source", "target", "next_link", "end"), ("turn_from", "turn_to", "next_turn", "turn_weight")
    for names, used, more in zip(lists, graph.used, (arrivals, turns), strict=True):
        for name in names:
            old = getattr(graph, name)
            grown[name] = np.empty(2 * used + more, old.dtype)
            grown[name][:used] = old[:used]
    return graph._replace(**grown)
