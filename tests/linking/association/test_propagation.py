"""The graph's beliefs against a sum over every way to link a tiny scene."""

from itertools import product

import numpy as np

from pathline.linking.association import forward_pass
from pathline.linking.association.problem import Block
from pathline.linking.association.propagation import log_total, propagate, sharpened
from pathline.linking.learning.rates import first_rates
from pathline.linking.model import Limits, Model
from pathline.linking.spots import Spots


def weighed(motion, time, position):
    block = Block(Spots(np.array(time), np.array(position, float)), np.ones(2), Limits(max_gap=0))
    return block.infer(Model("steady", motion, first_rates(0)))


def exact(observed, graph):
    """Each link's probability, and the total weight."""
    arrivals, triplets = graph.used
    triplet = {(graph.triplet_from[k], graph.triplet_to[k]): graph.triplet_weight[k] for k in range(triplets)}
    sums, total = np.zeros(arrivals), 0
    for choice in product(*map(range, graph.first_arrival[:-1], graph.first_arrival[1:])):
        leaving = {graph.source[a]: a for a in choice if graph.source[a] >= 0}
        weight = float(len(leaving) == sum(graph.source[a] >= 0 for a in choice))
        for spot, arrival in enumerate(choice):
            born = graph.source[arrival] < 0
            onward = triplet.get((arrival, leaving[spot]), 0) if spot in leaving else graph.end[arrival]
            weight *= onward * (graph.birth[spot] if born else 1) + observed.clutter[spot] * (
                born and spot not in leaving
            )
        sums[list(choice)] += weight
        total += weight
    return (sums / total)[graph.source[:arrivals] >= 0], total


def test_plain_beliefs_are_exact_on_a_tree(one_mode):
    posterior = weighed(one_mode(0.9, 0), [0, 1, 2, 2], [[0, 0], [1, 0], [2.5, 0.4], [1.4, -0.5]])
    observed, graph, beliefs = posterior
    for _ in range(3):
        propagate(graph, observed.clutter, beliefs, False, 4)
    expected, total = exact(observed, graph)
    assert 0.1 < expected[-1] < 0.9
    np.testing.assert_allclose(posterior.links()[2], expected, atol=1e-9)
    np.testing.assert_allclose(log_total(graph, observed.clutter, beliefs), np.log(total))


def test_soft_beliefs_keep_the_doubt_of_a_swap(one_mode):
    rng, errors = np.random.default_rng(0), []
    for _ in range(20):
        pair = (
            np.array([[0, 0], [0.5, 0.3]])
            + rng.normal(0, 0.3, (3, 2, 2))
            + np.arange(3)[:, None, None] * [1, -0.5]
        )
        posterior = weighed(one_mode(0, 0), [0, 0, 1, 1, 2, 2], pair.reshape(6, 2))
        propagate(posterior.graph, posterior.observed.clutter, posterior.beliefs, True, 20)
        errors.append(np.abs(sharpened(*posterior.links()) - exact(*posterior[:2])[0]).max())
    assert np.mean(errors) < 0.05


def test_a_graph_that_has_to_grow_is_the_same(one_mode, monkeypatch):
    scene = one_mode(0, 0), np.repeat(range(6), 60), np.random.default_rng(0).uniform(0, 12, (360, 2))
    roomy = weighed(*scene).links()
    for name in ("USUAL_LINKS", "USUAL_MOVES", "LEAST_ROOM"):
        monkeypatch.setattr(forward_pass, name, 1)
    assert len(roomy[0]) > 3 * 360
    np.testing.assert_array_equal(weighed(*scene).links(), roomy)
