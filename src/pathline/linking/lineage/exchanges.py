"""Weighs pairs of events that could exchange their targets.

Such an exchange is a loop of four edges, on which belief propagation grows certain of the better side, so
its odds are worked out directly. Objects closer than a step or two also move together, which the model of
single steps ignores. The motion of their midpoint is the same either way; so for them the odds come from
their relative motion alone, with a persistence and a spread of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pathline.linking.lineage.candidates import Candidates
from pathline.linking.lineage.densities import ScaleMixture
from pathline.linking.lineage.graph import DIVISION, LINK, MERGE, Graph, Objects, distinct_pairs, keys, places
from pathline.linking.lineage.propagation import LARGEST_GAIN, Events

CLOSE = 2.0  # typical steps
FEWEST_CLOSE = 50  # pairs, to learn their relative motion from
PERSISTENCES = np.linspace(-0.5, 1, 16)  # that are tried
EM_STEPS = 4  # that fit the relative motion


class Weighed(NamedTuple):
    """Candidates, with what the model says of them."""

    candidates: Candidates
    gains: Events
    chances: Events
    appearance: np.ndarray  # the part of each link's gain that is not its motion


def with_exchanges(objects: Objects, graph: Graph, weighed: Weighed, step: ScaleMixture) -> Graph:
    """Make the better exchanges, and keep each probability under 1 / (1 + the odds of an exchange)."""
    known, count = keys(*weighed.candidates[:2]), len(graph.source)
    pairs, log_odds = _exchanges(graph, weighed, len(objects.time))
    source, target = graph.source[pairs], graph.target[pairs]
    together = (graph.kind[pairs] == LINK) & (objects.time[source[:, :1]] + 1 == objects.time[target])
    together &= objects.time[source] + 1 == objects.time[target]
    apart = np.linalg.norm(np.diff(objects.position[source], axis=1)[:, 0], axis=1)
    close = np.flatnonzero(together.all(axis=1) & (apart < CLOSE))
    probability, targets = graph.probability.copy(), graph.target.copy()
    if len(close) >= FEWEST_CLOSE:
        source, target = source[close], target[close]
        kept, crossed = (places(keys(source, ends), known) for ends in (target, target[:, ::-1]))
        appearance = (weighed.appearance[crossed] - weighed.appearance[kept]).sum(axis=1)
        log_odds[close] = _relative_odds(objects, graph, source, target, appearance, step)
        np.add.at(probability, pairs[close], weighed.chances.links[crossed])
        better = close[log_odds[close] > 0]
        better = better[(np.bincount(pairs[better].ravel(), minlength=count)[pairs[better]] == 1).all(axis=1)]
        targets[pairs[better]], log_odds[better] = targets[pairs[better][:, ::-1]], -log_odds[better]
    odds = np.bincount(pairs.ravel(), np.repeat(np.exp(np.minimum(log_odds, LARGEST_GAIN)), 2), count)
    return graph._replace(target=targets, probability=np.minimum(probability, 1 / (1 + odds)))


def _exchanges(graph: Graph, weighed: Weighed, objects: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the pairs of edges whose exchange is among the candidates, with its log odds."""
    candidates, gains = weighed[:2]
    known, sibling = keys(candidates.source, candidates.target), _siblings(graph)
    leaving, arriving = np.full((2, objects), -1)
    leaving[graph.source] = arriving[graph.target] = np.arange(len(graph.source))
    real = (leaving[candidates.source] >= 0) & (arriving[candidates.target] >= 0)
    one, other = leaving[candidates.source[real]], arriving[candidates.target[real]]
    found = [keys(a, b) for a in (one, sibling[one]) for b in (other, sibling[other])]
    one, other = distinct_pairs(found)
    apart = (one < other) & (graph.source[one] != graph.source[other])
    apart &= (graph.target[one] != graph.target[other]) & (
        graph.kind[one] + graph.kind[other] != DIVISION + MERGE
    )
    one, other = one[apart], other[apart]
    numbers = places(keys(graph.source, graph.target), known)

    def gain(edge: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Return the gain of the edge's event, with another candidate in the edge's place."""
        twin, result = numbers[sibling[edge]], np.append(gains.links, -np.inf)[new]
        for kind, pairs, of_pairs in zip((DIVISION, MERGE), candidates[2:], gains[1:], strict=True):
            pair = places(keys(np.minimum(new, twin), np.maximum(new, twin)), keys(*pairs.T))
            result = np.where(graph.kind[edge] == kind, np.append(of_pairs, -np.inf)[pair], result)
        return result

    log_odds, merges = np.zeros(len(one)), (graph.kind[one] == MERGE) | (graph.kind[other] == MERGE)
    for edge, rival in ((one, other), (other, one)):  # a merge keeps its target, and a division its source
        ends = graph.source[np.where(merges, rival, edge)], graph.target[np.where(merges, edge, rival)]
        log_odds += gain(edge, places(keys(*ends), known)) - gain(edge, numbers[edge])
    possible = np.isfinite(log_odds)
    return np.column_stack([one, other])[possible], log_odds[possible]


def _siblings(graph: Graph) -> np.ndarray:
    """Return for each edge the other one of its event; for a link, itself."""
    edges = np.arange(len(graph.source))
    event = keys(graph.kind, np.where(graph.kind == MERGE, graph.target, graph.source))
    event = np.unique(event, return_inverse=True)[1]
    return np.where(graph.kind == LINK, edges, np.bincount(event, edges).astype(int)[event] - edges)


def _relative_odds(
    objects: Objects,
    graph: Graph,
    source: np.ndarray,
    target: np.ndarray,
    prior: np.ndarray,
    law: ScaleMixture,
) -> np.ndarray:
    """Return log p(e | u) p(w | e) of the exchange less that of the pair, for relative steps u, e, w."""
    at, links = objects.position, graph.take(graph.kind == LINK)
    arriving, leaving = np.full((2, *at.shape), np.nan)
    spans = objects.time[links.target] - objects.time[links.source]
    arriving[links.target] = leaving[links.source] = (at[links.target] - at[links.source]) / spans[:, None]
    before, here, there, after = (
        np.nan_to_num(values[ends[:, 1]] - values[ends[:, 0]])
        for values, ends in ((arriving, source), (at, source), (at, target), (leaving, target))
    )
    sign = np.array([1, -1])[:, None, None]
    step = sign * there - here

    def innovations(persistence: float) -> np.ndarray:
        return np.linalg.norm([step - persistence * before, sign * after - persistence * step], axis=-1)

    def weighed(persistence: float) -> np.ndarray:
        return law.log_density(innovations(persistence)).sum(axis=0) + np.outer([0, 1], prior)

    for _ in range(EM_STEPS):
        persistence = max(PERSISTENCES, key=lambda tried: np.logaddexp(*weighed(tried)).sum())
        log_odds = np.diff(weighed(persistence), axis=0)[0]
        law = law.fitted(innovations(persistence).ravel(), np.tile(expit([-log_odds, log_odds]).ravel(), 2))
    return log_odds
