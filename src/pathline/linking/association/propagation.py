"""Each link's probability given all frames, by belief propagation forward and backward over the graph.

Plain belief propagation is exact where claims form a tree, but two tracks that could swap form a loop,
and there it ends up certain of the likelier choice. Raising the odds of each link to the power 3/4
(fractional belief propagation, Wiegerinck and Heskes, 2003) gives such loops their doubt back. It adds
doubt everywhere else too, which a last sharpening takes off again.
"""

import math
from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_inner, lean_kernel
from pathline.linking.association.graph import Graph

# A spot is looked at again when the probability of one of its links has moved by more than this share
# of its doubt.
MOVED = 0.05
# A doubt below this counts as this much.
LEAST_DOUBT = 1e-3
# The power that undoes the softening. Theory asks 1.25 to 1.7 for a lone link, a choice of two, and a
# swap; this value gave the best calibration on simulated scenes of each kind of motion.
SHARPNESS = 1.4


class Beliefs(NamedTuple):
    """The messages on each arrival, and what follows from them."""

    past: np.ndarray  # (arrivals,) from the source
    future: np.ndarray  # (arrivals,) from the target
    chance: np.ndarray  # (arrivals,) probability of the link or the birth
    stop: np.ndarray  # (arrivals,) probability of the arrival and of the track's ending on it
    total: np.ndarray  # (spots,) the sum of the weights of all that can happen at the spot
    stale: np.ndarray  # (spots,)
    into: np.ndarray  # (arrivals,) scratch: the message that a spot receives
    through: np.ndarray  # (arrivals,) scratch: the weight of the triplets that use the arrival


def blank_beliefs(graph: Graph, clutter: np.ndarray) -> Beliefs:
    """Make beliefs that know nothing of the future."""
    arrivals, spots = graph.used[0], len(clutter)
    future = np.repeat(1 / (graph.birth + clutter), np.diff(graph.first_arrival))
    past, chance, stop, into, through = np.zeros((5, arrivals))
    return Beliefs(past, future, chance, stop, np.empty(spots), np.empty(spots, bool), into, through)


def sharpened(source: np.ndarray, target: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Turn soft beliefs into probabilities, by sharpening the choices at each end of a link."""
    weight, total = chance**SHARPNESS, np.zeros(len(chance))
    for end in (source, target):
        neither = np.maximum(1 - np.bincount(end, chance), 0) ** SHARPNESS
        total += weight / (np.bincount(end, weight) + neither)[end]
    return total / 2


def softened_future(beliefs: Beliefs, links: np.ndarray) -> np.ndarray:
    """Return the message that these links' sources receive under soft beliefs."""
    return beliefs.future[links] * np.maximum(beliefs.past[links] * beliefs.future[links], 1e-100) ** -0.25


def log_total(graph: Graph, clutter: np.ndarray, beliefs: Beliefs) -> float:
    """Estimate the log of the summed weight of all ways to link, from plain messages (Bethe)."""
    arrivals, triplets = graph.used
    into, onward = (
        beliefs.past.copy(),
        graph.triplet_weight[:triplets] * beliefs.future[graph.triplet_to[:triplets]],
    )
    into[graph.first_arrival[:-1]] = graph.birth
    through = graph.end[:arrivals] + np.bincount(graph.triplet_from[:triplets], onward, arrivals)
    weights = clutter + np.add.reduceat(into * through, graph.first_arrival[:-1])
    return float(np.log(weights).sum() - np.log1p(beliefs.past * beliefs.future).sum())


@lean_kernel
def propagate(graph: Graph, clutter: np.ndarray, beliefs: Beliefs, soft: bool, sweeps: int) -> None:
    """Sweep forward and backward in turn. Only `soft` beliefs are fractional."""
    spots = len(clutter)
    for spot in range(spots):
        beliefs.stale[spot] = True
    for sweep in range(sweeps):
        for k in range(spots):
            spot = spots - 1 - k if sweep % 2 else k
            if beliefs.stale[spot]:
                beliefs.stale[spot] = False
                _send(graph, beliefs, spot, _receive(graph, beliefs, spot, soft) + clutter[spot])


@lean_inner
def _softening(odds: float, soft: bool) -> float:
    return 1 / math.sqrt(math.sqrt(max(odds, 1e-100))) if soft else 1.0


@lean_inner
def _receive(graph: Graph, beliefs: Beliefs, spot: int, soft: bool) -> float:
    """Gather the spot's messages. Returns the weight of its being on some track."""
    into, through, birth = beliefs.into, beliefs.through, graph.first_arrival[spot]
    into[birth], through[birth] = graph.birth[spot], graph.end[birth]
    for link in range(birth + 1, graph.first_arrival[spot + 1]):
        into[link] = beliefs.past[link] * _softening(beliefs.past[link] * beliefs.future[link], soft)
        through[link] = graph.end[link]
    link = graph.first_link[spot]
    while link >= 0:
        into[link] = beliefs.future[link] * _softening(beliefs.past[link] * beliefs.future[link], soft)
        through[link], link = 0.0, graph.next_link[link]
    triplet = graph.first_triplet[spot]
    while triplet >= 0:
        before, after, weight = (
            graph.triplet_from[triplet],
            graph.triplet_to[triplet],
            graph.triplet_weight[triplet],
        )
        through[before] += weight * into[after]
        through[after] += weight * into[before]
        triplet = graph.next_triplet[triplet]
    total = 0.0
    for arrival in range(birth, graph.first_arrival[spot + 1]):
        total += into[arrival] * through[arrival]
    return total


@lean_inner
def _send(graph: Graph, beliefs: Beliefs, spot: int, total: float) -> None:
    into, through, birth = beliefs.into, beliefs.through, graph.first_arrival[spot]
    rounding = 1e-13 * total
    beliefs.total[spot], beliefs.chance[birth] = total, into[birth] * through[birth] / total
    for arrival in range(birth, graph.first_arrival[spot + 1]):
        beliefs.stop[arrival] = into[arrival] * graph.end[arrival] / total
        if arrival > birth:
            own = into[arrival] * through[arrival]
            beliefs.future[arrival] = through[arrival] / max(total - own, rounding)
            beliefs.stale[graph.source[arrival]] |= _moved(beliefs, arrival, own / total)
    link = graph.first_link[spot]
    while link >= 0:
        own = into[link] * through[link]
        beliefs.past[link] = through[link] / max(total - own, rounding)
        beliefs.stale[graph.target[link]] |= _moved(beliefs, link, own / total)
        link = graph.next_link[link]


@lean_inner
def _moved(beliefs: Beliefs, link: int, chance: float) -> bool:
    change, beliefs.chance[link] = abs(chance - beliefs.chance[link]), chance
    return change > MOVED * max(min(chance, 1 - chance), LEAST_DOUBT)
