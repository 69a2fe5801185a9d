import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pathline.assignment.auction import LEAST_RAISE, auction
from pathline.assignment.matching import best_matching
from pathline.assignment.packing import METHODS, incidence, pack, weigh, zero_one_program
from pathline.assignment.propagation import propagate
from pathline.errors import PathlineError

seeded = settings(max_examples=60, deadline=None, derandomize=True, database=None)


def problem(seed, dimensions, side, count, missing=0.25):
    rng = np.random.default_rng(seed)
    members = rng.integers(0, side, (count, dimensions)) + side * np.arange(dimensions)
    members[rng.random(members.shape) < missing] = -1
    members = np.unique(members[(members >= 0).sum(axis=1) >= 2], axis=0)
    return members, rng.uniform(-1, 5, len(members)), side * dimensions


def all_packings(members, items):
    subsets = np.arange(2 ** len(members))[:, None] >> np.arange(len(members)) & 1
    return subsets[(subsets @ incidence(members, items).toarray() <= 1).all(axis=1)]


@seeded
@given(st.integers(0, 10**6), st.integers(2, 5))
def test_exact_agrees_with_brute_force(seed, dimensions):
    members, gains, items = problem(seed, dimensions, 4, 13)
    best = (all_packings(members, items) @ gains).max()
    assert pack(members, gains, items, "exact").total == pytest.approx(best)
    assert pack(members, gains, items, "auto").total == pytest.approx(best)
    assert gains[zero_one_program(members, gains, items)].sum() == pytest.approx(best)


@seeded
@given(st.integers(0, 10**6), st.integers(2, 6))
def test_relaxation_is_feasible_and_brackets_the_optimum(seed, dimensions):
    members, gains, items = problem(seed, dimensions, 6, 50)
    relaxed, best = pack(members, gains, items, "relaxed"), pack(members, gains, items, "exact").total
    assert (relaxed.chosen @ incidence(members, items) <= 1).all()
    assert relaxed.total - 1e-9 <= best <= relaxed.bound + 1e-9


def test_relaxation_comes_within_one_percent_on_average():
    problems = [problem(seed, 3, 10, 100, missing=0) for seed in range(10)]
    assert np.mean([pack(*p, "relaxed").total / pack(*p, "exact").total for p in problems]) > 0.99


@seeded
@given(st.integers(0, 10**6), st.integers(2, 4))
def test_probabilities_agree_with_brute_force(seed, dimensions):
    members, gains, items = problem(seed, dimensions, 4, 12)
    packings = all_packings(members, items)
    weights = np.exp(packings @ gains)
    assert weigh(members, gains, items).probability == pytest.approx(
        weights @ packings / weights.sum(), abs=0.01
    )


def test_propagation_is_exact_on_a_tree_even_with_huge_gains():
    members = np.array([[0, 3, 6], [0, 4, -1], [1, 4, 7], [2, 5, 7]])
    gains = np.array([80.0, 161, 160, 81])
    packings = all_packings(members, 8)
    weights = np.exp(packings @ gains - 240)
    assert propagate(members, gains, 8)[0] == pytest.approx(weights @ packings / weights.sum(), abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_no_tuples(method):
    assert pack(np.zeros((0, 3), int), np.zeros(0), 4, method).total == 0


def test_exact_refuses_what_it_could_not_finish(monkeypatch):
    monkeypatch.setattr("pathline.assignment.packing.MOST_EXACT_TUPLES", 100)
    with pytest.raises(PathlineError, match="auto or relaxed"):
        pack(*problem(0, 3, 40, 500), "exact")


@seeded
@given(st.integers(0, 10**6))
def test_auction_matches_the_shortest_path_solver(seed):
    rng = np.random.default_rng(seed)
    rows, columns, benefits = rng.integers(0, 12, 40), rng.integers(0, 9, 40), rng.uniform(-0.2, 1, 40)
    won = auction(rows, columns, benefits)
    assert len(set(rows[won])) == len(set(columns[won])) == len(won)
    assert benefits[won].sum() >= benefits[best_matching(rows, columns, -benefits)].sum() - 12 * LEAST_RAISE
