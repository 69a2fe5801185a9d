from itertools import product

import numpy as np
import pytest

import pathline
from pathline.linking.crowe.follower import STOP, crowe_starts, decide
from pathline.linking.crowe.residual_law import FADING, TRANSITION, gains
from pathline.linking.neighbourhood import Neighbourhood
from pathline.linking.spots import Spots
from pathline.simulation.paths import observed, piped


def test_mature_gains_are_those_of_a_parabola_fitted_with_fading_weights():
    past = -np.arange(60.0)
    design = np.column_stack([past**0, past, past**2 / 2])
    weighted = design.T * FADING**past
    np.testing.assert_allclose(gains()[-1], np.linalg.solve(weighted @ design, weighted)[:, 0], atol=1e-6)
    np.testing.assert_allclose(design[1] @ TRANSITION, design[0])


def test_the_decision_is_the_likeliest_of_all_states():
    rng, branching, kinds = np.random.default_rng(0), 0.05, set()
    for _ in range(200):
        count = rng.integers(1, 5)
        ratio = np.exp(rng.normal(0, 4, count))
        states = np.array(list(product([False, True], repeat=count)))
        links = states.sum(axis=1)
        prior = np.array([STOP, 1 - STOP - branching, branching])[links.clip(max=2)]
        weight = (
            prior
            / np.bincount(links.clip(max=2))[links.clip(max=2)]
            * np.where(states, ratio, 1).prod(axis=1)
        )
        chosen, probability = decide(np.append(ratio, 0)[None], branching)
        assert chosen[0].tolist() == [*states[weight.argmax()], False]
        np.testing.assert_allclose(probability[0, :-1], weight @ states / weight.sum())
        kinds.add(min(chosen.sum(), 2))
    assert kinds == {0, 1, 2}


def test_a_start_costs_its_tangential_and_normal_accelerations():
    position = np.array([[0, 0], [10, 0], [1, 5], [24, 0], [34, 10], [44, 20.0]])
    spots = Spots(np.array([0, 1, 1, 2, 3, 4]), position)
    runs, cost = crowe_starts(spots, Neighbourhood(spots.time, position, np.ones(2)), np.array([0]), 30.0)
    assert runs.tolist() == [[0, 1, 3, 4, 5]]
    assert cost[0] == pytest.approx(4 / 40 + (200**0.5 - 14) / 40 + 1 - 0.5**0.5)


@pytest.mark.parametrize("verified", [True, False])
def test_the_machine_follows_a_pipe_flow(verified):
    rng = np.random.default_rng(0)
    teacher, truth = (observed(piped(rng, 120, 30, (1000, 400)), rng, 0.5, 0, 0.02) for _ in range(2))
    model = pathline.learn(teacher) if verified else None
    tracks = pathline.link(truth.drop(columns="particle"), method="crowe", model=model)
    assert pathline.score(tracks, truth)["link_f1"] > 0.95
    assert 0.7 < tracks.isolated.mean() < 1
    assert 0 < tracks.not_nearest.sum() < 0.02 * len(tracks)
    assert not (tracks.isolated & tracks.not_nearest).any()
