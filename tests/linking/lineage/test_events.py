"""The probabilities of events, and the densities behind them, against brute force and SciPy."""

from itertools import product

import numpy as np
import pytest
from scipy import sparse, stats

from pathline.linking.lineage import DIVISION, LINK, MERGE, Branching, Graph, Objects
from pathline.linking.lineage.appearance import SplitAppearance, appearance_of, split_values
from pathline.linking.lineage.candidates import with_pairs
from pathline.linking.lineage.context import side_of, surroundings_of
from pathline.linking.lineage.densities import DEGREES, Hazard, ScaleMixture, Student
from pathline.linking.lineage.exchanges import Weighed, with_exchanges
from pathline.linking.lineage.flicker import are_lapses
from pathline.linking.lineage.propagation import Events, decided, probabilities


def candidates_of(edges):
    source, target = np.array(edges).T
    time = np.isin(np.arange(target.max() + 1), target).astype(int)
    at = np.random.default_rng(0).random((len(time), 2))
    return with_pairs(Objects(time, at, at[:, :0]), source, target, Branching(True, True))


def enumerated(candidates, gains):
    events = [[edge] for edge in range(len(candidates.source))] + [*candidates.divisions, *candidates.merges]
    ends = [{*candidates.source[edges], *candidates.target[edges]} for edges in events]
    gain, sums, total = np.concatenate(gains), 0, 0
    for chosen in map(np.array, product([False, True], repeat=len(events))):
        used = [end for k in np.flatnonzero(chosen) for end in ends[k]]
        weight = np.exp(gain[chosen].sum()) * (len(used) == len(set(used)))
        sums, total = sums + weight * chosen, total + weight
    return sums / total


@pytest.mark.parametrize("seed", range(3))
def test_propagation_is_exact_where_candidates_form_no_loop(seed):
    candidates = candidates_of([(0, 3), (0, 4), (0, 5), (1, 5), (1, 6), (2, 6)])
    rng = np.random.default_rng(seed)
    gains = Events(*(rng.normal(1, 2, len(part)) for part in candidates[1:]))
    assert (len(gains.divisions), len(gains.merges)) == (4, 2)
    assert np.concatenate(probabilities(candidates, gains)) == pytest.approx(enumerated(candidates, gains))


def test_the_decision_takes_the_likeliest_events_that_fit_together():
    candidates = candidates_of([(0, 4), (0, 5), (1, 5), (2, 6), (3, 6), (3, 7)])
    links = np.array([0.1, 0.1, 0.45, 0.1, 0.1, 0.2])
    graph = decided(candidates, Events(links, np.array([0.5, 0]), np.array([0, 0.7])), 0.25)
    assert sorted(zip(*graph, strict=True)) == [
        (0, 4, DIVISION, 0.5),
        (0, 5, DIVISION, 0.5),
        (2, 6, MERGE, 0.7),
        (3, 6, MERGE, 0.7),
    ]
    assert LINK in decided(candidates, Events(links, np.zeros(2), np.zeros(2)), 0.25).kind


def test_two_mothers_at_one_place_both_divide_and_each_daughter_is_in_doubt():
    candidates = candidates_of([(mother, daughter) for mother in (0, 1) for daughter in (2, 3, 4, 5)])
    graph = decided(candidates, Events(np.zeros(8), np.full(12, 1 / 6), np.zeros(4)), 0.25)
    assert sorted(graph.target) == [2, 3, 4, 5] and graph.probability == pytest.approx(0.5)


def test_an_exchange_of_targets_is_weighed_exactly():
    candidates, none = candidates_of([(0, 2), (0, 3), (1, 2), (1, 3)]), np.full(2, -50.0)
    gains = Events(np.array([12.0, 11.5, 11.5, 12.0]), none, none)
    chances, exact = probabilities(candidates, gains), enumerated(candidates, gains)[0]
    objects = Objects(np.array([0, 0, 1, 1]), np.eye(4, 2), np.zeros((4, 0)))
    weighed = Weighed(candidates, gains, chances, np.zeros(4))
    graph = with_exchanges(objects, decided(candidates, chances, 0.25), weighed, ScaleMixture.around(1, 2, 0))
    assert chances.links[0] > exact + 0.2 and graph.probability == pytest.approx(exact, abs=1e-3)


def test_a_division_that_keeps_the_mass_shows_no_change_and_is_preferred():
    mass = np.array([100, 30, 70, 95, 98, 50, 52, 49.0])
    objects = Objects(np.zeros(8, int), np.zeros((8, 2)), np.log(mass)[:, None], mass)
    seen, parts = appearance_of(objects, Graph.of([[3, 4], [5, 6]])), np.array([[1, 2], [5, 7], [3, 4]])
    values = split_values(
        seen, np.zeros(3, int), parts, mass[parts[:, 1]] / mass[parts].sum(1), np.ones((3, 2))
    )
    assert values.change[:, 0] / seen.per_mass == pytest.approx(np.log([1, 0.99, 1.93]), abs=1e-9)
    _, halves, doubled = SplitAppearance.first(seen).log_ratio(values)
    assert halves > 0 > doubled


def test_students_t_is_scipys_and_is_recovered():
    law = stats.multivariate_t([1, -2], [[2, 0.8], [0.8, 1]], DEGREES, seed=0)
    values, fit = law.rvs(20_000), Student.around(0, np.eye(2))
    assert Student.around(law.loc, law.shape).log_density(values) == pytest.approx(law.logpdf(values))
    for _ in range(20):
        fit = fit.fitted(values, np.ones(len(values)))
    assert fit.mean == pytest.approx(law.loc, abs=0.03) and fit.scatter == pytest.approx(law.shape, rel=0.04)


@pytest.mark.parametrize("axes", [2, 3])
def test_a_scale_mixture_learns_two_speeds(axes):
    rng, radii = np.random.default_rng(0), np.array([0.3, 0.6, 3, 6])
    steps = rng.normal(size=(20_000, axes)) * rng.choice([0.25, 4], (20_000, 1))
    law = ScaleMixture.around(1.0, axes, 0.0)
    for _ in range(5):
        law = law.fitted(np.linalg.norm(steps, axis=1), np.ones(len(steps)))
    true = sum(stats.norm(0, s).pdf(radii) * stats.norm(0, s).pdf(0) ** (axes - 1) for s in (0.25, 4)) / 2
    assert law.log_density(radii) == pytest.approx(np.log(true), abs=0.1)


def test_a_hazard_learns_a_factor_for_each_class():
    rng = np.random.default_rng(0)
    classes = rng.integers(0, 2, (2, 100_000))
    true = 0.02 * np.array([1, 5])[classes[0]] * np.array([1, 3])[classes[1]]
    fit = Hazard.even(0.5, 2, 2).fitted(classes, (rng.random(len(true)) < true) * 1.0)
    assert fit.chance(classes[:, :20]) == pytest.approx(true[:20], rel=0.08)


def test_an_object_that_streams_in_is_expected_to_have_no_past():
    starts = np.random.default_rng(0).uniform([-100, 0], [100, 100], (300, 2))
    time, who = np.divmod(np.arange(5 * 300), 300)
    at = starts[who] + np.outer(time, [20, 0])
    seen = (at[:, 0] > 0) & (at[:, 0] < 100)
    time, who, at = time[seen], who[seen], at[seen]
    graph = Graph.of(np.argwhere((who[:, None] == who) & (time[:, None] + 1 == time)))
    objects = Objects(time, at, at[:, :0])
    edge = side_of(objects, surroundings_of(objects), graph.reversed()).ending[0]
    inner = (time > 0) & (np.abs(at[:, 1] - 50) < 45)
    assert (edge[inner & (at[:, 0] < 15)] == 0).all() and (edge[inner & (at[:, 0] > 25)] > 0).all()


@pytest.mark.parametrize(
    ("story", "is_lapse"),
    [("11122222", False), ("11121111", True), ("11122211", True), ("22222122", True), ("21111222", False)],
)
def test_a_brief_cut_or_joining_is_no_division(story, is_lapse):
    """Each digit counts the masks that cover the same matter in a frame."""
    counts = np.array(list(story), int)
    time, area = np.repeat(np.arange(8), counts), np.repeat(2 / counts, counts)
    half = np.arange(len(time)) - np.searchsorted(time, time)
    shared = (half[:, None] == half) | (area[:, None] == 2) | (area == 2)
    overlap = sparse.csr_array(np.minimum(area[:, None], area) * shared * (time[:, None] + 1 == time))
    whole = np.flatnonzero(time == story.rindex("12"))
    assert are_lapses(overlap, area, whole, whole[:, None] + [1, 2]).tolist() == [is_lapse]
